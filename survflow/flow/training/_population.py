"""The training loop. Its unit is a population: many fits in one program, with their members along one axis.

Fits share nothing but the program. Each has its own rows, priors, schedule and point of stopping, so it
comes out as it would alone, up to rounding.
"""

from __future__ import annotations

import dataclasses
import functools
import sys
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from survflow.flow.training._batches import Batches
from survflow.flow.training._checkpoint import Checkpointer
from survflow.flow.training._feed import CHUNK, Feed
from survflow.flow.training._mesh import RowMesh
from survflow.flow.training._objectives import Batch
from survflow.flow.training._run import Check, Run
from survflow.flow.training._schedule import Schedule
from survflow.flow.training._step import PenalisedLoss, State, held_out_loss, train_steps
from survflow.runtime import bind, progress, training_devices
from survflow.storage import deferred_termination

T = TypeVar("T")
Callback = Callable[[Check], object]

_ROWS_FOR_THREADS = 4096  # in a step, over all members


@dataclasses.dataclass(eq=False)
class Fit:
    """The members of one ensemble, as the loop sees them."""

    loss_function: PenalisedLoss
    schedule: Schedule
    run: Run
    state: State  # from which the loop starts
    batches: Batches
    make_feed: Callable[[Batches, RowMesh], Feed]
    checkpointer: Checkpointer
    callback: Callback | None = None
    verbose: bool = False

    @property
    def shape(self) -> Hashable:
        """Equal for fits that can share a program."""
        if self.loss_function.solver.tolerance is not None or self.checkpointer.path is not None:
            return self  # the worst row of all would set an adaptive step
        batches = self.batches
        held = batches.validation or batches
        leaves, structure = jax.tree.flatten((self.loss_function, batches.observed, held.observed))
        arrays = jax.tree.leaves(self.loss_function.flows)
        settings = tuple(leaf for leaf in leaves if not hasattr(leaf, "shape"))
        return structure, settings, tuple(map(np.shape, arrays)), batches.size

    @property
    def device_bytes(self) -> int:
        """A generous guess: its table, two chunks of batches, and a step's weights and activations."""
        batches, width = self.batches, self.batches.read_inputs(np.zeros(1, int)).shape[1] + 8
        conditioner = self.loss_function.flows[0].conditioner
        a_row = 3 * CHUNK * width + 32 * len(conditioner.head) + 256 * conditioner.bias.size
        held = batches.validation or batches
        rows = len(batches.folds) + sum(map(len, held.held_out_rows))
        return 4 * (rows * width + 16 * self.run.kept.size + batches.members * batches.size * a_row)

    def advance(self, losses: np.ndarray, held_out: float | None, state: Callable[[], State]) -> State | None:
        """Take in a chunk's results. Returns a state to go on from, if that is not the one reached."""
        run = self.run
        if trouble := run.trouble(losses, held_out):
            run.recover(trouble, self.loss_function.optimizer is not None)
            return self.loss_function.start(run.kept)
        run.skipped += int(np.isnan(losses).sum())
        if held_out is None:
            return None
        check = run.record(self.schedule, losses, held_out, lambda: np.array(state().average))
        if self.callback is not None and self.checkpointer.any(self._is_stopped(check)):
            run.done = True
        elif run.move_on(self.schedule):
            return State(run.kept, run.kept, state().optimiser)
        return None

    def _is_stopped(self, check: Check) -> bool:
        try:
            if self.callback is not None and self.checkpointer.leads:
                self.callback(check)
        except StopIteration:
            return True
        return False


def train(fits: Sequence[Fit]) -> Iterator[Fit]:
    """Train the fits, those of one shape together, and yield each as soon as it is done."""
    populations: dict[Hashable, list[Fit]] = {}
    for fit in fits:
        if fit.run.done:
            yield fit
        else:
            populations.setdefault(fit.shape, []).append(fit)
    for population in populations.values():
        yield from _Population(population).train()


class _Population:
    def __init__(self, fits: list[Fit]) -> None:
        self._fits, self._mesh = fits, RowMesh(tuple(training_devices()))
        ends = np.cumsum([0, *(fit.batches.members for fit in fits)])
        self._members = [slice(*ends[index : index + 2]) for index in range(len(fits))]
        self._feeds = [fit.make_feed(fit.batches, self._mesh) for fit in fits]
        self._chunks: dict[int, tuple[int, Batch]] = {}
        self._state = self._mesh.replicate(stacked([fit.state for fit in fits], axis=0))
        loss_function = self._mesh.replicate(joined([fit.loss_function for fit in fits]))
        threads = bool(ends[-1] * fits[0].batches.size >= _ROWS_FOR_THREADS)
        self._take_steps, self._check = (
            bind(kernel, loss_function, self._mesh, threads=threads)
            for kernel in (train_steps, held_out_loss)
        )
        self._held_out = _held_out_blocks([feed.held_out() for feed in self._feeds])

    def train(self) -> Iterator[Fit]:
        first = self._fits[0]
        show = first.verbose and first.checkpointer.leads and len(self._fits) == 1
        if show and first.checkpointer.saved:
            print(f"Resuming from step {first.run.step}.", file=sys.stderr)
        with (
            deferred_termination(first.checkpointer.path is not None) as terminated,
            progress("Training", first.schedule.stated_steps, show=show) as report,
        ):
            while going := [fit for fit in self._fits if not fit.run.done]:
                self._take_chunk()
                if first.run.history and first.run.history[-1]["step"] == first.run.step:
                    report(first.run.step, f"held-out loss {first.run.history[-1]['held_out_loss']:.4f}")
                if not first.run.failure:
                    first.checkpointer.after_check(self._saved, last=first.run.done, terminated=terminated())
                yield from (fit for fit in going if fit.run.done)

    def _take_chunk(self) -> None:
        settings = stacked([fit.run.next_steps(fit.schedule, fit.batches.seed) for fit in self._fits], axis=1)
        batches = _side_by_side(self._fetch(), axis=1)
        self._state, losses = self._take_steps(self._state, batches, self._mesh.replicate(settings))
        going = [index for index, fit in enumerate(self._fits) if not fit.run.done]
        for fit in (self._fits[index] for index in going):
            fit.run.step = min(fit.run.step + CHUNK, fit.schedule.max_steps)
        due = [index for index in going if self._fits[index].run.is_due(self._fits[index].schedule)]
        checks = [self._check(self._state.average, block) for block in self._held_out if due]
        self._fetch()  # while the devices work
        losses, held_out = jax.device_get(losses), np.sum(jax.device_get(checks), axis=0, dtype=np.float64)
        on_host = functools.cache(lambda: jax.device_get(self._state))

        def own_state(index: int) -> State:
            return jax.tree.map(lambda array: array[self._members[index]], on_host())

        moved = {}
        for index in going:
            own = self._members[index]
            score = float(np.asarray(held_out)[own].sum()) if index in due else None
            moved[index] = self._fits[index].advance(
                losses[:, own], score, functools.partial(own_state, index)
            )
        if any(moved.values()):
            states = [moved.get(index) or own_state(index) for index in range(len(self._fits))]
            self._state = self._mesh.replicate(stacked(states, axis=0))

    def _fetch(self) -> list[Batch]:
        """Each fit's next batches. One that is done keeps its last."""
        for index, (fit, feed) in enumerate(zip(self._fits, self._feeds, strict=True)):
            if index not in self._chunks or not (fit.run.done or self._chunks[index][0] == fit.run.step):
                self._chunks[index] = fit.run.step, feed.training(fit.run.step)
        return [batch for _, batch in self._chunks.values()]

    def _saved(self) -> dict[str, object]:
        return self._fits[0].run.saved(jax.device_get(self._state), self._fits[0].loss_function)


def joined(parts: Sequence[PenalisedLoss]) -> PenalisedLoss:
    return dataclasses.replace(
        parts[0],
        objective=stacked([part.objective for part in parts], axis=-2),
        regularisation=stacked([part.regularisation for part in parts], axis=0),
    )


def _held_out_blocks(by_fit: list[list[Batch]]) -> list[Batch]:
    """A fit with fewer blocks than the others fills up with blocks of no weight."""
    most = max(map(len, by_fit))
    filled = [own + [_weightless(own[0]) for _ in range(most - len(own))] for own in by_fit]
    return [_side_by_side(blocks, axis=0) for blocks in zip(*filled, strict=True)]


def stacked(trees: Sequence[T], axis: int) -> T:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays, axis), *trees)


def _side_by_side(batches: Sequence[Batch], axis: int) -> Batch:
    return batches[0] if len(batches) == 1 else _concatenated(list(batches), axis)


@functools.partial(jax.jit, static_argnums=1)
def _concatenated(batches: list[Batch], axis: int) -> Batch:
    return jax.tree.map(lambda *arrays: jnp.concatenate(arrays, axis), *batches)


@jax.jit
def _weightless(batch: Batch) -> Batch:
    return batch._replace(weight=0 * batch.weight)
