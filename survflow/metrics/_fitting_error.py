"""How far the expected counts of a back-test move with the error of the model's fit."""

from __future__ import annotations

import dataclasses

import numpy as np

from survflow._errors import InputError, quietly, unchecked
from survflow.core import Distribution, cause_hazards, cause_position
from survflow.data import Cause, Outcome, take_rows
from survflow.metrics._expected import events_of
from survflow.metrics._rounds import Round

DRAWS = 48
_ROWS = 2048


@dataclasses.dataclass(frozen=True)
class FittingError:
    """For a sample of the rows in which each stands for as many expected events as any other."""

    rows: np.ndarray  # positions among all the rows that are scored
    moves: np.ndarray  # (rows, draws): the relative change in the row's hazard under each plausible fit
    method: str

    @classmethod
    def of(cls, rounds: list[Round], cause: Cause, expected: np.ndarray) -> FittingError:
        total = np.cumsum(expected)
        rows = np.searchsorted(total, (np.arange(_ROWS) + 0.5) / _ROWS * total[-1])
        edges = np.cumsum([0, *(len(one.positions) for one in rounds)])
        moves, method = np.zeros((_ROWS, DRAWS)), "The ranges do not allow for the error of the model's fit."
        for one, start, stop in zip(rounds, edges, edges[1:], strict=False):
            if (own := (rows >= start) & (rows < stop)).any():
                moves[own], method = _moves(one, cause, rows[own] - start) or (0.0, method)
        return cls(rows, moves - moves.mean(axis=1, keepdims=True), method)

    def by_group(self, groups: np.ndarray, count: int | None = None) -> np.ndarray:
        """(groups, draws), from each scored row's group, or -1. One with no sampled row moves as all do."""
        codes, overall = groups[self.rows], self.moves.mean(axis=0)
        sums = np.zeros(((count or groups.max() + 1) + 1, DRAWS))
        np.add.at(sums, codes, self.moves)
        sizes = np.bincount(codes % len(sums), minlength=len(sums))[:, None]
        return np.where(sizes > 0, sums / np.maximum(sizes, 1), overall)[:-1]


def _moves(one: Round, cause: Cause, rows: np.ndarray) -> tuple[np.ndarray, str] | None:
    distinct, places = np.unique(rows, return_inverse=True)
    X, outcome = take_rows(one.rows.X, distinct), Outcome.parse(one.rows.y)

    def hazards(d: Distribution) -> np.ndarray:
        rises = np.diff(np.minimum(cause_hazards(d, np.c_[outcome.entry, outcome.time][distinct]), 700))[
            ..., 0
        ]
        return rises.sum(axis=0) if cause is None else rises[cause_position(d.causes, cause)]

    with quietly():
        fitted = unchecked(one.model.predict_distribution, X)
        try:
            draws = (
                unchecked(one.model.posterior_distributions, X, DRAWS)
                if hasattr(one.model, "posterior_distributions")
                else []
            )
        except InputError:  # an older model file has no posterior
            draws = []
        if len(draws) == DRAWS:
            logs = np.log(np.maximum([hazards(d) for d in (fitted, *draws)], 1e-300))
            moves = np.clip(logs[1:] - logs[0], -3, 3).T[places]
            return moves, f"The ranges allow for the error of the model's fit, from {DRAWS} plausible fits."
    if one.train is None:
        return None
    events = np.sum(events_of(Outcome.parse(one.train.y), fitted, cause))
    level = np.resize([-1.0, 1.0], DRAWS) / np.sqrt(max(events, 1))
    return np.tile(
        level, (len(rows), 1)
    ), "The ranges allow for the error in the level of the model's hazard."
