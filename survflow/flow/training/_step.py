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
from survflow.nn import Dropout, Member, Solver, scrambled, unflatten

_OPTIMISER = optax.chain(optax.clip_by_global_norm(5.0), optax.scale_by_adam(b2=0.99))


class Regularisation(NamedTuple):
    """What holds each weight back. Each array is (members, parameters)."""

    fixed: Any  # the precision of its Gaussian prior, per case
    penalised: Any  # more of the same, to be multiplied by the penalty
    speed: Any  # the most that it takes of the learning rate
    tails: Any  # makes the prior a Student's t, by dividing `fixed` by 1 + tails * weight**2


class PenalisedLoss(eqx.Module):
    """Everything about a fit that stays the same from step to step."""

    flows: tuple[Member, ...]  # only their structure is used
    objective: Objective
    solver: Solver
    regularisation: Regularisation
    optimizer: optax.GradientTransformation | None = None  # a user's, which sees the weights by name

    def weights(self, vector: Array) -> Any:
        flows = eqx.filter(unflatten(self.flows, vector), eqx.is_inexact_array)
        return flows if len(flows) > 1 else flows[0]

    def start(self, parameters: np.ndarray) -> State:
        if self.optimizer is not None:
            start = self.optimizer.init
            return State(
                parameters,
                parameters,
                jax.device_get(jax.vmap(lambda own: start(self.weights(own)))(parameters)),
            )
        shapes = jax.eval_shape(jax.vmap(_OPTIMISER.init), parameters)
        return State(
            parameters, parameters, jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
        )


class Hyperparameters(NamedTuple):
    """Each is (steps, members)."""

    rate: Any
    penalty: Any
    forgetting: Any  # the weight of the newest parameters in their running average
    dropout: Any
    seed: Any  # with a row's number, it decides what is dropped


class State(NamedTuple):
    """Each array has one row for each member."""

    parameters: Any
    average: Any  # a running average of the parameters, which is what gets checked and kept
    optimiser: Any


def train_steps(
    loss_function: PenalisedLoss, mesh: RowMesh, state: State, batches: Batch, schedule: Hyperparameters
) -> tuple[State, Array]:
    """Take one step for each batch, for all members at once.

    Also returns the losses, (steps, members): NaN where a gradient was not finite, and so was left out.
    """

    def steps(
        shared: tuple[PenalisedLoss, State, Hyperparameters], batches: Batch, mesh: RowMesh
    ) -> tuple[State, Array]:
        loss_function, state, schedule = shared
        return jax.lax.scan(functools.partial(_step, loss_function, mesh), state, (batches, schedule))

    if mesh.size > 1 and loss_function.solver.adjoint != "scan":
        # diffrax's loops cannot be differentiated within shard_map, so the compiler divides this work.
        results = steps((loss_function, state, schedule), batches, ONE_DEVICE)
        return jax.lax.with_sharding_constraint(results, mesh.sharding())
    return mesh.run(functools.partial(steps, mesh=mesh), (loss_function, state, schedule), batches, axis=2)


def held_out_loss(
    loss_function: PenalisedLoss, mesh: RowMesh, parameters: Float[Array, "members parameters"], batch: Batch
) -> Array:
    """Each member's weighted sum of losses. Twice `solver.steps` keep a coarse solve from being gamed."""

    def total(shared: tuple[PenalisedLoss, Array], batch: Batch) -> Array:
        loss_function, parameters = shared
        flows, solver = (
            unflatten(loss_function.flows, parameters),
            Solver(2 * loss_function.solver.steps, adjoint="scan"),
        )
        return mesh.total(_weighted(loss_function.objective.held_out(flows, batch, solver), batch))

    return mesh.run(total, (loss_function, parameters), batch, axis=1)


def _step(
    loss_function: PenalisedLoss, mesh: RowMesh, state: State, inputs: tuple[Batch, Hyperparameters]
) -> tuple[State, Array]:
    batch, now = inputs
    if batch.numbers is not None:
        seeds = scrambled(batch.numbers + scrambled(now.seed)[:, None])
        batch = batch._replace(dropout=Dropout(seeds, now.dropout))
    losses, pull_back = jax.vjp(
        lambda parameters: _losses(loss_function, parameters, batch), state.parameters
    )
    (gradients,) = pull_back(jnp.ones_like(losses))  # members share nothing, so each gets its own gradient
    if mesh.size > 1:  # the losses ride along, so that a step has one reduction
        totals = mesh.total(jnp.column_stack([gradients, losses]))
        gradients, losses = totals[:, :-1], totals[:, -1]
    finite = jnp.all(jnp.isfinite(gradients), axis=1)
    state = jax.vmap(functools.partial(_update, loss_function))(
        now, loss_function.regularisation, state, jnp.where(finite[:, None], gradients, 0.0)
    )
    return state, jnp.where(finite, losses, jnp.nan)


def _losses(loss_function: PenalisedLoss, parameters: Array, batch: Batch) -> Float[Array, " members"]:
    return _weighted(
        loss_function.objective(unflatten(loss_function.flows, parameters), batch, loss_function.solver),
        batch,
    )


def _weighted(losses: Array, batch: Batch) -> Array:
    return jnp.sum(jnp.where(batch.weight != 0, losses, 0.0) * batch.weight, axis=1)


def _update(
    loss_function: PenalisedLoss,
    now: Hyperparameters,
    regularisation: Regularisation,
    state: State,
    gradient: Array,
) -> State:
    precision = (
        regularisation.fixed / (1 + regularisation.tails * state.parameters**2)
        + now.penalty * regularisation.penalised
    )
    gradient += precision * state.parameters
    if loss_function.optimizer is None:
        direction, optimiser = _OPTIMISER.update(gradient, state.optimiser)
    else:
        slopes, weights = loss_function.weights(gradient), loss_function.weights(state.parameters)
        updates, optimiser = loss_function.optimizer.update(slopes, state.optimiser, weights)
        direction = -jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(updates)])
    # Adam's step has the size of the rate whatever the curvature; a stiff prior would make it rattle.
    move = now.rate * direction * jnp.minimum(regularisation.speed, 1 / (1 + precision))
    parameters = state.parameters - move
    return State(parameters, state.average + now.forgetting * (parameters - state.average), optimiser)
