"""Guards against rounding in times, and inverting and integrating a curve that has no closed form.

A curve here is an `OfTime`: a function from a matrix of times, with a row for each distribution or one
row shared by all, to its values as (rows, times).
"""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import numpy as np

OfTime = Callable[[np.ndarray], np.ndarray]
Times = TypeVar("Times", bound=Any)  # of NumPy or of JAX
Bracket = tuple[Any, Any]
Repeat = Callable[[int, Callable[[Bracket], Bracket], Bracket], Bracket]

NEGLIGIBLE_SURVIVAL = 1e-12  # a smaller share of rows that never have the event leaves the mean finite
# age + (jump - age) can round to just before the jump. Multiplying by this moves it back onto or past it.
PAST_ROUNDING = 1 + 1e-15
# An interval narrower than this share of its end is scored by the density at its middle: the error is of
# the order of its square, while a difference of survivals would lose its digits in float32.
_NARROW = 1e-3
_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(4)


def add_ages(ages: Any, times: Any, xp: ModuleType = np) -> Any:
    """Times since the ages as times since 0, in NumPy or `jax.numpy`. Rounding never skips a curve's jump."""
    return (ages + times) * xp.where(times > 0, PAST_ROUNDING, 1.0)


def narrow_as_exact(lower: Any, upper: Any, xp: ModuleType) -> tuple[Any, Any, Any, Any]:
    """Turn each narrow interval into an exact time at its middle.

    Returns the `lower`, `upper`, `exact` and `offset` of `Observations`. The offset is the log of the
    interval's width, which turns the density back into its probability.
    """
    exact = lower > upper * (1 - _NARROW)
    width = xp.where(exact, upper - lower, 0.0)
    return lower + width / 2, xp.where(exact, xp.inf, upper), exact, xp.log(xp.where(width > 0, width, 1.0))


def _repeat(times: int, step: Callable[[Bracket], Bracket], bracket: Bracket) -> Bracket:
    return functools.reduce(lambda state, _: step(state), range(times), bracket)


def first_time_at(
    cumulative_hazard: Callable[[Times], Times], hazards: Times, xp: ModuleType = np, repeat: Repeat = _repeat
) -> Times:
    """The first time at which a cumulative hazard reaches each of `hazards`, by bisection in float64.

    Under `jit`, `xp` is `jax.numpy` and `repeat` a compiled loop.
    """

    def halve(bracket: Bracket) -> Bracket:
        # Positive floats are ordered as their bits are, so this ends on the exact time of a jump.
        low, high = bracket
        middle = xp.maximum(low + (high - low) // 2, 0)
        reached = cumulative_hazard(middle.view(np.float64)) >= hazards
        return xp.where(reached, low, middle), xp.where(reached, middle, high)

    low, high = (xp.full(hazards.shape, end, np.int64) for end in (-1, np.float64(np.inf).view(np.int64)))
    return repeat(63, halve, (low, high))[1].view(np.float64)


def survival_area(
    cumulative_hazard: OfTime, log_hazard: OfTime, nodes: np.ndarray, horizon: np.ndarray
) -> np.ndarray:
    """The area under the survival up to `horizon`, a column. The curve must be smooth between its `nodes`."""
    nodes = np.minimum(side_by_side(np.zeros((1, 1)), nodes, horizon), horizon)
    nodes = np.sort(np.where(np.isinf(nodes), 0.0, nodes), axis=1)
    points, weights = _quadrature(nodes)
    area = np.sum(np.exp(-cumulative_hazard(points)) * weights, axis=1, keepdims=True)
    if np.isinf(horizon).any():
        area += np.where(np.isinf(horizon), _area_beyond(cumulative_hazard, log_hazard, nodes[:, -1:]), 0.0)
    return area


def _area_beyond(cumulative_hazard: OfTime, log_hazard: OfTime, last: np.ndarray) -> np.ndarray:
    """Past the last node the survival is taken as a power of time. A power up to 1 has no finite area."""
    limit = cumulative_hazard(np.full((1, 1), np.inf))
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        power = last * np.exp(log_hazard(last))
        rest = last * np.exp(-cumulative_hazard(last)) / (power - 1)
    endless = np.where(np.isinf(limit), ~(power > 1 + 1e-9), np.exp(-limit) > NEGLIGIBLE_SURVIVAL)
    return np.where(endless, np.inf, np.where(np.isinf(limit), rest, 0.0))


def side_by_side(*matrices: np.ndarray) -> np.ndarray:
    """Join columns. The result is a single shared row only if every matrix is."""
    (rows,) = np.broadcast_shapes(*(matrix.shape[:1] for matrix in matrices))
    return np.hstack([np.broadcast_to(matrix, (rows, matrix.shape[1])) for matrix in matrices])


def _quadrature(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre points and weights between sorted nodes: in log time, as late nodes lie far apart."""
    left, right, shares = nodes[:, :-1, None], nodes[:, 1:, None], (_GAUSS_POINTS + 1) / 2
    logs = np.log(np.maximum(nodes, 1e-300))[:, :, None]
    growth = np.exp(np.diff(logs, axis=1) * (shares - 1))
    points = right * np.where(left > 0, growth, shares)
    weights = np.where(left > 0, growth, 1.0) * _GAUSS_WEIGHTS
    weights *= (right - left) / weights.sum(axis=2, keepdims=True)  # so that a flat step is exact
    return points.reshape(len(nodes), -1), weights.reshape(len(nodes), -1)
