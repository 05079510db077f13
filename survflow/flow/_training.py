"""The training loop: follow a path of falling penalties, and keep the point that held-out rows like best."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import numpy as np

from survflow._errors import InputError, warn
from survflow.flow._batches import Batches
from survflow.flow._parameters import on_device
from survflow.flow._step import Problem, Schedule, State, held_out_loss, train_steps
from survflow.runtime._progress import progress

CHUNK = 25  # steps between checks
_HELD_OUT_BLOCK = 512
_MOST_RECOVERIES = 6
TUNE: dict = dict(warm=100, first=3000.0, halve=75, last=3.0, forget=0.05, margin=2.0, trace=None)  # noqa: C408


@dataclasses.dataclass(frozen=True)
class Plan:
    learning_rate: float
    penalty: float | None  # None follows the path
    max_steps: int
    patience: int
    verbose: bool

    def penalty_at(self, steps: np.ndarray) -> np.ndarray:
        if self.penalty is not None:
            return np.full(len(steps), self.penalty)
        T = TUNE
        return np.maximum(T["first"] * 0.5 ** (np.maximum(steps - T["warm"], 0) / T["halve"]), T["last"])

    def schedule(self, first: int, rate: float) -> Schedule:
        steps = np.arange(first, first + CHUNK)
        going = steps < self.max_steps
        return Schedule(
            rate * going, self.penalty_at(steps), np.maximum(TUNE["forget"], 3 / (steps + 3)) * going
        )


@dataclasses.dataclass
class Run:
    """All that a fit needs in order to go on."""

    state: State
    best: np.ndarray
    rate: float
    step: int = 0
    best_step: int = 0
    improved_at: int = 0
    best_loss: float = np.inf
    recoveries: int = 0
    history: list[dict[str, float]] = dataclasses.field(default_factory=list)


def train(problem: Problem, parameters: np.ndarray, batches: Batches, plan: Plan) -> Run:
    problem = on_device(problem)
    held_out = on_device(list(batches.held_out(_HELD_OUT_BLOCK)))

    def check(parameters: Any) -> float:
        losses = jax.device_get([held_out_loss(problem, parameters, block) for block in held_out])
        return float(np.sum(losses, dtype=np.float64))

    run = Run(on_device(State.start(parameters)), parameters, plan.learning_rate)
    start_loss = check(run.state.average)
    chunk = on_device(batches.training(0, CHUNK))
    with progress("Training", plan.max_steps, show=plan.verbose) as report:
        while run.step < plan.max_steps and run.step - run.improved_at < plan.patience:
            schedule = plan.schedule(run.step, run.rate)
            run.state, skipped = train_steps(problem, run.state, chunk, on_device(schedule))
            run.step = min(run.step + CHUNK, plan.max_steps)
            chunk = on_device(batches.training(run.step, CHUNK))  # gathered while the device works
            loss = check(run.state.average)
            if TUNE["trace"]:
                TUNE["trace"](run, loss)
            if not loss < start_loss + 10 or jax.device_get(skipped).max() > CHUNK // 2:
                _recover(run, plan)
                continue
            run.history.append(
                {"step": run.step, "penalty": float(schedule.penalty[-1]), "held_out_loss": loss}
            )
            if loss < run.best_loss or run.step <= TUNE["warm"]:
                run.best_loss, run.improved_at = loss, run.step
            if loss <= run.best_loss + TUNE["margin"] / batches.cases:
                run.best, run.best_step = jax.device_get(run.state.average), run.step
            report(run.step, f"held-out loss {loss:.4f}")
    return run


def _recover(run: Run, plan: Plan) -> None:
    run.recoveries += 1
    if run.recoveries > _MOST_RECOVERIES:
        raise InputError("Training diverged")
    run.rate /= 10
    run.state = on_device(State.start(run.best))
    warn("diverged")
