"""How much a panel's yearly event rates move beyond what a model explains, as an asset correlation."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from survflow._errors import quietly, unchecked
from survflow.data.panels._frozen import FirstEvents, Forecasts, PanelPaths, Predictor, incidence

_ROWS_A_YEAR, _ROWS_A_STATE = 4000, 400  # that the model is asked about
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
    forecasts, found = FirstEvents(model, y), {}
    with quietly():
        left = unchecked(model.predict_distribution, X.iloc[rows]).given_survival(y["entry"][rows])
        for cause, happened in zip(forecasts.causes, forecasts.events, strict=True):
            chances = np.split(
                left.incidence((y["time"] - y["entry"])[rows, None], cause, warn=False)[:, 0], cuts
            )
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
                found["" if cause is None else str(cause)] = _correlation(gaps, noises)
    return found


def unexplained_in_cohorts(
    forecasts: Forecasts, paths: PanelPaths, states: np.ndarray, weights: np.ndarray | None, year: int
) -> dict[str, float]:
    """The same for each state entered. Shocks compound along the way there, so whole years are forecast."""
    weights = np.ones(len(states)) if weights is None else weights + 1e-300
    cohorts = [np.flatnonzero(paths.period == k) for k in range(0, paths.period.max() + 2 - year, year)]
    if len(cohorts := [own for own in cohorts if len(own)]) < _FEWEST_YEARS:
        return {}
    generator = np.random.default_rng(0)
    strata = [
        (number, rows, generator.choice(rows, min(len(rows), _ROWS_A_STATE), replace=False))
        for number, own in enumerate(cohorts)
        for rows in (own[states[own] == state] for state in np.unique(states[own]))
    ]
    samples = [sample for *_, sample in strata]
    means = forecasts.frozen(paths, np.concatenate(samples), year).clip(0, 1)
    expected, noise = np.zeros((2, len(forecasts.causes), len(cohorts)))
    for (number, rows, sample), own in zip(
        strata, np.split(means, np.cumsum(list(map(len, samples)))[:-1], axis=1), strict=True
    ):
        shares = weights[rows] / weights[cohorts[number]].sum()
        expected[:, number] += shares.sum() * np.average(own, axis=1, weights=weights[sample])
        noise[:, number] += (shares @ shares) * (
            np.mean(own * (1 - own), axis=1) + own.var(axis=1) * (len(rows) / len(sample) - 1)
        )
    found, sizes = {}, np.array(list(map(len, cohorts)))
    for cause, happened, mean, error in zip(forecasts.causes, forecasts.events, expected, noise, strict=True):
        seen = [incidence(paths.ahead(own, year), weights[own], happened, forecasts.ended) for own in cohorts]
        if (used := (mean * sizes >= _FEWEST_EVENTS) & (mean < 0.99)).sum() >= _FEWEST_YEARS:
            observed, fitted = special.ndtri(np.clip([seen, mean], 0.5 / sizes, 0.999)[:, used])
            found[str(cause)] = _correlation(observed - fitted, error[used] * 2 * np.pi * np.exp(fitted**2))
    return found


def _correlation(gaps: ArrayLike, noises: ArrayLike) -> float:
    variance = max(np.asarray(gaps).var(ddof=1) - np.asarray(noises).mean(), 0.0)
    return float(variance / (1 + variance))
