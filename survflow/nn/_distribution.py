"""A flow as a `Distribution`. Its `Source` solves the flow and computes each answer."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from survflow.core import Competing, Distribution, changed_hazards, combine_causes, side_by_side
from survflow.nn import _questions
from survflow.nn._sampling import FEWEST_DRAWS, draw
from survflow.nn._tabulating import Question, Source, TabulatedFlow
from survflow.runtime import fine_bucket, row_slices


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FlowDistribution(Competing):
    """Some rows of a `Source`, from their ages on, with each cause's hazard multiplied by a factor."""

    source: Source
    chosen: np.ndarray
    ages: np.ndarray | None
    factors: np.ndarray  # (rows, causes); a single cause is the whole with 0 for the others
    last_seen: float
    labels: tuple[str | int, ...]

    _rows_at_once: ClassVar[int] = 1 << 15
    _integrates_itself: ClassVar[bool] = True

    @classmethod
    def of(
        cls, flow: TabulatedFlow, rows: np.ndarray, last_seen: float, labels: tuple[str | int, ...]
    ) -> FlowDistribution:
        source, count = Source(flow, rows, len(rows)), len(rows)
        return cls(source, np.arange(count), None, np.ones((count, flow.causes)), last_seen, labels)

    def __len__(self) -> int:
        return len(self.chosen)

    @property
    def follow_up(self) -> np.ndarray:
        return np.maximum(self.last_seen - (np.zeros(len(self)) if self.ages is None else self.ages), 0.0)

    def _take(self, rows: np.ndarray) -> FlowDistribution:
        source, chosen = self.source, self.chosen[rows]
        if not source.keeps_table:  # too many rows to keep solved, but this part of them may not be
            source, chosen = (
                Source(source.flow, source.rows[chosen], source.batch_rows),
                np.arange(len(chosen)),
            )
        ages = None if self.ages is None else self.ages[rows]
        return dataclasses.replace(self, source=source, chosen=chosen, ages=ages, factors=self.factors[rows])

    def cause_specific(self) -> tuple[Distribution, ...]:
        if not self.labels:
            return (self,)
        alone = np.eye(len(self.labels))
        return tuple(dataclasses.replace(self, factors=self.factors * own, labels=()) for own in alone)

    def map_causes(self, change: Callable[[Distribution, int], Distribution]) -> Distribution:
        """Conditioning on an age and scaling a hazard stay on the device."""
        parts = self.cause_specific()
        changed = [change(part, k) for k, part in enumerate(parts)]
        if (found := changed_hazards(parts, changed)) is None:
            return combine_causes(changed, self.labels)
        ages, factors = found
        ages = self.ages if ages is None else ages + (0.0 if self.ages is None else self.ages)
        return dataclasses.replace(self, ages=ages, factors=self.factors * factors)

    def _cumulative_hazard(self, times: np.ndarray) -> np.ndarray:
        return self._ask(Question(_questions.cumulative_hazard, "around"), times)

    def _cause_hazards(self, times: np.ndarray) -> np.ndarray:
        if not self.labels or not (len(self) and times.shape[1]):
            return super()._cause_hazards(times)
        blocks = row_slices(len(self), self._rows_at_once)
        question = Question(_questions.cause_hazards, "around")
        every = np.arange(len(self))
        found = [
            self._take(every[rows])._ask(question, times if len(times) == 1 else times[rows])
            for rows in blocks
        ]
        return np.moveaxis(np.concatenate(found), -1, 0)

    def _log_hazard(self, times: np.ndarray) -> np.ndarray:
        return self._ask(Question(_questions.log_hazard, "around"), times)

    def _jump(self, times: np.ndarray) -> np.ndarray:
        if not self._may_jump:
            return super()._jump(times)
        return self._ask(Question(_questions.jump, "around"), times)

    def _time_at(self, hazards: np.ndarray) -> np.ndarray:
        if len(self._causes_in_play) == 1 and not self._may_jump:
            return np.where(hazards > 0, self._cause_time_at(self._causes_in_play[0], hazards), 0.0)
        return self._ask(Question(_questions.time_at, "all", passes=63), hazards)

    def _incidence(self, times: np.ndarray, cause: int) -> np.ndarray:
        return self._integrate(times, cause) if len(self.labels) > 1 else super()._incidence(times, cause)

    def _area(self, horizon: np.ndarray) -> np.ndarray:
        return self._integrate(horizon, None)

    def _draw(self, n: int, generator: np.random.Generator) -> np.ndarray:
        """Each cause, and the point masses, draw a time independently. The earliest is the event's."""
        line, draws = self._flow.timeline, []
        for cause in self._causes_in_play:
            time_at = functools.partial(self._cause_time_at, cause)
            if n < FEWEST_DRAWS:
                draws.append(time_at(generator.standard_exponential((len(self), n))))
            else:
                draws.append(draw(time_at, self._exposed(cause), line.unit, n, generator))
        if len(line.masses):
            draws.append(
                self._ask(Question(_questions.mass_at, "all"), generator.standard_exponential((len(self), n)))
            )
        return functools.reduce(np.minimum, draws) if draws else np.full((len(self), n), np.inf)

    def _nodes(self, after: np.ndarray) -> np.ndarray:
        line = self._flow.timeline
        breaks = [line.masses, line.masses * (1 - 1e-12), *(w.times for w in line.warps if w is not None)]
        fixed = np.concatenate(breaks)[None]
        return side_by_side(
            super()._nodes(after), fixed if self.ages is None else np.maximum(fixed - self.ages[:, None], 0.0)
        )

    @property
    def _may_jump(self) -> bool:
        return len(self._flow.timeline.masses) > 0

    def _jump_times(self) -> np.ndarray | None:
        return np.asarray(self._flow.timeline.masses) if self._may_jump else None

    def _node_count(self) -> int:
        return 1  # the nodes of its own integrals never leave the device

    @property
    def _flow(self) -> TabulatedFlow:
        return self.source.flow

    @property
    def _causes_in_play(self) -> list[int]:
        return np.flatnonzero(self.factors.any(axis=0)).tolist()

    def _cause_time_at(self, cause: int, hazards: np.ndarray) -> np.ndarray:
        return self._ask(Question(_questions.cause_time_at, "all", (cause,), passes=3), hazards)

    def _exposed(self, cause: int) -> np.ndarray:
        if not self._flow.time_map.cure:
            return (self.factors[:, [cause]] > 0).astype(float)
        return self._ask(Question(_questions.exposed, "all", (cause,)), np.zeros((1, 1)))

    def _integrate(self, times: np.ndarray, cause: int | None) -> np.ndarray:
        flow = self._flow
        step = flow.node_step / (2 if cause is None else 1)  # a mean is held to a relative error
        nodes = np.asarray(flow.timeline.nodes(flow.knots[0], flow.knots[-1], step))
        ages = 0.0 if self.ages is None else self.ages
        passed = np.searchsorted(nodes, (ages + times.max(axis=1)) * (1 + 1e-12), side="right")
        window = np.max(passed - np.searchsorted(nodes, ages, side="right"), initial=0) + 1
        fixed = (cause, nodes, fine_bucket(int(window), 16, 4))
        return self._ask(Question(_questions.integrate, "up to", fixed, 2, 2 * len(nodes)), times)

    def _ask(self, question: Question, values: np.ndarray) -> np.ndarray:
        return self.source.ask(question, self.chosen, self.ages, self.factors, values)
