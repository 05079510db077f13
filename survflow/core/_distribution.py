"""The answer that every survival model gives."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from survflow._errors import ExtrapolationWarning, InputError, listing, warn
from survflow.data import as_floats, as_seed, check_integer, refuse_rows
from survflow.runtime import row_slices

NOBODY = 1e-12  # a survival that may last for ever without making the mean infinite
_BLOCK_CELLS, _BLOCK_ROWS = 1 << 20, 1 << 12
_NODE_HAZARDS = np.logaddexp(0, np.r_[-16:-6:2, -6:4:0.125, 4:10, 10:38:3])  # even steps in the log odds
_NUDGE = 1 + 1e-15  # age + (jump - age) can round to just before the jump
_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(4)


class Distribution(abc.ABC):
    """A batch of distributions of a time to an event, one for each row. `d[rows]` selects some.

    Methods take times or probabilities shared by all rows, or a matrix with one row for each distribution,
    and return float64 arrays of shape (rows, columns).

    A subclass defines `__len__`, `follow_up`, `_take`, `_cumulative_hazard` and `_log_hazard`. The private
    methods take a checked matrix with one row for each distribution, or a single row shared by all.
    """

    _rows_at_once: ClassVar[int] = _BLOCK_ROWS

    @abc.abstractmethod
    def __len__(self) -> int: ...

    @property
    @abc.abstractmethod
    def follow_up(self) -> np.ndarray:
        """For each row, the last time that the training data speak for. Beyond it is extrapolation."""

    @abc.abstractmethod
    def _take(self, rows: np.ndarray) -> Distribution:
        """The distributions at these positions."""

    @abc.abstractmethod
    def _cumulative_hazard(self, times: np.ndarray) -> np.ndarray:
        """Minus the log survival, for times from 0 to inf inclusive."""

    @abc.abstractmethod
    def _log_hazard(self, times: np.ndarray) -> np.ndarray: ...

    @property
    def causes(self) -> tuple[Any, ...]:
        """The labels of the competing causes; empty if there is only one kind of event."""
        return ()

    def __getitem__(self, rows: Any) -> Distribution:
        if isinstance(rows, slice):
            return self._take(np.arange(*rows.indices(len(self))))
        if isinstance(rows, int | np.integer):
            return self._take(np.array([range(len(self))[rows]]))
        return self._take(np.arange(len(self))[np.asarray(rows) if len(rows) else []].ravel())

    def __repr__(self) -> str:
        causes = f", causes {listing(self.causes)}" if self.causes else ""
        return f"<Distribution of {len(self)} rows{causes}>"

    def survival(self, times: Any) -> np.ndarray:
        """P(T > t)."""
        return self._blockwise(lambda d, t: np.exp(-d._cumulative_hazard(t)), self._times(times))

    def cumulative_hazard(self, times: Any) -> np.ndarray:
        """Minus the log of the survival."""
        return self._blockwise(lambda d, t: d._cumulative_hazard(t), self._times(times))

    def hazard(self, times: Any) -> np.ndarray:
        """The rate of events among those who have not had one yet."""
        return self._blockwise(lambda d, t: np.exp(d._log_hazard(t)), self._times(times))

    def density(self, times: Any) -> np.ndarray:
        """Minus the slope of the survival."""

        def density(d: Distribution, t: np.ndarray) -> np.ndarray:
            cumulative = d._cumulative_hazard(t)
            return np.exp(np.where(np.isinf(cumulative), -np.inf, d._log_hazard(t)) - cumulative)

        return self._blockwise(density, self._times(times))

    def incidence(self, times: Any, cause: Any = None) -> np.ndarray:
        """P(T <= t and the event is of `cause`). Without a cause, of any."""
        index = None if cause is None else self._cause_index(cause)
        if index is None or not self.causes:
            return self._blockwise(lambda d, t: -np.expm1(-d._cumulative_hazard(t)), self._times(times))
        return self._blockwise(
            lambda d, t: d._incidence(t, index), self._times(times), 8 * self._node_count()
        )

    def quantile(self, probs: Any) -> np.ndarray:
        """The first time by which the event has come with each probability; inf if it never does."""
        times = self._quantile(probs)
        if beyond := int(np.any(times > self.follow_up[:, None], axis=1).sum()):
            never = " Those that the curve never reaches are inf." if np.isinf(times).any() else ""
            warn(
                f"Quantiles of {beyond} of {len(self)} rows lie beyond the follow-up "
                f"({self.follow_up.max():g}), and are extrapolated.{never}",
                ExtrapolationWarning,
            )
        return times

    def mean(self, horizon: Any = None) -> np.ndarray:
        """E[min(T, horizon)] for each row. Without a horizon, inf where the event may never come."""
        ends = self._per_row(np.inf if horizon is None else horizon, "horizon")
        horizons = (ends[:1] if np.all(ends == ends[:1]) else ends)[:, None]
        means = self._blockwise(lambda d, t: d._area(t), horizons, 4 * self._node_count())[:, 0]
        alive = self.survival(self.follow_up[:, None])[:, 0]
        if beyond := int(np.sum((ends > self.follow_up) & ((alive > 0.01) | np.isinf(means)))):
            warn(
                f"Means of {beyond} of {len(self)} rows depend on times beyond the follow-up "
                f"({self.follow_up.max():g}), and are extrapolated. A horizon within it avoids that.",
                ExtrapolationWarning,
            )
        return means

    def sample(self, n: int, seed: Any = 0) -> np.ndarray:
        """`n` independent times for each row; inf where the event never comes."""
        generator = np.random.default_rng(as_seed(seed))
        draws = np.empty((len(self), check_integer(n, "n")))
        for rows in row_slices(len(self), int(np.clip(_BLOCK_CELLS // n, 64, _BLOCK_ROWS))):
            draws[rows] = self[rows]._draw(n, generator)
        return draws

    def sample_with_cause(self, n: int, seed: Any = 0) -> tuple[np.ndarray, np.ndarray]:
        """Times as from `sample`, and the label of each one's cause: 0 or "" if the event never comes."""
        times = self.sample(n, seed)
        return times, np.isfinite(times).astype(int)

    def given_survival(self, t: Any) -> Distribution:
        """The remaining time, for rows that have survived to `t`: a scalar, or one value a row."""
        ages = self._per_row(t, "t")
        spent = np.isinf(ages) | np.isinf(self.cumulative_hazard(ages[:, None])[:, 0])
        refuse_rows(
            spent, "The model gives no chance of surviving to t", "Condition on an earlier time.", ages
        )
        return self._map_causes(lambda part, _: Remaining(part, ages))

    def _quantile(self, probs: Any) -> np.ndarray:
        """`quantile` without its warning, for callers whose job is to go beyond the data."""
        levels = self._matrix(probs, "probs")
        if np.any((levels < 0) | (levels > 1)):
            raise InputError(
                f"probs must lie in [0, 1], but range from {levels.min():g} to {levels.max():g}."
            )
        with np.errstate(divide="ignore"):
            hazards = -np.log1p(-levels)
        return self._blockwise(lambda d, h: d._time_at(h), hazards)

    def _time_at(self, hazards: np.ndarray) -> np.ndarray:
        """The first time at which the cumulative hazard reaches each value, here by bisection."""
        shape = (len(self), hazards.shape[1])
        # Positive floats are ordered as their bits are, so this ends on the exact time of a jump.
        low, high = np.full(shape, -1), np.full(shape, np.float64(np.inf).view(np.int64))
        for _ in range(63):
            middle = np.maximum(low + (high - low) // 2, 0)
            reached = self._cumulative_hazard(middle.view(np.float64)) >= hazards
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return high.view(np.float64)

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
        nodes = side_by_side(np.zeros((1, 1)), self._nodes(np.zeros((len(self), 1))), horizon)
        nodes = np.minimum(nodes, horizon)
        nodes = np.sort(np.where(np.isinf(nodes), 0.0, nodes), axis=1)
        points, weights = _quadrature(nodes)
        area = np.sum(np.exp(-self._cumulative_hazard(points)) * weights, axis=1, keepdims=True)
        if np.isinf(horizon).any():
            area += np.where(np.isinf(horizon), self._area_beyond(nodes[:, -1:]), 0.0)
        return area

    def _area_beyond(self, last: np.ndarray) -> np.ndarray:
        """Past the last node the curve is read as a power law, which tells a heavy tail's infinite mean."""
        limit = self._cumulative_hazard(np.full((1, 1), np.inf))
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            power = last * np.exp(self._log_hazard(last))
            rest = last * np.exp(-self._cumulative_hazard(last)) / (power - 1)
        endless = np.where(np.isinf(limit), ~(power > 1 + 1e-9), np.exp(-limit) > NOBODY)
        return np.where(endless, np.inf, np.where(np.isinf(limit), rest, 0.0))

    def _parts(self) -> tuple[Distribution, ...]:
        """One distribution for each cause, whose hazard is that cause's."""
        return (self,)

    def _map_causes(self, change: Callable[[Distribution, int], Distribution]) -> Distribution:
        """Replace each cause's distribution by `change(part, position)`."""
        return change(self, 0)

    def _incidence(self, times: np.ndarray, cause: int) -> np.ndarray:
        return -np.expm1(-self._cumulative_hazard(times))

    def _cause_index(self, cause: Any) -> int:
        labels = [str(label) for label in self.causes]
        if not labels and cause == 1:
            return 0
        if str(cause) not in labels:
            known = f"Use one of {listing(self.causes)}." if labels else "This model has no competing causes."
            raise InputError(f"Unknown cause {cause!r}. {known}")
        return labels.index(str(cause))

    def _blockwise(
        self, function: Callable[[Distribution, np.ndarray], np.ndarray], values: np.ndarray, extra: int = 0
    ) -> np.ndarray:
        """Apply `function` to blocks of rows; `extra` counts its working columns."""
        result = np.empty((len(self), values.shape[1]))
        if result.size:
            size = min(_BLOCK_CELLS // (values.shape[1] + extra), self._rows_at_once)
            for rows in row_slices(len(self), size):
                result[rows] = function(self[rows], values if len(values) == 1 else values[rows])
        return result

    def _matrix(self, values: Any, name: str) -> np.ndarray:
        shape = np.shape(values)
        if len(shape) > 2 or (len(shape) == 2 and shape[0] not in (1, len(self))):
            raise InputError(f"{name} has shape {shape}. Give a list, or a matrix with {len(self)} rows.")
        return as_floats(np.ravel(values), name).reshape(shape if len(shape) == 2 else (1, -1))

    def _times(self, times: Any) -> np.ndarray:
        matrix = self._matrix(times, "times")
        if np.any(matrix < 0):
            raise InputError(f"times must be 0 or more, but include {matrix.min():g}.")
        return matrix

    def _per_row(self, values: Any, name: str) -> np.ndarray:
        times = as_floats(values, name, len(self))
        refuse_rows(times < 0, f"{name} is negative", "Give a time of 0 or more.", times)
        return times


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

    def _clock(self, times: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return (self.age[:, None] + times) * np.where(times > 0, _NUDGE, 1.0)

    def _spent(self) -> np.ndarray:
        return self.whole._cumulative_hazard(self.age[:, None])

    def _cumulative_hazard(self, times: np.ndarray) -> np.ndarray:
        return np.maximum(self.whole._cumulative_hazard(self._clock(times)) - self._spent(), 0.0)

    def _log_hazard(self, times: np.ndarray) -> np.ndarray:
        return self.whole._log_hazard(self.age[:, None] + times)

    def _jump(self, times: np.ndarray) -> np.ndarray:
        return np.where(times > 0, self.whole._jump(self._clock(times)), 0.0)

    def _time_at(self, hazards: np.ndarray) -> np.ndarray:
        times = np.maximum(self.whole._time_at(hazards + self._spent()) - self.age[:, None], 0.0)
        return np.where(hazards > 0, times, 0.0)

    def _nodes(self, after: np.ndarray) -> np.ndarray:
        return np.maximum(self.whole._nodes(self.age[:, None] + after) - self.age[:, None], 0.0)


def side_by_side(*matrices: np.ndarray) -> np.ndarray:
    """Join columns. The result is a single shared row only if every matrix is."""
    (rows,) = np.broadcast_shapes(*(matrix.shape[:1] for matrix in matrices))
    return np.hstack([np.broadcast_to(matrix, (rows, matrix.shape[1])) for matrix in matrices])


def _quadrature(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's points and weights between sorted nodes, in log time: a far cell can span decades."""
    left, right, shares = nodes[:, :-1, None], nodes[:, 1:, None], (_GAUSS_POINTS + 1) / 2
    logs = np.log(np.maximum(nodes, 1e-300))[:, :, None]
    growth = np.exp(np.diff(logs, axis=1) * (shares - 1))
    points = right * np.where(left > 0, growth, shares)
    weights = np.where(left > 0, growth, 1.0) * _GAUSS_WEIGHTS
    weights *= (right - left) / weights.sum(axis=2, keepdims=True)  # so that a flat step is exact
    return points.reshape(len(nodes), -1), weights.reshape(len(nodes), -1)
