"""From checked data and settings to a fitted ensemble."""

from __future__ import annotations

import dataclasses
from types import SimpleNamespace

import numpy as np

from survflow.core import Observations
from survflow.data import Outcome
from survflow.flow._clock import Clock, typical_times
from survflow.flow._inputs import Inputs
from survflow.flow.prediction._ensemble import Ensemble
from survflow.flow.prediction._refining import refine
from survflow.flow.training._architecture import Architecture
from survflow.flow.training._batches import Batches
from survflow.flow.training._checkpoint import Job
from survflow.flow.training._detail import Sample, add_detail
from survflow.flow.training._feed import default_batch_size, reader
from survflow.flow.training._folds import assign_folds
from survflow.flow.training._loop import Plan, train
from survflow.flow.training._objectives import Game, Likelihood, Objective
from survflow.flow.training._step import Problem
from survflow.nn import Solver, flatten

_GAME_LEVELS = np.array([0.04, 0.15, 0.3, 0.45, 0.6, 0.75, 0.88, 0.97])


@dataclasses.dataclass
class Fitting:
    """A fit that is ready to run. It holds no copy of the outcome but the one that batches are drawn from."""

    problem: Problem
    parameters: np.ndarray  # (members, parameters) at the start, with a game's censoring flow last
    batches: Batches
    plan: Plan
    untrained: Ensemble
    encoded: np.ndarray
    generator: np.random.Generator

    def run(self, job: Job, detail: Sample | None) -> tuple[Ensemble, float, list[dict[str, float]]]:
        """The ensemble, the penalty at which it was kept, and the history of checks."""
        run = train(self.problem, self.parameters, self.batches, self.plan, job)
        del self.batches  # 30 bytes a row, which the tables below can use
        event_flows = run.kept[:, : self.untrained.parameters.shape[1]]
        ensemble = dataclasses.replace(self.untrained, parameters=event_flows)
        ensemble = refine(ensemble, self.encoded, self.generator)
        if detail is not None:
            ensemble = add_detail(ensemble, detail)
        return ensemble, float(self.plan.penalty_at(np.array(run.kept_at))), run.history


def prepare_fit(
    settings: SimpleNamespace,
    encoded: np.ndarray,
    outcome: Outcome,
    seen: Observations,
    weights: np.ndarray,
    masses: np.ndarray,
    follow_up: float,
    seed: int,
    job: Job,
) -> Fitting:
    generator = np.random.default_rng(seed)
    inputs, clock = (
        Inputs.learn(encoded, weights, int(outcome.event.sum())),
        Clock.learn(seen, weights, masses),
    )
    size = settings.batch_size or default_batch_size(len(outcome), settings.members, inputs.padded_width)
    batches = Batches(
        reader(inputs, encoded),
        clock.rescale(seen),
        weights,
        assign_folds(outcome, settings.members, generator),
        settings.members,
        job.batch_size(size),
        seed,
    )
    architecture = _architecture(settings, inputs, len(masses), max(len(outcome.causes), 1))
    shifts = [_starting_shift(seen, weights, clock, np.arange(architecture.causes))]
    if settings.objective != "likelihood":
        shifts.append(_starting_shift(seen, weights, clock, np.array([-1])))
    members = [
        tuple(architecture.build(shift, generator) for shift in shifts) for _ in range(settings.members)
    ]
    fixed, scaled = (
        np.tile(flatten(part), len(shifts)) / batches.cases for part in architecture.precisions(members[0][0])
    )
    solver = Solver(settings.solver_steps, settings.solver_tolerance, settings.adjoint)
    problem = Problem(members[0], _objective(settings, clock, outcome), solver, fixed, scaled)
    plan = Plan(
        settings.learning_rate, settings.penalty, settings.max_steps, settings.patience, settings.verbose
    )
    parameters = np.stack([flatten(flows) for flows in members])
    event_flows, span = parameters[:, : parameters.shape[1] // len(shifts)], _span(seen, clock, follow_up)
    untrained = Ensemble(members[0][0], event_flows, inputs, clock, follow_up, span, settings.solver_steps)
    return Fitting(problem, parameters, batches, plan, untrained, encoded, generator)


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


def _objective(settings: SimpleNamespace, clock: Clock, outcome: Outcome) -> Objective:
    likelihood = Likelihood(clock.in_own_unit(), np.float64(settings.shared_stage or 0.0))
    if settings.objective == "likelihood":
        return likelihood
    times = outcome.time[outcome.time > 0]
    grid = np.quantile(times if len(times) else [clock.unit], _GAME_LEVELS, method="lower") / clock.unit
    return Game(likelihood, grid, settings.objective.removesuffix("_game"))


def _starting_shift(seen: Observations, weights: np.ndarray, clock: Clock, causes: np.ndarray) -> np.ndarray:
    """For each cause, the shift at which a Weibull of unit shape on the flow's axis expects its events."""

    def exposure(times: np.ndarray) -> float:
        return weights @ np.exp(np.minimum(clock.standardise(times), 5.0))

    at_risk = exposure(typical_times(seen)) - (0.0 if seen.entry is None else exposure(seen.entry))
    events = np.array([weights[seen.cause == cause].sum() for cause in causes]) + weights.mean() / 2
    return np.log(events / max(at_risk, 1e-3 * events.sum()))


def _span(seen: Observations, clock: Clock, follow_up: float) -> np.ndarray:
    """From well before the first event, where the map is straight, to the last time the likelihood used."""
    first = clock.standardise(typical_times(seen)[seen.cause >= 0].min())
    last = follow_up if seen.cutoff is None else seen.cutoff[np.isfinite(seen.cutoff)].max(initial=follow_up)
    return np.array([min(float(first), -3.0) - 6.0, clock.standardise(np.maximum(last, clock.unit))])
