"""The training loop: take steps for as long as held-out rows gain by them."""

from __future__ import annotations

import dataclasses
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from survflow._errors import InputError, warn
from survflow.flow.training._batches import Batches
from survflow.flow.training._checkpoint import Checkpointer
from survflow.flow.training._feed import CHUNK, DeviceBatches
from survflow.flow.training._mesh import RowMesh
from survflow.flow.training._schedule import Course
from survflow.flow.training._step import PenalisedLoss, State, held_out_loss, train_steps
from survflow.nn import by_name, from_names, named_shapes
from survflow.runtime import bind, deferred_termination, named_weights, progress, training_devices

_MOST_RECOVERIES = 6
_ROWS_FOR_THREADS = 4096  # in a step, over all members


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
    small: dict[str, Any] | None = None  # the small network's saved run, once the large one trains

    @classmethod
    def start(cls, loss_function: PenalisedLoss, parameters: np.ndarray, course: Course) -> Run:
        first = course.first
        return cls(loss_function.start(parameters), parameters, course.rate, first, first, first)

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
    run: Run,
    batches: Batches,
    course: Course,
    checkpointer: Checkpointer,
    verbose: bool,
    make_feed: Callable[[Batches, RowMesh], Any] = DeviceBatches,
) -> None:
    """Bring `run` to the end of its `course`."""
    mesh, show = RowMesh(tuple(training_devices())), verbose and checkpointer.leads
    on_devices, run.state, feed = (
        mesh.replicate(loss_function),
        mesh.replicate(run.state),
        make_feed(batches, mesh),
    )
    threads = batches.members * batches.size >= _ROWS_FOR_THREADS
    take_steps, check = (
        bind(kernel, on_devices, mesh, threads=threads) for kernel in (train_steps, held_out_loss)
    )
    if show and checkpointer.saved and checkpointer.saved.run["step"] == run.step:
        print(f"Resuming from step {run.step}.", file=sys.stderr)
    held_out, chunk = feed.held_out(), feed.training(run.step)
    title = "Training" if run.small is None else "Training a larger network"
    with (
        deferred_termination(checkpointer.path is not None) as terminated,
        progress(title, course.last, show=show) as report,
    ):
        while not course.is_over(run.step, run.improved_at):
            schedule = mesh.replicate(course.chunk(run.step, run.rate))
            run.state, losses = take_steps(run.state, chunk, schedule)
            run.step = min(run.step + CHUNK, course.last)
            checks = [check(run.state.average, block) for block in held_out if course.checks_at(run.step)]
            chunk = feed.training(run.step)  # fetched while the devices work
            loss = float(np.sum(jax.device_get(checks), dtype=np.float64))
            losses = jax.device_get(losses)
            if trouble := _trouble(run, course, losses, loss):
                _recover(run, trouble, loss_function)
                run.state, chunk = mesh.replicate(run.state), feed.training(run.step)
            else:
                run.skipped += int(np.isnan(losses).sum())
                if checks:
                    _record(run, loss, course)
                    report(run.step, f"held-out loss {loss:.4f}")
            last = course.is_over(run.step, run.improved_at)
            checkpointer.after_check(lambda: run.saved(loss_function), last=last, terminated=terminated())
    if run.recoveries:
        warn(
            f"Training diverged, and went on from its last good point with {_rate_text(run, loss_function)}."
        )
    if run.skipped:
        warn(
            f"{run.skipped} of {(run.step - course.first) * batches.members} batches had no finite gradient, "
            "and were left out of training. Look for extreme covariates or times, and loosen "
            "solver_tolerance if it is set."
        )


def _record(run: Run, loss: float, course: Course) -> None:
    penalty = float(course.penalty_at(np.array(run.step)))
    run.history.append({"step": run.step, "penalty": penalty, "held_out_loss": loss})
    # Until the start has settled, a lucky score only rewards a model that is not yet fitted.
    if loss < run.best_loss - course.least_gain or run.step <= course.first + course.settling:
        run.best_loss, run.improved_at = loss, run.step
    # Averaging cancels some of each member's overfit, so the ensemble's best point comes a little later.
    if loss <= run.best_loss + course.margin:
        run.kept, run.kept_at = jax.device_get(run.state.average), run.step


def _trouble(run: Run, course: Course, losses: np.ndarray, held_out: float) -> str | None:
    """What has gone wrong in the last chunk, if anything."""
    finite = np.isfinite(losses)
    if finite.mean(axis=0).min() < 0.5:
        return "its gradients are not finite"
    if run.step <= course.first + CHUNK:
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
