"""From checked data and settings to a fitted ensemble."""

from __future__ import annotations

import dataclasses
from types import SimpleNamespace

import numpy as np

from survflow.core import Observations
from survflow.data import Outcome
from survflow.flow._inputs import Inputs
from survflow.flow._time_scale import TimeScale, typical_times
from survflow.flow.prediction._ensemble import Ensemble
from survflow.flow.training._architecture import Architecture
from survflow.flow.training._batches import Batches
from survflow.flow.training._checkpoint import Checkpointer
from survflow.flow.training._detail import WarpRows, add_detail
from survflow.flow.training._feed import default_batch_size, reader
from survflow.flow.training._folds import assign_folds
from survflow.flow.training._loop import LoopSettings, train
from survflow.flow.training._objectives import Game, Likelihood, Objective
from survflow.flow.training._step import PenalisedLoss
from survflow.nn import Solver, flatten, takes_key, unflatten

_GAME_LEVELS = np.array([0.04, 0.15, 0.3, 0.45, 0.6, 0.75, 0.88, 0.97])


@dataclasses.dataclass
class Fitting:
    """A fit that is ready to run. It holds no copy of the outcome but the one that batches are drawn from."""

    loss_function: PenalisedLoss
    parameters: np.ndarray  # (members, parameters) at the start, with a game's censoring flow last
    batches: Batches
    loop: LoopSettings
    untrained: Ensemble
    encoded: np.ndarray
    generator: np.random.Generator

    def run(
        self, checkpointer: Checkpointer, detail: WarpRows | None
    ) -> tuple[Ensemble, float, list[dict[str, float]]]:
        """The ensemble, the penalty at which it was kept, and the history of checks."""
        run = train(self.loss_function, self.parameters, self.batches, self.loop, checkpointer)
        del self.batches  # 30 bytes a row, which the tables below can use
        members = unflatten(self.loss_function.flows, run.kept)[0]
        ensemble = dataclasses.replace(self.untrained, members=members).refined(self.encoded, self.generator)
        if detail is not None:
            ensemble = add_detail(ensemble, detail)
        return ensemble, float(self.loop.penalty_at(np.array(run.kept_at))), run.history


def prepare_fit(
    settings: SimpleNamespace,
    encoded: np.ndarray,
    outcome: Outcome,
    observed: Observations,
    weights: np.ndarray,
    masses: np.ndarray,
    follow_up: float,
    seed: int,
    checkpointer: Checkpointer,
) -> Fitting:
    generator = np.random.default_rng(seed)
    inputs, time_scale = (
        Inputs.learn(encoded, weights, int(outcome.event.sum())),
        TimeScale.learn(observed, weights, masses),
    )
    size = settings.batch_size or default_batch_size(len(outcome), settings.members, inputs.padded_width)
    batches = Batches(
        reader(inputs, encoded),
        time_scale.rescale(observed),
        weights,
        assign_folds(outcome, settings.members, generator),
        settings.members,
        checkpointer.batch_size(size),
        seed,
        numbered=settings.network is not None and takes_key(settings.network),
    )
    architecture = _architecture(settings, inputs, len(masses), max(len(outcome.causes), 1))
    shifts = [_starting_shift(observed, weights, time_scale, np.arange(architecture.causes))]
    if settings.objective != "likelihood":
        shifts.append(_starting_shift(observed, weights, time_scale, np.array([-1])))
    members = [
        tuple(architecture.build(shift, generator, index == 0) for shift in shifts)
        for index in range(settings.members)
    ]
    fixed, scaled = (
        np.tile(flatten(part), len(shifts)) / batches.cases for part in architecture.precisions(members[0][0])
    )
    solver = Solver(settings.solver_steps, settings.solver_tolerance, settings.adjoint)
    loss_function = PenalisedLoss(
        members[0], _objective(settings, time_scale, outcome), solver, fixed, scaled, settings.optimizer
    )
    loop = LoopSettings(
        settings.learning_rate if settings.optimizer is None else 1.0,
        settings.penalty,
        settings.max_steps,
        settings.patience,
        settings.verbose,
    )
    parameters = np.stack([flatten(flows) for flows in members])
    span = _span(observed, time_scale, follow_up)
    untrained = Ensemble(
        unflatten(members[0], parameters)[0], inputs, time_scale, follow_up, span, settings.solver_steps
    )
    return Fitting(loss_function, parameters, batches, loop, untrained, encoded, generator)


def _architecture(settings: SimpleNamespace, inputs: Inputs, masses: int, causes: int) -> Architecture:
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
        hidden=settings.hidden,
        network=settings.network,
        encoded=len(inputs.gain),
        features=len(inputs.gain) + len(inputs.scores),
        padded=inputs.padded_width,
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
