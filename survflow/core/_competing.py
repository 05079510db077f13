"""Several hazards that compete for one event, and the distributions that a user's own model can build."""

from __future__ import annotations

import dataclasses
import functools
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from survflow._errors import InputError
from survflow.core._arguments import checked_shape, checked_times
from survflow.core._distribution import Distribution
from survflow.core._integrator import piece_chances
from survflow.core._numerics import side_by_side
from survflow.core._steps import CERTAIN, Steps
from survflow.data import Cause, Seed, as_floats, as_seed, check_number, refuse_rows


class Competing(Distribution):
    """A distribution of the causes that `labels` names. Without labels there is one cause."""

    labels: tuple[str | int, ...]
    # Whether it has its own way to find incidences and means, which a path of covariates should use too.
    _integrates_itself: ClassVar[bool] = False

    @property
    def causes(self) -> tuple[str | int, ...]:
        return self.labels

    def _cause_hazards(self, times: np.ndarray) -> np.ndarray:
        return _each_cause(self, times)

    def sample_with_cause(self, n: int, seed: Seed = 0) -> tuple[np.ndarray, np.ndarray]:
        if not self.labels:
            return super().sample_with_cause(n, seed)
        seed = as_seed(seed)
        times = self.sample(n, seed)
        generator = np.random.default_rng([seed, 1])
        winners = self._blockwise(lambda d, t: _draw_causes(d.cause_specific(), t, generator), times).astype(
            int
        )
        labels = np.array([*self.labels, "" if isinstance(self.labels[0], str) else 0])
        return times, labels[np.where(np.isfinite(times), winners, -1)]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FirstOf(Distribution):
    """The time of the first event, when the hazard is the sum of the parts' hazards."""

    parts: tuple[Distribution, ...]

    def __len__(self) -> int:
        return len(self.parts[0])

    @property
    def follow_up(self) -> np.ndarray:
        return np.min([part.follow_up for part in self.parts], axis=0)

    def _take(self, rows: np.ndarray) -> FirstOf:
        return dataclasses.replace(self, parts=tuple(part._take(rows) for part in self.parts))

    def _cumulative_hazard(self, times: np.ndarray) -> np.ndarray:
        return np.sum([part._cumulative_hazard(times) for part in self.parts], axis=0)

    def _log_hazard(self, times: np.ndarray) -> np.ndarray:
        return np.logaddexp.reduce([part._log_hazard(times) for part in self.parts], axis=0)

    def _jump(self, times: np.ndarray) -> np.ndarray:
        return np.sum([part._jump(times) for part in self.parts], axis=0)

    def _draw(self, n: int, generator: np.random.Generator) -> np.ndarray:
        return np.min([part._draw(n, generator) for part in self.parts], axis=0)

    def _nodes(self, after: np.ndarray) -> np.ndarray:
        nodes = [part._nodes(after) for part in self.parts]
        jumps = [times for part, times in zip(self.parts, nodes, strict=True) if isinstance(part, Steps)]
        if len(jumps) < len(nodes):
            # A node just before each jump separates it from the smooth rise that leads to it.
            nodes += [times * (1 - 1e-12) for times in jumps]
        return side_by_side(*nodes)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CompetingRisks(FirstOf, Competing):
    """The first event, with each part a named cause."""

    labels: tuple[str | int, ...]

    def incidence(self, times: ArrayLike, cause: Cause = None, *, warn: bool = True) -> np.ndarray:
        if len(self) < 2 or not all(isinstance(part, Steps) and part.rows_alike for part in self.parts):
            return super().incidence(times, cause, warn=warn)
        grid = checked_times(self, times)
        return self[0].incidence(grid.ravel(), cause, warn=warn).reshape(grid.shape) * np.ones((len(self), 1))

    def cause_specific(self) -> tuple[Distribution, ...]:
        return self.parts

    def map_causes(self, change: Callable[[Distribution, int], Distribution]) -> CompetingRisks:
        return CompetingRisks(tuple(change(part, k) for k, part in enumerate(self.parts)), self.labels)

    def _incidence(self, times: np.ndarray, cause: int) -> np.ndarray:
        last = times.max(axis=1, keepdims=True)
        nodes = np.minimum(self._nodes(np.zeros((len(self), 1))), last)
        grid = side_by_side(times, np.zeros((1, 1)), nodes[:, np.any((nodes > 0) & (nodes < last), axis=0)])
        order = np.argsort(grid, axis=1, kind="stable")
        grid = np.take_along_axis(grid, order, axis=1)
        places = np.argsort(order, axis=1)[:, : times.shape[1]]
        rises = [_rises(part._cumulative_hazard(grid)) for part in self.parts]
        chances = piece_chances(rises[cause], functools.reduce(np.add, rises))[0]
        return np.take_along_axis(np.cumsum(chances, axis=1), places, axis=1)


def cause_hazards(distribution: Distribution, times: ArrayLike) -> np.ndarray:
    """Each cause's cumulative hazard, as (causes, rows, times). A flow finds them all in one solve."""
    if isinstance(distribution, Competing):
        return distribution._cause_hazards(checked_times(distribution, times))
    return _each_cause(distribution, times)


def _each_cause(distribution: Distribution, times: ArrayLike) -> np.ndarray:
    return np.array([part.cumulative_hazard(times, warn=False) for part in distribution.cause_specific()])


def _rises(cumulative: np.ndarray) -> np.ndarray:
    rises = np.minimum(cumulative, 1e6)
    rises[:, 1:] = np.maximum(np.diff(rises, axis=1), 0.0)
    return rises


def _draw_causes(
    parts: Sequence[Distribution], times: np.ndarray, generator: np.random.Generator
) -> np.ndarray:
    """Pick each event's cause in proportion to the causes' jumps at its time, or else to their hazards."""
    times = np.where(np.isfinite(times), times, 1.0)
    jumps = np.array([part._jump(times) for part in parts])
    with np.errstate(divide="ignore"):
        odds = np.where(jumps.any(axis=0), np.log(jumps), [part._log_hazard(times) for part in parts])
    return np.argmax(odds + generator.gumbel(size=odds.shape), axis=0)


def combine_causes(parts: Sequence[Distribution], labels: tuple[str | int, ...]) -> Distribution:
    """The one part itself if the outcome named no causes, and otherwise the competing risks."""
    return CompetingRisks(tuple(parts), labels) if labels else parts[0]


def step_distribution(times: ArrayLike, survival: ArrayLike, follow_up: float | None = None) -> Distribution:
    """A `Distribution` from a table of survival probabilities, such as another library predicts.

    Each curve is 1 before the first time, steps down at each time, and stays level after the last.

    Args:
        times: (times,) Increasing, finite, and 0 or more.
        survival: (rows, times) The chance of outliving each time, or (times,) for one row.
        follow_up: The last time that the training data speak for; by default the last of `times`.

    Returns:
        A `Distribution` with a row for each curve.

    Example:
        >>> sf.step_distribution([1, 2], [[0.9, 0.5]]).survival([1.5])
        array([[0.9]])
    """
    grid = as_floats(times, "times")
    if len(grid) == 0 or grid[0] < 0 or np.isinf(grid).any() or np.any(np.diff(grid) <= 0):
        raise InputError("times must be one or more finite times of 0 or more, in increasing order.")
    if (shape := checked_shape(survival, "survival"))[-1:] != grid.shape or len(shape) > 2:
        raise InputError(f"survival has shape {shape}. Give a matrix with a column for each of the times.")
    curves = as_floats(np.ravel(survival), "survival", missing=True).reshape(-1, len(grid))
    # A network's output in float32 may miss these rules by its last digit.
    inside = np.all(np.abs(curves - 0.5) <= 0.5 + 1e-6, axis=1)
    refuse_rows(~inside, "survival is missing or outside [0, 1]", "Give probabilities.")
    refuse_rows(np.any(np.diff(curves) > 1e-6, axis=1), "survival rises", "Give curves that only fall.")
    with np.errstate(divide="ignore"):
        hazards = np.maximum.accumulate(0.0 - np.log(np.clip(curves, 0, 1)), axis=1)
    last = grid[-1] if follow_up is None else check_number(follow_up, "follow_up", ends="[]")
    return Steps.of(grid, np.minimum(hazards, CERTAIN), float(last))


def competing_risks(causes: Mapping[int | str, Distribution]) -> Distribution:
    """The time and the cause of the first event, from each cause's own hazard.

    Args:
        causes: For each cause's label, a distribution whose hazard is that cause's, as a model gives that
            was fitted with the other causes as censorings. All have the same rows.

    Returns:
        A `Distribution` of the first event, whose `causes` are those labels. Its follow-up is the shortest
        of theirs.

    Example:
        >>> default, prepaid = sf.step_distribution([1], [0.9]), sf.step_distribution([2], [0.5])
        >>> sf.competing_risks({"default": default, "prepaid": prepaid}).incidence([1], "default")
        array([[0.1]])
    """
    parts = list(causes.values()) if isinstance(causes, Mapping) else []
    if not parts or not all(isinstance(part, Distribution) and not part.causes for part in parts):
        raise InputError("causes must map each label to a Distribution that has no causes of its own.")
    if len(sizes := {len(part) for part in parts}) > 1:
        raise InputError(f"The causes' distributions have {sorted(sizes)} rows. Give them the same rows.")
    alike = any(all(isinstance(label, kind) for label in causes) for kind in (str, numbers.Integral))
    if not alike or set(causes) & {0, ""}:
        raise InputError('Label all causes with text or all with whole numbers. 0 and "" mean censored.')
    return combine_causes(parts, tuple(causes))
