"""Bootstrap intervals for a metric, and for the difference between two models."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from survflow._errors import InputError, SurvflowWarning, warn
from survflow.data import Outcome, as_seed, check_integer, check_number, check_weights

_MOST_UNDEFINED = 0.2  # the share of the resamples that may have no score


class Interval(NamedTuple):
    estimate: float
    lower: float
    upper: float


class Comparison(NamedTuple):
    """The first model's score minus the second's, with a two-sided p-value for no difference."""

    difference: float
    lower: float
    upper: float
    p_value: float


def bootstrap(
    metric: Callable[..., float],
    y: Any,
    prediction: Any,
    *arguments: Any,
    resamples: int = 1000,
    level: float = 0.95,
    seed: Any = 0,
    sample_weight: Any = None,
    **settings: Any,
) -> Interval:
    """`metric(y, prediction, *arguments, **settings)` with a percentile interval from `resamples` draws.

    Subjects are resampled whole, and reach the metric as `sample_weight`, so it refits its censoring model.
    """
    check_number(level, "level", 0, 1)

    def score(weights: np.ndarray) -> float:
        return metric(y, prediction, *arguments, sample_weight=weights, **settings)

    estimate, draws = _resampled(score, y, sample_weight, resamples, seed)
    return Interval(estimate, *percentiles(draws, level))


def compare(
    metric: Callable[..., float],
    y: Any,
    first: Any,
    second: Any,
    *arguments: Any,
    resamples: int = 1000,
    level: float = 0.95,
    seed: Any = 0,
    sample_weight: Any = None,
    **settings: Any,
) -> Comparison:
    """As `bootstrap`, for two models' predictions scored on the same resamples."""
    check_number(level, "level", 0, 1)

    def gap(weights: np.ndarray) -> float:
        scores = [metric(y, one, *arguments, sample_weight=weights, **settings) for one in (first, second)]
        return scores[0] - scores[1]

    return comparison(*_resampled(gap, y, sample_weight, resamples, seed), level)


def comparison(difference: float, draws: np.ndarray, level: float) -> Comparison:
    rarer = min(np.sum(draws <= 0), np.sum(draws >= 0))
    return Comparison(
        difference, *percentiles(draws, level), min(float(2 * (rarer + 1) / (len(draws) + 1)), 1.0)
    )


def percentiles(draws: np.ndarray, level: float) -> tuple[float, float]:
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], method="inverted_cdf")
    return float(lower), float(upper)


def replicate(
    score: Callable[[np.ndarray], Any], subject: np.ndarray, weights: np.ndarray, resamples: int, seed: int
) -> np.ndarray:
    """The score under each resample's weights. The same seed gives the same resamples."""
    draws, problem = [], None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SurvflowWarning)  # the whole sample has already had its say
        for counts in _counts(subject, resamples, seed):
            try:
                draws.append(score(weights * counts))
            except InputError as error:
                problem = error
    if problem is not None:
        message = f"The score is undefined in {resamples - len(draws)} of {resamples} resamples"
        if len(draws) < (1 - _MOST_UNDEFINED) * resamples:
            raise InputError(f"{message}, too many for an interval. {problem}")
        warn(f"{message}, which are left out. {problem}")
    return np.array(draws)


def _counts(subject: np.ndarray, resamples: int, seed: int) -> Iterator[np.ndarray]:
    generator, subjects = np.random.default_rng(seed), subject.max() + 1
    for _ in range(resamples):
        yield np.bincount(generator.integers(subjects, size=subjects), minlength=subjects)[subject]


def _resampled(
    score: Callable[[np.ndarray], float], y: Any, sample_weight: Any, resamples: int, seed: Any
) -> tuple[float, np.ndarray]:
    outcome, resamples, seed = Outcome.parse(y), check_integer(resamples, "resamples", 20), as_seed(seed)
    weights = check_weights(sample_weight, len(outcome))
    if np.ndim(estimate := score(weights)):
        raise InputError("The metric must return one number. Give it one time, or use its integrated form.")
    return float(estimate), replicate(score, outcome.subject, weights, resamples, seed)
