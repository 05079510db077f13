"""The answer that every survival model gives, and that answer given survival to some age.

The two classes need each other, and so share this file.
"""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from survflow._errors import listing
from survflow.core._arguments import (
    checked_probabilities,
    checked_times,
    is_beyond,
    not_negative,
    tell_of_extrapolation,
    time_of_each_row,
    warn_of_late_means,
    warn_of_late_quantiles,
)
from survflow.core._causes import cause_position
from survflow.core._numerics import add_ages, first_time_at, survival_area
from survflow.data import (
    Cause,
    Labelled,
    Seed,
    as_seed,
    check_integer,
    in_same_order,
    labels_of,
    refuse_rows,
    round_off,
    snap_times,
    with_labels,
)
from survflow.runtime import row_slices

_MOST_DRAWS = 2_000_000_000  # in one array, which is 16 GB
_BLOCK_CELLS, _BLOCK_ROWS = 1 << 20, 1 << 12
# The cumulative hazards at which a curve is cut for integration: steps in the log odds, finest in the middle.
_NODE_HAZARDS = np.logaddexp(0, np.r_[-16:-6:2, -6:4:0.125, 4:10, 10:38:3])


class Distribution(Labelled, abc.ABC):
    """A batch of distributions of a time to an event, one for each row. `d[rows]` selects some.

    Methods take times or probabilities shared by all rows, or a matrix with one row for each distribution,
    and return float64 arrays of shape (rows, columns). An answer that the training data do not reach comes
    with an `ExtrapolationWarning`, unless `warn` is false.

    A subclass defines `__len__`, `follow_up`, `_take`, `_cumulative_hazard` and `_log_hazard`. The last two
    take a checked matrix of times, with one row for each distribution or a single row shared by all, and
    return (rows, columns). Everything else follows from them.

    Example:
        >>> d = model.predict_distribution(X)
        >>> d.survival([12, 24]).shape == (len(X), 2)
        True
        >>> 1 - d.given_survival(24).survival([12])  # in months: the chance of an event in the third year
    """

    _rows_at_once: ClassVar[int] = _BLOCK_ROWS

    @abc.abstractmethod
    def __len__(self) -> int: ...

    @property
    @abc.abstractmethod
    def follow_up(self) -> np.ndarray:
        """For each row, the last time that the training data speak for: (rows,). Later is extrapolation."""

    @abc.abstractmethod
    def _take(self, rows: np.ndarray) -> Distribution:
        """The distributions at these positions."""

    @abc.abstractmethod
    def _cumulative_hazard(self, times: np.ndarray) -> np.ndarray:
        """Minus the log survival, for times from 0 to inf inclusive."""

    @abc.abstractmethod
    def _log_hazard(self, times: np.ndarray) -> np.ndarray: ...

    @property
    def causes(self) -> tuple[str | int, ...]:
        """The labels of the competing causes; empty if there is only one kind of event."""
        return ()

    def __getitem__(self, rows: int | slice | ArrayLike) -> Distribution:
        """The distributions at these positions, or where a mask is true. Even one is a batch."""
        if isinstance(rows, slice):
            return self._take(np.arange(*rows.indices(len(self))))
        if isinstance(rows, int | np.integer):
            return self._take(np.array([range(len(self))[rows]]))
        if labels_of(rows) is not None and np.asarray(rows).dtype == bool:
            rows = in_same_order(**{"the distribution": self, "the mask": rows})[1]
        return self._take(np.arange(len(self))[np.asarray(rows) if np.size(rows) else []].ravel())

    def __repr__(self) -> str:
        causes = f", causes {listing(self.causes)}" if self.causes else ""
        return f"<Distribution of {len(self)} rows{causes}>"

    def survival(self, times: ArrayLike, *, warn: bool = True) -> np.ndarray:
        """P(T > t): the chance that the event has not come by each time.

        Args:
            times: Times shared by all rows, (times,), or a row of them for each, (rows, times).
            warn: Whether to warn of extrapolation.

        Returns:
            The probabilities, (rows, times).
        """
        return self._answer(lambda d, t: np.exp(-d._cumulative_hazard(t)), times, warn, at_rest=1.0)

    def cumulative_hazard(self, times: ArrayLike, *, warn: bool = True) -> np.ndarray:
        """Minus the log of the survival.

        Args:
            times: Times shared by all rows, (times,), or a row of them for each, (rows, times).
            warn: Whether to warn of extrapolation.

        Returns:
            The cumulative hazards, (rows, times).
        """
        return self._answer(lambda d, t: d._cumulative_hazard(t), times, warn)

    def hazard(self, times: ArrayLike, *, warn: bool = True) -> np.ndarray:
        """The rate of events among those who have not had one yet.

        Args:
            times: Times shared by all rows, (times,), or a row of them for each, (rows, times).
            warn: Whether to warn of extrapolation.

        Returns:
            Events per unit of time, (rows, times). A step curve spreads each step over the gap before it.
        """
        return self._answer(lambda d, t: np.exp(d._log_hazard(t)), times, warn, rate=True)

    def density(self, times: ArrayLike, *, warn: bool = True) -> np.ndarray:
        """Minus the slope of the survival: the hazard times the survival.

        Args:
            times: Times shared by all rows, (times,), or a row of them for each, (rows, times).
            warn: Whether to warn of extrapolation.

        Returns:
            Probability per unit of time, (rows, times).
        """

        def density(d: Distribution, t: np.ndarray) -> np.ndarray:
            cumulative = d._cumulative_hazard(t)
            return np.exp(np.where(np.isinf(cumulative), -np.inf, d._log_hazard(t)) - cumulative)

        return self._answer(density, times, warn, rate=True)

    def incidence(self, times: ArrayLike, cause: Cause = None, *, warn: bool = True) -> np.ndarray:
        """P(T <= t and the event is of `cause`).

        Args:
            times: Times shared by all rows, (times,), or a row of them for each, (rows, times).
            cause: One of `causes`. Without it, an event of any cause counts.
            warn: Whether to warn of extrapolation.

        Returns:
            The probabilities, (rows, times). Over all causes they add up to one minus the survival.
        """
        index = None if cause is None else cause_position(self.causes, cause)
        if index is None or not self.causes:
            return self._answer(lambda d, t: -np.expm1(-d._cumulative_hazard(t)), times, warn)
        return self._answer(lambda d, t: d._incidence(t, index), times, warn, index, 8 * self._node_count())

    def quantile(self, probs: ArrayLike, *, warn: bool = True) -> np.ndarray:
        """The first time by which the event has come with each probability.

        Where a step curve is level at exactly that probability, this is the start of the level stretch. R's
        survfit gives its middle.

        Args:
            probs: Probabilities shared by all rows, (probs,), or a row of them for each, (rows, probs).
            warn: Whether to warn of extrapolation.

        Returns:
            The times, (rows, probs); inf where the curve never falls that far.
        """
        with np.errstate(divide="ignore"):
            times = self.inverse_cumulative_hazard(-np.log1p(-checked_probabilities(self, probs)))
        if warn:
            warn_of_late_quantiles(times, self.follow_up)
        return times

    def mean(self, horizon: ArrayLike | None = None, *, warn: bool = True) -> np.ndarray:
        """E[min(T, horizon)]: the area under the survival curve up to the horizon.

        Args:
            horizon: A time, or one for each row, (rows,). Without it, the whole mean.
            warn: Whether to warn of extrapolation.

        Returns:
            The means, (rows,). Without a horizon, inf where the event may never come.
        """
        ends = time_of_each_row(self, np.inf if horizon is None else horizon, "horizon")
        horizons = (ends[:1] if np.all(ends == ends[:1]) else ends)[:, None]
        means = self._blockwise(lambda d, t: d._area(t), horizons, 4 * self._node_count())[:, 0]
        if not warn:
            return means
        beyond, flat = _extrapolated(self, horizons, None, means >= ends * (1 - 1e-12))
        if beyond.any():
            beyond &= (self.survival(self.follow_up[:, None], warn=False)[:, 0] > 0.01) | np.isinf(means)
        if beyond.any():
            warn_of_late_means(beyond, self.follow_up)
        else:
            tell_of_extrapolation(beyond, flat, self.follow_up)
        return means

    def sample(self, n: int, seed: Seed = 0) -> np.ndarray:
        """Independent draws of the time.

        Args:
            n: The number of draws for each row.
            seed: A whole number or a NumPy generator. None draws afresh.

        Returns:
            The times, (rows, n); inf where the event never comes.
        """
        generator = np.random.default_rng(as_seed(seed))
        draws = np.empty((len(self), check_integer(n, "n", most=_MOST_DRAWS // max(len(self), 1))))
        for rows in row_slices(len(self), int(np.clip(_BLOCK_CELLS // n, 64, _BLOCK_ROWS))):
            draws[rows] = self[rows]._draw(n, generator)
        return draws

    def sample_with_cause(self, n: int, seed: Seed = 0) -> tuple[np.ndarray, np.ndarray]:
        """Independent draws of the time and its cause.

        Args:
            n: The number of draws for each row.
            seed: A whole number or a NumPy generator. None draws afresh.

        Returns:
            The times as from `sample`, and the labels of their causes, each (rows, n). The label is 0 or ""
            if the event never comes, and 1 for an event if there are no competing causes.
        """
        times = self.sample(n, seed)
        return times, np.isfinite(times).astype(int)

    def given_survival(self, t: ArrayLike) -> Distribution:
        """The time that is left, for rows that have already survived to `t`.

        Args:
            t: The time survived, such as a loan's age: a number, or one for each row, (rows,).

        Returns:
            The distribution of T - t given T > t. Its times, and its follow-up, count from `t`.
        """
        ages = time_of_each_row(self, t, "t")
        if _has_steps(self):
            ages = self._on_jumps(ages[:, None], round_off(ages[:, None]))[:, 0]
        spent = np.isinf(ages) | np.isinf(self.cumulative_hazard(ages[:, None], warn=False)[:, 0])
        refuse_rows(
            spent, "The model gives no chance of surviving to t", "Condition on an earlier time.", ages
        )
        return with_labels(self.map_causes(lambda part, _: Remaining(part, ages)), labels_of(self))

    def inverse_cumulative_hazard(self, hazards: ArrayLike) -> np.ndarray:
        """The first time at which the cumulative hazard reaches each value, without a warning.

        Args:
            hazards: Values shared by all rows, (values,), or a row of them for each, (rows, values).

        Returns:
            The times, (rows, values); inf where the hazard never adds up to that much.
        """
        return self._blockwise(lambda d, h: d._time_at(h), not_negative(self, hazards, "hazards"))

    def cause_specific(self) -> tuple[Distribution, ...]:
        """For each of `causes`, the distribution with that cause's hazard; without causes, only itself."""
        return (self,)

    def map_causes(self, change: Callable[[Distribution, int], Distribution]) -> Distribution:
        """The same competing risks, with each cause's hazard replaced.

        Args:
            change: A function from one of `cause_specific()` and its position to its replacement.

        Returns:
            A distribution with the same `causes`.
        """
        return change(self, 0)

    @property
    def has_jumps(self) -> bool:
        """Whether the survival falls in steps, and so has no density."""
        if not _has_steps(self):
            return False
        part = self[:1].cause_specific()[0]
        nodes = part._nodes(np.zeros((1, 1)))
        return bool(np.any(part._jump(np.where(np.isfinite(nodes), nodes, 0.0)) > 0))

    def extrapolated(self, times: ArrayLike, cause: Cause = None) -> tuple[np.ndarray, np.ndarray]:
        """The rows that an `ExtrapolationWarning` about these times would be about.

        Args:
            times: Times shared by all rows, (times,), or a row of them for each, (rows, times).
            cause: One of `causes`. Without it, an event of any cause counts.

        Returns:
            Two masks, each (rows,): the rows asked past their follow-up, and those whose chance of the event
            is exactly 0 because they have outlived the last one that a step curve saw.
        """
        index = None if cause is None else cause_position(self.causes, cause)
        return _extrapolated(self, checked_times(self, times), index, np.full(len(self), _has_steps(self)))

    def _answer(
        self,
        function: Callable[[Distribution, np.ndarray], np.ndarray],
        times: ArrayLike,
        warn: bool,
        cause: int | None = None,
        extra: int = 0,
        at_rest: float = 0.0,
        rate: bool = False,
    ) -> np.ndarray:
        """A curve at the times asked for, where a time that misses a jump by round-off is on the jump.

        `at_rest` is its value while there is no chance of an event. `rate` marks a hazard or a density.
        `extra` is as in `_blockwise`.
        """
        grid = checked_times(self, times)
        if not _has_steps(self):
            result = self._blockwise(function, grid, extra)
        elif not rate and _only_steps(self):  # just past a jump is as good as on it, and needs no search
            result = self._blockwise(lambda d, t: function(d, t + round_off(t)), grid, extra)
        else:
            result = self._blockwise(lambda d, t: function(d, d._on_jumps(t, round_off(t))), grid, extra)
        if warn and result.size:
            tell_of_extrapolation(*_extrapolated(self, grid, cause, result[:, -1] == at_rest), self.follow_up)
        return result

    def _jump_times(self) -> np.ndarray | None:
        """The sorted times at which a step curve may jump; None for any other distribution."""
        return None

    def _on_jumps(self, times: np.ndarray, slack: np.ndarray) -> np.ndarray:
        """`times`, with each that misses a jump by `slack` or less moved onto it."""
        if (jumps := self._jump_times()) is not None:
            return snap_times(times, jumps, slack)
        for inner in _inner(self):
            times = inner._on_jumps(times, slack)
        return times

    def _time_at(self, hazards: np.ndarray) -> np.ndarray:
        """The first time at which the cumulative hazard reaches each value, here by bisection."""
        return first_time_at(self._cumulative_hazard, np.broadcast_to(hazards, (len(self), hazards.shape[1])))

    def _jump(self, times: np.ndarray) -> np.ndarray:
        """The rise in cumulative hazard exactly at each time: zero for a continuous distribution."""
        return np.zeros((len(self), times.shape[1]))

    def _draw(self, n: int, generator: np.random.Generator) -> np.ndarray:
        return self._time_at(generator.standard_exponential((len(self), n)))

    def _nodes(self, after: np.ndarray) -> np.ndarray:
        """Times that cut the axis beyond `after` (rows, 1) into pieces on which the curve is simple.

        Every jump is a node. They need not be sorted, may include inf and times before `after`, and may be
        a single row shared by all.
        """
        return self._time_at(self._cumulative_hazard(after) + _NODE_HAZARDS)

    def _node_count(self) -> int:
        return self[:1]._nodes(np.zeros((1, 1))).shape[1] if len(self) else 1

    def _area(self, horizon: np.ndarray) -> np.ndarray:
        """The area under the survival curve up to `horizon`, a column."""
        nodes = self._nodes(np.zeros((len(self), 1)))
        return survival_area(self._cumulative_hazard, self._log_hazard, nodes, horizon)

    def _incidence(self, times: np.ndarray, cause: int) -> np.ndarray:
        return -np.expm1(-self._cumulative_hazard(times))

    def _blockwise(
        self, function: Callable[[Distribution, np.ndarray], np.ndarray], values: np.ndarray, extra: int = 0
    ) -> np.ndarray:
        """Apply `function` to blocks of rows. It may hold `extra` columns a row beside those of `values`."""
        result = np.empty((len(self), values.shape[1]))
        if result.size:
            size = min(_BLOCK_CELLS // (values.shape[1] + extra), self._rows_at_once)
            for rows in row_slices(len(self), size):
                result[rows] = function(self[rows], values if len(values) == 1 else values[rows])
        return result


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Remaining(Distribution):
    """T - age, given T > age."""

    whole: Distribution
    age: np.ndarray  # (rows,)

    def __len__(self) -> int:
        return len(self.whole)

    @property
    def follow_up(self) -> np.ndarray:
        return np.maximum(self.whole.follow_up - self.age, 0.0)

    def _take(self, rows: np.ndarray) -> Remaining:
        return Remaining(self.whole._take(rows), self.age[rows])

    def _whole_times(self, times: np.ndarray) -> np.ndarray:
        """Times since the age, as times since 0."""
        with np.errstate(over="ignore"):
            return add_ages(self.age[:, None], times)

    def _on_jumps(self, times: np.ndarray, slack: np.ndarray) -> np.ndarray:
        age = self.age[:, None]
        clock = age + times
        moved = self.whole._on_jumps(clock, slack + round_off(age))
        if moved is clock:
            return times
        return np.where((moved != clock) & (moved > age) & (times > 0), moved - age, times)

    def _spent(self) -> np.ndarray:
        """The cumulative hazard at the age."""
        return self.whole._cumulative_hazard(self.age[:, None])

    def _cumulative_hazard(self, times: np.ndarray) -> np.ndarray:
        return np.maximum(self.whole._cumulative_hazard(self._whole_times(times)) - self._spent(), 0.0)

    def _log_hazard(self, times: np.ndarray) -> np.ndarray:
        return self.whole._log_hazard(self.age[:, None] + times)

    def _jump(self, times: np.ndarray) -> np.ndarray:
        return np.where(times > 0, self.whole._jump(self._whole_times(times)), 0.0)

    def _time_at(self, hazards: np.ndarray) -> np.ndarray:
        times = np.maximum(self.whole._time_at(hazards + self._spent()) - self.age[:, None], 0.0)
        return np.where(hazards > 0, times, 0.0)

    def _nodes(self, after: np.ndarray) -> np.ndarray:
        return np.maximum(self.whole._nodes(self.age[:, None] + after) - self.age[:, None], 0.0)


def warn_of_extrapolation(distribution: Distribution, times: ArrayLike, cause: Cause = None) -> None:
    """The warning that a curve gives, for a caller that answers the user's question in another way."""
    tell_of_extrapolation(*distribution.extrapolated(times, cause), distribution.follow_up)


def _extrapolated(
    d: Distribution, times: np.ndarray, cause: int | None, suspects: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`Distribution.extrapolated`, with only the `suspects` tested for a chance of exactly 0."""
    flat = np.zeros(len(d), bool)
    suspects = suspects & (times.max(axis=1, initial=0.0) > 0)
    if suspects.any() and any(isinstance(part, Remaining) for part in _within(d)):
        rows = d[suspects] if cause is None else d[suspects].cause_specific()[cause]
        flat[suspects] = rows.cumulative_hazard([np.inf], warn=False)[:, 0] == 0
    return is_beyond(times, d.follow_up), flat


def _inner(d: Distribution) -> list[Distribution]:
    """The distributions of the same rows that `d` is made from, found among its fields."""
    values = [getattr(d, name, None) for name in getattr(d, "__dataclass_fields__", ())]
    items = [item for value in values for item in (value if isinstance(value, tuple) else (value,))]
    return [item for item in items if isinstance(item, Distribution) and len(item) == len(d)]


def _within(d: Distribution) -> list[Distribution]:
    """`d`, and all that it is made from at any depth."""
    return [d, *(part for inner in _inner(d) for part in _within(inner))]


def _has_steps(d: Distribution) -> bool:
    return any(part._jump_times() is not None for part in _within(d))


def _only_steps(d: Distribution) -> bool:
    return all(part._jump_times() is not None or _inner(part) for part in _within(d))
