"""A fitted multiplicative hazard, and the distribution that it gives."""

from __future__ import annotations

import dataclasses

import numpy as np

from survflow.core import Distribution
from survflow.hazards._axes import Axis
from survflow.storage import saveable


@saveable("hazards.Factors")
@dataclasses.dataclass(frozen=True)
class Factors:
    """The hazard of one cause: a rate in each time cell, times a factor for each column."""

    edges: np.ndarray  # (cells + 1,)
    rates: np.ndarray  # (cells,)
    logs: np.ndarray  # (columns, places), each with a mean of 0 over the training rows

    def log_factor(self, column: int, axis: Axis, codes: np.ndarray) -> np.ndarray:
        """Linear between nodes and flat beyond them; 0 for what training never showed."""
        logs = self.logs[column, : len(axis.shares)]
        found = np.where(axis.shares > 0, logs, 0.0)[axis.places(codes)]
        if len(axis.nodes) == 0:
            return np.where(codes < 0, 0.0, found)
        return np.where(np.isnan(codes), found, np.interp(codes, axis.nodes, logs[: len(axis.nodes)]))

    def distribution(self, log_ratios: np.ndarray, follow_up: float) -> StepHazard:
        starts, rates = self.edges[:-1], self.rates
        if starts[0] > 0:  # nobody was at risk before the first entry
            starts, rates = np.r_[0.0, starts], np.r_[0.0, rates]
        return StepHazard(starts, rates, np.exp(np.clip(log_ratios, -300, 300)), follow_up)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class StepHazard(Distribution):
    """Row i has the hazard `multiplier[i] * rates[c]` just after `starts[c]`. The last holds for ever."""

    starts: np.ndarray  # increasing from 0
    rates: np.ndarray
    multiplier: np.ndarray  # (rows,)
    last_seen: float

    def __len__(self) -> int:
        return len(self.multiplier)

    @property
    def follow_up(self) -> np.ndarray:
        return np.full(len(self), self.last_seen)

    def _take(self, rows: np.ndarray) -> StepHazard:
        return dataclasses.replace(self, multiplier=self.multiplier[rows])

    def _at_starts(self) -> np.ndarray:
        return np.r_[0.0, np.cumsum(self.rates[:-1] * np.diff(self.starts))]

    def _cumulative_hazard(self, times: np.ndarray) -> np.ndarray:
        cell = _cell(self.starts, times)
        rate = self.rates[cell]
        with np.errstate(over="ignore"):
            within = rate * np.where(rate > 0, times - self.starts[cell], 0.0)
            return (self._at_starts()[cell] + within) * self.multiplier[:, None]

    def _log_hazard(self, times: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(self.rates[_cell(self.starts, times)]) + np.log(self.multiplier)[:, None]

    def _time_at(self, hazards: np.ndarray) -> np.ndarray:
        targets, reached = hazards / self.multiplier[:, None], self._at_starts()
        cell = _cell(reached, targets)
        with np.errstate(divide="ignore", over="ignore"):
            return self.starts[cell] + (targets - reached[cell]) / np.where(
                targets > 0, self.rates[cell], 1.0
            )


def _cell(starts: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.maximum(np.searchsorted(starts, values) - 1, 0)
