"""A first look at a tail: two estimates side by side, and whether they agree."""

import dataclasses

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survflow._errors import InputError, quietly, unchecked, warn
from survflow.data import as_floats, by_label, check_number, is_outcome
from survflow.extremes._amounts import censored_at, parse_amounts, without_gains
from survflow.extremes._conditional import ConditionalTail
from survflow.extremes._gpd import GPDFit, fit_gpd

_NORMAL_95 = 1.96
_CURVE_POINTS, _TYPICAL_ROWS, _CANDIDATE_ROWS = 41, 5, 500


@dataclasses.dataclass(frozen=True, eq=False)
class TailDiagnosis:
    """What `diagnose_tail` found. At a threshold of 0 or less, Hill's and Weissman's figures are left out.

    Attributes:
        fit: The generalized Pareto fit, with the threshold.
        estimates: A row for each `parameter`, with its `estimate` and 95% interval from `lower` to `upper`:
            the Pareto scale, the Pareto shape and Hill's index.
        quantiles: A row for each `prob`, with the quantile by the `pareto` fit and by `weissman`'s formula.
        caution: Why one of the two should not be trusted. Empty if they agree.
    """

    fit: GPDFit
    estimates: pd.DataFrame
    quantiles: pd.DataFrame
    caution: str


@by_label("y", "limit", "sample_weight")
def diagnose_tail(
    y: ArrayLike,
    threshold: float | None = None,
    *,
    limit: ArrayLike | None = None,
    probs: ArrayLike = (0.99, 0.999),
    sample_weight: ArrayLike | None = None,
) -> TailDiagnosis:
    """Choose a threshold, fit a Pareto law and Hill's index above it, and warn if they disagree.

    Args:
        y: Amounts of either sign, or a right-censored outcome, of shape (rows,).
        threshold: Where the tail starts. By default, where Hill's estimate is steadiest.
        limit: Policy limits, one for all rows or of shape (rows,). An amount that reaches its limit is
            censored, and NaN means no limit.
        probs: The quantiles to give: 0.999 is exceeded once in a thousand.
        sample_weight: How many cases each row stands for. Shape (rows,).

    Returns:
        The Pareto `fit`, tables of `estimates` and `quantiles`, and any `caution`.

    Example:
        >>> found = diagnose_tail(claims["paid"], limit=claims["limit"])
        >>> found.fit.threshold, found.quantiles
    """
    if limit is not None and is_outcome(y):
        raise InputError("limit and the outcome y both say which values are censored. Keep one.")
    amounts = parse_amounts(y if limit is None else censored_at(as_floats(y, "y"), limit), "A tail")
    levels = np.array([check_number(p, "Each of probs", 0, 1) for p in as_floats(np.ravel(probs), "probs")])
    hill = None
    if threshold is None and not np.any(amounts.time > 0):
        raise InputError("No value is positive, so Hill's estimate cannot choose a threshold. Give one.")
    if threshold is None or check_number(threshold, "threshold", -np.inf) > 0:
        pooled = ConditionalTail(threshold=threshold or "stable")
        hill = unchecked(pooled.fit, None, without_gains(amounts), sample_weight).tail_table().iloc[0]
    start = threshold if hill is None else hill.threshold
    fit = fit_gpd(amounts.time, float(start or 0.0), amounts.event, sample_weight=sample_weight)
    estimates = [
        (f"Pareto {name}", value, value - _NORMAL_95 * error, value + _NORMAL_95 * error)
        for name, value, error in (("scale", fit.scale, fit.scale_se), ("shape", fit.shape, fit.shape_se))
    ]
    quantiles = pd.DataFrame({"prob": levels, "pareto": fit.quantile(levels)})
    if hill is not None:
        estimates.append(("Hill index", hill.tail_index, hill.lower, hill.upper))
        rarity = fit.exceedance / (1 - levels)
        quantiles["weissman"] = np.where(
            rarity > 1, fit.threshold * rarity**hill.tail_index, quantiles.pareto
        )
    if caution := _caution(fit, None if hill is None else hill.lower):
        warn(caution)
    table = pd.DataFrame(estimates, columns=["parameter", "estimate", "lower", "upper"])
    return TailDiagnosis(fit, table, quantiles, caution)


def _caution(fit: GPDFit, lowest_index: float | None) -> str:
    """A sentence if the Pareto fit and Hill's index disagree, and otherwise empty."""
    highest_shape = fit.shape + 2 * fit.shape_se
    if highest_shape < 0 or fit.shape <= -0.5:
        return "The tail is bounded, not heavy. Hill's index, Weissman's quantiles and trees overstate it."
    if lowest_index is not None and lowest_index > highest_shape:
        return (
            "Hill's index is well above the Pareto shape: it and Weissman's quantiles are likely too high. "
            "Trust the Pareto fit, or raise the threshold."
        )
    return ""


def curve_rows(model: ConditionalTail, X: pd.DataFrame) -> pd.DataFrame | None:
    """Even steps over the middle 90% of the one numeric covariate. None if the covariates are otherwise."""
    if X.shape[1] != 1 or model.schema_.columns[0].levels is not None or not X.notna().any(axis=None):
        return None
    low, high = np.nanquantile(X, [0.05, 0.95])
    return pd.DataFrame({X.columns[0]: np.linspace(low, high, _CURVE_POINTS)})


def typical_rows(model: ConditionalTail, X: pd.DataFrame) -> pd.DataFrame:
    """A few rows to show the estimates at: along the one covariate, or from lighter tails to heavier."""
    if (curve := curve_rows(model, X)) is not None:
        return curve[:: (_CURVE_POINTS - 1) // (_TYPICAL_ROWS - 1)].reset_index(drop=True)
    rows = X.iloc[np.linspace(0, len(X) - 1, _CANDIDATE_ROWS).astype(int)].drop_duplicates()
    with quietly():
        order = np.argsort(model.tail_index(rows))
    places = np.unique((np.linspace(0.1, 0.9, _TYPICAL_ROWS) * len(rows)).astype(int))
    return rows.iloc[order[places]].reset_index(drop=True)
