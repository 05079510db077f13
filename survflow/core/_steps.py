"""Distributions that jump at a set of times, as nonparametric estimates do."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from survflow.core._distribution import Distribution
from survflow.core._numerics import NEGLIGIBLE_SURVIVAL

# The jump in cumulative hazard that stands for a survival of 0: exp(-800) is 0, yet differences stay finite.
CERTAIN = 800.0
LEAST_SURVIVAL = 1e-304  # stands for 0 in another library's or a user's curve, and has a logarithm


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Steps(Distribution):
    """Row i has the cumulative hazard `multiplier[i] * curves[curve[i]]`, flat after the last jump.

    Kaplan-Meier has one curve for all rows, Cox one curve with a multiplier for each row, and Beran a curve
    for each row. A step curve has no density, so `hazard` spreads each jump over the gap that leads to it.
    """

    times: np.ndarray  # (jumps,), increasing
    curves: np.ndarray  # (curves, jumps): minus the log survival just after each jump, finite
    curve: np.ndarray  # (rows,)
    multiplier: np.ndarray  # (rows,), positive
    last_seen: float

    @classmethod
    def of(cls, times: np.ndarray, curves: np.ndarray, last_seen: float) -> Steps:
        """One row for each curve."""
        return cls(times, curves, np.arange(len(curves)), np.ones(len(curves)), last_seen)

    @classmethod
    def of_functions(cls, functions: Sequence[Any]) -> Steps:
        """From the survival functions that a model of scikit-survival predicts, which share their times."""
        times = np.asarray(functions[0].x, float)
        survival = np.clip([function(times) for function in functions], LEAST_SURVIVAL, 1.0)
        return cls.of(times, -np.log(survival), float(times[-1]))

    def __len__(self) -> int:
        return len(self.curve)

    @property
    def follow_up(self) -> np.ndarray:
        return np.full(len(self), self.last_seen)

    @property
    def rows_alike(self) -> bool:
        return len(self.curves) == 1 and bool(np.all(self.multiplier == self.multiplier[:1]))

    def _take(self, rows: np.ndarray) -> Steps:
        return dataclasses.replace(self, curve=self.curve[rows], multiplier=self.multiplier[rows])

    def _after(self, jumps: np.ndarray) -> np.ndarray:
        """The cumulative hazard once this many jumps have happened."""
        if len(self.times) == 0:
            return np.zeros((len(self), jumps.shape[1]))
        values = self.curves[self.curve[:, None] if len(self.curves) > 1 else 0, jumps - 1]
        return np.where(jumps > 0, values, 0.0) * self.multiplier[:, None]

    def _cumulative_hazard(self, times: np.ndarray) -> np.ndarray:
        return self._after(np.searchsorted(self.times, times, side="right"))

    def _jump(self, times: np.ndarray) -> np.ndarray:
        # The slack forgives the rounding in a time that was shifted by an age and back.
        before = self._after(np.searchsorted(self.times, times * (1 - 1e-14)))
        return self._cumulative_hazard(times) - before

    def _log_hazard(self, times: np.ndarray) -> np.ndarray:
        edges = np.r_[0.0, self.times, np.inf]
        gap = np.maximum(np.searchsorted(self.times, times), np.count_nonzero(self.times == 0))
        rise = self._after(np.minimum(gap + 1, len(self.times))) - self._after(gap)
        with np.errstate(divide="ignore"):
            return np.log(rise / (edges[gap + 1] - edges[gap]))

    def _time_at(self, hazards: np.ndarray) -> np.ndarray:
        # The slack lets a curve that lands on 0.5 up to rounding have its median there.
        targets = np.minimum(hazards, CERTAIN) / self.multiplier[:, None] * (1 - 1e-12)
        if len(self.curves) == 1:
            jumps = np.searchsorted(self.curves[0], targets)
        else:
            rows = zip(self.curve, targets, strict=True)
            jumps = np.array([np.searchsorted(self.curves[curve], row) for curve, row in rows], int)
        return np.where(targets > 0, np.r_[self.times, np.inf][jumps.reshape(targets.shape)], 0.0)

    def _jump_times(self) -> np.ndarray:
        return self.times

    def _nodes(self, after: np.ndarray) -> np.ndarray:
        return self.times[None]

    def _area(self, horizon: np.ndarray) -> np.ndarray:
        alive = np.exp(-self._after(np.arange(len(self.times) + 1)[None]))
        widths = np.diff(np.minimum(np.r_[0.0, self.times, np.inf], horizon), axis=1)
        return np.sum(
            alive * np.where((alive > NEGLIGIBLE_SURVIVAL) | (widths < np.inf), widths, 0.0),
            axis=1,
            keepdims=True,
        )


class DeferredSteps(Distribution):
    """A step curve for each row, worked out a block at a time when asked, as all would not fit in memory."""

    @abc.abstractmethod
    def _blocks(self) -> Iterator[tuple[slice, Steps]]:
        """Consecutive rows, and their curves."""

    def _jump_times(self) -> np.ndarray:
        """The first row's. A subclass whose rows jump at different times gives them all."""
        return self[:1]._nodes(np.zeros((1, 1)))[0] if len(self) else np.empty(0)

    def _by_blocks(self, method: Callable[[Steps, np.ndarray], np.ndarray], values: np.ndarray) -> np.ndarray:
        result = np.empty((len(self), values.shape[1]))
        for rows, steps in self._blocks():
            result[rows] = method(steps, values if len(values) == 1 else values[rows])
        return result

    def _cumulative_hazard(self, times: np.ndarray) -> np.ndarray:
        return self._by_blocks(Steps._cumulative_hazard, times)

    def _log_hazard(self, times: np.ndarray) -> np.ndarray:
        return self._by_blocks(Steps._log_hazard, times)

    def _jump(self, times: np.ndarray) -> np.ndarray:
        return self._by_blocks(Steps._jump, times)

    def _time_at(self, hazards: np.ndarray) -> np.ndarray:
        return self._by_blocks(Steps._time_at, hazards)

    def _area(self, horizon: np.ndarray) -> np.ndarray:
        return self._by_blocks(Steps._area, horizon)
