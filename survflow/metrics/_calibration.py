"""Whether predicted probabilities come true: at one horizon, and over the whole distribution."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from survflow._errors import InputError
from survflow.core import Distribution
from survflow.data import (
    Cause,
    Covariates,
    Outcome,
    by_label,
    check_integer,
    check_number,
    check_weights,
    just_before,
)
from survflow.metrics._counts import Counts, joint_p_value, p_values_of, risk_bands
from survflow.metrics._expected import Expected, events_of, is_panel
from survflow.metrics._groups import Groups
from survflow.metrics._inputs import Censoring, Cohort, check_distribution
from survflow.metrics._scores import observations
from survflow.metrics._weighting import Status, Weighting
from survflow.metrics.kernels import bin_shares
from survflow.runtime import map_blocks

_NORMAL_95 = special.ndtri(0.975)


class DCalibration(NamedTuple):
    """The share of the rows in each equal bin of predicted survival, and Pearson's test of evenness."""

    shares: np.ndarray
    statistic: float
    p_value: float


@by_label("y", "survival", "censoring", "X", "sample_weight")
def calibration(
    y: np.ndarray,
    survival: Distribution | ArrayLike,
    horizon: float,
    censoring: Censoring = None,
    *,
    bins: int = 10,
    X: Covariates | None = None,
    cause: Cause = None,
    sample_weight: ArrayLike | None = None,
    given_entry: bool = False,
) -> pd.DataFrame:
    """The predicted and observed chance of the event by `horizon`, in groups of like predictions.

    Args:
        y: The outcome, from `survflow.outcome`: (rows,).
        survival: A `Distribution`, or the survivals at `horizon`: (rows,). With `cause`, one minus its
            incidence.
        horizon: The time by which the event is counted.
        censoring: Where the censoring weights come from, as in `brier_score`. By default, Kaplan-Meier.
        bins: The most groups.
        X: The covariates, (rows, columns), if `censoring` needs them.
        cause: The competing cause to score. None scores the first event of any cause.
        sample_weight: Case weights: (rows,).
        given_entry: Says that `survival` is already conditional on reaching each row's entry time.

    Returns:
        A row for each group, with the columns predicted, observed, lower and upper (Wilson's 95% interval at
        the effective sample size), and share, the group's part of all rows.

    Example:
        >>> calibration(y_test, model.predict_distribution(X_test), horizon=24)
    """
    cohort = Cohort.of(y, cause, sample_weight, "calibration")
    times = cohort.snapped([check_number(horizon, "horizon", ends="[)")])
    predicted = 1 - cohort.survival(survival, times, given_entry)[:, 0]
    status = Weighting(cohort, censoring, X).status(times)
    return calibration_table(predicted, Status(*(part[:, 0] for part in status)), cohort.weights, bins)


def calibration_error(
    y: np.ndarray,
    survival: Distribution | ArrayLike,
    horizon: float,
    censoring: Censoring = None,
    **settings: Any,
) -> float:
    """The mean gap between predicted and observed over the groups of `calibration`.

    Args:
        y: The outcome, from `survflow.outcome`: (rows,).
        survival: A `Distribution`, or the survivals at `horizon`: (rows,). With `cause`, one minus its
            incidence.
        horizon: The time by which the event is counted.
        censoring: Where the censoring weights come from, as in `brier_score`. By default, Kaplan-Meier.
        settings: The keyword arguments of `calibration`.

    Returns:
        The mean absolute gap, weighted by the groups' sizes. Lower is better.
    """
    return mean_gap(calibration(y, survival, horizon, censoring, **settings))


def calibration_table(predicted: np.ndarray, status: Status, weights: np.ndarray, bins: int) -> pd.DataFrame:
    known = status.failed + status.spared
    seen, present = known * weights > 0, weights * status.counted
    if not seen.any():
        raise InputError("No row's fate at the horizon is known. Choose an earlier horizon.")
    # Every edge is the prediction of a row whose fate is known, so no group lacks one.
    levels = np.arange(1, check_integer(bins, "bins")) / bins
    edges = np.unique(
        np.quantile(predicted[seen], levels, weights=(known * weights)[seen], method="inverted_cdf")
    )
    group = np.searchsorted(edges[edges < predicted[seen].max()], predicted)

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(group, values)

    observed = total(weights * status.failed) / total(weights * known)
    sizes = total(weights * known) ** 2 / total((weights * known) ** 2)
    return _with_intervals(total(present * predicted) / total(present), observed, sizes, total(present))


def panel_calibration(
    outcome: Outcome, distribution: Distribution, cause: Cause, weights: np.ndarray, bins: int | None = None
) -> tuple[pd.DataFrame, pd.DataFrame, DCalibration]:
    """In bands of predicted risk: a table as `calibration` gives, the counts of a back-test, and its test."""
    present = weights > 0
    outcome, distribution, weights = outcome[present], distribution[present], weights[present]
    events, expected = events_of(outcome, distribution, cause), Expected.of(distribution, outcome, cause)
    bands = Groups.of_bands(risk_bands(expected.chance, weights, bins), 100 * expected.chance, "%", 2)
    total, counts = (Counts(codes, events, expected, weights) for codes in (0 * bands.codes, bands.codes))
    predicted, observed = (count / counts.at_risk for count in (counts.expected, counts.observed))
    table = _with_intervals(
        predicted, observed, counts.at_risk**2 / np.bincount(bands.codes, weights**2), counts.at_risk
    )
    shares = counts.observed / np.maximum(counts.expected, 1e-12) / len(bands.labels)
    test = DCalibration(shares, counts.spread()[0], joint_p_value(p_values_of(total, risk=counts)))
    return table, counts.table(0.95).set_axis(bands.labels.rename("risk")), test


def _with_intervals(
    predicted: np.ndarray, observed: np.ndarray, effective_sizes: np.ndarray, sizes: np.ndarray
) -> pd.DataFrame:
    margin = _NORMAL_95**2 / effective_sizes
    middle = (observed + margin / 2) / (1 + margin)
    half = np.sqrt(margin * observed * (1 - observed) + margin**2 / 4) / (1 + margin)
    return pd.DataFrame(
        {
            "predicted": predicted,
            "observed": observed,
            "lower": np.clip(middle - half, 0.0, observed),
            "upper": np.clip(middle + half, observed, 1.0),
            "share": sizes / sizes.sum(),
        }
    )


def mean_gap(table: pd.DataFrame) -> float:
    return float(table["share"] @ (table["predicted"] - table["observed"]).abs())


@by_label("y", "distribution", "sample_weight")
def d_calibration(
    y: np.ndarray,
    distribution: Distribution,
    *,
    bins: int = 10,
    resolution: float | str | None = "auto",
    sample_weight: ArrayLike | None = None,
) -> DCalibration:
    """Haider et al.'s (2020) test that each row's survival at its own event time is uniform.

    A row whose time is only known to lie in a range, be it censored, in an interval or rounded up to the
    `resolution`, is spread over the survivals of that range. Competing causes count as one event.

    The short rows of a panel would fill the bins evenly under any model. They are binned by predicted risk
    instead, and tested as in `backtest`. A bin's share is then its observed over its expected events, divided
    by the number of bins.

    Args:
        y: The outcome, from `survflow.outcome`: (rows,).
        distribution: The model's `predict_distribution(X)`, with a row for each outcome.
        bins: The number of bins.
        resolution: The step in which times were recorded: an event at t then lies in (t - resolution, t].
            "auto" finds it, and None takes times as exact.
        sample_weight: Case weights: (rows,).

    Returns:
        The share of each bin, (bins,), with the chi-square statistic and its p-value.
    """
    outcome = Outcome.parse(y)
    hazard = functools.partial(check_distribution(distribution, len(outcome)).cumulative_hazard, warn=False)
    weights, recorded = check_weights(sample_weight, len(outcome)), observations(outcome, resolution)
    edges = np.arange(1, check_integer(bins, "bins", 2)) / bins
    if is_panel(outcome):
        return panel_calibration(outcome, distribution, None, weights, bins)[2]
    start = np.where(recorded.exact, just_before(recorded.lower), recorded.lower)
    stop = np.where(recorded.exact, recorded.lower, np.inf if recorded.upper is None else recorded.upper)
    times = np.column_stack([outcome.entry, start, stop, outcome.cutoff])
    spent = np.where(times > 0, np.minimum(hazard(np.where(np.isinf(times), 0.0, times)), 1e300), 0.0)
    high, low, least = np.where(np.isinf(times), 0.0, np.exp(np.minimum(spent[:, :1] - spent, 0.0))).T[1:]
    scale = np.maximum(1 - least, 1e-300)
    with jax.enable_x64():
        ends = ((low - least) / scale, (high - least) / scale)
        shares = (
            weights @ map_blocks(lambda *block: bin_shares(*block, edges), *ends, size=4096) / weights.sum()
        )
    statistic = weights.sum() ** 2 / (weights @ weights) * bins * np.sum((shares - 1 / bins) ** 2)
    return DCalibration(shares, float(statistic), float(special.chdtrc(bins - 1, statistic)))
