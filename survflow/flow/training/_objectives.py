"""What training minimises, for each member of the ensemble and each row of its batch."""

from __future__ import annotations

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from survflow.core import Observations, log_likelihood
from survflow.flow._clock import Clock
from survflow.nn import ConditionalFlow, Hazards, Solver

_LEAST_SURVIVAL = 0.05  # a floor under the other player's survival, which caps a weight at 20


class Batch(NamedTuple):
    x: Any
    seen: Observations  # in the clock's unit
    weight: Any  # 0 for padding


class Likelihood(eqx.Module):
    """The censored log-likelihood, plus that of the shared stage on its own if the flow has one."""

    clock: Clock
    auxiliary_weight: Any

    def __call__(
        self, flows: tuple[ConditionalFlow, ...], batch: Batch, solver: Solver
    ) -> Float[Array, "members rows"]:
        loss = self.held_out(flows, batch, solver)
        if flows[0].shared is None:
            return loss

        def marginal(times: Array) -> Hazards:
            return _per_unit_time(
                flows[0].marginal(jnp.log(times) / self.clock.spread, solver), times, self.clock
            )

        return loss - self.auxiliary_weight * log_likelihood(marginal, batch.seen, jnp)

    def held_out(
        self, flows: tuple[ConditionalFlow, ...], batch: Batch, solver: Solver
    ) -> Float[Array, "members rows"]:
        """Minus the log-likelihood of each row."""
        return -log_likelihood(
            lambda times: hazards_at(flows[0], batch.x, times, self.clock, solver), batch.seen, jnp
        )


class Game(eqx.Module):
    """The inverse-weighted game of Han, Goldstein, Puli, Wies, Perotte and Ranganath, as in Ausset (2021).

    The event flow and the censoring flow each minimise their own score, weighted by the other's survival
    held constant. One gradient of the sum therefore steps both players at once.
    """

    likelihood: Likelihood  # stops the game: a weighted score would move with the other player
    grid: Any  # the times at which the players are scored, in the clock's unit
    score: str = eqx.field(static=True)

    def __call__(
        self, flows: tuple[ConditionalFlow, ...], batch: Batch, solver: Solver
    ) -> Float[Array, "members rows"]:
        seen, clock = batch.seen, self.likelihood.clock
        event = seen.cause >= 0
        time = seen.lower if seen.upper is None else jnp.where(event & ~seen.exact, seen.upper, seen.lower)
        grid = jnp.broadcast_to(self.grid[:, None, None], (len(self.grid), *time.shape))
        # At a tie the event comes first: it is weighted by the censoring survival at the start of its period.
        times = jnp.maximum(jnp.concatenate([seen.lower[None], grid]), 1e-30)
        cumulative = [
            jnp.exp(hazards_at(flow, batch.x, times, clock, solver)[0][0].clip(-30, 4)) for flow in flows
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
        self, flows: tuple[ConditionalFlow, ...], batch: Batch, solver: Solver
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
    flow: ConditionalFlow, x: Array, times: Float[Array, "points members rows"], clock: Clock, solver: Solver
) -> Hazards:
    """The log cumulative hazard, point masses included, and the log hazard, at times in the clock's unit."""
    controls = flow.controls(x)
    hazards = flow.hazards(controls, jnp.log(times) / clock.spread, solver)
    log_cumulative, log_hazard = _per_unit_time(hazards, times, clock)
    for mass, log_jump in zip(clock.masses, flow.log_jumps(controls), strict=True):
        log_cumulative = jnp.where(
            times >= mass, jnp.logaddexp(log_cumulative, log_jump[:, None]), log_cumulative
        )
    return log_cumulative, log_hazard


def _per_unit_time(hazards: Hazards, times: Array, clock: Clock) -> Hazards:
    return hazards[0], hazards[1] - jnp.log(times) - jnp.log(clock.spread)
