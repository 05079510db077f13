"""One axis of a multiplicative hazard, which is time or a column: its grid, and the smoothing along it.

A row is assigned to one "place" on each axis. For numbers that is the nearest node of a grid, and for
categories it is the level. Missing values have a last place of their own.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from survflow._errors import InputError
from survflow.core import profile, spread
from survflow.data import Column, Outcome, check_number
from survflow.storage import saveable

Bandwidth = float | str  # in the axis's own unit, or a share of the data, such as "20%"

NODES = 63  # grid points for a numeric column; with the place for missing values, that makes 64
TIME_CELLS = 128
_MOST_LEVELS = 255


@saveable("hazards.Axis")
@dataclasses.dataclass(frozen=True)
class Axis:
    """The places of one axis. Smoothing mixes only the `nodes`, never levels or missing values."""

    nodes: np.ndarray
    widths: np.ndarray  # of the stretch that each node stands for
    shares: np.ndarray  # of the rows at each place; on the time axis, of the events

    @classmethod
    def of_column(cls, column: Column, codes: np.ndarray, weights: np.ndarray) -> Axis:
        if column.levels is None:
            nodes = _spread_out(codes[~np.isnan(codes)], NODES)
        elif len(column.levels) <= _MOST_LEVELS:
            nodes = np.empty(0)
        else:
            raise InputError(
                f"Column {column.name!r} has {len(column.levels)} levels; smooth backfitting takes "
                f"{_MOST_LEVELS}. Group the rare ones."
            )
        widths = np.diff(np.r_[nodes[:1], (nodes[:-1] + nodes[1:]) / 2, nodes[-1:]])
        axis = cls(nodes, widths, np.zeros(len(column.levels or nodes) + 1))
        totals = np.bincount(axis.places(codes), weights, len(axis.shares))
        return cls(nodes, widths, totals / totals.sum())

    @classmethod
    def of_time(cls, edges: np.ndarray, events: np.ndarray) -> Axis:
        shares = 0.99 * events / events.sum() + 0.01 / len(events)  # a cell without events keeps some width
        return cls((edges[:-1] + edges[1:]) / 2, np.diff(edges), shares)

    def places(self, codes: np.ndarray) -> np.ndarray:
        """The nearest node or the level; the last place for a missing value."""
        found = np.searchsorted((self.nodes[:-1] + self.nodes[1:]) / 2, codes) if len(self.nodes) else codes
        return np.where(np.isnan(codes), len(self.shares) - 1, found).astype(np.int32)

    def weights(self, bandwidth: Bandwidth | None, kernel: str) -> tuple[np.ndarray, np.ndarray]:
        """The smoothing weights, and the distances in bandwidths, between all places: each (places, places).

        Column j of the weights says how a row at place j is spread over the places. It is cut off at the ends
        of the axis and scaled to a sum of 1, which is the boundary correction.
        """
        count, shared = len(self.nodes), np.eye(len(self.shares))
        offsets = np.zeros_like(shared)
        if count < 2 or not bandwidth:
            return shared, offsets
        positions, widths = self.nodes, self.widths
        if isinstance(bandwidth, str):
            widths = np.maximum(self.shares[:count] / self.shares[:count].sum(), 1e-9)
            positions, bandwidth = np.cumsum(widths) - widths / 2, float(bandwidth[:-1]) / 100
        gaps = positions[:, None] - positions
        heights = profile(kernel, np.minimum(np.abs(gaps) / bandwidth, 1e3) ** 2, np) * widths[:, None]
        shared[:count, :count] = heights / heights.sum(axis=0)
        offsets[:count, :count] = gaps / min(bandwidth, np.ptp(positions))
        return shared, offsets

    def candidates(self, kernel: str) -> list[Bandwidth]:
        """Bandwidths to cross-validate, in the axis's unit and as shares. inf makes a factor flat."""
        sizes = 0.4 * 0.7 ** np.arange(10) / spread(kernel)
        own = [float(f"{size * np.ptp(self.nodes):.3g}") for size in sizes]
        return [np.inf, *own, *(f"{100 * size:.3g}%" for size in sizes[:8])]

    def first_guess(self, kernel: str) -> Bandwidth:
        return f"{8 / spread(kernel):.3g}%"


def time_edges(outcome: Outcome) -> np.ndarray:
    """Where the cells of the time axis end: at recorded times, so none splits a recording period."""
    start, seen = outcome.entry.min(), np.unique(outcome.time)
    seen = seen[seen > start]
    if len(seen) == 0:
        raise InputError("No row is at risk for any length of time. Check the times.")
    wanted = _spread_out(np.r_[start, outcome.time[outcome.event], seen[-1]], TIME_CELLS + 1)[1:]
    return np.unique(np.r_[start, seen[np.minimum(np.searchsorted(seen, wanted), len(seen) - 1)]])


def check_bandwidth(value: object, name: str) -> Bandwidth | None:
    """None stands for cross-validation."""
    if not isinstance(value, str):
        return check_number(value, f"The bandwidth of {name!r}", ends="(]")
    if value == "cv":
        return None
    if value.endswith("%") and value[:-1].replace(".", "", 1).isdecimal() and float(value[:-1]) > 0:
        return value
    raise InputError(
        f'The bandwidth of {name!r} must be "cv", a number or a share such as "20%", not {value!r}.'
    )


def _spread_out(values: np.ndarray, most: int) -> np.ndarray:
    """The distinct values if they are few; else points halfway between even steps and even shares."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) <= most:
        return distinct
    ranks = np.cumsum(counts) - counts / 2
    position = (ranks - ranks[0]) / np.ptp(ranks) + (distinct - distinct[0]) / np.ptp(distinct)
    return np.unique(np.interp(np.linspace(0, 2, most), position, distinct))
