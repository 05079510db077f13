"""The flow's kernels with made-up arguments, for a default model of 20 covariates as a GPU runs it."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
import optax

from survflow.core import SLOPES, Observations, ramps
from survflow.flow._inputs import Inputs
from survflow.flow._time_scale import TimeScale
from survflow.flow.multilevel._hierarchy import Evidence, total_log_likelihood
from survflow.flow.prediction import _gradient
from survflow.flow.prediction._ensemble import Ensemble
from survflow.flow.training._architecture import Architecture
from survflow.flow.training._budget import SMALL_LAYERS
from survflow.flow.training._feed import CARD_BATCH, CHUNK, look_up_rows
from survflow.flow.training._mesh import ONE_DEVICE, RowMesh
from survflow.flow.training._objectives import Batch, Likelihood
from survflow.flow.training._shrinkage import Shrinkage
from survflow.flow.training._step import PenalisedLoss, Schedule, State, held_out_loss, train_steps
from survflow.flow.training._survey import Learned
from survflow.nn import Solver, flatten, unflatten
from survflow.runtime import Call, Kernel, cohort, in_float64

SOLVER_TOLERANCE = 1e-5
_MEMBERS, _WIDTH = 5, 64
_TIME_SCALE = TimeScale(1.0, 1.0, np.zeros(0))
_SOLVER = Solver(3, adjoint="scan")
_ARCHITECTURE = Architecture(
    base="logistic",
    basis="steps",
    basis_size=8,
    stages=1,
    smooth_windows=False,
    shared_stage=False,
    cure=False,
    masses=0,
    causes=1,
    hidden=SMALL_LAYERS,
    network=None,
    encoded=20,
    features=20,
    padded=_WIDTH,
)


# The large network as a million rows get it: 20 numbers in bins, and two columns of 1,000 levels.
_LARGE_LAYERS, _LARGE_BATCH, _RAMPS, _LEVELS = (192, 192), 1024, (32,) * 20, 1000
_LEVEL_PRIORS = Learned(None, None, np.full((2, 1), 0.1), (np.full(_LEVELS, 1000),) * 2, 0.6)


def training(
    generator: np.random.Generator, card: bool, mesh: RowMesh = ONE_DEVICE, large: bool = False
) -> Call:
    loss_function, parameters = _problem(generator, large=large)
    if large:
        batches = _large_batch(generator, (CHUNK if card else 3, _MEMBERS, _LARGE_BATCH if card else 64))
    else:
        batches = _batch(generator, (CHUNK, _MEMBERS, CARD_BATCH if card else 256))

    def losses(loss_function: PenalisedLoss, state: State, batches: Batch, schedule: Schedule) -> Any:
        """Not the weights one by one: where a gradient is about 0, rounding decides the sign of a step."""
        state, losses = train_steps(loss_function, mesh, state, batches, schedule)
        return losses, (state.average**2).sum(axis=1)

    return losses, (loss_function, loss_function.start(parameters), batches, _schedule(len(batches.x)))


def backsolve(generator: np.random.Generator, card: bool) -> Call:
    """One step of training with adaptive solves, forward and back."""
    loss_function, parameters = _problem(generator, Solver(3, SOLVER_TOLERANCE, "backsolve"))
    batches = _batch(generator, (1, _MEMBERS, CARD_BATCH if card else 64))

    def gradients(loss_function: PenalisedLoss, state: State, batches: Batch, schedule: Schedule) -> Any:
        state, losses = train_steps(loss_function, ONE_DEVICE, state, batches, schedule)
        return losses, optax.tree_utils.tree_get(state.optimiser, "mu")  # so far, a multiple of the gradient

    return gradients, (loss_function, loss_function.start(parameters), batches, _schedule(1))


def rows(generator: np.random.Generator, card: bool) -> Call:
    table = _batch(generator, (65536 if card else 4096,))
    chosen = generator.integers(len(table.x), size=(CHUNK, _MEMBERS, CARD_BATCH if card else 64))
    return look_up_rows, (table, (chosen, generator.random(chosen.shape)), ONE_DEVICE)


def held_out(generator: np.random.Generator, card: bool, mesh: RowMesh = ONE_DEVICE) -> Call:
    arguments = (*_problem(generator), _batch(generator, (_MEMBERS, CARD_BATCH if card else 512)))
    return lambda loss_function, parameters, batch: held_out_loss(
        loss_function, mesh, parameters, batch
    ), arguments


def gradient(generator: np.random.Generator, card: bool) -> Call:
    loss_function, parameters = _problem(generator)
    inputs, knots = Inputs(np.ones(_WIDTH), (), ()), np.array([-6.0, 0.5])
    members = unflatten(loss_function.flows[0], parameters)
    flow = Ensemble(members, inputs, _TIME_SCALE, 2.0, knots, 3).module(())
    x = generator.normal(size=(_gradient.CARD_ROWS if card else 512, _WIDTH))
    return _gradient.feature_gradient, (flow, x, generator.uniform(0.1, 2, len(x)))


def multilevel(generator: np.random.Generator, card: bool) -> Call:
    features, time, event = cohort(generator, card)
    observed = Observations(time, None, None, None, np.where(event, 0, -1), event, 0 * time)
    shared, knots = np.log(time)[None, None], np.array([-2.0, -1, 0])
    heights, shares = ramps(shared, knots)
    membership = np.eye(10)[generator.integers(10, size=len(time))]
    data = Evidence(
        observed, np.ones(len(time)), membership, features, knots[None], shared, heights, shares[:, 0]
    )
    parameters = generator.normal(0, 0.1, (10, 1, 1 + SLOPES + features.shape[1]))
    return jax.value_and_grad(total_log_likelihood), (parameters, data)


def _schedule(steps: int) -> Schedule:
    rate, penalty, forgetting, decay = (np.full(steps, value) for value in (0.003, 10.0, 0.05, 1e-4))
    return Schedule(rate, penalty, forgetting, decay, np.arange(steps, dtype=np.uint32))


def _problem(
    generator: np.random.Generator, solver: Solver = _SOLVER, large: bool = False
) -> tuple[PenalisedLoss, np.ndarray]:
    learned = _LEVEL_PRIORS if large else Learned()
    architecture = dataclasses.replace(_ARCHITECTURE, level_rows=learned.level_rows)
    flow = architecture.build(np.zeros(1), generator)
    if large:
        flow = architecture.enlarged(flow, _RAMPS, 1, _LARGE_LAYERS, 0.1, generator)
    shrinkage = Shrinkage(architecture, learned, 10_000, events=np.array([5000.0]), scarcity=np.ones(1))
    restraint = shrinkage.restraint([(flow,)] * _MEMBERS)
    parameters = flatten(flow) + generator.normal(0, 0.03, restraint.fixed.shape)
    objective = Likelihood(_TIME_SCALE.in_own_unit(), np.zeros(()))
    return PenalisedLoss((flow,), objective, solver, restraint), parameters


def _large_batch(generator: np.random.Generator, shape: tuple[int, ...]) -> Batch:
    batch = _batch(generator, shape)
    rankings = generator.random((*shape, len(_RAMPS) + 1)) * [*_RAMPS, 1]
    x = np.concatenate([batch.x, rankings, generator.integers(_LEVELS, size=(*shape, 2))], axis=-1)
    return batch._replace(x=x, numbers=generator.integers(2**32, size=shape, dtype=np.uint32))


def _batch(generator: np.random.Generator, shape: tuple[int, ...]) -> Batch:
    x, event = generator.normal(size=(*shape, _WIDTH)), generator.random(shape) < 0.6
    time = np.exp(x[..., 0] / 2 + generator.normal(size=shape))
    observed = Observations(time, None, None, None, np.where(event, 0, -1), event, np.zeros(shape))
    return Batch(x, observed, np.full(shape, 1 / shape[-1]))


DOCTOR_CASES = {
    "flow_training": Kernel(training, joint=True),
    "flow_large_training": Kernel(functools.partial(training, large=True), joint=True),
    "flow_held_out": Kernel(held_out, joint=True),
    # Rounding may change the steps. Two runs, forward and back, take tens, and each may err by the tolerance.
    # The callbacks are diffrax's checks on the arguments of its backward solve.
    "flow_backsolve": Kernel(backsolve, tolerance=100 * SOLVER_TOLERANCE, calls_host=True),
    "flow_rows": Kernel(rows, tolerance=2**-22),  # at most three roundings, of 2**-24 each
    "flow_gradient": Kernel(gradient),
    "multilevel": in_float64(multilevel),
}
