"""Whether predicted probabilities come true: at one horizon, and over the whole distribution."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import special

from survflow._errors import InputError
from survflow.core import Distribution
from survflow.data import Outcome, check_integer, check_number, check_weights
from survflow.metrics._inputs import Cohort, check_distribution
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


def calibration(
    y: Any,
    survival: Any,
    horizon: float,
    censoring: Any = None,
    *,
    bins: int = 10,
    X: Any = None,
    cause: Any = None,
    sample_weight: Any = None,
    given_entry: bool = False,
) -> pd.DataFrame:
    """The predicted and observed chance of the event by `horizon`, in up to `bins` groups by prediction.

    The columns are predicted, observed, lower and upper (Wilson's 95% interval at the effective sample size),
    and share, the group's part of all rows. The arguments are those of `brier_score`.
    """
    cohort = Cohort.of(y, cause, sample_weight, "calibration")
    times = np.array([check_number(horizon, "horizon", ends="[)")])
    predicted = 1 - cohort.survival(survival, times, given_entry)[:, 0]
    status = Weighting(cohort, censoring, X).status(times)
    return calibration_table(predicted, Status(*(part[:, 0] for part in status)), cohort.weights, bins)


def calibration_error(y: Any, survival: Any, horizon: float, censoring: Any = None, **settings: Any) -> float:
    """The mean gap between predicted and observed over the groups of `calibration`, with its arguments."""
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
    margin = _NORMAL_95**2 * total((weights * known) ** 2) / total(weights * known) ** 2
    middle = (observed + margin / 2) / (1 + margin)
    half = np.sqrt(margin * observed * (1 - observed) + margin**2 / 4) / (1 + margin)
    return pd.DataFrame(
        {
            "predicted": total(present * predicted) / total(present),
            "observed": observed,
            "lower": np.clip(middle - half, 0.0, observed),
            "upper": np.clip(middle + half, observed, 1.0),
            "share": total(present) / present.sum(),
        }
    )


def mean_gap(table: pd.DataFrame) -> float:
    return float(table["share"] @ (table["predicted"] - table["observed"]).abs())


def d_calibration(
    y: Any,
    distribution: Distribution,
    *,
    bins: int = 10,
    resolution: float | str | None = "auto",
    sample_weight: Any = None,
) -> DCalibration:
    """Haider et al.'s (2020) test that each row's survival at its own event time is uniform.

    A row whose time is only known to lie in a range, be it censored, in an interval or rounded up to the
    `resolution`, is spread over the survivals of that range. Competing causes count as one event.
    """
    outcome = Outcome.parse(y)
    hazard = check_distribution(distribution, len(outcome)).cumulative_hazard
    weights, seen = check_weights(sample_weight, len(outcome)), observations(outcome, resolution)
    edges = np.arange(1, check_integer(bins, "bins", 2)) / bins
    start = np.where(seen.exact, np.nextafter(seen.lower, 0), seen.lower)
    stop = np.where(seen.exact, seen.lower, np.inf if seen.upper is None else seen.upper)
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
