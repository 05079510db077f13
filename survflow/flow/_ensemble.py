"""A fitted ensemble of flows, and the distributions that it gives."""

from __future__ import annotations

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from survflow._errors import warn
from survflow.core._competing import FirstOf
from survflow.core._distribution import Distribution
from survflow.core._steps import Steps
from survflow.data._checks import refuse_rows
from survflow.flow._clock import Clock
from survflow.flow._flow import ConditionalFlow
from survflow.flow._inputs import Inputs
from survflow.flow._parameters import float_type, on_device, unflatten
from survflow.flow._solve import Solver
from survflow.flow._table import Table
from survflow.runtime._blocks import map_blocks
from survflow.runtime._codec import saveable

KNOTS_PER_CALL = 32
_ROWS_PER_CALL = 64
_MOST_TABLE_CELLS = 1 << 22  # a larger batch is tabulated block by block, when it is asked for something
_TOLERANCE = 2.5e-5  # in survival, for the solver and for the table
_MOST_STEPS, _MOST_KNOTS = 128, 1024


@eqx.filter_jit
def tabulate(
    template: ConditionalFlow,
    parameters: Float[Array, "members parameters"],
    x: Float[Array, "rows features"],
    y: Float[Array, " knots"],
    solver: Solver,
) -> tuple[Array, Array, Array, Array]:
    """The members' mean cumulative hazard at standardised log times `y`.

    Returns its log and that log's slope, (rows, causes, knots); its limit, (rows, causes); and its jumps at
    the point masses, (rows, causes, masses).
    """

    def member(vector: Array) -> tuple[Array, ...]:
        flow = unflatten(template, vector)
        controls = flow.conditioner(x)
        hazards = flow.hazards(controls, jnp.broadcast_to(y[:, None], (len(y), len(x))), solver)
        return *hazards, flow.final_hazard(controls), jnp.exp(flow.log_jumps(controls).clip(max=6))

    log_cumulative, log_hazard, limit, jumps = jax.vmap(member)(parameters)
    shares = jax.nn.softmax(log_cumulative, axis=0)
    slopes = jnp.sum(shares * jnp.exp(log_hazard - log_cumulative), axis=0)
    values = jax.nn.logsumexp(log_cumulative, axis=0) - jnp.log(len(parameters))
    return (
        jnp.moveaxis(values, -1, 0),
        jnp.moveaxis(slopes, -1, 0),
        limit.mean(axis=0).T,
        jumps.mean(axis=0).T,
    )


@saveable("flow.Ensemble")
@dataclasses.dataclass(frozen=True)
class Ensemble:
    """Members are averaged by their hazards, which keeps its meaning under late entry and competing risks."""

    template: ConditionalFlow  # the members' structure
    parameters: np.ndarray  # (members, parameters), in the order of the template's leaves
    inputs: Inputs
    clock: Clock
    span: tuple[float, float]  # the first and last knot, in standardised log time
    follow_up: float
    steps: int = 4
    knots: int = KNOTS_PER_CALL

    def parts(self, encoded: np.ndarray) -> list[Distribution]:
        """One distribution for each cause."""
        causes = self.template.conditioner.bias.shape[1]
        if len(encoded) * self.knots * causes > _MOST_TABLE_CELLS:
            return [_Deferred(self, encoded, cause) for cause in range(causes)]
        return self.tables(encoded)

    def tables(self, encoded: np.ndarray) -> list[Distribution]:
        template, parameters, solver = on_device(
            (self.template, self.parameters, Solver(np.int32(self.steps), adjoint="scan"))
        )
        x, knots = self.inputs(encoded).astype(float_type()), self._knot_positions()
        calls = [
            map_blocks(lambda x, y=y: tabulate(template, parameters, x, y, solver), x, size=_ROWS_PER_CALL)
            for y in on_device(list(knots.reshape(-1, KNOTS_PER_CALL)))
        ]
        values, slopes = (np.concatenate([call[index] for call in calls], axis=2) for index in (0, 1))
        broken = ~np.isfinite(values + slopes).all(axis=(1, 2))
        refuse_rows(broken, "The flow has no finite answer", "Look for an extreme covariate value there.")
        (limits, jumps), clock = calls[0][2:], self.clock
        parts: list[Distribution] = []
        for cause in range(values.shape[1]):
            curves = values[:, cause], slopes[:, cause] / clock.spread, limits[:, cause]
            parts.append(Table.monotone(knots * clock.spread, *curves, clock.unit, self.follow_up))
            if len(clock.masses):
                steps = Steps.of(
                    clock.masses, np.cumsum(jumps[:, cause], axis=1, dtype=float), self.follow_up
                )
                parts[-1] = FirstOf((parts[-1], steps))
        return parts

    def refined(self, probes: np.ndarray) -> Ensemble:
        """Double the solver's steps, then the table's knots, until that no longer moves the probes' curves.

        Both are then fixed, so a row's prediction does not depend on the rows that share its batch.
        """
        times = self.clock.unit * np.exp(
            dataclasses.replace(self, knots=301)._knot_positions() * self.clock.spread
        )

        def curves(ensemble: Ensemble) -> np.ndarray:
            return np.array([part.survival(times) for part in ensemble.tables(probes)])

        current, survival = self, curves(self)
        for name, most in (("knots", _MOST_KNOTS), ("steps", _MOST_STEPS)):
            while True:
                doubled: dict[str, Any] = {name: 2 * getattr(current, name)}
                finer = dataclasses.replace(current, **doubled)
                finer_survival = curves(finer)
                error = np.abs(finer_survival - survival).max()
                if error <= _TOLERANCE:
                    break
                if getattr(current, name) >= most:
                    warn(f"The fitted flow is very sharp: its survival is only accurate to {error:.0e}.")
                    break
                current, survival = finer, finer_survival
        return current

    def _knot_positions(self) -> np.ndarray:
        """Densest around the typical event time."""
        return np.sinh(np.linspace(np.arcsinh(self.span[0]), np.arcsinh(self.span[1]), self.knots))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Deferred(Distribution):
    """One cause of a batch too large to tabulate at once. Any block taken from it is a table."""

    ensemble: Ensemble
    encoded: np.ndarray
    cause: int

    def __len__(self) -> int:
        return len(self.encoded)

    @property
    def follow_up(self) -> np.ndarray:
        return np.full(len(self), self.ensemble.follow_up)

    def _take(self, rows: np.ndarray) -> Distribution:
        return self.ensemble.parts(self.encoded[rows])[self.cause]

    def _table(self) -> Distribution:
        return self.ensemble.tables(self.encoded)[self.cause]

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
