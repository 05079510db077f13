"""The compiled parts of training. Rates, penalties and the number of rows are traced, never compiled in."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from survflow.flow.training._mesh import ONE_DEVICE, RowMesh
from survflow.flow.training._objectives import Batch, Objective
from survflow.nn import ConditionalFlow, Solver, unflatten

_OPTIMISER = optax.chain(optax.clip_by_global_norm(5.0), optax.scale_by_adam(b2=0.99))
_start_optimiser = jax.vmap(_OPTIMISER.init)


class Problem(eqx.Module):
    """Everything about a fit that stays the same from step to step."""

    flows: tuple[ConditionalFlow, ...]  # only their structure is used
    objective: Objective
    solver: Solver
    fixed_precision: Any  # (parameters,), per case
    scaled_precision: Any  # the same, to be multiplied by the penalty


class Schedule(NamedTuple):
    """One value for each step."""

    rate: Any
    penalty: Any
    forgetting: Any  # the weight of the newest parameters in their running average


class State(NamedTuple):
    """Each array has one row for each member."""

    parameters: Any
    average: Any  # a running average of the parameters, which is what gets checked and kept
    optimiser: Any

    @classmethod
    def start(cls, parameters: np.ndarray) -> State:
        shapes = jax.eval_shape(_start_optimiser, parameters)
        return cls(
            parameters, parameters, jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
        )


def train_steps(
    problem: Problem, mesh: RowMesh, state: State, batches: Batch, schedule: Schedule
) -> tuple[State, Array]:
    """Take one step for each batch, for all members at once.

    Also returns the losses, (steps, members): NaN where a gradient was not finite, and so was left out.
    """

    def steps(shared: tuple[Problem, State, Schedule], batches: Batch, mesh: RowMesh) -> tuple[State, Array]:
        problem, state, schedule = shared
        return jax.lax.scan(functools.partial(_step, problem, mesh), state, (batches, schedule))

    if mesh.size > 1 and problem.solver.adjoint != "scan":
        # diffrax's loops cannot be differentiated within shard_map, so the compiler divides this work.
        results = steps((problem, state, schedule), batches, ONE_DEVICE)
        return jax.lax.with_sharding_constraint(results, mesh.sharding())
    return mesh.run(functools.partial(steps, mesh=mesh), (problem, state, schedule), batches, axis=2)


def held_out_loss(
    problem: Problem, mesh: RowMesh, parameters: Float[Array, "members parameters"], batch: Batch
) -> Array:
    """Each member's weighted sum of losses. Twice `solver.steps` keep a coarse solve from being gamed."""

    def total(shared: tuple[Problem, Array], batch: Batch) -> Array:
        problem, parameters = shared
        flows, solver = unflatten(problem.flows, parameters), Solver(2 * problem.solver.steps, adjoint="scan")
        return mesh.total(_weighted(problem.objective.held_out(flows, batch, solver), batch))

    return mesh.run(total, (problem, parameters), batch, axis=1)


def _step(
    problem: Problem, mesh: RowMesh, state: State, inputs: tuple[Batch, Schedule]
) -> tuple[State, Array]:
    batch, now = inputs
    losses, pull_back = jax.vjp(lambda parameters: _losses(problem, parameters, batch), state.parameters)
    (gradients,) = pull_back(jnp.ones_like(losses))  # members share nothing, so each gets its own gradient
    if mesh.size > 1:  # the losses ride along, so that a step has one reduction
        totals = mesh.total(jnp.column_stack([gradients, losses]))
        gradients, losses = totals[:, :-1], totals[:, -1]
    finite = jnp.all(jnp.isfinite(gradients), axis=1)
    state = jax.vmap(functools.partial(_update, problem, now))(
        state, jnp.where(finite[:, None], gradients, 0.0)
    )
    return state, jnp.where(finite, losses, jnp.nan)


def _losses(problem: Problem, parameters: Array, batch: Batch) -> Float[Array, " members"]:
    return _weighted(problem.objective(unflatten(problem.flows, parameters), batch, problem.solver), batch)


def _weighted(losses: Array, batch: Batch) -> Array:
    return jnp.sum(jnp.where(batch.weight > 0, losses, 0.0) * batch.weight, axis=1)


def _update(problem: Problem, now: Schedule, state: State, gradient: Array) -> State:
    precision = problem.fixed_precision + now.penalty * problem.scaled_precision
    direction, optimiser = _OPTIMISER.update(gradient + precision * state.parameters, state.optimiser)
    # Adam's step has the size of the rate whatever the curvature; a stiff prior would make it rattle.
    parameters = state.parameters - now.rate * direction / (1 + precision)
    return State(parameters, state.average + now.forgetting * (parameters - state.average), optimiser)
