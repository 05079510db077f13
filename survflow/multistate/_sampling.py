"""Whole histories, drawn with the hazards and on the steps that the projection uses."""

from __future__ import annotations

import dataclasses

import numpy as np
import pandas as pd

from survflow._errors import InputError, inner_calls
from survflow.multistate._future import Future
from survflow.multistate._grid import Grid
from survflow.multistate._transitions import chances
from survflow.runtime import row_slices

MOST_HISTORIES = 10**7
_BLOCK_CELLS, _BLOCK_HISTORIES = 1 << 22, 1 << 14


def sample_stays(future: Future, rows: np.ndarray, n: int, horizon: float, seed: int) -> list[np.ndarray]:
    """Each stay's place in `rows`, draw, start, stop, state and state entered (-1 for none), in order."""
    if len(rows) * n > MOST_HISTORIES:
        raise InputError(
            f"{n} histories of {len(rows)} subjects are more than the limit of {MOST_HISTORIES:,}. Draw "
            "fewer at a time, with other seeds."
        )
    generator, found = np.random.default_rng(seed), []
    with inner_calls():
        for block in row_slices(len(rows) * n, _BLOCK_HISTORIES):
            histories = np.arange(block.start, block.stop)
            walks = _Walks(future, rows[histories // n], horizon, generator)
            found += [(histories[who], *fields) for who, *fields in walks.run()]
    history, *fields = (np.concatenate(column) for column in zip(*found, strict=True))
    order = np.argsort(history, kind="stable")
    return [history[order] // n, history[order] % n, *(field[order] for field in fields)]


@dataclasses.dataclass
class _Walks:
    """One history for each of `rows`. The model is asked about many steps at once, up to the next move."""

    future: Future
    rows: np.ndarray
    horizon: float
    generator: np.random.Generator

    def __post_init__(self) -> None:
        future = self.future
        self.subjects, self.owner = np.unique(self.rows, return_inverse=True)
        ages, times = future.ages[self.subjects], np.array([self.horizon])
        self.grid = Grid.plan(future.transitions, ages, times, future.changes)
        self.lane = self.owner if len(self.grid.edges) > 1 else np.zeros_like(self.owner)  # its row of edges
        self.last = self.grid.reached(times)[self.lane, 0]
        self.state, self.past = future.state[self.rows], future.past.take(self.rows)
        self.began, self.now = np.zeros((2, len(self.rows)))
        self.step = np.zeros(len(self.rows), int)
        self.stays: list[tuple[np.ndarray, ...]] = []

    def run(self) -> list[tuple[np.ndarray, ...]]:
        transitions, stretches = self.future.transitions, self.grid.stretches(self.future.changes)
        for stretch in np.unique(stretches).tolist():
            end = np.minimum(np.sum(stretches <= stretch, axis=1)[self.lane], self.last)
            covariates = self.future.covariates(self.subjects, stretch)
            while np.any(np.isin(self.state, transitions.live) & (self.step < end)):
                for slot, state in enumerate(transitions.live):
                    if len(who := np.flatnonzero((self.state == state) & (self.step < end))):
                        self._walk(who, slot, end[who], covariates)
        # A history that has ended needs no last row, unless it would then have none.
        going = np.isin(self.state, transitions.live) & (self.began < self.horizon)
        who = np.flatnonzero(going | (self.began == 0))
        ends = np.full(len(who), self.horizon), self.state[who], np.full(len(who), -1)
        return [*self.stays, (who, self.began[who], *ends)]

    def _walk(self, who: np.ndarray, slot: int, end: np.ndarray, covariates: pd.DataFrame) -> None:
        """Take those in one state to their next move, or as far as one question to the model reaches."""
        transitions, each = self.future.transitions, np.arange(len(who))
        width = min(
            np.max(end - self.step[who]), max(_BLOCK_CELLS // (len(who) * len(transitions.states)), 1)
        )
        steps = np.minimum(self.step[who, None] + np.arange(width + 1), end[:, None])
        ahead = np.maximum(self.grid.edges[self.lane[who, None], steps] - self.now[who, None], 0.0)
        past = self.past.take(who)
        [stay] = transitions.distributions(slot, covariates.iloc[self.owner[who]], past)
        rises = transitions.rises(slot, stay, transitions.time(past) + ahead)
        moves = chances(rises, self.grid.ties)
        staying = np.cumprod(1 - np.minimum(moves.sum(axis=2), 1.0), axis=1)
        passed = np.sum(staying > self.generator.random((len(who), 1)), axis=1)
        moved, at = passed < width, np.minimum(passed, width - 1)
        sums, share = np.cumsum(moves[each, at][moved], axis=1), np.ones(len(who))
        entered = np.sum(sums <= self.generator.random((len(sums), 1)) * sums[:, -1:], axis=1)
        if not self.grid.discrete:  # how far into its step the move comes, if the hazard is level there
            drawn = self.generator.random(len(sums)) * sums[:, -1]
            share[moved] = -np.log1p(-drawn) / rises[each, at][moved].sum(axis=1)
        taken = ahead[each, at] + share * (ahead[each, at + 1] - ahead[each, at])
        self.now[who] += taken
        self.past.stayed[who, 0] += taken
        self.step[who] = np.where(share < 1, steps[each, at], steps[each, at + 1])

        who, left = who[moved], np.eye(len(transitions.live))[slot]
        self.stays.append((who, self.began[who], self.now[who], self.state[who], entered))
        self.past.put(who, self.past.take(who).after(left, self.past.stayed[who], transitions.typical))
        self.state[who], self.began[who] = entered, self.now[who]
