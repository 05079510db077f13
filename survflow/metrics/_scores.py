"""Proper scores: the Brier and binomial scores with their integrals, and the held-out likelihood."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from survflow._errors import InputError, warn
from survflow.core import (
    Distribution,
    Observations,
    choose_resolution,
    distribution_log_likelihood,
    has_jumps,
    observe,
)
from survflow.data import Outcome, check_weights
from survflow.metrics._inputs import Cohort, as_times, check_distribution
from survflow.metrics._weighting import Status, Weighting
from survflow.metrics.kernels import binomial_terms, brier_terms
from survflow.runtime import map_blocks

_BLOCK_CELLS = 1 << 15


def brier_score(
    y: Any,
    survival: Any,
    times: Any,
    censoring: Any = None,
    *,
    X: Any = None,
    cause: Any = None,
    sample_weight: Any = None,
    given_entry: bool = False,
) -> Any:
    """The mean squared error of the survival at each time: a float for one time, an array for a list.

    Args:
        survival: A `Distribution`, or a (rows, times) matrix; with `cause`, of one minus its incidence.
        censoring: Where the weights come from. None is Kaplan-Meier on `y`, and another outcome array is
            Kaplan-Meier on that. A survival estimator is cloned and fitted to the censoring times of `X` and
            `y`. A function `f(times, X)` or a `Distribution` of the censoring times is used as it is.
        cause: The competing cause to score. None scores the first event of any cause.
        given_entry: Says that `survival` is already conditional on reaching each row's entry time.
    """
    cohort = Cohort.of(y, cause, sample_weight, "brier_score")
    scores = _at_times(brier_terms, cohort, survival, times, Weighting(cohort, censoring, X), given_entry)
    return scores if np.ndim(times) else float(scores[0])


def integrated_brier_score(
    y: Any,
    survival: Any,
    times: Any,
    censoring: Any = None,
    *,
    X: Any = None,
    cause: Any = None,
    sample_weight: Any = None,
    given_entry: bool = False,
) -> float:
    """The mean of `brier_score` from the first of `times` to the last, by the trapezoid rule."""
    cohort = Cohort.of(y, cause, sample_weight, "integrated_brier_score")
    scores = _at_times(brier_terms, cohort, survival, times, Weighting(cohort, censoring, X), given_entry)
    return time_average(scores, as_times(times))


def binomial_score(
    y: Any,
    survival: Any,
    times: Any,
    censoring: Any = None,
    *,
    X: Any = None,
    cause: Any = None,
    sample_weight: Any = None,
    given_entry: bool = False,
) -> Any:
    """As `brier_score`, for minus the log of the probability given to what happened. Lower is better."""
    cohort = Cohort.of(y, cause, sample_weight, "binomial_score")
    scores = _at_times(binomial_terms, cohort, survival, times, Weighting(cohort, censoring, X), given_entry)
    return scores if np.ndim(times) else float(scores[0])


def integrated_binomial_score(
    y: Any,
    survival: Any,
    times: Any,
    censoring: Any = None,
    *,
    X: Any = None,
    cause: Any = None,
    sample_weight: Any = None,
    given_entry: bool = False,
) -> float:
    """The mean of `binomial_score` from the first of `times` to the last, by the trapezoid rule."""
    cohort = Cohort.of(y, cause, sample_weight, "integrated_binomial_score")
    scores = _at_times(binomial_terms, cohort, survival, times, Weighting(cohort, censoring, X), given_entry)
    return time_average(scores, as_times(times))


def log_likelihood(
    y: Any, distribution: Distribution, *, resolution: float | str | None = None, sample_weight: Any = None
) -> float:
    """The mean log-likelihood of a row, for any kind of observation. Higher is better.

    With a `resolution`, an event recorded at t lies in (t - resolution, t]. Compare models at the same one.
    """
    outcome = Outcome.parse(y)
    outcome = outcome.with_causes(check_distribution(distribution, len(outcome)).causes)
    weights, seen = check_weights(sample_weight, len(outcome)), observations(outcome, resolution)
    if seen.exact.any() and has_jumps(distribution):
        warn(
            "A step curve has no density, so its likelihood of an exact time reflects the gaps between its "
            "steps. Set a resolution, or compare Brier scores."
        )
    return weighted_mean(distribution_log_likelihood(distribution, seen), weights)


def _at_times(
    loss: Callable[..., Any],
    cohort: Cohort,
    survival: Any,
    times: Any,
    weighting: Weighting,
    given_entry: bool,
) -> np.ndarray:
    grid = as_times(times)
    return Losses(loss, cohort.survival(survival, grid, given_entry), weighting.status(grid)).mean(
        cohort.weights
    )


class Losses:
    """Each row's weighted loss at each time."""

    def __init__(self, loss: Callable[..., Any], survival: np.ndarray, status: Status) -> None:
        with jax.enable_x64():
            flat = (part.ravel() for part in (survival, *status[:2]))
            cells = map_blocks(loss, *flat, size=_BLOCK_CELLS, card_size=64 * _BLOCK_CELLS)
        self.losses, self.counted = cells.reshape(survival.shape), status.counted

    def mean(self, weights: np.ndarray) -> np.ndarray:
        total = weights.sum() if self.counted.all() else np.einsum("i,ij->j", weights, self.counted)
        if not np.all(total):
            raise InputError("At one of the times no row with any weight can be scored. Leave that time out.")
        return weights @ self.losses / total


def time_average(scores: np.ndarray, times: np.ndarray) -> float:
    if np.ptp(times) == 0:
        raise InputError(f"An integral needs two distinct times or more, but all are {times[0]:g}. Add some.")
    order = np.argsort(times)
    return float(np.trapezoid(scores[order], times[order]) / np.ptp(times))


def weighted_mean(values: np.ndarray, weights: np.ndarray) -> float:
    return float(np.average(values[weights > 0], weights=weights[weights > 0]))


def observations(outcome: Outcome, resolution: Any) -> Observations:
    ends = np.r_[outcome.time, outcome.upper[outcome.event]]
    first = ends[ends > 0].min() if ends.any() else 1.0
    return observe(outcome, first, choose_resolution(resolution, outcome))
