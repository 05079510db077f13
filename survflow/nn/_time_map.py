"""The monotone map from log time to a base law. A row's covariates steer it through a few numbers."""

from __future__ import annotations

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from survflow.nn._bases import BASES
from survflow.nn._effects import SHIFTS
from survflow.nn._field import GatedField, bounded
from survflow.nn._layers import Weights
from survflow.nn._prior import prior
from survflow.nn._solve import Solver
from survflow.storage import saveable

AFFINE_CONTROLS = 3  # the latent shift, and the shift and log scale of log time

Controls = Float[Array, "controls causes members rows"]
LogTimes = Float[Array, "#causes points #members #rows"]
LogHazards = tuple[Float[Array, "causes points members rows"], Float[Array, "causes points members rows"]]


@saveable("flow.TimeMap")
class TimeMap(eqx.Module):
    """Standardised log time is shifted and scaled, carried through each stage, and shifted again.

    The numbers that steer these steps for one row and cause are its controls. In order, they are: the affine
    ones, the stages' gates, the log odds of cure, the log size of each point mass, and the shifts of
    `Effects`. Only the `shared` stage is the same for every row.

    The methods are for an ensemble: every weight has a leading axis of members.
    """

    stages: tuple[GatedField, ...]
    shared: GatedField | None
    # (2 + basis, causes): a shift, a log scale, then the gates
    shared_gates: Weights | None = eqx.field(metadata=prior(1.0))
    base: str = eqx.field(static=True)
    basis_size: int = eqx.field(static=True)
    cure: bool = eqx.field(static=True)
    masses: int = eqx.field(static=True)
    has_shifts: bool = eqx.field(static=True, default=False)

    def hazards(self, controls: Controls, y: LogTimes, solver: Solver) -> LogHazards:
        """The logs of the cumulative hazard and of its slope in `y`, without point masses."""
        controls = controls[:, :, None]
        log_scale = bounded(controls[2])
        z = (y - controls[1]) * jnp.exp(log_scale)
        log_slope, first = jnp.broadcast_to(log_scale, z.shape), AFFINE_CONTROLS
        for field in self.stages:
            last = first + len(field.bases) * self.basis_size
            z, log_slope = _carry(field, z, log_slope, controls[first:last], solver)
            first = last
        hazards = self._finish(z + controls[0], log_slope, solver)
        return _with_cure(*hazards, controls[first]) if self.cure else hazards

    def marginal(self, y: LogTimes, solver: Solver) -> LogHazards:
        """The law that the shared stage gives on its own, without covariates."""
        assert self.shared_gates is not None
        z = jnp.broadcast_to(y, (self.shared_gates.shape[-1], *y.shape[1:]))
        return self._finish(z, jnp.zeros_like(z), solver)

    def jumps(self, controls: Controls) -> Float[Array, "masses causes members rows"]:
        """The rise in cumulative hazard at each point mass."""
        last = self._end(controls)
        return jnp.exp(controls[last - self.masses : last].clip(max=6))

    def limit(self, controls: Controls) -> Float[Array, "causes members rows"] | None:
        """With a cure, where the cumulative hazard ends without point masses: minus the log cured share."""
        return jax.nn.softplus(-controls[self._end(controls) - self.masses - 1]) if self.cure else None

    def shifts(self, controls: Controls) -> Float[Array, "2 causes members rows"] | None:
        """What monotone and linear effects do to the finished hazard."""
        return controls[-SHIFTS:] if self.has_shifts else None

    def _end(self, controls: Controls) -> int:
        return len(controls) - SHIFTS * self.has_shifts

    def _finish(self, z: Array, log_slope: Array, solver: Solver) -> LogHazards:
        if self.shared is not None and self.shared_gates is not None:
            controls = jnp.moveaxis(self.shared_gates, 0, 2)[:, :, None, :, None]
            z, log_slope = _carry(self.shared, z, log_slope, controls[2:], solver)
            z, log_slope = z * jnp.exp(controls[1]) + controls[0], log_slope + controls[1]
        log_cumulative, log_hazard = BASES[self.base](z)
        return log_cumulative, log_hazard + log_slope


def _carry(
    field: GatedField, z: Array, log_slope: Array, gates: Array, solver: Solver
) -> tuple[Array, Array]:
    gates = jnp.moveaxis(jnp.broadcast_to(bounded(gates), (len(gates), *z.shape)), 3, 0)
    start = jnp.moveaxis(z, 2, 0)
    members, states = len(start), start[0].size
    solved = solver(
        field.gated(gates.reshape(members, len(field.bases), -1, states)), start.reshape(members, states)
    )
    end, gained = (jnp.moveaxis(values.reshape(start.shape), 0, 2) for values in solved)
    return end, log_slope + gained


def _with_cure(log_cumulative: Array, log_hazard: Array, log_odds: Array) -> LogHazards:
    """Mix in a fraction that never has the event: S = cured + (1 - cured) S0."""
    log_cured, log_exposed = jax.nn.log_sigmoid(log_odds), jax.nn.log_sigmoid(-log_odds)
    cumulative = jnp.exp(jnp.clip(log_cumulative, -30, 30))
    log_failed = log_exposed + jnp.log(-jnp.expm1(-cumulative)) + jnp.minimum(log_cumulative + 30, 0)
    log_survival = jnp.where(
        log_failed < -1,
        jnp.log1p(-jnp.exp(jnp.clip(log_failed, -30, -1))),
        jnp.logaddexp(log_cured, log_exposed - cumulative),
    )
    mixed = jnp.where(log_failed < -30, log_failed, jnp.log(-log_survival))
    return mixed, log_hazard + log_exposed - cumulative - log_survival
