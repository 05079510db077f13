"""What training minimises, for each member of the ensemble and each row of its batch.

An objective's arrays end with the axes (members, 1), since the members may belong to different fits.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from survflow.core import Observations, log_likelihood
from survflow.nn import Dropout, Member, Solver, Timeline, shifted, shifted_parts

_LEAST_SURVIVAL = 0.05  # a floor under the other player's survival, which caps a weight at 20


class Batch(NamedTuple):
    x: Any
    observed: Observations  # in the time scale's unit
    weight: Any  # 0 for padding
    numbers: Any = None  # one for each row of the table
    dropout: Dropout | None = None  # made from the numbers in each step of training


class Likelihood(eqx.Module):
    """The censored log-likelihood, plus that of the shared stage on its own if the flow has one."""

    timeline: Timeline
    auxiliary_weight: Any

    def __call__(
        self, flows: tuple[Member, ...], batch: Batch, solver: Solver
    ) -> Float[Array, "members rows"]:
        loss = self.held_out(flows, batch, solver)
        if flows[0].time_map.shared is None:
            return loss

        def marginal(times: Array) -> tuple[Array, Array]:
            return self.timeline.hazards(lambda y: flows[0].time_map.marginal(y, solver), times).logs

        return loss - self.auxiliary_weight * log_likelihood(marginal, batch.observed, jnp)

    def held_out(
        self, flows: tuple[Member, ...], batch: Batch, solver: Solver
    ) -> Float[Array, "members rows"]:
        """Minus the log-likelihood of each row."""
        return -log_likelihood(
            lambda times: hazards_at(flows[0], batch, times, self.timeline, solver), batch.observed, jnp
        )


class Game(eqx.Module):
    """The inverse-weighted game of Han, Goldstein, Puli, Wies, Perotte and Ranganath, as in Ausset (2021).

    The event flow and the censoring flow each minimise their own score, weighted by the other's survival
    held constant. One gradient of the sum therefore steps both players at once.
    """

    likelihood: Likelihood  # stops the game: a weighted score would move with the other player
    grid: Any  # the times at which the players are scored, in the time scale's unit
    score: str = eqx.field(static=True)

    def __call__(
        self, flows: tuple[Member, ...], batch: Batch, solver: Solver
    ) -> Float[Array, "members rows"]:
        observed, timeline = batch.observed, self.likelihood.timeline
        event = observed.cause >= 0
        time = (
            observed.lower
            if observed.upper is None
            else jnp.where(event & ~observed.exact, observed.upper, observed.lower)
        )
        grid = jnp.broadcast_to(self.grid, (len(self.grid), *time.shape))
        # At a tie the event comes first: it is weighted by the censoring survival at the start of its period.
        times = jnp.maximum(jnp.concatenate([observed.lower[None], grid]), 1e-30)
        cumulative = [
            jnp.exp(hazards_at(flow, batch, times, timeline, solver)[0][0].clip(-30, 4)) for flow in flows
        ]
        loss = jnp.zeros_like(time)
        for own, other, happened in ((*cumulative, event), (*cumulative[::-1], ~event)):
            weight = 1 / jnp.maximum(jnp.exp(-jax.lax.stop_gradient(other)), _LEAST_SURVIVAL)
            if_ended, if_going = self._costs(own[1:])
            loss += jnp.mean(
                jnp.where(time <= grid, happened * weight[0] * if_ended, weight[1:] * if_going), axis=0
            )
        return loss

    def held_out(
        self, flows: tuple[Member, ...], batch: Batch, solver: Solver
    ) -> Float[Array, "members rows"]:
        return self.likelihood.held_out(flows, batch, solver)

    def _costs(self, cumulative: Array) -> tuple[Array, Array]:
        """The cost of a row that has had the event by each time, and of one that has not."""
        failed = -jnp.expm1(-cumulative)
        if self.score == "brier":
            # Times 4, the Brier score has the curvature of a log-likelihood, which the prior is scaled for.
            return 4 * (1 - failed) ** 2, 4 * failed**2
        return -2 * jnp.log(failed), 2 * cumulative


Objective = Likelihood | Game


def hazards_at(
    flow: Member, batch: Batch, times: Float[Array, "points members rows"], timeline: Timeline, solver: Solver
) -> tuple[Array, Array]:
    """Each member's log cumulative hazard, point masses included, and its log hazard."""
    controls, time_map = flow.controls(batch.x, batch.dropout), flow.time_map
    shifts = time_map.shifts(controls)

    def smooth(y: Array) -> tuple[Array, Array]:
        value, log_slope = time_map.hazards(controls, y, solver)
        return (value, log_slope) if shifts is None else shifted(value, log_slope, shifts[:, :, None])

    return timeline.hazards(smooth, times, shifted_parts(time_map.jumps(controls), None, shifts)[0]).logs
