"""A distribution held as a table of each row's monotone map, with Hermite interpolation between knots."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from survflow.core import Distribution
from survflow.flow.prediction._sampling import (
    FEWEST_DRAWS,
    HIGHEST,
    LEVELS,
    LOWEST,
    Inverse,
    draw,
    time_after_end,
)

_FINE_POINTS = 512
_MOST_NEWTON_STEPS = 20
_LEAST_SLOPE = 1e-9
_HAZARD_RANGE = (-700.0, 690.0)  # log cumulative hazards that float64 can hold


class Curves(NamedTuple):
    """Log cumulative hazard against log time, at knots shared by all rows."""

    values: np.ndarray  # (rows, knots), increasing
    slopes: np.ndarray  # (rows, knots), positive and small enough to keep each cubic monotone
    room: (
        np.ndarray
    )  # (rows, 1): the cumulative hazard still to come after the last knot; finite only with a cure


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

    @classmethod
    def stacked(cls, tables: Sequence[Table]) -> Table:
        """The rows of tables that share their knots."""
        curves = (np.vstack(arrays) for arrays in zip(*(table.curves for table in tables), strict=True))
        return dataclasses.replace(tables[0], curves=Curves(*curves))

    def on_knots(self, chosen: np.ndarray) -> Table:
        values, slopes, room = self.curves
        limit = room[:, 0] + np.exp(values[:, -1])
        return Table.monotone(
            self.knots[chosen], values[:, chosen], slopes[:, chosen], limit, self.unit, self.last_seen
        )

    def until(self, time: float) -> Table:
        """With its last knot at `time`, if that is earlier."""
        end = self._log_time(np.full((1, 1), time))
        before, (values, slopes, room) = self.knots < end[0] - 1e-6, self.curves
        value, slope = self.interpolate(end)
        curves = Curves(
            np.hstack([values[:, before], value]),
            np.hstack([slopes[:, before], slope]),
            room + np.maximum(np.exp(values[:, -1:]) - np.exp(value), 0.0),
        )
        return dataclasses.replace(self, knots=np.r_[self.knots[before], end[0]], curves=curves)

    def __len__(self) -> int:
        return len(self.curves.values)

    @property
    def follow_up(self) -> np.ndarray:
        return np.full(len(self), self.last_seen)

    def _take(self, rows: np.ndarray) -> Table:
        return dataclasses.replace(self, curves=Curves(*(array[rows] for array in self.curves)))

    def _cumulative_hazard(self, times: np.ndarray) -> np.ndarray:
        value, _ = self.interpolate(self._log_time(times))
        result = np.where(times > 0, np.exp(value), 0.0)
        if np.any(times > self.unit * np.exp(self.knots[-1])):
            room, steady = self.curves.room, self._steady_rise(times)
            finite_room = np.where(np.isinf(room), 1.0, room)
            with np.errstate(over="ignore"):
                result += np.where(np.isinf(room), steady, finite_room * -np.expm1(-steady / finite_room))
        return result

    def _log_hazard(self, times: np.ndarray) -> np.ndarray:
        log_time = self._log_time(times)
        value, slope = self.interpolate(log_time)
        result = value + np.log(slope) - log_time - np.log(self.unit)
        with np.errstate(over="ignore"):
            return result - np.minimum(self._steady_rise(times), 1e300) / self.curves.room

    def _time_at(self, hazards: np.ndarray) -> np.ndarray:
        hazards = np.broadcast_to(hazards, (len(self), hazards.shape[1]))
        excess = np.maximum(hazards - np.exp(self.curves.values[:, -1:]), 0.0)
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            within = np.exp(self._log_time_at(np.log(hazards)))
            times = self.unit * (within + time_after_end(excess, self._last_rate, self.curves.room, np))
        return np.where(np.isinf(hazards), np.inf, times)

    def _draw(self, n: int, generator: np.random.Generator) -> np.ndarray:
        if n < FEWEST_DRAWS:
            return super()._draw(n, generator)
        return draw(self.inverse(self.fine_times, self.fine_times), self.unit, n, generator)

    @property
    def fine_times(self) -> np.ndarray:
        fine = np.interp(np.linspace(0, 1, _FINE_POINTS), np.linspace(0, 1, len(self.knots)), self.knots)
        return self.unit * np.exp(fine)

    def inverse(self, times: np.ndarray, reported: np.ndarray) -> Inverse:
        """From the curve at `times`, which reach the last knot. Draws there come out as `reported`."""
        values, fine = np.log(self._cumulative_hazard(times[None])), np.log(reported / self.unit)
        top = np.clip(values[:, -1:], LOWEST + 1e-3, HIGHEST)
        levels = LOWEST + (top - LOWEST) * np.linspace(0, 1, LEVELS)
        log_times = np.array([np.interp(*row, fine) for row in zip(levels, values, strict=True)])
        log_times += np.minimum(levels - values[:, :1], 0.0) / self.curves.slopes[:, :1]
        left = np.exp(-self._steady_rise(times[None, -1:]) / self.curves.room)  # of the hazard, with a cure
        rate, room = np.clip(self._last_rate * left, 1e-30, 1e30), np.maximum(self.curves.room * left, 1e-30)
        return Inverse(log_times, top, rate, room)

    def _log_time(self, times: np.ndarray) -> np.ndarray:
        """Held at the last knot. Time 0 is read at the first, where even an unbounded hazard is finite."""
        log_time = np.log(np.where(times > 0, times, 1.0)) - np.log(self.unit)
        return np.where(times > 0, np.minimum(log_time, self.knots[-1]), self.knots[0])

    @property
    def _last_rate(self) -> np.ndarray:
        """The hazard at the last knot, per `unit` of time."""
        return np.maximum(
            np.exp(self.curves.values[:, -1:] - self.knots[-1]) * self.curves.slopes[:, -1:], 1e-300
        )

    def _steady_rise(self, times: np.ndarray) -> np.ndarray:
        """What the last hazard adds between the last knot and each time."""
        with np.errstate(over="ignore"):
            return self._last_rate * np.maximum(times / self.unit - np.exp(self.knots[-1]), 0.0)

    def interpolate(self, log_time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log cumulative hazard and its slope, at or before the last knot."""
        cubic = self._cubic(np.clip(np.searchsorted(self.knots, log_time) - 1, 0, len(self.knots) - 2))
        position = (log_time - cubic.start) / cubic.width
        inside = np.maximum(position, 0.0)
        slope = cubic.slope(inside)
        return cubic.value + cubic.rise(inside) + slope * (position - inside), slope / cubic.width

    def _log_time_at(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `interpolate`: a binary search for the cell, then Newton's method within it."""
        cell = np.zeros(values.shape, int)
        for bit in reversed(range((len(self.knots) - 2).bit_length())):
            probe = np.minimum(cell + (1 << bit), len(self.knots) - 2)
            cell = np.where(_pick(self.curves.values, probe) <= values, probe, cell)
        cubic = self._cubic(cell)
        wanted = values - cubic.value
        position = np.clip(wanted / cubic.rise(1.0), 0, 1)
        for _ in range(_MOST_NEWTON_STEPS):
            moved = np.clip(position - (cubic.rise(position) - wanted) / cubic.slope(position), 0, 1)
            settled, position = np.all(np.abs(moved - position) < 1e-7), moved
            if settled:
                break
        return cubic.start + cubic.width * np.where(wanted < 0, wanted / cubic.linear, position)

    def _cubic(self, cell: np.ndarray) -> _Cubic:
        width, value = np.diff(self.knots)[cell], _pick(self.curves.values, cell)
        rise = _pick(self.curves.values, cell + 1) - value
        left, right = _pick(self.curves.slopes, cell) * width, _pick(self.curves.slopes, cell + 1) * width
        return _Cubic(
            self.knots[cell], width, value, left, 3 * rise - 2 * left - right, left + right - 2 * rise
        )


class _Cubic(NamedTuple):
    """Cells of the table, as polynomials in the position from 0 to 1 within them."""

    start: np.ndarray
    width: np.ndarray
    value: np.ndarray
    linear: np.ndarray
    quadratic: np.ndarray
    cubic: np.ndarray

    def rise(self, position: np.ndarray | float) -> np.ndarray:
        return position * (self.linear + position * (self.quadratic + position * self.cubic))

    def slope(self, position: np.ndarray) -> np.ndarray:
        return self.linear + position * (2 * self.quadratic + 3 * position * self.cubic)


def _pick(table: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Each row's own `columns`, or those of a single row of them."""
    if len(columns) == 1:
        return table[:, columns[0]]
    return table.ravel().take(columns + table.shape[1] * np.arange(len(table))[:, None])
