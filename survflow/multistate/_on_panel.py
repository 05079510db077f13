"""Forecasts from the start of a panel's rows: the next move, and the year ahead."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from survflow._errors import quietly
from survflow.data import Schema
from survflow.multistate._future import Future
from survflow.multistate._histories import Histories
from survflow.multistate._process import first_passage
from survflow.multistate._projection import project
from survflow.multistate._step import Readout
from survflow.multistate._transitions import Transitions, chances
from survflow.runtime import row_slices

if TYPE_CHECKING:
    from survflow.data import PanelPaths

_BLOCK_ROWS = 1 << 15


class PanelForecasts:
    """Every array has a value for each of the last `rows` rows of `y`. Any before them are only the past."""

    def __init__(
        self, transitions: Transitions, schema: Schema, y: np.ndarray, rows: int | None = None
    ) -> None:
        histories = Histories.parse(y, None, transitions.states)
        place = np.argsort(histories.row)[-(rows or len(y)) :]
        self._transitions, self._schema = transitions, schema
        self._past = histories.pasts(transitions.live, transitions.typical)[0].take(place)
        self.length = (histories.stop - histories.start)[place]
        self.state, self.entered = histories.state[place], histories.entered[place]
        self.ended = (self.entered >= 0) & ~np.isin(self.entered, transitions.live)
        counts = np.bincount(self.entered[self.entered >= 0], minlength=len(transitions.states))
        self._targets = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]  # the rarest last
        self.causes: Sequence[Hashable] = [transitions.states[state] for state in self._targets]
        self.events = [self.entered == state for state in self._targets]

    def move_chances(self, X: pd.DataFrame, rows: np.ndarray, fits: int = 0) -> np.ndarray:
        """(1 + fits, rows, states): each move's chance within `rows`, whose covariates are `X`."""
        transitions, covariates = self._transitions, self._schema.align(X)
        found = np.zeros((1 + fits, len(rows), len(transitions.states)))
        for slot, state in enumerate(transitions.live):
            own = np.flatnonzero(self.state[rows] == state)
            for some in (own[block] for block in row_slices(len(own), _BLOCK_ROWS) if len(own)):
                past = self._past.take(rows[some])
                times = transitions.time(past) + self.length[rows[some], None] * [0, 1]
                for fit, stay in enumerate(
                    transitions.distributions(slot, covariates.iloc[some], past, fits)
                ):
                    found[fit, some] = chances(
                        transitions.rises(slot, stay, times).sum(axis=1), transitions.ties
                    )
        return found

    def event_chances(self, X: pd.DataFrame, rows: np.ndarray) -> np.ndarray:
        return self.move_chances(X, rows)[0, np.arange(len(rows)), self.entered[rows]]

    def frozen(self, paths: PanelPaths, rows: np.ndarray, periods: int) -> np.ndarray:
        """(causes, rows): the mean number of entries into each state."""
        count = len(self._transitions.states)
        moved = np.tile(np.eye(count)[:, self._targets], (count, 1, 1))
        readout = Readout.empty(count, len(self._targets))._replace(moved=moved)
        return self._project(paths, rows, periods, readout)[:, -1].T

    def passage(self, paths: PanelPaths, rows: np.ndarray, periods: int, targets: np.ndarray) -> np.ndarray:
        """(rows, periods): the chance of having entered one of the states `targets` by each period's end."""
        chosen = np.isin(np.arange(len(self._transitions.states)), targets).astype(float)
        return self._project(paths, rows, periods, first_passage(self._transitions.allowed, chosen))[..., 0]

    def _project(self, paths: PanelPaths, rows: np.ndarray, periods: int, readout: Readout) -> np.ndarray:
        """With the subjects' own covariates frozen, and the economy on the path that it took."""
        times = np.median(self.length) * np.arange(1, periods + 1)
        future = Future(
            self._transitions,
            self.state[rows],
            self._past.take(rows),
            rows,
            lambda some, later: self._schema.align(paths.covariates(rows[some], later)),
            times[: -1 if len(paths.economy.columns) else 0],
        )
        with quietly():
            return project(future, np.arange(len(rows)), times, readout)[0][0]
