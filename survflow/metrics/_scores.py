"""Proper scores: the Brier and binomial scores with their integrals, and the held-out likelihood."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from survflow._errors import InputError, warn
from survflow.core import Distribution, Observations, choose_resolution, distribution_log_likelihood, observe
from survflow.data import Cause, Covariates, Outcome, by_label, check_weights
from survflow.metrics._inputs import Censoring, Cohort, as_times, check_distribution
from survflow.metrics._weighting import Status, Weighting
from survflow.metrics.kernels import binomial_terms, brier_terms
from survflow.runtime import map_blocks

_BLOCK_CELLS = 1 << 15


@by_label("y", "survival", "censoring", "X", "sample_weight")
def brier_score(
    y: np.ndarray,
    survival: Distribution | ArrayLike,
    times: ArrayLike,
    censoring: Censoring = None,
    *,
    X: Covariates | None = None,
    cause: Cause = None,
    sample_weight: ArrayLike | None = None,
    given_entry: bool = False,
) -> float | np.ndarray:
    """The mean squared error of the predicted survival at each time. Lower is better.

    Rows whose fate at a time is known are weighted up to stand for those censored before it.

    Args:
        y: The outcome, from `survflow.outcome`: (rows,).
        survival: A `Distribution`, or survivals of shape (rows, times). With `cause`, a matrix holds one
            minus that cause's incidence.
        times: One time, or several: (times,).
        censoring: Where the weights come from. None is Kaplan-Meier on `y`, and another outcome array is
            Kaplan-Meier on that. A survival estimator is cloned and fitted to the censoring times of `X` and
            `y`. A function `f(times, X)` or a `Distribution` of the censoring times is used as it is.
        X: The covariates, (rows, columns), if `censoring` needs them.
        cause: The competing cause to score. None scores the first event of any cause.
        sample_weight: Case weights: (rows,).
        given_entry: Says that `survival` is already conditional on reaching each row's entry time.

    Returns:
        A float for one time, and otherwise an array of shape (times,).

    Example:
        >>> brier_score(y_test, model.predict_distribution(X_test), [12, 24])
    """
    cohort = Cohort.of(y, cause, sample_weight, "brier_score")
    scores = _at_times(brier_terms, cohort, survival, times, Weighting(cohort, censoring, X), given_entry)
    return scores if np.ndim(times) else float(scores[0])


@by_label("y", "survival", "censoring", "X", "sample_weight")
def integrated_brier_score(
    y: np.ndarray,
    survival: Distribution | ArrayLike,
    times: ArrayLike,
    censoring: Censoring = None,
    *,
    X: Covariates | None = None,
    cause: Cause = None,
    sample_weight: ArrayLike | None = None,
    given_entry: bool = False,
) -> float:
    """The mean of `brier_score` from the first of `times` to the last, by the trapezoid rule.

    Args:
        y: The outcome, from `survflow.outcome`: (rows,).
        survival: A `Distribution`, or survivals of shape (rows, times). With `cause`, a matrix holds one
            minus that cause's incidence.
        times: The times to score at: (times,).
        censoring: Where the censoring weights come from, as in `brier_score`. By default, Kaplan-Meier.
        X: The covariates, (rows, columns), if `censoring` needs them.
        cause: The competing cause to score. None scores the first event of any cause.
        sample_weight: Case weights: (rows,).
        given_entry: Says that `survival` is already conditional on reaching each row's entry time.

    Returns:
        The mean score. Lower is better.

    Example:
        >>> integrated_brier_score(y_test, model.predict_distribution(X_test), np.linspace(1, 36, 36))
    """
    cohort = Cohort.of(y, cause, sample_weight, "integrated_brier_score")
    scores = _at_times(brier_terms, cohort, survival, times, Weighting(cohort, censoring, X), given_entry)
    return time_average(scores, as_times(times))


@by_label("y", "survival", "censoring", "X", "sample_weight")
def binomial_score(
    y: np.ndarray,
    survival: Distribution | ArrayLike,
    times: ArrayLike,
    censoring: Censoring = None,
    *,
    X: Covariates | None = None,
    cause: Cause = None,
    sample_weight: ArrayLike | None = None,
    given_entry: bool = False,
) -> float | np.ndarray:
    """Minus the log of the probability given to each row's fate at each time. Lower is better.

    Rows are weighted as in `brier_score`. A probability counts as at least 1e-7.

    Args:
        y: The outcome, from `survflow.outcome`: (rows,).
        survival: A `Distribution`, or survivals of shape (rows, times). With `cause`, a matrix holds one
            minus that cause's incidence.
        times: One time, or several: (times,).
        censoring: Where the censoring weights come from, as in `brier_score`. By default, Kaplan-Meier.
        X: The covariates, (rows, columns), if `censoring` needs them.
        cause: The competing cause to score. None scores the first event of any cause.
        sample_weight: Case weights: (rows,).
        given_entry: Says that `survival` is already conditional on reaching each row's entry time.

    Returns:
        A float for one time, and otherwise an array of shape (times,).
    """
    cohort = Cohort.of(y, cause, sample_weight, "binomial_score")
    scores = _at_times(binomial_terms, cohort, survival, times, Weighting(cohort, censoring, X), given_entry)
    return scores if np.ndim(times) else float(scores[0])


@by_label("y", "survival", "censoring", "X", "sample_weight")
def integrated_binomial_score(
    y: np.ndarray,
    survival: Distribution | ArrayLike,
    times: ArrayLike,
    censoring: Censoring = None,
    *,
    X: Covariates | None = None,
    cause: Cause = None,
    sample_weight: ArrayLike | None = None,
    given_entry: bool = False,
) -> float:
    """The mean of `binomial_score` from the first of `times` to the last, by the trapezoid rule.

    Args:
        y: The outcome, from `survflow.outcome`: (rows,).
        survival: A `Distribution`, or survivals of shape (rows, times). With `cause`, a matrix holds one
            minus that cause's incidence.
        times: The times to score at: (times,).
        censoring: Where the censoring weights come from, as in `brier_score`. By default, Kaplan-Meier.
        X: The covariates, (rows, columns), if `censoring` needs them.
        cause: The competing cause to score. None scores the first event of any cause.
        sample_weight: Case weights: (rows,).
        given_entry: Says that `survival` is already conditional on reaching each row's entry time.

    Returns:
        The mean score. Lower is better.
    """
    cohort = Cohort.of(y, cause, sample_weight, "integrated_binomial_score")
    scores = _at_times(binomial_terms, cohort, survival, times, Weighting(cohort, censoring, X), given_entry)
    return time_average(scores, as_times(times))


@by_label("y", "distribution", "sample_weight")
def log_likelihood(
    y: np.ndarray,
    distribution: Distribution,
    *,
    resolution: float | str | None = None,
    sample_weight: ArrayLike | None = None,
) -> float:
    """The mean log-likelihood of a row, for any kind of observation. Higher is better.

    Args:
        y: The outcome, from `survflow.outcome`: (rows,).
        distribution: The model's `predict_distribution(X)`, with a row for each outcome.
        resolution: The step in which times were recorded: an event at t then lies in (t - resolution, t].
            "auto" finds it, and None takes times as exact.
        sample_weight: Case weights: (rows,).

    Returns:
        The weighted mean over the rows. Compare models at the same `resolution`.
    """
    outcome = Outcome.parse(y)
    outcome = outcome.with_causes(check_distribution(distribution, len(outcome)).causes)
    weights, recorded = check_weights(sample_weight, len(outcome)), observations(outcome, resolution)
    if recorded.exact.any() and distribution.has_jumps:
        warn(
            "A step curve has no density, so its likelihood of an exact time reflects the gaps between its "
            "steps. Set a resolution, or compare Brier scores."
        )
    return weighted_mean(distribution_log_likelihood(distribution, recorded), weights)


def _at_times(
    loss: Callable[..., Any],
    cohort: Cohort,
    survival: Any,
    times: ArrayLike,
    weighting: Weighting,
    given_entry: bool,
) -> np.ndarray:
    grid = cohort.snapped(as_times(times))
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
