"""Standard errors of the Aalen-Johansen estimate: the infinitesimal jackknife, by subject, as in R.

Let V_i(s) be what an answer still gains, on average, from being in state i just after age s. An error in the
chance of the move from i to j at s then moves the answer by P_i(s-) times (the move's own reward + V_j(s) -
V_i(s)). One pass back through the ages gives V, and with it every row's influence.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from survflow.multistate._histories import Histories
from survflow.multistate._step import Readout
from survflow.storage import saveable


@saveable("multistate.Counts")
@dataclasses.dataclass(frozen=True)
class Counts:
    """The training rows, each placed among the ages of the moves."""

    ages: np.ndarray
    subject: np.ndarray
    first: np.ndarray  # a row is at risk at ages[first:last], and any move of its own is at the last of them
    last: np.ndarray
    state: np.ndarray
    entered: np.ndarray
    weight: np.ndarray

    @classmethod
    def of(cls, histories: Histories, weights: np.ndarray) -> Counts:
        used = weights > 0
        ages = np.unique(histories.stop[used & (histories.entered >= 0)])
        first, last = (
            np.searchsorted(ages, end[used], side="right") for end in (histories.start, histories.stop)
        )
        fields = histories.state, histories.entered, weights
        return cls(ages, histories.subject[used], first, last, *(field[used] for field in fields))

    def standard_errors(self, state: int, age: float, times: np.ndarray, readout: Readout) -> np.ndarray:
        """For a subject in `state` at `age`: (times, answers)."""
        states, answers = readout.occupied.shape
        at_risk, hazards = self._hazards(states)
        steps = np.eye(states) * (1 - hazards.sum(axis=2))[:, None] + hazards * (1 - readout.stops)
        begin = int(np.searchsorted(self.ages, age, side="right"))
        before = np.zeros((len(self.ages), states))
        mass = np.eye(states)[state] * (not readout.started[state].any())
        for place in range(begin, len(self.ages)):
            before[place], mass = mass, mass @ steps[place]
        leverage = before / np.where(at_risk > 0, at_risk, np.inf)
        moved, errors = np.flatnonzero(self.entered >= 0), np.empty((len(times), answers))
        place, origin, destination = self.last[moved] - 1, self.state[moved], self.entered[moved]
        for row, end in enumerate(age + times):
            stop = int(np.searchsorted(self.ages, end * (1 + 1e-12), side="right"))
            values, value = np.zeros((len(self.ages), states, answers)), readout.occupied
            rewards = np.einsum("tij,ija->tia", hazards, readout.moved)
            for at, width in zip(
                range(stop - 1, begin - 1, -1), np.diff(self.ages[begin:stop], append=end)[::-1], strict=False
            ):
                values[at] = value + width * readout.spent
                value = steps[at] @ values[at] + rewards[at]
            reach = leverage * (np.arange(len(self.ages)) < stop)[:, None]
            expected = np.einsum("tij,tja->tia", steps, values) + rewards - values
            sums = np.cumsum(
                np.concatenate([np.zeros((1, states, answers)), reach[..., None] * expected]), axis=0
            )
            influence = sums[self.first, self.state] - sums[self.last, self.state]
            arrival = values[place, destination] * (1 - readout.stops[destination, None])
            gain = readout.moved[origin, destination] + arrival - values[place, origin]
            influence[moved] += reach[place, origin, None] * gain
            by_subject = [np.bincount(self.subject, self.weight * column) for column in influence.T]
            errors[row] = np.linalg.norm(by_subject, axis=1)
        return errors

    def _hazards(self, states: int) -> tuple[np.ndarray, np.ndarray]:
        """The weight at risk, (ages, states), and the chance of each move, (ages, states, states)."""
        changes, moves = np.zeros((len(self.ages) + 1, states)), np.zeros((len(self.ages), states, states))
        np.add.at(changes, (self.first, self.state), self.weight)
        np.add.at(changes, (self.last, self.state), -self.weight)
        moved = self.entered >= 0
        np.add.at(moves, (self.last[moved] - 1, self.state[moved], self.entered[moved]), self.weight[moved])
        at_risk = np.cumsum(changes, axis=0)[:-1]
        at_risk = np.where(at_risk > 1e-9 * self.weight.min(), at_risk, 0.0)
        return at_risk, moves / np.where(at_risk > 0, at_risk, np.inf)[..., None]
