"""Distributions made from others by changing their hazard. Each wraps a single cause."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survflow._errors import warn
from survflow.core._arguments import time_of_each_row
from survflow.core._competing import Competing, combine_causes
from survflow.core._distribution import Distribution, Remaining
from survflow.core._numerics import side_by_side
from survflow.data import RowError, as_vector, refuse_rows, round_off


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ScaledHazard(Distribution):
    """The hazard times a positive factor."""

    base: Distribution
    factor: np.ndarray  # (rows,)

    def __len__(self) -> int:
        return len(self.base)

    @property
    def follow_up(self) -> np.ndarray:
        return self.base.follow_up

    def _take(self, rows: np.ndarray) -> ScaledHazard:
        return ScaledHazard(self.base._take(rows), self.factor[rows])

    def _cumulative_hazard(self, times: np.ndarray) -> np.ndarray:
        return self.base._cumulative_hazard(times) * self.factor[:, None]

    def _log_hazard(self, times: np.ndarray) -> np.ndarray:
        return self.base._log_hazard(times) + np.log(self.factor)[:, None]

    def _jump(self, times: np.ndarray) -> np.ndarray:
        return self.base._jump(times) * self.factor[:, None]

    def _time_at(self, hazards: np.ndarray) -> np.ndarray:
        return self.base._time_at(hazards / self.factor[:, None])

    def _nodes(self, after: np.ndarray) -> np.ndarray:
        # A small factor leaves much of the curve beyond the base's nodes.
        return side_by_side(self.base._nodes(after), super()._nodes(after))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Piecewise(Distribution):
    """Follows the hazard of `pieces[j]` from `starts[:, j]` to the next start: a path of covariates."""

    pieces: tuple[Distribution, ...]
    starts: np.ndarray  # (rows, pieces), finite and not decreasing from 0

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def follow_up(self) -> np.ndarray:
        return self.pieces[0].follow_up

    def _take(self, rows: np.ndarray) -> Piecewise:
        return Piecewise(tuple(piece._take(rows) for piece in self.pieces), self.starts[rows])

    def _spans(self) -> list[tuple[Distribution, np.ndarray, np.ndarray]]:
        stops = np.hstack([self.starts[:, 1:], np.full((len(self), 1), np.inf)])
        return [(piece, self.starts[:, [j]], stops[:, [j]]) for j, piece in enumerate(self.pieces)]

    def _before(self, j: int) -> np.ndarray:
        """What piece j would have accumulated by its start. The first keeps any jump at time 0."""
        return self.pieces[j]._cumulative_hazard(self.starts[:, [j]]) if j else np.zeros((len(self), 1))

    def _cumulative_hazard(self, times: np.ndarray) -> np.ndarray:
        total = np.zeros((len(self), times.shape[1]))
        for j, (piece, start, stop) in enumerate(self._spans()):
            if j == 0 or np.any(times > start):
                reached = piece._cumulative_hazard(side_by_side(start, np.clip(times, start, stop)))
                total += np.maximum(reached[:, 1:] - (reached[:, :1] if j else 0.0), 0.0)
        return total

    def _in_force(self, times: np.ndarray, start: np.ndarray) -> np.ndarray:
        return times > start

    def _current(self, value: Callable[[Distribution], np.ndarray], times: np.ndarray) -> np.ndarray:
        """The value of the piece in force at each time."""
        result = value(self.pieces[0])
        for piece, start, _ in self._spans()[1:]:
            result = np.where(self._in_force(times, start), value(piece), result)
        return result

    def _log_hazard(self, times: np.ndarray) -> np.ndarray:
        return self._current(lambda piece: piece._log_hazard(times), times)

    def _jump(self, times: np.ndarray) -> np.ndarray:
        return self._current(lambda piece: piece._jump(times), times)

    def _time_at(self, hazards: np.ndarray) -> np.ndarray:
        reached = self._cumulative_hazard(self.starts)
        result = self.pieces[0]._time_at(hazards)
        for j, (piece, start, _) in list(enumerate(self._spans()))[1:]:
            further = np.maximum(hazards - reached[:, [j]], 0.0)
            result = np.where(
                further > 0, np.maximum(piece._time_at(self._before(j) + further), start), result
            )
        return result

    def _nodes(self, after: np.ndarray) -> np.ndarray:
        inside = [
            np.clip(piece._nodes(np.maximum(after, start)), start, stop)
            for piece, start, stop in self._spans()
        ]
        return side_by_side(self.starts, *inside)


class Joined(Piecewise):
    """Two pieces: a model's hazard up to a threshold, and an extreme-value tail's past it."""

    def _take(self, rows: np.ndarray) -> Joined:
        return Joined(tuple(piece._take(rows) for piece in self.pieces), self.starts[rows])

    def _area(self, horizon: np.ndarray) -> np.ndarray:
        """The tail's own area past the threshold, which may have a closed form."""
        (body, tail), threshold = self.pieces, self.starts[:, 1:]
        within = np.minimum(horizon, threshold)
        reach = np.exp(-body._cumulative_hazard(threshold))
        return body._area(within) + reach * np.where(reach > 1e-300, tail._area(horizon) - within, 0.0)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Path(Piecewise, Competing):
    """`Piecewise` of distributions with all their causes. Each piece finds its own part of an integral."""

    labels: tuple[str | int, ...]

    def _take(self, rows: np.ndarray) -> Path:
        return Path(tuple(piece._take(rows) for piece in self.pieces), self.starts[rows], self.labels)

    def cause_specific(self) -> tuple[Distribution, ...]:
        if not self.labels:
            return (self,)
        return tuple(
            Path(own, self.starts, ()) for own in zip(*(p.cause_specific() for p in self.pieces), strict=True)
        )

    def map_causes(self, change: Callable[[Distribution, int], Distribution]) -> Distribution:
        parts = self.cause_specific()
        changed = [change(part, k) for k, part in enumerate(parts)]
        if changed_hazards(parts, changed) is None:
            return combine_causes(changed, self.labels)
        starts = (
            np.maximum(self.starts - changed[0].age[:, None], 0.0)
            if isinstance(changed[0], Remaining)
            else self.starts
        )
        return Path(tuple(piece.map_causes(change) for piece in self.pieces), starts, self.labels)

    def _in_force(self, times: np.ndarray, start: np.ndarray) -> np.ndarray:
        return (times > start) | (start == 0)  # conditioning on an age moves the earlier starts to 0

    def _draw(self, n: int, generator: np.random.Generator) -> np.ndarray:
        hazards = (generator.standard_exponential((len(self), n)) for _ in self.cause_specific())
        return np.min(
            [part._time_at(own) for part, own in zip(self.cause_specific(), hazards, strict=True)], axis=0
        )

    def _incidence(self, times: np.ndarray, cause: int) -> np.ndarray:
        return self._sum_over_pieces(lambda rest, within: rest._incidence(within, cause), times)

    def _area(self, horizon: np.ndarray) -> np.ndarray:
        return self._sum_over_pieces(lambda rest, within: rest._area(within), horizon)

    def _node_count(self) -> int:
        return self.pieces[0]._node_count()

    def _sum_over_pieces(
        self, integral: Callable[[Distribution, np.ndarray], np.ndarray], times: np.ndarray
    ) -> np.ndarray:
        """What each piece adds for those who reach its start."""
        total, alive = np.zeros((len(self), times.shape[1])), np.ones((len(self), 1))
        for piece, start, stop in self._spans():
            if np.any((times > start) & (stop > start)):
                rest = piece.map_causes(lambda part, _, age=start[:, 0]: Remaining(part, age))  # type: ignore[misc]
                within = np.clip(times, start, stop) - start
                total += alive * np.where(alive > 0, integral(rest, within), 0.0)
                if np.any(times > stop):
                    alive = alive * np.exp(-rest._cumulative_hazard(stop - start))
        return total


def along_path(pieces: Sequence[Distribution], starts: np.ndarray) -> Distribution:
    """`Piecewise`, cause by cause."""
    if all(isinstance(piece, Competing) and piece._integrates_itself for piece in pieces):
        return Path(tuple(pieces), starts, pieces[0].causes)
    return pieces[0].map_causes(
        lambda _, k: Piecewise(tuple(piece.cause_specific()[k] for piece in pieces), starts)
    )


def changed_hazards(
    parts: Sequence[Distribution], changed: Sequence[Distribution]
) -> tuple[np.ndarray | None, np.ndarray] | None:
    """How `changed` came from `parts`, if only by conditioning on one age or by scaling; otherwise None.

    The answer is the ages (rows,) or None, and the hazards' factors (rows, causes).
    """
    pairs, factors = list(zip(parts, changed, strict=True)), np.ones((len(parts[0]), len(parts)))
    if all(isinstance(new, Remaining) and new.whole is old for old, new in pairs):
        first, *others = (new.age for new in changed if isinstance(new, Remaining))
        return (first, factors) if all(other is first for other in others) else None
    for k, (old, new) in enumerate(pairs):
        if isinstance(new, ScaledHazard) and new.base is old:
            factors[:, k] = new.factor
        elif new is not old:
            return None
    return None, factors


def follow_paths(
    rows: Distribution, start: ArrayLike, subject: ArrayLike | None, age: ArrayLike | None
) -> Distribution:
    """See `SurvivalModel.predict_path`."""
    starts = time_of_each_row(rows, start, "start")
    subjects = pd.factorize(as_vector(0 if subject is None else subject, "subject", len(rows)))[0]
    refuse_rows(subjects < 0, "subject is missing", "Give every row its subject's id.")
    refuse_rows(np.isinf(starts), "start is infinite", "Give the time from which the row holds.")
    repeated = pd.MultiIndex.from_arrays([subjects, starts]).duplicated()
    refuse_rows(repeated, "A subject has the same start twice", "Keep one row for each start.", starts)
    order, counts = np.lexsort((starts, subjects)), np.bincount(subjects)
    # A shorter path repeats its last row.
    steps = np.minimum(np.arange(counts.max()), counts[:, None] - 1)
    table = order[(np.cumsum(counts) - counts)[:, None] + steps]
    ages, firsts = time_of_each_row(rows, 0.0 if age is None else age, "age"), table[:, 0]
    refuse_rows(np.isinf(ages), "age is infinite", "Give the time already survived.")
    refuse_rows(
        ages != ages[firsts][subjects], "age changes along a path", "Give each row today's age.", ages
    )
    if np.any(ages > 0) and np.all(starts[firsts] >= ages[firsts]):
        warn(
            "Every path starts at its age or later, as if its times were ages, but they are read as times "
            "from today. If they are ages, subtract today's age from them."
        )
    changes = np.where(steps > 0, (ages + starts)[table], 0.0)
    changes = rows[firsts]._on_jumps(changes, round_off(ages)[table] + round_off(starts)[table])
    paths = along_path([rows[column] for column in table.T], changes)
    if age is None:
        return paths
    try:
        return paths.given_survival(ages[firsts])
    except RowError as error:  # it counts subjects, and the caller rows
        problem, row = "The model gives no chance of surviving to age", int(firsts[error.row])
        raise RowError(problem, row, error.value, error.count, error.remedy) from None
