"""The projection engine: subjects carried through their states, a block at a time."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np
import pandas as pd

from survflow._errors import inner_calls
from survflow.multistate._device import Scan, runs_on_device
from survflow.multistate._future import Future
from survflow.multistate._grid import Grid, most_steps
from survflow.multistate._past import Past
from survflow.multistate._step import Particles, Readout, advance, advance_smoothly
from survflow.multistate._transitions import chances
from survflow.runtime import for_each, row_slices

_BLOCK_CELLS = 1 << 23
_HOST_PARTICLES = 1 << 15


def project(
    future: Future, rows: np.ndarray, times: np.ndarray, readout: Readout, fits: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """The answers at `times` from today, under the fitted model and then `fits` draws from its posterior.

    Returns:
        Their means over the simulation's draws, (1 + fits, rows, times, answers), and the variance of the
        first fit's means, (rows, times, answers).
    """
    transitions, answers = future.transitions, readout.occupied.shape[1]
    live, states = len(transitions.live), len(transitions.states)
    steps = most_steps(transitions, times, future.changes)
    scan = Scan.of(future) if not fits and runs_on_device(transitions) else None
    cells = (
        (1 + fits) * future.draws * (steps + 1) * (live * states if transitions.markov else answers + live)
    )
    size = max(min(_BLOCK_CELLS // cells, _HOST_PARTICLES // future.draws), 1)
    size = scan.block_size(size, len(rows)) if scan else size
    means = np.empty((1 + fits, len(rows), len(times), answers))
    variances = np.zeros(means.shape[1:])

    def run(block: slice) -> None:
        own = rows[block]
        grid = Grid.plan(transitions, future.ages[own], times, future.changes)
        first = _start(future, own, readout, fits)
        later = (
            scan.run(first, own, grid, readout, size) if scan else _on_host(future, first, own, grid, readout)
        )
        found = np.concatenate(
            [first.answers(readout)[None], later]
        )  # (steps + 1, fits, rows, draws, answers)
        reached = grid.reached(times).T[:, None, :, None, None]
        read = np.take_along_axis(found, reached, axis=0)
        if readout.spent.any():  # whole periods may end before the time asked for
            masses = readout._replace(occupied=readout.spent, spent=0 * readout.spent)
            left = times - np.take_along_axis(grid.edges, grid.reached(times), axis=1)
            if np.any(left > 1e-9 * times):
                rates = project(future, own, times, masses, fits)[0].transpose(2, 0, 1, 3)[:, :, :, None]
                read = read + rates * left.T[:, None, :, None, None]
        means[:, block] = read.mean(axis=3).transpose(1, 2, 0, 3)
        if future.draws > 1:
            variances[block] = read[:, 0].var(axis=2, ddof=1).swapaxes(0, 1) / future.draws

    with inner_calls():
        blocks = row_slices(len(rows), size) if len(rows) else ()
        for_each(run, blocks, None if scan else 1)
    return means, variances


def _start(future: Future, rows: np.ndarray, readout: Readout, fits: int) -> Particles:
    transitions = future.transitions
    here = np.eye(len(transitions.states))[future.state[rows]][None, :, None]
    here = np.broadcast_to(here, (1 + fits, len(rows), future.draws, here.shape[-1]))
    # A subject that counts as having arrived is followed no further.
    mass = here * ~readout.started.any(axis=1)
    if transitions.markov:
        return Particles(mass, here @ readout.started, None)
    shape = len(rows), future.draws, len(transitions.live)
    past = Past(*(np.broadcast_to(f[rows, None, None], (*shape, f.shape[1])) for f in future.past))
    return Particles(mass, here @ readout.started, past)


def _on_host(
    future: Future, particles: Particles, rows: np.ndarray, grid: Grid, readout: Readout
) -> np.ndarray:
    """The answers after each step: (steps, fits, rows, draws, answers)."""
    transitions, fits = future.transitions, len(particles.mass) - 1
    slots, widths = np.eye(len(transitions.states))[transitions.live], np.diff(grid.edges)
    known = _markov_rises(future, rows, grid, fits) if transitions.markov else None
    uniforms = None if transitions.markov else future.uniforms(rows, grid.steps)
    stretches = grid.stretches(future.changes)[0]
    covariates = functools.lru_cache(1)(lambda stretch: future.covariates(rows, stretch))
    found = np.empty((grid.steps, *particles.total.shape))
    for step, width in enumerate(widths.T):
        if known is None:
            rises = _rises(future, particles, covariates(stretches[step]), width[0])
        else:
            rises = known[step][:, :, None]
        if known is None or grid.discrete:
            drawn = None if uniforms is None else uniforms[step]
            moves = chances(rises, grid.ties)
            particles = advance(
                particles, moves, width, drawn, slots, readout, grid.late, transitions.typical
            )
        else:
            particles = advance_smoothly(particles, rises, width, slots, readout)
        found[step] = particles.answers(readout)
    return found


def _markov_rises(future: Future, rows: np.ndarray, grid: Grid, fits: int) -> np.ndarray:
    """The rises of all steps, which depend on no move: (steps, 1 + fits, rows, live, states)."""
    transitions, stretches = future.transitions, grid.stretches(future.changes)
    rises = np.zeros((grid.steps, 1 + fits, len(rows), len(transitions.live), len(transitions.states)))
    for stretch, steps in _runs(stretches):
        covariates, past = future.covariates(rows, stretch), future.past.take(rows)
        ages = future.ages[rows, None] + grid.edges[:, steps.start : steps.stop + 1]
        inside = (stretches[:, steps] == stretch)[..., None]
        for slot in range(len(transitions.live)):
            for fit, distribution in enumerate(transitions.distributions(slot, covariates, past, fits)):
                rises[steps, fit, :, slot] += (
                    transitions.rises(slot, distribution, ages, future.hazards) * inside
                ).swapaxes(0, 1)
    return rises


def _runs(stretches: np.ndarray) -> Iterator[tuple[int, slice]]:
    """Each stretch, and the steps in which some subject is in it."""
    for stretch in np.unique(stretches).tolist():
        steps = np.flatnonzero((stretches == stretch).any(axis=0))
        yield stretch, slice(steps[0], steps[-1] + 1)


def _rises(future: Future, particles: Particles, covariates: pd.DataFrame, width: float) -> np.ndarray:
    """One step's, for the particles that hold any probability: (fits, rows, draws, live, states)."""
    assert particles.past is not None
    transitions, fits = future.transitions, len(particles.mass)
    rises = np.zeros((*particles.mass.shape[:3], len(transitions.live), len(transitions.states)))
    for slot, state in enumerate(transitions.live):
        row, draw = np.nonzero(particles.mass[0, :, :, state])
        if len(row):
            past = Past(*(field[row, draw, slot] for field in particles.past))
            times = transitions.time(past) + np.c_[np.zeros(len(row)), past.lag + width]
            for fit, stay in enumerate(transitions.distributions(slot, covariates.iloc[row], past, fits - 1)):
                rises[fit, row, draw, slot] = transitions.rises(slot, stay, times, future.hazards)[:, 0]
    return rises
