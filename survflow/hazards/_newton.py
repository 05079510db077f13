"""Newton's method for the linear models, and naming the coefficients that the data do not determine."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from survflow._errors import listing, warn

_MOST_STEPS = 100
_FIRST_RADIUS = 3.0  # the longest first step, in log hazard ratios for a typical difference between rows
_HUGE = 30.0  # in a fit that has not converged, a coefficient beyond this is named in the warning
_TYPICAL_ROWS = 2000
_FAR = 1e3  # a row that lies this many typical differences out is an outlier
# A column is dropped if earlier columns leave less than this share of its variance unexplained.
_ALIASED = 1e-10

Slopes = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Maximum(NamedTuple):
    point: np.ndarray
    value: float  # without the penalty
    covariance: np.ndarray
    adrift: np.ndarray  # which coordinates have no finite maximum


def typical_sizes(centered: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The median size of each column's values in `rows`, zeros aside, and at most 1.

    Steps are measured in these "typical differences". A standard deviation would not do, since a single code
    for a missing value, such as -99999, can make it arbitrarily large.
    """
    sizes = np.abs(centered[rows[:: len(rows) // _TYPICAL_ROWS + 1]])
    found = [column[column > 1e-14] for column in sizes.T]
    return np.array([min(np.quantile(own, 0.5, method="lower"), 1.0) if len(own) else 1.0 for own in found])


def outlier_weights(features: np.ndarray) -> np.ndarray:
    """Weights that hold extreme rows back. One row of huge values would make its columns look collinear."""
    largest = np.maximum(features.max(axis=1, initial=0.0), -features.min(axis=1, initial=0.0))
    return np.where(largest > _FAR, np.maximum(largest, 1.0) ** -2.0, 1.0)


def independent_columns(gram: np.ndarray, total: float, names: Sequence[str], model: str) -> np.ndarray:
    """Which columns add something to those before them. `total` is the diagonal of a typical column."""
    kept, factor = np.zeros(len(gram), bool), np.zeros(gram.shape)
    for j in range(len(gram)):
        residual = gram[j:, j] - factor[j:, :j] @ factor[j, :j]
        if residual[0] > _ALIASED * max(gram[j, j], 1e-3 * total):
            kept[j], factor[j:, j] = True, residual / np.sqrt(residual[0])
    if not kept.all():
        warn(
            f"{model} cannot estimate {listing(np.array(names)[~kept])}: constant, or a combination of "
            "earlier columns. Each has coefficient 0 and an infinite standard error. Drop them, or set alpha."
        )
    return kept


def maximize(
    value: Callable[[np.ndarray], float], slopes: Slopes, start: np.ndarray, ridge: np.ndarray, events: float
) -> Maximum:
    """Maximise `value(point) - ridge @ point**2 / 2`. `slopes` gives the gradient and minus the Hessian.

    `events` is their total weight, which is about the curvature in a coefficient that the data determine.
    """

    def penalised(point: np.ndarray) -> float:
        return value(point) - ridge @ point**2 / 2

    point, best, radius = start, penalised(start), _FIRST_RADIUS
    for _ in range(_MOST_STEPS):
        gradient, information = slopes(point)
        gradient = gradient - ridge * point
        solve = _solver(information + np.diag(ridge))
        step = solve(gradient[:, None])[:, 0]
        longest, promised = np.abs(step).max(initial=0.0), gradient @ step / 2
        if promised <= 1e-15 * max(abs(best), events):
            point = point + step * (longest < 1e-3)
            break
        size, reached = _search(penalised, point, step, best, promised, radius / longest)
        if size == 0:
            break
        point, best, radius = point + size * step, reached, radius * (2 if size == radius / longest else 1)
    # At a true maximum the steps shrink to nothing. Where the likelihood rises for ever they keep their
    # length, until both the slope and the curvature are lost in rounding.
    flat = np.abs(np.diag(information)) + ridge <= 1e-13 * events
    settled = 1e-3 * np.maximum(np.abs(point), 1.0) if promised < 1e-7 * events else 0.0
    adrift = flat | (np.abs(step) > np.maximum(settled, 0.05 * longest))
    return Maximum(point, float(best + ridge @ point**2 / 2), solve(np.eye(len(point))), adrift)


def warn_of_drift(best: Maximum, names: Sequence[str], model: str) -> None:
    if best.adrift.any():
        sizes = np.abs(best.point)
        suspect = best.adrift | (sizes > max(_HUGE, 0.05 * sizes.max()))
        warn(
            f"{model} did not converge in {listing(np.array(names)[suspect])}: the likelihood keeps "
            "rising, as when a level has no events or a column sorts the times perfectly. Those estimates "
            "and their standard errors mean little. Set alpha, such as alpha=1, or merge or drop those "
            "columns."
        )


def _search(
    value: Callable[[np.ndarray], float],
    point: np.ndarray,
    step: np.ndarray,
    here: float,
    promised: float,
    most: float,
) -> tuple[float, float]:
    """A multiple of `step`, up to `most`, that raises the value, and that value. It is 0 if none does."""
    if promised < 1e-11 * abs(here):  # lost in the value's rounding, so only the gradient can judge it
        size = min(1.0, most)
        reached = value(point + size * step)
        return (size, reached) if reached > here - 1e-11 * abs(here) else (0.0, here)
    for size in min(1.0, most) * 0.5 ** np.arange(25):
        if (reached := value(point + size * step)) > here:
            break
    else:
        return 0.0, here
    # One outlier can dominate the curvature, and so keep every step short. The sign is that the step gains
    # more than the quadratic model promised. Doubling the step then gets past the outlier.
    if size == 1 and reached - here > 1.1 * promised:
        while 2 * size < most and (further := value(point + 2 * size * step)) > reached:
            size, reached = 2 * size, further
    return size, reached


def _solver(information: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Multiplies by the inverse, with as little added to the diagonal as makes a step go uphill."""
    if not len(information):
        return lambda values: values
    sizes = np.abs(np.diag(information))
    unit = np.diag(np.maximum(sizes, max(min(sizes.max(), np.median(sizes)), 1e-200)))
    for damping in (0.0, *10.0 ** np.arange(-14, 250)):
        try:
            factor = scipy.linalg.cho_factor(information + damping * unit)
        except np.linalg.LinAlgError:
            continue
        return functools.partial(scipy.linalg.cho_solve, factor)
    raise AssertionError("A diagonally dominant matrix has a Cholesky factor.")
