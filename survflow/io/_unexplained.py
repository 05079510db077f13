"""How much a panel's yearly event rates move beyond what a model explains, as an asset correlation."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from survflow._errors import quietly
from survflow.io._frozen import Predictor

_ROWS_A_YEAR = 4000  # that the model is asked about
_FEWEST_YEARS, _FEWEST_EVENTS = 3, 5


def unexplained_correlations(
    model: Predictor,
    X: pd.DataFrame,
    y: np.ndarray,
    weights: np.ndarray | None,
    period: np.ndarray,
    year: int,
) -> dict[str, float]:
    """By cause, with "" for a single kind of event. A cause with too few years of events is left out.

    In Vasicek's model the probit of a year's rate has the variance r / (1 - r). Here that is the variance of
    the observed less the expected probit, after the noise of the counts and of the rows sampled.
    """
    weights, years = np.ones(len(y)) if weights is None else weights, period // year
    whole = np.unique(years)[np.bincount(np.unique(period) // year)[np.unique(years)] >= year / 2]
    if len(whole) < _FEWEST_YEARS:
        return {}
    groups, generator = [np.flatnonzero(years == own) for own in whole], np.random.default_rng(0)
    samples = [generator.choice(rows, min(len(rows), _ROWS_A_YEAR), replace=False) for rows in groups]
    rows, cuts = np.concatenate(samples), np.cumsum(list(map(len, samples)))[:-1]
    labels, found = y["cause"] if "cause" in (y.dtype.names or ()) else None, {}
    with quietly():
        left = model.predict_distribution(X.iloc[rows]).given_survival(y["entry"][rows])
        for cause in [None] if labels is None else np.unique(labels[y["event"]]).tolist():
            happened = y["event"] if cause is None else labels == cause
            chances = np.split(left.incidence((y["time"] - y["entry"])[rows, None], cause)[:, 0], cuts)
            gaps, noises = [], []
            for own, sample, chance in zip(groups, samples, chances, strict=True):
                expected = np.average(chance, weights=weights[sample] + 1e-300)
                if (count := expected * len(own)) >= _FEWEST_EVENTS:
                    observed = max(np.average(happened[own], weights=weights[own] + 1e-300), 0.5 / len(own))
                    seen, fitted = special.ndtri(1 - (1 - np.clip([observed, expected], 0, 0.5)) ** year)
                    slope = (
                        year
                        * expected
                        * (1 - expected) ** (year - 1)
                        * np.sqrt(2 * np.pi)
                        * np.exp(fitted**2 / 2)
                    )
                    sampled = chance.var() / expected**2 * (1 / len(sample) - 1 / len(own))
                    gaps.append(seen - fitted)
                    noises.append(slope**2 * (1 / count + sampled))
            if len(gaps) >= _FEWEST_YEARS:
                variance = max(np.var(gaps, ddof=1) - np.mean(noises), 0.0)
                found["" if cause is None else str(cause)] = float(variance / (1 + variance))
    return found
