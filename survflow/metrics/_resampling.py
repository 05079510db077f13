"""Bootstrap intervals for a metric, and for the difference between two models."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from survflow._errors import InputError, quietly, warn
from survflow.core import Distribution
from survflow.data import Outcome, Seed, as_seed, by_label, check_integer, check_number, check_weights

_MOST_UNDEFINED = 0.2  # the share of the resamples that may have no score


class Interval(NamedTuple):
    """A score, and the ends of its interval."""

    estimate: float
    lower: float
    upper: float


class Comparison(NamedTuple):
    """The first model's score minus the second's, with a two-sided p-value for no difference."""

    difference: float
    lower: float
    upper: float
    p_value: float


@by_label("y", "prediction", "sample_weight")
def bootstrap(
    metric: Callable[..., float],
    y: np.ndarray,
    prediction: Distribution | ArrayLike,
    *arguments: object,
    resamples: int = 1000,
    level: float = 0.95,
    seed: Seed = 0,
    sample_weight: ArrayLike | None = None,
    **settings: Any,
) -> Interval:
    """`metric(y, prediction, *arguments, **settings)` with a percentile interval from `resamples` draws.

    All rows of a subject are resampled together. Each resample is passed to the metric as `sample_weight`, so
    the metric refits its censoring model each time.

    Args:
        metric: A function such as `concordance`, which takes `sample_weight` and returns one number.
        y: The outcome, from `survflow.outcome`: (rows,).
        prediction: What the metric scores, with a row for each outcome.
        arguments: The metric's further arguments, such as the times.
        resamples: The number of bootstrap resamples.
        level: The level of the interval.
        seed: The same seed gives the same result.
        sample_weight: Case weights: (rows,).
        settings: The metric's keyword arguments.

    Returns:
        The estimate, and the lower and upper end of its interval.

    Example:
        >>> bootstrap(brier_score, y_test, model.predict_distribution(X_test), 24)
    """
    check_number(level, "level", 0, 1)

    def score(weights: np.ndarray) -> float:
        return metric(y, prediction, *arguments, sample_weight=weights, **settings)

    estimate, draws = _resampled(score, y, sample_weight, resamples, seed)
    return Interval(estimate, *percentiles(draws, level))


@by_label("y", "first", "second", "sample_weight")
def compare(
    metric: Callable[..., float],
    y: np.ndarray,
    first: Distribution | ArrayLike,
    second: Distribution | ArrayLike,
    *arguments: object,
    resamples: int = 1000,
    level: float = 0.95,
    seed: Seed = 0,
    sample_weight: ArrayLike | None = None,
    **settings: Any,
) -> Comparison:
    """As `bootstrap`, for two models' predictions scored on the same resamples.

    Args:
        metric: A function such as `concordance`, which takes `sample_weight` and returns one number.
        y: The outcome, from `survflow.outcome`: (rows,).
        first: One model's predictions, with a row for each outcome.
        second: The other's.
        arguments: The metric's further arguments, such as the times.
        resamples: The number of bootstrap resamples.
        level: The level of the interval.
        seed: The same seed gives the same result.
        sample_weight: Case weights: (rows,).
        settings: The metric's keyword arguments.

    Returns:
        The first score minus the second, the ends of its interval, and a two-sided p-value for no difference.

    Example:
        >>> compare(concordance, y_test, flow.predict(X_test), cox.predict(X_test))
    """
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
    with quietly():  # any warning was already given for the whole sample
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
    score: Callable[[np.ndarray], float],
    y: np.ndarray,
    sample_weight: ArrayLike | None,
    resamples: int,
    seed: Seed,
) -> tuple[float, np.ndarray]:
    outcome, resamples, seed = Outcome.parse(y), check_integer(resamples, "resamples", 20), as_seed(seed)
    weights = check_weights(sample_weight, len(outcome))
    if np.ndim(estimate := score(weights)):
        raise InputError("The metric must return one number. Give it one time, or use its integrated form.")
    return float(estimate), replicate(score, outcome.subject, weights, resamples, seed)
