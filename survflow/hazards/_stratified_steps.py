"""The distributions of a Cox model in which each stratum has a baseline hazard of its own."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from survflow._errors import InputError
from survflow.core import Competing, DeferredSteps, Distribution, Steps, time_of_each_row
from survflow.runtime import row_slices

_BLOCK_CELLS = 1 << 21


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class StratifiedSteps(DeferredSteps):
    """Row i has `multiplier[i]` times the cumulative hazard of its stratum, which has its own jump times."""

    times: np.ndarray  # (jumps,): stratum s has those from edges[s] to edges[s + 1]
    curves: np.ndarray  # (jumps,)
    edges: np.ndarray  # (strata + 1,)
    last_seen: np.ndarray  # (strata,)
    stratum: np.ndarray  # (rows,)
    multiplier: np.ndarray  # (rows,)

    def __len__(self) -> int:
        return len(self.stratum)

    @property
    def follow_up(self) -> np.ndarray:
        return self.last_seen[self.stratum]

    def _take(self, rows: np.ndarray) -> StratifiedSteps:
        return dataclasses.replace(self, stratum=self.stratum[rows], multiplier=self.multiplier[rows])

    def _blocks(self) -> Iterator[tuple[Any, Steps]]:
        order = np.argsort(self.stratum, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(self.stratum[order])) + 1) if len(self) else ():
            stratum, shared = self.stratum[rows[0]], np.zeros(len(rows), int)
            own = slice(*self.edges[stratum : stratum + 2])
            end = self.last_seen[stratum]
            yield rows, Steps(self.times[own], self.curves[None, own], shared, self.multiplier[rows], end)

    def _jump_times(self) -> np.ndarray:
        return np.unique(self.times)

    def _nodes(self, after: np.ndarray) -> np.ndarray:
        steps = np.minimum(np.arange(np.diff(self.edges).max()), np.diff(self.edges)[self.stratum, None] - 1)
        return self.times[self.edges[self.stratum, None] + steps]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FrailSteps(StratifiedSteps):
    """The mean survival over a gamma frailty: the hazard H becomes log(1 + variance H) / variance."""

    variance: float

    def _blocks(self) -> Iterator[tuple[Any, Steps]]:
        for rows, steps in super()._blocks():
            for part in row_slices(len(rows), _BLOCK_CELLS // max(len(steps.times), 1)):
                curves = np.log1p(self.variance * steps.multiplier[part, None] * steps.curves) / self.variance
                yield rows[part], Steps.of(steps.times, curves, steps.last_seen)

    def _cumulative_hazard(self, times: np.ndarray) -> np.ndarray:
        given_one = StratifiedSteps(
            *(getattr(self, field.name) for field in dataclasses.fields(StratifiedSteps))
        )
        return np.log1p(self.variance * given_one._cumulative_hazard(times)) / self.variance


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Subdistribution(StratifiedSteps, Competing):
    """The time to an event of one cause, which is infinite if another cause comes first."""

    labels: tuple[str | int, ...]

    def given_survival(self, t: Any) -> Distribution:
        return super().given_survival(t) if np.any(time_of_each_row(self, t, "t") > 0) else self

    def map_causes(self, change: Callable[[Distribution, int], Distribution]) -> Distribution:
        raise InputError(
            "A Fine-Gray model does not know who is still free of the other causes, so it cannot condition "
            "on an age, follow a path or scale a hazard. Fit without fine_gray, which gives each cause a "
            "hazard of its own."
        )
