"""The flow's kernels with made-up arguments, for a default model of 20 covariates as a GPU runs it."""

from typing import Any

import jax
import numpy as np
import optax

from survflow.core import Observations
from survflow.flow._clock import Clock
from survflow.flow.multilevel._hierarchy import Evidence, total_log_likelihood
from survflow.flow.multilevel._stage import SLOPES, ramps
from survflow.flow.prediction import _ensemble, _gradient, _sampling
from survflow.flow.training._architecture import Architecture
from survflow.flow.training._feed import CARD_BATCH, CHUNK, look_up_rows
from survflow.flow.training._mesh import ONE_DEVICE, RowMesh
from survflow.flow.training._objectives import Batch, Likelihood
from survflow.flow.training._step import Problem, Schedule, State, held_out_loss, train_steps
from survflow.nn import Solver, flatten
from survflow.runtime import Call, Kernel, cohort, in_float64

SOLVER_TOLERANCE = 1e-5
_MEMBERS, _WIDTH = 5, 64
_CLOCK = Clock(1.0, 1.0, np.zeros(0)).in_own_unit()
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
    hidden=(32, 32),
    network=None,
    encoded=20,
    features=20,
    padded=_WIDTH,
)


def training(generator: np.random.Generator, card: bool, mesh: RowMesh = ONE_DEVICE) -> Call:
    problem, parameters = _problem(generator)
    batches = _batch(generator, (CHUNK, _MEMBERS, CARD_BATCH if card else 256))

    def losses(problem: Problem, state: State, batches: Batch, schedule: Schedule) -> Any:
        """Not the weights one by one: where a gradient is about 0, rounding decides the sign of a step."""
        state, losses = train_steps(problem, mesh, state, batches, schedule)
        return losses, (state.average**2).sum(axis=1)

    return losses, (problem, State.start(parameters), batches, _schedule(CHUNK))


def backsolve(generator: np.random.Generator, card: bool) -> Call:
    """One step of training with adaptive solves, forward and back."""
    problem, parameters = _problem(generator, Solver(3, SOLVER_TOLERANCE, "backsolve"))
    batches = _batch(generator, (1, _MEMBERS, CARD_BATCH if card else 64))

    def gradients(problem: Problem, state: State, batches: Batch, schedule: Schedule) -> Any:
        state, losses = train_steps(problem, ONE_DEVICE, state, batches, schedule)
        return losses, optax.tree_utils.tree_get(state.optimiser, "mu")  # so far, a multiple of the gradient

    return gradients, (problem, State.start(parameters), batches, _schedule(1))


def rows(generator: np.random.Generator, card: bool) -> Call:
    table = _batch(generator, (65536 if card else 4096,))
    chosen = generator.integers(len(table.x), size=(CHUNK, _MEMBERS, CARD_BATCH if card else 64))
    return look_up_rows, (table, (chosen, generator.random(chosen.shape)), ONE_DEVICE)


def held_out(generator: np.random.Generator, card: bool, mesh: RowMesh = ONE_DEVICE) -> Call:
    arguments = (*_problem(generator), _batch(generator, (_MEMBERS, CARD_BATCH if card else 512)))
    return lambda problem, parameters, batch: held_out_loss(problem, mesh, parameters, batch), arguments


def curves(generator: np.random.Generator, card: bool) -> Call:
    problem, parameters = _problem(generator)
    x = generator.normal(size=(_ensemble.CARD_ROWS if card else 64, _WIDTH))
    knots, solver = np.linspace(-3, 2, _ensemble.KNOTS_PER_CALL), Solver(np.int32(6), adjoint="scan")
    return _ensemble.tabulate, (problem.flows[0], parameters, solver, knots, x)


def gradient(generator: np.random.Generator, card: bool) -> Call:
    problem, parameters = _problem(generator)
    x = generator.normal(size=(_gradient.CARD_ROWS if card else 512, _WIDTH))
    times = generator.uniform(0.1, 2, len(x))
    return _gradient.input_gradient, (problem.flows[0], parameters, _CLOCK, _SOLVER, x, times, 0 * times)


def sampling(generator: np.random.Generator, card: bool) -> Call:
    ones = np.ones((_sampling.CARD_ROWS if card else 64, 1))
    log_times = np.linspace(_sampling.LOWEST, _sampling.HIGHEST, _sampling.LEVELS) / (
        1 + generator.random(ones.shape)
    )
    inverse = _sampling.Inverse(log_times, _sampling.HIGHEST * ones, ones, np.inf * ones)
    return _sampling.look_up, (inverse, generator.random((len(ones), 4096), np.float32))


def multilevel(generator: np.random.Generator, card: bool) -> Call:
    features, time, event = cohort(generator, card)
    seen = Observations(time, None, None, None, np.where(event, 0, -1), event, 0 * time)
    shared, knots = np.log(time)[None, None], np.array([-2.0, -1, 0])
    heights, shares = ramps(shared, knots)
    membership = np.eye(10)[generator.integers(10, size=len(time))]
    data = Evidence(
        seen, np.ones(len(time)), membership, features, knots[None], shared, heights, shares[:, 0]
    )
    parameters = generator.normal(0, 0.1, (10, 1, 1 + SLOPES + features.shape[1]))
    return jax.value_and_grad(total_log_likelihood), (parameters, data)


def _schedule(steps: int) -> Schedule:
    return Schedule(*(np.full(steps, value) for value in (0.003, 10.0, 0.05)))


def _problem(generator: np.random.Generator, solver: Solver = _SOLVER) -> tuple[Problem, np.ndarray]:
    flow = _ARCHITECTURE.build(np.zeros(1), generator)
    fixed, scaled = (flatten(part) / 10_000 for part in _ARCHITECTURE.precisions(flow))
    parameters = flatten(flow) + generator.normal(0, 0.03, (_MEMBERS, len(fixed)))
    return Problem((flow,), Likelihood(_CLOCK, np.zeros(())), solver, fixed, scaled), parameters


def _batch(generator: np.random.Generator, shape: tuple[int, ...]) -> Batch:
    x, event = generator.normal(size=(*shape, _WIDTH)), generator.random(shape) < 0.6
    time = np.exp(x[..., 0] / 2 + generator.normal(size=shape))
    seen = Observations(time, None, None, None, np.where(event, 0, -1), event, np.zeros(shape))
    return Batch(x, seen, np.full(shape, 1 / shape[-1]))


DOCTOR_CASES = {
    "flow_training": Kernel(training, joint=True),
    "flow_held_out": Kernel(held_out, joint=True),
    # Rounding may change the steps. Two runs, forward and back, take tens, and each may err by the tolerance.
    # The callbacks are diffrax's checks on the arguments of its backward solve.
    "flow_backsolve": Kernel(backsolve, tolerance=100 * SOLVER_TOLERANCE, calls_host=True),
    "flow_rows": Kernel(rows, tolerance=2**-22),  # at most three roundings, of 2**-24 each
    "flow_curves": Kernel(curves),
    "flow_gradient": Kernel(gradient),
    "flow_sampling": Kernel(sampling),
    "multilevel": in_float64(multilevel),
}
