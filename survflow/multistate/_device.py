"""The projection of a flow as one compiled scan over the steps."""

# The step's code is typed for NumPy, and here it gets JAX's arrays.
# mypy: disable-error-code="arg-type, return-value"

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from survflow._errors import quietly, unchecked
from survflow.core import hazard_rises
from survflow.flow import FlowSurvival
from survflow.multistate._future import Future
from survflow.multistate._grid import Grid
from survflow.multistate._step import Particles, Readout, advance
from survflow.multistate._transitions import Transitions, chances, on_lattice
from survflow.nn import Law, curves_of
from survflow.runtime import bind, bucket, fine_bucket, float_type, local_devices, on_accelerator, pad_rows

_CPU_PARTICLES, CARD_PARTICLES = 1 << 11, 1 << 18  # in one block: a CPU's must stay in its cache


class Chain(NamedTuple):
    """What a step needs to know of the model, beside the flow itself."""

    writer: np.ndarray  # (the past's features, encoded columns): what each feature adds to the encoded row
    slots: np.ndarray  # (live, states)
    leads_to: np.ndarray  # (live, causes, states), 1 for each move that is allowed
    typical: np.ndarray
    resolution: np.ndarray | None
    clock: str


class Steps(NamedTuple):
    """A step solves the flow at its end only, since the step before it ended where it starts.

    Where that no longer holds, as when covariates change, a step that is not `real` solves the start again.
    """

    real: np.ndarray  # (steps,)
    widths: np.ndarray  # (steps,)
    stretches: np.ndarray  # (steps,)
    uniforms: np.ndarray  # (steps, subjects, draws, live)


def runs_on_device(transitions: Transitions) -> bool:
    """A Markov flow needs no scan: one solve of each row gives all its steps."""
    return isinstance(transitions.exits[0].model, FlowSurvival) and not transitions.markov


@dataclasses.dataclass(frozen=True)
class Scan:
    future: Future
    model: FlowSurvival
    kernel: Callable[..., jax.Array]

    @classmethod
    def of(cls, future: Future) -> Scan:
        transitions, exits = future.transitions, future.transitions.exits[0]
        model = exits.model
        assert isinstance(model, FlowSurvival)
        slots = np.eye(len(transitions.states))[transitions.live]
        count = future.past.take(slice(1)).features(slots[0, transitions.live], 1.0).shape[1]
        # Encoding a number is affine, so a row for each feature shows where it goes.
        probes = np.eye(count + 1)[:, 1:]
        with quietly():
            any_row = future.covariates(np.zeros(count + 1, int), 0)
            encoded = unchecked(model.encode, transitions.table(any_row, probes, exits.features)).astype(
                float
            )
        leads_to = (
            np.eye(len(transitions.states))[exits.destinations] * transitions.allowed[transitions.live, None]
        )
        resolution = None if transitions.resolution is None else np.asarray(transitions.resolution)
        typical = np.asarray(transitions.typical)
        chain = Chain(encoded[1:] - encoded[0], slots, leads_to, typical, resolution, transitions.clock)
        return cls(future, model, bind(scan_steps, model.to_jax(), chain, threads=False))

    def block_size(self, most: int, rows: int) -> int:
        """A power of two, since each size is compiled."""
        particles = CARD_PARTICLES if on_accelerator() else _CPU_PARTICLES
        fitting = max(min(particles // (self.future.draws * len(self.future.transitions.live)), most), 1)
        return min(1 << (fitting.bit_length() - 1), bucket(rows, 1))

    def run(self, first: Particles, rows: np.ndarray, grid: Grid, readout: Readout, size: int) -> np.ndarray:
        """The answers after each step: (steps, 1, rows, draws, answers)."""
        future, exits = self.future, self.future.transitions.exits[0]
        assert first.past is not None
        used, stretches = np.unique(grid.stretches(future.changes)[0], return_inverse=True)
        blank = np.zeros((len(rows), exits.features.max(initial=0) + 1))
        tables = (future.transitions.table(future.covariates(rows, k), blank, exits.features) for k in used)
        encoded = np.stack([unchecked(self.model.encode, table) for table in tables])
        # On the clock of age, a stay that has just begun does not start from a hazard of 0.
        solved_again = (np.diff(stretches, prepend=-1) != 0) | (future.transitions.clock == "age")
        which = np.repeat(np.arange(grid.steps), 1 + solved_again)
        real = np.diff(which, append=-1) != 0
        uniforms = pad_rows(future.uniforms(rows, grid.steps), size, 1)
        steps = Steps(real, np.diff(grid.edges[0])[which], stretches[which], uniforms[which])
        count = fine_bucket(len(which), 4)
        arguments = (
            Particles(
                pad_rows(first.mass, size, 1),
                pad_rows(first.total, size, 1),
                jax.tree.map(lambda a: pad_rows(a, size), first.past),
            ),
            Steps(*(pad_rows(field, count) for field in steps)),
            pad_rows(pad_rows(encoded, size, 1), bucket(len(used), 1)),
            readout,
            np.asarray(grid.late),
        )
        arguments = jax.tree.map(
            lambda a: a.astype(float_type() if a.dtype.kind == "f" else np.int32), arguments
        )
        devices = local_devices()
        turn = int(rows[0]) // size % len(devices)
        found = self.kernel(*jax.device_put(arguments, devices[turn] if turn else None))
        return np.asarray(found, float)[np.flatnonzero(real), :, : len(rows)]


def scan_steps(
    flow: Callable[[jax.Array], Law],
    chain: Chain,
    particles: Particles,
    steps: Steps,
    encoded: jax.Array,
    readout: Readout,
    late: np.ndarray,
) -> jax.Array:
    """`encoded` has each stretch's covariates: (stretches, subjects, columns)."""
    highest = jax.lax.Precision.HIGHEST

    def step(
        carry: tuple[Particles, jax.Array], given: Steps
    ) -> tuple[tuple[Particles, jax.Array], np.ndarray]:
        particles, counted = carry
        past = particles.past
        assert past is not None
        features = past.features(jnp.eye(len(chain.slots)), chain.typical)
        rows = encoded[given.stretches][:, None, None] + jnp.matmul(features, chain.writer, precision=highest)
        start = past.stayed + past.age if chain.clock == "age" else past.stayed
        times = (start + given.real * (past.lag + given.widths)).reshape(1, -1)
        hazards = curves_of(flow(rows)).cumulative(on_lattice(times, chain.resolution))[:, 0]
        hazards = hazards.T.reshape(counted.shape)
        rises = (hazard_rises(counted, hazards)[..., None] * chain.leads_to).sum(axis=-2)
        moves, width = chances(rises)[None], given.widths[None]
        moved = advance(particles, moves, width, given.uniforms, chain.slots, readout, late, chain.typical)
        particles = jax.tree.map(functools.partial(jnp.where, given.real), moved, particles)
        counted = jnp.where(given.real * (particles.past.stayed == 0), 0.0, hazards)  # type: ignore[union-attr]
        return (particles, counted), particles.answers(readout)

    counted = jnp.zeros((*particles.mass.shape[1:3], *chain.leads_to.shape[:2]), particles.mass.dtype)
    return jax.lax.scan(step, (particles, counted), steps)[1]
