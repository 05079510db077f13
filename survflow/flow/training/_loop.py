"""The training loop: follow a path of falling penalties for as long as held-out rows gain by it."""

from __future__ import annotations

import dataclasses
import functools
import sys
from typing import Any

import jax
import numpy as np

from survflow._errors import InputError, warn
from survflow.flow.training._batches import Batches
from survflow.flow.training._checkpoint import Checkpointer
from survflow.flow.training._feed import CHUNK, DeviceBatches
from survflow.flow.training._mesh import RowMesh
from survflow.flow.training._step import PenalisedLoss, Schedule, State, held_out_loss, train_steps
from survflow.nn import by_name, from_names, named_shapes
from survflow.runtime import bind, deferred_termination, named_weights, progress, training_devices

_MOST_RECOVERIES = 6
_ROWS_FOR_THREADS = 4096  # in a step, over all members
_SETTLING_STEPS = 100
_FIRST_PENALTY, _LAST_PENALTY, _HALVING_STEPS = 3000.0, 3.0, 75
_FORGETTING = 0.012  # a long average: on large data, the noise of the batches is what limits the fit
_LEAST_GAIN, _MARGIN = 0.5, 2.0  # in the total log-likelihood of the held-out rows


@dataclasses.dataclass(frozen=True)
class LoopSettings:
    learning_rate: float
    penalty: float | None  # None follows the path
    max_steps: int
    patience: int
    verbose: bool

    def penalty_at(self, steps: np.ndarray) -> np.ndarray:
        if self.penalty is not None:
            return np.full(steps.shape, self.penalty)
        halvings = np.maximum(steps - _SETTLING_STEPS, 0) / _HALVING_STEPS
        return np.maximum(_FIRST_PENALTY * 0.5**halvings, _LAST_PENALTY)

    def schedule(self, first: int, rate: float) -> Schedule:
        steps = np.arange(first, first + CHUNK)
        going = steps < self.max_steps
        return Schedule(
            rate * going,
            self.penalty_at(steps),
            np.maximum(_FORGETTING, 3 / (steps + 3)) * going,
            steps.astype(np.uint32),
        )


@dataclasses.dataclass
class Run:
    """All that a fit needs in order to go on. Its names are part of the checkpoint's format."""

    state: State
    kept: np.ndarray  # the parameters to return
    rate: float
    step: int = 0
    kept_at: int = 0
    improved_at: int = 0
    best_loss: float = np.inf
    ceiling: float = np.inf  # a training loss above this has blown up
    recoveries: int = 0
    skipped: int = 0  # batches whose gradient was not finite
    history: list[dict[str, float]] = dataclasses.field(default_factory=list)

    def finished(self, loop: LoopSettings) -> bool:
        return self.step >= loop.max_steps or self.step - self.improved_at >= loop.patience

    def saved(self, loss_function: PenalisedLoss) -> dict[str, Any]:
        """With every weight under its name."""
        parameters, average, optimiser = jax.device_get(self.state)
        vectors, others = {"parameters": parameters, "average": average}, {"optimizer": _by_path(optimiser)}
        if loss_function.optimizer is None:
            adam = optimiser[1]
            vectors, others = vectors | {"mu": adam.mu, "nu": adam.nu}, {"count": adam.count}
        state = {name: by_name(loss_function.flows, array) for name, array in vectors.items()} | others
        return vars(self) | {"state": state, "kept": by_name(loss_function.flows, self.kept)}

    @classmethod
    def restored(cls, saved: dict[str, Any], loss_function: PenalisedLoss) -> Run:
        def vectors(weights: dict[str, np.ndarray]) -> np.ndarray:
            return from_names(loss_function.flows, named_weights(weights, named_shapes(loss_function.flows)))

        held = saved["state"]
        parameters, _, optimiser = loss_function.start(vectors(held["parameters"]))
        if loss_function.optimizer is None:
            clipping, adam = optimiser
            optimiser = (
                clipping,
                adam._replace(count=held["count"], mu=vectors(held["mu"]), nu=vectors(held["nu"])),
            )
        else:
            leaves = [held["optimizer"][path] for path in _by_path(optimiser)]
            optimiser = jax.tree.unflatten(jax.tree.structure(optimiser), leaves)
        state = State(parameters, vectors(held["average"]), optimiser)
        return dataclasses.replace(cls(**saved), state=state, kept=vectors(saved["kept"]))


def _by_path(tree: Any) -> dict[str, Any]:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def train(
    loss_function: PenalisedLoss,
    parameters: np.ndarray,
    batches: Batches,
    loop: LoopSettings,
    checkpointer: Checkpointer,
) -> Run:
    mesh = RowMesh(tuple(training_devices()))
    run = (
        Run.restored(checkpointer.saved.run, loss_function)
        if checkpointer.saved
        else Run(loss_function.start(parameters), parameters, loop.learning_rate)
    )
    run_as_saved = functools.partial(run.saved, loss_function)
    on_devices, run.state, feed = (
        mesh.replicate(loss_function),
        mesh.replicate(run.state),
        DeviceBatches(batches, mesh),
    )
    threads = batches.members * batches.size >= _ROWS_FOR_THREADS
    take_steps, check = (
        bind(kernel, on_devices, mesh, threads=threads) for kernel in (train_steps, held_out_loss)
    )
    if checkpointer.saved and loop.verbose and checkpointer.leads:
        print(f"Resuming from step {run.step}.", file=sys.stderr)
    held_out, chunk = feed.held_out(), feed.training(run.step)
    with (
        deferred_termination(checkpointer.path is not None) as terminated,
        progress("Training", loop.max_steps, show=loop.verbose and checkpointer.leads) as report,
    ):
        while not run.finished(loop):
            schedule = mesh.replicate(loop.schedule(run.step, run.rate))
            run.state, losses = take_steps(run.state, chunk, schedule)
            checks = [check(run.state.average, block) for block in held_out]
            run.step = min(run.step + CHUNK, loop.max_steps)
            chunk = feed.training(run.step)  # fetched while the devices work
            loss = float(np.sum(jax.device_get(checks), dtype=np.float64))
            losses = jax.device_get(losses)
            if trouble := _trouble(run, losses, loss):
                _recover(run, trouble, loss_function)
                run.state, chunk = mesh.replicate(run.state), feed.training(run.step)
            else:
                run.skipped += int(np.isnan(losses).sum())
                _record(run, loss, loop, batches.held_out_cases)
                report(run.step, f"held-out loss {loss:.4f}")
            checkpointer.after_check(run_as_saved, last=run.finished(loop), terminated=terminated())
    if run.recoveries:
        warn(
            f"Training diverged, and went on from its last good point with {_rate_text(run, loss_function)}."
        )
    if run.skipped:
        warn(
            f"{run.skipped} of {run.step * batches.members} batches had no finite gradient, and were left "
            "out of training. Look for extreme covariates or times, and loosen solver_tolerance if it is set."
        )
    return run


def _record(run: Run, loss: float, loop: LoopSettings, held_out: float) -> None:
    penalty = float(loop.penalty_at(np.array(run.step)))
    run.history.append({"step": run.step, "penalty": penalty, "held_out_loss": loss})
    # Until the linear start has settled, a lucky score only rewards a model that is not yet fitted.
    if loss < run.best_loss - _LEAST_GAIN / held_out or run.step <= _SETTLING_STEPS:
        run.best_loss, run.improved_at = loss, run.step
    # Averaging cancels some of each member's overfit, so the ensemble's best point comes a little later.
    if loss <= run.best_loss + _MARGIN / held_out:
        run.kept, run.kept_at = jax.device_get(run.state.average), run.step


def _trouble(run: Run, losses: np.ndarray, held_out: float) -> str | None:
    """What has gone wrong in the last chunk, if anything."""
    finite = np.isfinite(losses)
    if finite.mean(axis=0).min() < 0.5:
        return "its gradients are not finite"
    if run.step <= CHUNK:
        first = float(losses[finite][: losses.shape[1]].mean())
        run.ceiling = first + abs(first) + 1
    if np.median(losses[finite]) > run.ceiling:
        return "its loss grows instead of falling"
    return None if np.isfinite(held_out) else "its held-out loss is not finite"


def _rate_text(run: Run, loss_function: PenalisedLoss) -> str:
    own = loss_function.optimizer is not None
    return f"the optimizer's steps times {run.rate:g}" if own else f"learning_rate={run.rate:g}"


def _recover(run: Run, trouble: str, loss_function: PenalisedLoss) -> None:
    if run.recoveries == _MOST_RECOVERIES:
        raise InputError(
            f"Training diverged: {trouble}, even with {_rate_text(run, loss_function)}. Lower the rate, "
            "loosen solver_tolerance if it is set, and check that a network of your own gives finite values."
        )
    run.recoveries, run.rate = run.recoveries + 1, run.rate / 10
    run.state, run.step = loss_function.start(run.kept), run.kept_at
    run.history = [check for check in run.history if check["step"] <= run.step]
