"""A fitted ensemble of flows, and the distributions that it gives."""

from __future__ import annotations

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from survflow.core import Distribution, FirstOf, Steps
from survflow.data import refuse_rows
from survflow.flow._clock import Clock
from survflow.flow._inputs import Inputs
from survflow.flow.prediction._table import Table
from survflow.flow.prediction._warp import Warp, warped
from survflow.nn import ConditionalFlow, Solver, unflatten
from survflow.runtime import bind, float_type, map_blocks, on_device, saveable

KNOTS_PER_CALL = 16
_ROWS_PER_CALL, CARD_ROWS = 256, 4096
_MOST_TABLE_CELLS = 1 << 22  # a larger batch is tabulated block by block, when it is asked for something


def tabulate(
    template: ConditionalFlow,
    parameters: Float[Array, "members parameters"],
    solver: Solver,
    y: Float[Array, " knots"],
    x: Float[Array, "rows features"],
) -> tuple[Array, Array, Array, Array]:
    """The members' mean cumulative hazard at standardised log times `y`.

    Returns its log and that log's slope, (rows, causes, knots); its limit, (rows, causes); and its jumps at
    the point masses, (rows, causes, masses).
    """
    flows = unflatten(template, parameters)
    controls = flows.controls(jnp.broadcast_to(x, (len(parameters), *x.shape)))
    log_cumulative, log_hazard = flows.hazards(controls, y[:, None, None], solver)
    values = jax.nn.logsumexp(log_cumulative, axis=2) - jnp.log(len(parameters))
    slopes = jnp.sum(jax.nn.softmax(log_cumulative, axis=2) * jnp.exp(log_hazard - log_cumulative), axis=2)
    limits, jumps = flows.final_hazard(controls), jnp.exp(flows.log_jumps(controls).clip(max=6))
    return (
        jnp.moveaxis(values, -1, 0),
        jnp.moveaxis(slopes, -1, 0),
        limits.mean(axis=1).T,
        jumps.mean(axis=2).T,
    )


@saveable("flow.Ensemble")
@dataclasses.dataclass(frozen=True)
class Ensemble:
    """Members are averaged by their hazards, which keeps its meaning under late entry and competing risks."""

    template: ConditionalFlow  # the members' structure
    parameters: np.ndarray  # (members, parameters), in the order of the template's leaves
    inputs: Inputs
    clock: Clock
    follow_up: float
    knots: np.ndarray  # in standardised log time, a multiple of KNOTS_PER_CALL of them
    steps: int
    warps: tuple[Warp | None, ...] = ()  # one for each cause, if any has one

    def parts(self, encoded: np.ndarray) -> list[Distribution]:
        """One distribution for each cause."""
        causes = self.template.conditioner.bias.shape[1]
        if len(encoded) * len(self.knots) * causes > _MOST_TABLE_CELLS:
            batch = _LargeBatch(self, encoded)
            return [_Deferred(batch, cause) for cause in range(causes)]
        return self.tabulated_parts(encoded)

    def tabulated_parts(self, encoded: np.ndarray) -> list[Distribution]:
        tables, jumps = self.tables(encoded)
        if self.warps:
            return warped(tables, self.warps)
        if len(self.clock.masses) == 0:
            return list(tables)
        steps = (Steps.of(self.clock.masses, np.cumsum(own, axis=1), self.follow_up) for own in jumps)
        return [FirstOf(pair) for pair in zip(tables, steps, strict=True)]

    def tables(self, encoded: np.ndarray) -> tuple[list[Table], np.ndarray]:
        """The continuous part of each cause, and the jumps at the point masses as (causes, rows, masses)."""
        solver = Solver(np.int32(self.steps), adjoint="scan")
        kernel = bind(tabulate, self.template, self.parameters, solver, threads=False)
        x, clock = self.inputs(encoded).astype(float_type()), self.clock
        calls = [
            map_blocks(functools.partial(kernel, y), x, size=_ROWS_PER_CALL, card_size=CARD_ROWS)
            for y in on_device(list(self.knots.reshape(-1, KNOTS_PER_CALL)))
        ]
        values, slopes = (
            np.concatenate([call[index] for call in calls], axis=2, dtype=float) for index in (0, 1)
        )
        broken = ~np.isfinite(values + slopes).all(axis=(1, 2))
        refuse_rows(broken, "The flow has no finite answer", "Look for an extreme covariate value there.")
        limits, jumps = calls[0][2:]
        knots, slopes = self.knots * clock.spread, slopes / clock.spread
        tables = [
            Table.monotone(knots, values[:, k], slopes[:, k], limits[:, k], clock.unit, self.follow_up)
            for k in range(values.shape[1])
        ]
        return tables, jumps.swapaxes(0, 1).astype(float)


@dataclasses.dataclass(eq=False, repr=False)
class _LargeBatch:
    """Too many rows to tabulate at once. One solve gives every cause, so the last block is kept."""

    ensemble: Ensemble
    encoded: np.ndarray
    last: tuple[np.ndarray, list[Distribution]] | None = None

    def parts(self, rows: np.ndarray) -> list[Distribution]:
        last = self.last
        if last is None or not np.array_equal(last[0], rows):
            last = self.last = (rows.copy(), self.ensemble.parts(self.encoded[rows]))
        return last[1]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Deferred(Distribution):
    """One cause of a large batch. Any block taken from it is a table."""

    batch: _LargeBatch
    cause: int

    def __len__(self) -> int:
        return len(self.batch.encoded)

    @property
    def follow_up(self) -> np.ndarray:
        return np.full(len(self), self.batch.ensemble.follow_up)

    def _take(self, rows: np.ndarray) -> Distribution:
        return self.batch.parts(rows)[self.cause]

    def _table(self) -> Distribution:
        return self.batch.ensemble.tabulated_parts(self.batch.encoded)[self.cause]

    def _cumulative_hazard(self, times: np.ndarray) -> np.ndarray:
        return self._table()._cumulative_hazard(times)

    def _log_hazard(self, times: np.ndarray) -> np.ndarray:
        return self._table()._log_hazard(times)

    def _time_at(self, hazards: np.ndarray) -> np.ndarray:
        return self._table()._time_at(hazards)

    def _jump(self, times: np.ndarray) -> np.ndarray:
        return self._table()._jump(times)

    def _nodes(self, after: np.ndarray) -> np.ndarray:
        return self._table()._nodes(after)
