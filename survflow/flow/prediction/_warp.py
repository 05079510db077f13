"""A change of time that all rows share, for detail in the hazard that is finer than the field can draw."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from survflow.core import Distribution, side_by_side
from survflow.flow.prediction._sampling import FEWEST_DRAWS, draw
from survflow.flow.prediction._table import Table
from survflow.runtime import saveable


@saveable("flow.Warp")
class Warp(NamedTuple):
    """Piecewise linear from 0, and with a slope of 1 after its last point."""

    times: np.ndarray
    flow_times: np.ndarray  # where the flow is read for each of them

    def forward(self, times: Any) -> np.ndarray:
        return _piecewise(times, self.times, self.flow_times)

    def backward(self, flow_times: np.ndarray) -> np.ndarray:
        return _piecewise(flow_times, self.flow_times, self.times)

    def log_slope(self, times: np.ndarray) -> np.ndarray:
        slopes = np.r_[np.diff(self.flow_times) / np.diff(self.times), 1.0]
        return np.log(slopes)[np.searchsorted(self.times[1:], times)]


def _piecewise(values: np.ndarray, points: np.ndarray, images: np.ndarray) -> np.ndarray:
    return np.interp(values, points, images) + np.maximum(values - points[-1], 0.0)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Warped(Distribution):
    """One cause of the flow, read through its warp."""

    smooth: Table
    warp: Warp

    def __len__(self) -> int:
        return len(self.smooth)

    @property
    def follow_up(self) -> np.ndarray:
        return self.smooth.follow_up

    def _take(self, rows: np.ndarray) -> Warped:
        return Warped(self.smooth._take(rows), self.warp)

    def _cumulative_hazard(self, times: np.ndarray) -> np.ndarray:
        return self.smooth._cumulative_hazard(self.warp.forward(times))

    def _log_hazard(self, times: np.ndarray) -> np.ndarray:
        return self.smooth._log_hazard(self.warp.forward(times)) + self.warp.log_slope(times)

    def _time_at(self, hazards: np.ndarray) -> np.ndarray:
        return self.warp.backward(self.smooth._time_at(hazards))

    def _draw(self, n: int, generator: np.random.Generator) -> np.ndarray:
        if n < FEWEST_DRAWS:
            return super()._draw(n, generator)
        times = np.union1d(self.smooth.fine_times, self.warp.flow_times[1:])
        return draw(self.smooth.inverse(times, self.warp.backward(times)), self.smooth.unit, n, generator)

    def _nodes(self, after: np.ndarray) -> np.ndarray:
        smooth = self.warp.backward(self.smooth._nodes(self.warp.forward(after)))
        return side_by_side(smooth, self.warp.times[None])


def warped(tables: Sequence[Table], warps: Sequence[Warp | None]) -> list[Distribution]:
    """Each table ends where its warp takes the follow-up, so that the hazard is held from there."""
    return [
        table if warp is None else Warped(table.until(float(warp.forward(table.last_seen))), warp)
        for table, warp in zip(tables, warps, strict=True)
    ]
