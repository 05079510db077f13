"""Newton's method for the linear models, and naming the coefficients that the data do not determine."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from survflow._errors import listing, warn

_MOST_STEPS = 60
_LONGEST_STEP = 3.0  # in standardised coefficients; further than this a quadratic model says little
_ALIASED = 1e-10  # the share of a column's variance that earlier columns may leave unexplained

Slopes = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Maximum(NamedTuple):
    point: np.ndarray
    value: float  # without the penalty
    covariance: np.ndarray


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
    value: Callable[[np.ndarray], float],
    slopes: Slopes,
    start: np.ndarray,
    ridge: np.ndarray,
    names: Sequence[str],
    model: str,
) -> Maximum:
    """Maximise `value(point) - ridge @ point**2 / 2`. `slopes` gives the gradient and minus the Hessian."""

    def penalised(point: np.ndarray) -> float:
        return value(point) - ridge @ point**2 / 2

    point, best, sharpest = start, penalised(start), 0.0
    for _ in range(_MOST_STEPS):
        gradient, information = slopes(point)
        gradient, sharpest = gradient - ridge * point, max(sharpest, np.diag(information).max(initial=0.0))
        factor = _cholesky(information + np.diag(ridge))
        step = scipy.linalg.cho_solve(factor, gradient) if len(point) else point
        longest = np.abs(step).max(initial=0.0)
        if longest < 1e-7 or gradient @ step < 1e-13 * abs(best):
            break
        for size in min(1.0, _LONGEST_STEP / longest) * 0.5 ** np.arange(25):
            if (reached := penalised(point + size * step)) > best:
                point, best = point + size * step, reached
                break
        else:
            break
    # At a true maximum the steps vanish. Along a ridge that rises for ever they keep their length, until
    # the slope is lost in rounding and no curvature is left.
    flat = np.abs(np.diag(information)) + ridge <= 1e-13 * sharpest
    adrift = flat | (np.abs(step) > max(1e-3, 0.05 * longest))
    if adrift.any():
        warn(
            f"{model} did not converge in {listing(np.array(names)[adrift])}: the likelihood keeps rising, "
            "as when a level has no events or a column sorts the times perfectly. Those estimates and their "
            "standard errors mean little. Set alpha, such as alpha=1, or merge or drop those columns."
        )
    covariance = scipy.linalg.cho_solve(factor, np.eye(len(point))) if len(point) else information
    return Maximum(point, float(best + ridge @ point**2 / 2), covariance)


def _cholesky(information: np.ndarray) -> tuple[np.ndarray, bool]:
    """The factor, with as little added to the diagonal as makes the step go uphill."""
    unit = np.eye(len(information)) * max(np.abs(information).max(initial=0.0), 1e-200)
    for damping in (0.0, *10.0 ** np.arange(-14, 4)):
        try:
            return scipy.linalg.cho_factor(information + damping * unit)
        except np.linalg.LinAlgError:
            continue
    raise AssertionError("A diagonally dominant matrix has a Cholesky factor.")
