"""The flow's kernels, with the very network, batches and priors that a default fit prepares."""

import dataclasses
import functools

import jax
import numpy as np
import optax
import pandas as pd
from jaxtyping import Array

from survflow.core import SLOPES, Observations, ramps
from survflow.data import outcome
from survflow.flow._estimator import FlowSurvival
from survflow.flow._job import Job
from survflow.flow.multilevel._hierarchy import Evidence, total_log_likelihood
from survflow.flow.prediction import _gradient
from survflow.flow.training._checkpoint import Checkpointer
from survflow.flow.training._feed import CHUNK, held_out_block, look_up_rows
from survflow.flow.training._fitting import Fitting
from survflow.flow.training._mesh import ONE_DEVICE, RowMesh
from survflow.flow.training._objectives import Batch
from survflow.flow.training._population import joined, stacked
from survflow.flow.training._step import Hyperparameters, PenalisedLoss, State, held_out_loss, train_steps
from survflow.nn import unflatten
from survflow.runtime import Call, Kernel, cohort, in_float64

SOLVER_TOLERANCE = 1e-5
_COHORT, _BOOK = 1000, 1_000_000  # rows


def training(
    generator: np.random.Generator, card: bool, mesh: RowMesh = ONE_DEVICE, rows: int = _COHORT, fits: int = 1
) -> Call:
    def losses(
        loss_function: PenalisedLoss, state: State, batches: Batch, settings: Hyperparameters
    ) -> tuple[Array, Array]:
        """Not the weights one by one: where a gradient is about 0, rounding decides the sign of a step."""
        state, losses = train_steps(loss_function, mesh, state, batches, settings)
        return losses, (state.average**2).sum(axis=1)

    fitting = _prepared(generator, rows)
    return losses, _arguments(fitting, generator, CHUNK if card else 3, fits if card else min(fits, 2))


def backsolve(generator: np.random.Generator, card: bool) -> Call:
    """One step of training with adaptive solves, forward and back."""

    def gradients(
        loss_function: PenalisedLoss, state: State, batches: Batch, settings: Hyperparameters
    ) -> tuple[Array, Array]:
        state, losses = train_steps(loss_function, ONE_DEVICE, state, batches, settings)
        return losses, optax.tree_utils.tree_get(state.optimiser, "mu")  # so far, a multiple of the gradient

    model = FlowSurvival(solver_tolerance=SOLVER_TOLERANCE, adjoint="backsolve")
    return gradients, _arguments(_prepared(generator, _COHORT, model), generator, steps=1)


def rows(generator: np.random.Generator, card: bool) -> Call:
    batches = _prepared(generator, _BOOK if card else _COHORT).fit.batches
    table = batches.gather(np.arange(len(batches.folds)), np.ones(len(batches.folds)))
    return look_up_rows, (table, batches.training(0, CHUNK), ONE_DEVICE)


def held_out(generator: np.random.Generator, card: bool, mesh: RowMesh = ONE_DEVICE) -> Call:
    def losses(loss_function: PenalisedLoss, parameters: Array, batch: Batch) -> Array:
        return held_out_loss(loss_function, mesh, parameters, batch)

    fitting = _prepared(generator, _COHORT)
    batches = fitting.fit.batches
    batch = batches.gather(*next(batches.held_out(held_out_block(batches.size, card))))
    return losses, (fitting.fit.loss_function, _moved(fitting, generator), batch)


def gradient(generator: np.random.Generator, card: bool) -> Call:
    fitting = _prepared(generator, _COHORT)
    members = unflatten(fitting.fit.loss_function.flows[0], _moved(fitting, generator))
    flow = dataclasses.replace(fitting.untrained, members=members).module(())
    x = generator.normal(size=(_gradient.CARD_ROWS if card else 512, flow.features))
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


def _prepared(generator: np.random.Generator, rows: int, model: FlowSurvival | None = None) -> Fitting:
    """A fit as sized for so many rows of 20 numbers, and for a book two columns of many levels."""
    sample = min(rows, 4096)
    X = pd.DataFrame(generator.normal(size=(sample, 20)))
    time, event = np.exp(X[0].to_numpy() / 2 + generator.normal(size=sample)), generator.random(sample) < 0.6
    if rows == _BOOK:
        X[20], X[21] = (pd.Categorical(generator.integers(500, size=sample)) for _ in range(2))
    job = Job(X, outcome(time, event), sized_for=(rows, round(0.6 * rows)))
    return (model or FlowSurvival()).set_params(random_state=0)._prepare(job, Checkpointer(None, False, 0))


def _moved(fitting: Fitting, generator: np.random.Generator) -> np.ndarray:
    """Away from the start, where many weights are 0."""
    return fitting.fit.run.kept + generator.normal(0, 0.03, fitting.fit.run.kept.shape)


def _arguments(
    fitting: Fitting, generator: np.random.Generator, steps: int, fits: int = 1
) -> tuple[PenalisedLoss, State, Batch, Hyperparameters]:
    fit = fitting.fit
    loss_function = joined([fit.loss_function] * fits)
    state = loss_function.start(np.vstack([_moved(fitting, generator) for _ in range(fits)]))
    batches = [fit.batches.gather(*fit.batches.training(index * steps, steps)) for index in range(fits)]
    settings = jax.tree.map(lambda values: values[:steps], fit.run.next_steps(fit.schedule, 0))
    # At the full rate, the first steps from this rough start would magnify rounding.
    settings = settings._replace(rate=settings.rate / 5, penalty=np.full(settings.rate.shape, 10.0))
    return loss_function, state, stacked(batches, axis=1), stacked([settings] * fits, axis=1)


DOCTOR_CASES = {
    "flow_training": Kernel(training, joint=True),
    "flow_large_training": Kernel(functools.partial(training, rows=_BOOK), joint=True),
    "flow_population": Kernel(functools.partial(training, fits=32), joint=True),
    "flow_held_out": Kernel(held_out, joint=True),
    # Rounding may change the steps. Two runs, forward and back, take tens, and each may err by the tolerance.
    # The callbacks are diffrax's checks on the arguments of its backward solve.
    "flow_backsolve": Kernel(backsolve, tolerance=100 * SOLVER_TOLERANCE, calls_host=True),
    "flow_rows": Kernel(rows, tolerance=2**-22),  # at most three roundings, of 2**-24 each
    "flow_gradient": Kernel(gradient),
    "multilevel": in_float64(multilevel),
}
