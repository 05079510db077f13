"""From checked data and settings to a fitted ensemble."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from survflow.core import Observations
from survflow.data import Encoder, Outcome
from survflow.flow._constraints import Constraint, learn_ramps
from survflow.flow._encoder import coded_columns
from survflow.flow._inputs import Inputs
from survflow.flow._time_scale import TimeScale, typical_times
from survflow.flow.prediction._ensemble import Ensemble
from survflow.flow.training._architecture import Architecture
from survflow.flow.training._batches import Batches
from survflow.flow.training._budget import SMALL_LAYERS, Budget
from survflow.flow.training._checkpoint import Checkpointer
from survflow.flow.training._detail import WarpRows, add_detail
from survflow.flow.training._feed import DeviceBatches, reader
from survflow.flow.training._folds import assign_folds, assign_large_folds, find_groups
from survflow.flow.training._loop import Run, train
from survflow.flow.training._objectives import Game, Likelihood, Objective
from survflow.flow.training._schedule import Course, large_course, small_course
from survflow.flow.training._shrinkage import Shrinkage
from survflow.flow.training._step import PenalisedLoss
from survflow.flow.training._stream import Stream, StreamedBatches
from survflow.flow.training._survey import Learned, Survey
from survflow.nn import Member, Solver, flatten, takes_key, unflatten
from survflow.runtime import compiling_ahead

_HEAVIEST_DRAW = 4.0  # times the mean weight; a heavier row would jolt the large network
_HEAVIEST_HELD_OUT = 2.0
_LEAST_EVENT_SHARE = 1 / 64  # of a batch, for each cause; with less, training stops before it is learned
_GAME_LEVELS = np.array([0.04, 0.15, 0.3, 0.45, 0.6, 0.75, 0.88, 0.97])


@dataclasses.dataclass
class Fitting:
    """A fit that is ready to run. It holds no copy of the outcome but the one that batches are drawn from."""

    budget: Budget
    members: list[tuple[Member, ...]]  # at the start: each one's flow, and in a game its censoring flow
    objective: Objective
    shrinkage: Shrinkage
    batches: Batches
    pace: float  # the batch size, as a multiple of the default
    large_inputs: tuple[Inputs, tuple[int, ...]] | None  # with the counts of bins
    untrained: Ensemble
    encoded: np.ndarray
    generator: np.random.Generator
    stream: Stream | None = None  # the whole table, if the rows here are only its pilot

    def run(
        self, checkpointer: Checkpointer, detail: WarpRows | None
    ) -> tuple[Ensemble, float, list[dict[str, float]]]:
        """The ensemble, the penalty at which it was kept, and the history of checks."""
        saved = checkpointer.saved.run if checkpointer.saved else {}
        course = small_course(self.budget, self.pace, self.batches.held_out_cases)
        with compiling_ahead(self._rehearsal()):
            loss_function, run = self._train(self.members, course, checkpointer, saved.get("small") or saved)
        penalty, history = float(course.penalty_at(np.array(run.kept_at))), run.history
        members, inputs = unflatten(loss_function.flows, run.kept)[0], self.untrained.inputs
        course = large_course(self.budget, self.pace, self.batches.held_out_cases, run.step, penalty)
        if self.large_inputs is not None and course.first < course.last:
            start, small = self._enlarge(loss_function, run, *self.large_inputs), run.saved(loss_function)
            loss_function, large = self._train(
                start, course, checkpointer, saved.get("small") and saved, small
            )
            history = history + large.history
            if large.best_loss < run.best_loss:
                members, inputs = unflatten(loss_function.flows, large.kept)[0], self.large_inputs[0]
        del self.batches  # 30 bytes a row, which the tables below can use
        ensemble = dataclasses.replace(self.untrained, members=members, inputs=inputs)
        ensemble = ensemble.refined(self.encoded, self.generator)
        return ensemble if detail is None else add_detail(ensemble, detail), penalty, history

    def _rehearsal(self) -> Callable[[], None]:
        """A first prediction by the untrained members, which compiles the kernels for the trained ones."""
        if self.large_inputs is not None:  # the large network would need others
            return lambda: None
        members = unflatten(self.members[0], np.stack([flatten(flows) for flows in self.members]))[0]
        ensemble = dataclasses.replace(self.untrained, members=members)
        return functools.partial(ensemble.tabulated().rehearse, ensemble.padded(self.encoded[:1]))

    def _train(
        self,
        members: list[tuple[Member, ...]],
        course: Course,
        checkpointer: Checkpointer,
        saved: dict[str, Any] | None,
        small: dict[str, Any] | None = None,
    ) -> tuple[PenalisedLoss, Run]:
        settings = self.budget.settings
        solver = Solver(settings.solver_steps, settings.solver_tolerance, settings.adjoint)
        restraint = self.shrinkage.restraint(members)
        loss_function = PenalisedLoss(members[0], self.objective, solver, restraint, settings.optimizer)
        if saved:
            run = Run.restored(saved, loss_function)
        else:
            run = Run.start(loss_function, np.stack([flatten(flows) for flows in members]), course)
        run.small = small
        make_feed: Any = DeviceBatches
        if self.stream is not None:
            inputs = self.large_inputs[0] if small and self.large_inputs else self.untrained.inputs
            time_scale = self.untrained.time_scale
            make_feed = functools.partial(StreamedBatches, self.stream, inputs, time_scale, self.encoded)
        train(loss_function, run, self.batches, course, checkpointer, settings.verbose, make_feed)
        return loss_function, run

    def _enlarge(
        self, loss_function: PenalisedLoss, small: Run, inputs: Inputs, ramps: tuple[int, ...]
    ) -> list[tuple[Member, ...]]:
        """Turn the batches and the priors to the large network, and return its members."""
        budget, relevance = self.budget, self.shrinkage.learned.relevance
        self.batches = dataclasses.replace(
            self.batches,
            read_inputs=reader(inputs, self.encoded),
            numbered=True,
            as_noisy_as=None,
            heaviest=_HEAVIEST_DRAW,
        )
        speed = np.sqrt(budget.batch_size / 256 * 128 / budget.large_layers[0])
        self.shrinkage = dataclasses.replace(self.shrinkage, large_speed=speed)
        shape = (ramps, len(inputs.rankings) - len(ramps), budget.large_layers, budget.dropout)
        return [
            tuple(
                self.shrinkage.architecture.enlarged(
                    flow, *shape, self.generator, None if relevance is None else relevance[index]
                )
                for flow in unflatten(loss_function.flows, np.asarray(kept))
            )
            for index, kept in enumerate(small.kept)
        ]


def prepare_fit(
    settings: SimpleNamespace,
    encoder: Encoder,
    encoded: np.ndarray,
    outcome: Outcome,
    observed: Observations,
    weights: np.ndarray,
    masses: np.ndarray,
    follow_up: float,
    seed: int,
    checkpointer: Checkpointer,
    constraints: dict[str, Constraint],
    stream: Stream | None = None,
) -> Fitting:
    generator, causes = np.random.default_rng(seed), max(len(outcome.causes), 1)
    scale = 1.0 if stream is None else stream.pilot.scale  # the table's rows for each row here
    budget = Budget(round(scale * len(outcome)), round(scale * outcome.event.sum()), settings)
    coded = coded_columns(encoder)
    ramps = learn_ramps(constraints, encoder, encoded, encoded.shape[1] - coded, budget.events)
    inputs = Inputs.learn(encoded, weights, budget.events, coded, ramps)
    wide = Survey.is_wide(encoder.source[: len(inputs.gain)]) and not checkpointer.first_recipe
    learned, large_inputs = Learned(), None
    if wide or inputs.coded or budget.tries_large:
        survey = Survey(encoded, observed, weights, causes, seed)
    if budget.tries_large:
        groups = find_groups(encoded, outcome)
        folds = assign_large_folds(groups, outcome, budget.members, generator)
        bins, wavy = survey.bins(inputs, groups)
        open_bins = {feature: count for feature, count in bins.items() if inputs.gain[feature]}
        large_inputs = inputs.ranked(
            encoded, open_bins, [feature for feature in wavy if feature in open_bins]
        )
        del groups
    else:
        folds = assign_folds(outcome, budget.members, generator)
    if wide or inputs.coded:
        learned = survey.priors(inputs, wide, folds, budget.members).scaled(scale)
    time_scale = TimeScale.learn(observed, weights, masses)
    size = checkpointer.batch_size(settings.batch_size or budget.batch_size)
    usual = size if checkpointer.first_recipe else budget.batch_size
    numbered = settings.network is not None and takes_key(settings.network)
    batches = Batches(
        reader(inputs, encoded),
        time_scale.rescale(observed),
        weights,
        folds,
        budget.members,
        size,
        seed,
        numbered,
        usual,
        least_share=0.0 if checkpointer.first_recipe else _LEAST_EVENT_SHARE,
        heaviest_held_out=_HEAVIEST_HELD_OUT if budget.tries_large else np.inf,
    )
    architecture = _architecture(settings, inputs, learned, len(masses), causes)
    shifts = [_starting_shift(observed, weights, time_scale, np.arange(causes))]
    if settings.objective != "likelihood":
        shifts.append(_starting_shift(observed, weights, time_scale, np.array([-1])))
    relevances = [None] * budget.members if learned.relevance is None else learned.relevance
    members = [
        tuple(architecture.build(shift, generator, index == 0, relevance) for shift in shifts)
        for index, relevance in enumerate(relevances)
    ]
    span = _span(observed, time_scale, follow_up)
    events = scale * np.bincount(observed.cause + 1, weights, causes + 1)[1:]
    scarcity = budget.scarcity(events * budget.events / events.sum())
    return Fitting(
        budget=budget,
        members=members,
        objective=_objective(settings, time_scale, outcome),
        shrinkage=Shrinkage(
            architecture, learned, scale * batches.cases, events, scarcity, settings.penalty is not None
        ),
        batches=batches,
        pace=min(size, budget.rows) / min(usual, budget.rows),
        large_inputs=large_inputs,
        untrained=Ensemble(members[0][0], inputs, time_scale, follow_up, span, settings.solver_steps),
        encoded=encoded,
        generator=generator,
        stream=stream,
    )


def _architecture(
    settings: SimpleNamespace, inputs: Inputs, learned: Learned, masses: int, causes: int
) -> Architecture:
    return Architecture(
        base=settings.base,
        basis=settings.basis,
        basis_size=settings.basis_size,
        stages=settings.stages,
        smooth_windows=settings.windows == "smooth",
        shared_stage=settings.shared_stage is not None,
        cure=bool(settings.cure),
        masses=masses,
        causes=causes,
        hidden=SMALL_LAYERS if settings.hidden is None else settings.hidden,
        network=settings.network,
        encoded=len(inputs.gain),
        features=len(inputs.gain) + len(inputs.scores),
        padded=inputs.padded_width,
        level_rows=learned.level_rows,
        ramps=inputs.ramps,
    )


def _objective(settings: SimpleNamespace, time_scale: TimeScale, outcome: Outcome) -> Objective:
    likelihood = Likelihood(time_scale.in_own_unit(), np.float64(settings.shared_stage or 0.0))
    if settings.objective == "likelihood":
        return likelihood
    times = outcome.time[outcome.time > 0]
    grid = (
        np.quantile(times if len(times) else [time_scale.unit], _GAME_LEVELS, method="lower")
        / time_scale.unit
    )
    return Game(likelihood, grid, settings.objective.removesuffix("_game"))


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
