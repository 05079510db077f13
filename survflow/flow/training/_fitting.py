"""From checked data and settings to a fit that is ready to train, and from that to a fitted ensemble."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pandas as pd

from survflow.core import Observations
from survflow.data import Encoder, Outcome
from survflow.flow._constraints import Constraint, Ramps, learn_ramps
from survflow.flow._encoder import coded_columns
from survflow.flow._inputs import Inputs
from survflow.flow._time_scale import TimeScale, typical_times
from survflow.flow.prediction._ensemble import Ensemble
from survflow.flow.training._architecture import Architecture, Design
from survflow.flow.training._batches import EVERY_FOLD, Batches
from survflow.flow.training._budget import Budget
from survflow.flow.training._checkpoint import Checkpointer
from survflow.flow.training._detail import WarpRows, add_detail
from survflow.flow.training._feed import DeviceBatches, Feed, reader
from survflow.flow.training._folds import assign_folds, find_groups
from survflow.flow.training._mesh import RowMesh
from survflow.flow.training._objectives import Game, Likelihood, Objective
from survflow.flow.training._population import Callback, Fit
from survflow.flow.training._released import released_run, released_time_scale
from survflow.flow.training._residuals import Residuals
from survflow.flow.training._run import Run
from survflow.flow.training._schedule import Schedule, first_penalty
from survflow.flow.training._shrinkage import Shrinkage
from survflow.flow.training._step import PenalisedLoss
from survflow.flow.training._stream import Stream, StreamedBatches
from survflow.flow.training._survey import Learned, Survey
from survflow.flow.training._warm_start import WarmStart
from survflow.nn import Solver, flatten, unflatten
from survflow.runtime import bucket

_HEAVIEST_DRAW = 4.0  # times the mean weight; a heavier row would jolt the network
_HEAVIEST_HELD_OUT = 2.0
_MOST_SHARED_WIDTH = 256
_LEAST_EVENT_SHARE = 1 / 64  # of a batch, for each cause; with less, training stops before it is learned
_GAME_LEVELS = np.array([0.04, 0.15, 0.3, 0.45, 0.6, 0.75, 0.88, 0.97])


class Rows(NamedTuple):
    encoded: np.ndarray
    observed: Observations
    weights: np.ndarray


@dataclasses.dataclass(frozen=True)
class TrainingTable:
    encoder: Encoder
    rows: Rows
    outcome: Outcome
    counted: bool  # whether the weights count independent cases
    masses: np.ndarray
    resolution: float | None
    follow_up: float
    constraints: dict[str, Constraint]
    validation: Rows | None
    detailed: bool  # whether it may get a warp
    stream: Stream | None  # the whole table, if the rows here are only its pilot

    @property
    def scale(self) -> float:
        """The whole table's rows for each row here."""
        return 1.0 if self.stream is None else self.stream.pilot.scale


@dataclasses.dataclass
class Fitting:
    """It holds no copy of the outcome but the one that batches are drawn from."""

    fit: Fit
    untrained: Ensemble
    encoded: np.ndarray
    resolution: float | None
    detail: WarpRows | None

    def rehearsal(self) -> Callable[[], None]:
        """A first prediction by the untrained members, which compiles the kernels for the trained ones."""
        return functools.partial(self.untrained.tabulated().rehearse, self.untrained.padded(self.encoded[:1]))

    def ensemble(self) -> Ensemble:
        """Once the fit is done."""
        run, loss_function = self.fit.run, self.fit.loss_function
        run.tell_of_trouble(loss_function.optimizer is not None)
        ensemble = dataclasses.replace(self.untrained, members=unflatten(loss_function.flows, run.kept)[0])
        ensemble = ensemble.refined(
            self.encoded, np.random.default_rng(self.fit.batches.seed), self.resolution
        )
        return ensemble if self.detail is None else add_detail(ensemble, self.detail)


def prepare_fit(
    table: TrainingTable,
    budget: Budget,
    seed: int,
    checkpointer: Checkpointer,
    warm: WarmStart | None,
    callback: Callback | None,
) -> Fitting:
    settings, (encoded, observed, weights) = budget.settings, table.rows
    causes, saved = max(len(table.outcome.causes), 1), checkpointer.saved
    survey, groups = Survey(*table.rows, causes, seed), find_groups(encoded, table.outcome)
    members = checkpointer.members or (len(warm.ensemble.parameters) if warm else budget.members)
    folds = np.full(len(groups), -1, np.int16)
    if table.validation is None:
        folds = assign_folds(groups, table.outcome, members, np.random.default_rng(seed), table.counted)
    design = checkpointer.design
    inputs = (
        design.inputs if design else warm.ensemble.inputs if warm else _inputs(table, budget, survey, groups)
    )
    if design is None and saved is not None:  # formats 1 and 2 did not pad a wide table
        inputs = dataclasses.replace(inputs, least_width=0)
    learned = survey.priors(inputs, table.encoder.source, folds, members).scaled(table.scale)
    run = None
    if design is not None:
        design = design if settings.network is None else design.with_network(settings.network)
    elif warm is not None and saved is None:
        design, run = _warm_run(table, budget, warm)
    else:
        design, run = _cold_run(table, budget, inputs, learned, members, seed)
        if saved is not None:
            scale = released_time_scale(observed, weights, table.masses)
            design = dataclasses.replace(design, time_scale=scale)
            design, run = released_run(saved, design, run.kept, budget, survey, encoded, groups)
    del groups, survey

    batches = _batches(table, design, budget, folds, members, seed)
    checkpointer.describe(design, batches.size)
    events = table.scale * np.bincount(observed.cause + 1, weights, causes + 1)[1:]
    scarcity = budget.scarcity(events * budget.events / events.sum())
    cases = table.scale * batches.cases
    loss_function = PenalisedLoss(
        design.flows,
        _objective(settings, design.time_scale, table.outcome, members),
        Solver(settings.solver_steps, settings.solver_tolerance, settings.adjoint, for_training=True),
        Shrinkage(learned, inputs.features, cases, events, scarcity, budget).regularisation(
            design.flows, members
        ),
        settings.optimizer,
    )
    if run is None:
        assert saved is not None
        run, state = Run.restored(saved.run, loss_function)
    else:
        state = loss_function.start(run.kept)
    make_feed: Callable[[Batches, RowMesh], Feed] = DeviceBatches
    if table.stream is not None:
        make_feed = functools.partial(
            StreamedBatches, table.stream, design.inputs, design.time_scale, encoded
        )
    subjects = max(len(pd.unique(table.outcome.subject)), table.outcome.event.sum())  # or their spells
    schedule = Schedule.of(budget, batches, subjects / len(table.outcome))
    fit = Fit(
        loss_function, schedule, run, state, batches, make_feed, checkpointer, callback, settings.verbose
    )
    span, first = _span(observed, design.time_scale, table.follow_up), unflatten(design.flows, run.kept)[0]
    untrained = Ensemble(
        first, design.inputs, design.time_scale, table.follow_up, span, settings.solver_steps
    )
    detail = WarpRows.draw(*table.rows, seed) if table.detailed else None
    return Fitting(fit, untrained, encoded, table.resolution, detail)


def _ramps(table: TrainingTable, events: int) -> Ramps | None:
    encoded = table.rows.encoded
    dense = encoded.shape[1] - coded_columns(table.encoder)
    return learn_ramps(table.constraints, table.encoder, encoded, dense, events)


def _inputs(table: TrainingTable, budget: Budget, survey: Survey, groups: np.ndarray) -> Inputs:
    encoded, _, weights = table.rows
    coded, ramps = coded_columns(table.encoder), _ramps(table, budget.events)
    inputs = Inputs.learn(encoded, weights, budget.events, coded, ramps)
    if not budget.bins:
        return inputs
    numbers = [feature for feature in survey.numbers(inputs) if inputs.gain[feature]]
    return inputs.ranked(encoded, numbers, budget.bins, survey.wavy(numbers, groups))


def _cold_run(
    table: TrainingTable, budget: Budget, inputs: Inputs, learned: Learned, members: int, seed: int
) -> tuple[Design, Run]:
    (_, observed, weights), generator = table.rows, np.random.default_rng([seed, 1])
    time_scale = TimeScale.learn(observed, weights, table.masses)
    players = [np.arange(max(len(table.outcome.causes), 1))]
    players += [] if budget.settings.objective == "likelihood" else [np.array([-1])]
    shifts = [_starting_shift(observed, weights, time_scale, causes) for causes in players]
    plateau = None
    if budget.settings.cure:
        expected = Residuals.of(observed, weights, len(players[0])).expected.sum(axis=0)
        plateau = np.exp(-np.quantile(expected / weights, 0.99, axis=1))
    architecture = Architecture(budget, inputs, learned, len(table.masses), plateau)
    built = [tuple(architecture.build(shift, m, generator) for shift in shifts) for m in range(members)]
    parameters = np.stack([flatten(flows) for flows in built])
    penalty = first_penalty(budget)
    run = Run(parameters, _rate(budget.settings), penalty, penalty)
    return Design(table.encoder, inputs, time_scale, built[0]), run


def _warm_run(table: TrainingTable, budget: Budget, warm: WarmStart) -> tuple[Design, Run]:
    """The path starts one halving before the point at which the earlier fit was kept."""
    settings, ensemble = budget.settings, warm.ensemble
    players = 1 if settings.objective == "likelihood" else 2
    warm.check_settings(settings, _ramps(table, 0))
    flows = (warm.first_member,) * players
    parameters, penalty = np.tile(ensemble.parameters, players), min(2 * warm.penalty, first_penalty(budget))
    design = Design(table.encoder, ensemble.inputs, ensemble.time_scale, flows)
    return design, Run(parameters, _rate(settings), penalty, penalty)


def _rate(settings: SimpleNamespace) -> float:
    return settings.learning_rate if settings.optimizer is None else 1.0


def _batches(
    table: TrainingTable, design: Design, budget: Budget, folds: np.ndarray, members: int, seed: int
) -> Batches:
    size = budget.settings.batch_size or budget.batch_size
    if design.inputs.width > _MOST_SHARED_WIDTH:  # it has a program of its own anyway, so pad its rows less
        size = min(size, bucket(budget.rows, least=64))

    def of(rows: Rows, folds: np.ndarray, validation: Batches | None = None) -> Batches:
        return Batches(
            reader(design.inputs, rows.encoded),
            design.time_scale.rescale(rows.observed),
            rows.weights,
            folds,
            members,
            size,
            seed,
            as_noisy_as=budget.useful_batch_size,
            heaviest=_HEAVIEST_DRAW,
            least_share=_LEAST_EVENT_SHARE,
            heaviest_held_out=np.inf if table.counted else _HEAVIEST_HELD_OUT,
            validation=validation,
        )

    held = table.validation
    return of(table.rows, folds, held and of(held, np.full(len(held.weights), EVERY_FOLD)))


def _objective(settings: SimpleNamespace, time_scale: TimeScale, outcome: Outcome, members: int) -> Objective:
    each = np.ones((members, 1))
    likelihood = Likelihood(time_scale.in_own_unit(members), each * (settings.shared_stage or 0.0))
    if settings.objective == "likelihood":
        return likelihood
    times = outcome.time[outcome.time > 0]
    grid = (
        np.quantile(times if len(times) else [time_scale.unit], _GAME_LEVELS, method="lower")
        / time_scale.unit
    )
    return Game(likelihood, np.multiply.outer(grid, each), settings.objective.removesuffix("_game"))


def _starting_shift(
    observed: Observations, weights: np.ndarray, time_scale: TimeScale, causes: np.ndarray
) -> np.ndarray:
    """For each cause, the shift at which a Weibull of unit shape on the flow's axis expects its events."""

    def exposure(times: np.ndarray) -> float:
        return weights @ np.exp(np.minimum(time_scale.standardise(times), 5.0))

    at_risk = exposure(typical_times(observed)) - (
        0.0 if observed.entry is None else exposure(observed.entry)
    )
    events = np.array([weights[observed.cause == cause].sum() for cause in causes]) + weights.mean() / 2
    return np.log(events / max(at_risk, 1e-3 * events.sum()))


def _span(observed: Observations, time_scale: TimeScale, follow_up: float) -> np.ndarray:
    """From well before the first event, where the map is straight, to the last time the likelihood used."""
    first = time_scale.standardise(typical_times(observed)[observed.cause >= 0].min())
    last = (
        follow_up
        if observed.cutoff is None
        else observed.cutoff[np.isfinite(observed.cutoff)].max(initial=follow_up)
    )
    return np.array(
        [min(float(first), -3.0) - 6.0, time_scale.standardise(np.maximum(last, time_scale.unit))]
    )
