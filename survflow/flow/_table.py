"""A distribution held as a table of each row's monotone map, with Hermite interpolation between knots."""

from __future__ import annotations

import dataclasses
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from survflow.core._distribution import Distribution
from survflow.runtime._blocks import bucket, map_blocks

_TILE = 1 << 18  # draws in one call of the kernel
_LEAST_SLOPE = 1e-9
_HAZARD_RANGE = (-700.0, 690.0)  # log cumulative hazards that float64 can hold


class Curves(NamedTuple):
    """Log cumulative hazard against log time, at knots shared by all rows."""

    values: Any  # (rows, knots), increasing
    slopes: Any  # (rows, knots), positive and small enough to keep each cubic monotone
    room: Any  # (rows, 1): the cumulative hazard still to come after the last knot; finite only with a cure


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Table(Distribution):
    """Before the first knot the law is a Weibull. After the last its hazard stays at the last value, or with
    a cured fraction, dies away from that value."""

    knots: np.ndarray  # log(time / unit)
    curves: Curves
    unit: float
    last_seen: float

    @classmethod
    def monotone(
        cls,
        knots: np.ndarray,
        values: np.ndarray,
        slopes: np.ndarray,
        limit: np.ndarray,
        unit: float,
        last_seen: float,
    ) -> Table:
        """Mend what rounding did to the order, and limit the slopes by Fritsch and Carlson's condition."""
        values = np.maximum.accumulate(np.clip(values.astype(float), *_HAZARD_RANGE), axis=1)
        values += _LEAST_SLOPE * (knots - knots[0])
        secants = np.pad(np.diff(values, axis=1) / np.diff(knots), ((0, 0), (1, 1)), mode="edge")
        slopes = np.clip(slopes, _LEAST_SLOPE / 4, 2.9 * np.minimum(secants[:, :-1], secants[:, 1:]))
        room = np.maximum(limit[:, None] - np.exp(values[:, -1:]), 1e-30)
        return cls(knots, Curves(values, slopes, room), unit, last_seen)

    def __len__(self) -> int:
        return len(self.curves.values)

    @property
    def follow_up(self) -> np.ndarray:
        return np.full(len(self), self.last_seen)

    def _take(self, rows: np.ndarray) -> Table:
        return dataclasses.replace(self, curves=Curves(*(array[rows] for array in self.curves)))

    def _cumulative_hazard(self, times: np.ndarray) -> np.ndarray:
        value, _ = self._interpolate(times)
        result = np.where(times > 0, np.exp(value), 0.0)
        if np.any(times > self._end):
            room, steady = self.curves.room, self._steady_rise(times)
            finite_room = np.where(np.isinf(room), 1.0, room)
            with np.errstate(over="ignore"):
                result += np.where(np.isinf(room), steady, finite_room * -np.expm1(-steady / finite_room))
        return result

    def _log_hazard(self, times: np.ndarray) -> np.ndarray:
        value, slope = self._interpolate(times)
        result = value + np.log(slope) - self._log_time(times) - np.log(self.unit)
        with np.errstate(over="ignore"):
            return result - np.minimum(self._steady_rise(times), 1e300) / self.curves.room

    def _time_at(self, hazards: np.ndarray) -> np.ndarray:
        hazards = np.broadcast_to(hazards, (len(self), hazards.shape[1]))
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            times = self.unit * invert(self.knots, self.curves, hazards, 6, np)
        return np.where(np.isinf(hazards), np.inf, times)

    def _draw(self, n: int, generator: np.random.Generator) -> np.ndarray:
        seeds = generator.integers(2**32, size=(len(self), 2), dtype=np.uint32)
        columns = min(bucket(n, least=64), 4096)
        knots, draws = jax.device_put(self.knots), np.empty((len(self), n))
        size = min(_TILE // columns, bucket(len(self), least=64))
        for start in range(0, n, columns):
            offset = jax.device_put(np.uint32(start))
            tile = map_blocks(
                lambda seeds, *curves, offset=offset: draw(knots, Curves(*curves), seeds, offset, columns),
                seeds,
                *self.curves,
                size=size,
            )
            np.multiply(tile[:, : n - start], np.float64(self.unit), out=draws[:, start : start + columns])
        return draws

    @property
    def _end(self) -> float:
        return self.unit * np.exp(self.knots[-1])

    def _log_time(self, times: np.ndarray) -> np.ndarray:
        """Held at the last knot. Time 0 is read just after it, where a hazard that has no limit is finite."""
        log_time = np.log(np.where(times > 0, times, self.unit * np.exp(self.knots[0]))) - np.log(self.unit)
        return np.minimum(log_time, self.knots[-1])

    def _steady_rise(self, times: np.ndarray) -> np.ndarray:
        """What the last hazard adds between the last knot and each time."""
        rate = np.maximum(np.exp(self.curves.values[:, -1:]) * self.curves.slopes[:, -1:], 1e-300)
        with np.errstate(over="ignore"):
            return rate * np.maximum(times / self._end - 1, 0.0)

    def _interpolate(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        log_time = self._log_time(times)
        cell = np.clip(np.searchsorted(self.knots, log_time) - 1, 0, len(self.knots) - 2)
        cubic = _Cubic.of(self.knots, self.curves, cell, np)
        position = (log_time - cubic.start) / cubic.width
        inside = np.maximum(position, 0.0)
        slope = cubic.slope(inside)
        return cubic.value + cubic.rise(inside) + slope * (position - inside), slope / cubic.width


class _Cubic(NamedTuple):
    """One cell of the table, as a polynomial in the position from 0 to 1 within it."""

    start: Any
    width: Any
    value: Any
    linear: Any
    quadratic: Any
    cubic: Any

    @classmethod
    def of(cls, knots: Any, curves: Curves, cell: Any, xp: ModuleType) -> _Cubic:
        def at(array: Any, index: Any) -> Any:
            if xp is np:
                return np.take_along_axis(array, index, axis=1)
            return jnp.take_along_axis(array, index, axis=1, mode="promise_in_bounds")

        start = at(knots[None], cell)
        width, value = at(knots[None], cell + 1) - start, at(curves.values, cell)
        rise = at(curves.values, cell + 1) - value
        left, right = at(curves.slopes, cell) * width, at(curves.slopes, cell + 1) * width
        return cls(start, width, value, left, 3 * rise - 2 * left - right, left + right - 2 * rise)

    def rise(self, position: Any) -> Any:
        return position * (self.linear + position * (self.quadratic + position * self.cubic))

    def slope(self, position: Any) -> Any:
        return self.linear + position * (2 * self.quadratic + 3 * position * self.cubic)


def invert(knots: Any, curves: Curves, hazards: Any, newton_steps: int, xp: ModuleType) -> Any:
    """The times, in the table's unit, at which each row reaches `hazards` (rows, columns)."""
    target = xp.log(hazards)
    cell = xp.zeros(target.shape, xp.int32)
    for bit in reversed(range((len(knots) - 2).bit_length())):
        probe = xp.minimum(cell + (1 << bit), len(knots) - 2)
        cell = xp.where(xp.take_along_axis(curves.values, probe, axis=1) <= target, probe, cell)
    cubic = _Cubic.of(knots, curves, cell, xp)
    wanted, whole = target - cubic.value, xp.maximum(cubic.rise(1.0), 1e-30)
    position = xp.clip(wanted / whole, 0, 1)
    for _ in range(newton_steps):
        position = xp.clip(
            position - (cubic.rise(position) - wanted) / xp.maximum(cubic.slope(position), 1e-30), 0, 1
        )
    position = xp.where(wanted < 0, wanted / cubic.linear, position)
    within = xp.exp(cubic.start + cubic.width * position)

    last = xp.exp(curves.values[:, -1:])
    excess = xp.maximum(hazards - last, 0)
    steady = xp.where(
        curves.room < xp.inf, -curves.room * xp.log1p(-xp.minimum(excess / curves.room, 1)), excess
    )
    return xp.where(excess > 0, xp.exp(knots[-1]) * (1 + steady / (last * curves.slopes[:, -1:])), within)


@jax.jit(static_argnums=4)
def draw(knots: Any, curves: Curves, seeds: Any, offset: Any, columns: int) -> Any:
    """`columns` times for each row, from that row's own stream of random numbers."""

    def uniform(seed: Any) -> Any:
        key = jax.random.fold_in(jax.random.wrap_key_data(seed, impl="threefry2x32"), offset)
        return jax.random.uniform(key, (columns,), minval=2.0**-25)

    return invert(knots, curves, -jnp.log(jax.vmap(uniform)(seeds)), 2, jnp)
