"""The AUC, log loss and Brier score of forecasts for one period each."""

import numpy as np
import pandas as pd
from scipy import special

_LEAST_CHANCE = 1e-7

Score = tuple[float, np.ndarray]  # its value, and each row's share of its error, to first order


def period_scores(chance: np.ndarray, events: np.ndarray, weights: np.ndarray) -> dict[str, Score]:
    shares = weights / weights.sum()

    def mean(losses: np.ndarray) -> Score:
        return float(shares @ losses), shares * (losses - shares @ losses)

    return {
        "auc": _auc(chance, weights * events, weights * ~events),
        "log_loss": mean(-np.log(np.maximum(np.where(events, chance, 1 - chance), _LEAST_CHANCE))),
        "brier": mean((chance - events) ** 2),
    }


def compare_scores(
    own: dict[str, Score], rival: dict[str, Score] | None, subjects: np.ndarray, level: float
) -> pd.DataFrame:
    """A row a score. The interval of the difference is normal, with its variance summed by subject."""
    rows = {}
    for name, (value, errors) in own.items():
        other, other_errors = rival[name] if rival else (np.nan, np.full(len(errors), np.nan))
        margin = special.ndtri((1 + level) / 2) * np.linalg.norm(np.bincount(subjects, errors - other_errors))
        rows[name] = value, other, value - other, value - other - margin, value - other + margin
    columns = ["model", "challenger", "gap", "gap_lower", "gap_upper"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("metric")


def _auc(chance: np.ndarray, failed: np.ndarray, spared: np.ndarray) -> Score:
    if not (failed.any() and spared.any()):
        return np.nan, np.full(len(chance), np.nan)
    ranks = np.unique(chance.astype(np.float32), return_inverse=True)[1]  # so that round-off splits no tie
    failed, spared = failed / failed.sum(), spared / spared.sum()

    def below(weights: np.ndarray) -> np.ndarray:
        tied = np.bincount(ranks, weights)
        return (np.cumsum(tied) - tied / 2)[ranks]

    outranked = below(spared)
    area = float(failed @ outranked)
    return area, failed * (outranked - area) + spared * (1 - below(failed) - area)
