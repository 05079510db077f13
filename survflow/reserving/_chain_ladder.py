"""The classical chain ladder, with Mack's (1993) standard error."""

import dataclasses

import numpy as np
from numpy.typing import ArrayLike

from survflow._errors import InputError
from survflow.reserving._triangle import RunOff, check_triangle, develop


@dataclasses.dataclass(frozen=True, repr=False)
class ChainLadder(RunOff):
    """A triangle completed by the chain ladder.

    Attributes:
        factors: The growth from each development period to the next, of shape (development periods - 1,).
        standard_error: Mack's (1993) standard error of `reserve`. None if the triangle is too small or has a
            negative value.
    """

    factors: np.ndarray
    standard_error: float | None


def chain_ladder(triangle: ArrayLike) -> ChainLadder:
    """Complete a cumulative triangle by volume-weighted development factors.

    Args:
        triangle: Totals so far, of shape (origin periods, development periods), with NaN for the future. A
            DataFrame may instead have a column for each valuation year or date, and origins as its index.

    Returns:
        The `reserve` with its `standard_error`, its parts `by_origin` and `by_period`, the `factors`, the
        `completed` triangle and the `ultimate` totals.

    Example:
        >>> chain_ladder([[100, 150], [200, np.nan]]).reserve
        100.0
    """
    values = check_triangle(triangle)
    factors = development_factors(values)
    completed = develop(values, factors)
    return ChainLadder(completed, ~np.isnan(values), factors, _mack_error(values, completed, factors))


def development_factors(values: np.ndarray) -> np.ndarray:
    before, after = step_totals(values)
    stuck = (before == 0) & (after != 0) & np.isnan(values[:, 1:]).any(axis=0)
    if stuck.any():
        raise InputError(
            f"Column {stuck.argmax()} of triangle adds up to 0 and the next does not, so no factor leads "
            "from one to the other. Use longer periods."
        )
    return np.divide(after, before, out=np.ones(len(after)), where=before != 0)


def step_totals(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The totals before and after each step, over the origins that have taken it."""
    return np.sum(values[:, :-1], axis=0, where=~np.isnan(values[:, 1:])), np.nansum(values[:, 1:], axis=0)


def _mack_error(values: np.ndarray, completed: np.ndarray, factors: np.ndarray) -> float | None:
    """Mack (1993), with his extrapolation of the variance for a step that only one origin has taken."""
    if np.any(completed < 0):
        return None
    variances: list[float] = []
    squared = 0.0
    for j, factor in enumerate(factors):
        taken = ~np.isnan(values[:, j + 1])
        before, after = values[taken & (values[:, j] > 0), j : j + 2].T
        if len(before) > 1:
            variances.append(np.sum((after - factor * before) ** 2 / before) / (len(before) - 1))
        elif j >= 2:
            older, newer = variances[-2:]
            variances.append(min(older, newer, newer**2 / older if older else 0.0))
        else:
            return None
        waiting = completed[~taken, j].sum()
        squared = squared * factor**2 + variances[-1] * waiting * (1 + waiting / (before.sum() or np.inf))
    return float(np.sqrt(squared))
