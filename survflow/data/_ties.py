"""Times that differ by round-off alone are the same time."""

import functools
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

ROUND_OFF = 1e-11  # relative; a difference of two decimal years is still within it
_SINGLE_ROUND_OFF = 2.0**-22  # two steps of float32
# Grids that times are often on: tenths, months in a year, days in a week, days in a month, and so on.
_STEPS_IN_A_UNIT = np.array([1, 10, 12, 100, 7, 24, 52, 60, 30.4375, 365, 365.25, 1000])


def tie_times(columns: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The columns, with the times that only round-off tells apart set to the smallest of them."""
    columns = [from_float32(column) for column in columns]
    distinct = functools.reduce(np.union1d, map(np.unique, columns))
    distinct = distinct[: np.searchsorted(distinct, np.inf)]
    if len(distinct) < 2 or distinct[0] < 0 or not (joins := _joins(distinct)).any():
        return columns
    # Mostly few times move, so the rows are looked up among those alone.
    moved = np.flatnonzero(joins) + 1
    kept = np.maximum.accumulate(np.where(np.diff(moved, prepend=-1) > 1, moved - 1, 0))
    old, new = pd.Index(distinct[moved]), distinct[kept]
    found = [old.get_indexer(column) for column in columns]
    return [np.where(place >= 0, new[place], column) for place, column in zip(found, columns, strict=True)]


def snap_times(times: ArrayLike, known: np.ndarray, slack: np.ndarray | None = None) -> np.ndarray:
    """`times`, with each that is one of the sorted `known` times but for round-off replaced by it."""
    times = np.asarray(times, float)
    if len(known) == 0:
        return times
    slack = round_off(times) if slack is None else slack
    below = known[np.maximum(np.searchsorted(known, times + slack, side="right") - 1, 0)]
    moves = (below != times) & (below >= times - slack) & (below <= times + slack)
    return np.where(moves, below, times) if moves.any() else times


def round_off(times: np.ndarray) -> np.ndarray:
    """How far each time may be from the one that was meant: further if it seems to come from float32."""
    finite = np.where(np.abs(times) < 1e38, times, 0.0)
    single = (finite == finite.astype(np.float32)) & ~_is_short(finite)
    return np.abs(finite) * np.where(single, _SINGLE_ROUND_OFF, ROUND_OFF)


def just_before(times: np.ndarray) -> np.ndarray:
    """Times at which a curve has its limit from the left. The previous float would count as the same time."""
    return times * (1 - 3 * ROUND_OFF)


def from_float32(times: np.ndarray) -> np.ndarray:
    """Tenths, months, days and the like that went through float32, as float64 would have held them."""
    some = times.ravel()[:: times.size // 1000 + 1]
    some = some[(some > 0) & (some < 1e7)]
    if np.any(some != some.astype(np.float32)) or np.all(_is_short(some)):
        return times
    some = np.unique(some)
    steps = _STEPS_IN_A_UNIT[:, None]
    fits = _on_lattice(some, steps)
    best = np.argmax(fits.sum(axis=1))
    # A few stray values are allowed, but one or two could fit by chance.
    if fits[best].mean() < 0.8 or len(np.unique(np.round(some * steps[best])[fits[best]])) < 3:
        return times
    finite = np.where(np.abs(times) < 1e7, times, 0.0)
    return np.where(_on_lattice(finite, steps[best]), np.round(finite * steps[best]) / steps[best], times)


def _on_lattice(times: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Whether each time is a whole number of steps, as nearly as float32 can tell."""
    # The second term is for a difference of larger numbers, such as ages or years, taken in float32.
    tolerance = _SINGLE_ROUND_OFF * times * steps + np.minimum(2.5e-4 * steps, 3e-3)
    counts = np.round(times * steps)
    return (np.abs(times * steps - counts) <= tolerance) & (counts > 0) & (tolerance < 0.02)


def _is_short(times: np.ndarray) -> np.ndarray:
    """Whole numbers, halves and so on, which float32 holds without rounding."""
    return times * 64 == np.round(times * 64)


def _joins(distinct: np.ndarray) -> np.ndarray:
    """Whether each of these sorted times, from the second, is the one before it but for round-off."""
    joins = np.zeros(len(distinct) - 1, bool)
    near = np.flatnonzero(distinct[:-1] >= distinct[1:] * (1 - 50 * _SINGLE_ROUND_OFF))
    low, high = distinct[near], distinct[near + 1]
    gaps = high - low
    # A gap is also held against the range of all times, or timestamps a second apart would be tied.
    shares = gaps / np.clip(distinct[-1] - distinct[0], 1e-3 * high, high)
    # Larger errors than ROUND_OFF are told from close neighbours by being far commoner than chance allows.
    close = (shares <= _SINGLE_ROUND_OFF / 2) & (low != just_before(high))
    common = close.sum() >= max(0.01 * len(joins), len(near) / 2)
    joins[near] = ((gaps <= ROUND_OFF * high) | (close & common)) & (gaps < 1)
    # 0 has no scale of its own: a few tiny times, far below all the rest, are 0.
    tiny = np.searchsorted(distinct, 1e-13 * distinct[len(distinct) // 2])
    if distinct[0] == 0 and tiny > 1 and distinct[tiny] > 1e6 * distinct[tiny - 1]:
        joins[: tiny - 1] = True
    return joins
