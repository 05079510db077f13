"""The steps of a projection."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from survflow.multistate._transitions import Transitions

_MOST_STEPS = 4096
_EXACT_STEPS, _SIMULATED_STEPS = 256, 96  # the fewest, where time is not counted in periods
_STEPS_A_STAY = 8
_FIRST_STEP_CUTS = 0.5 ** np.arange(1, 17)  # a new subject's hazard may start at 0 or at infinity
_SLACK = 1 + 1e-9


class Grid(NamedTuple):
    edges: np.ndarray  # (subjects or 1, steps + 1), from 0, counted from today
    # True if moves come only at the ends of steps, one at most. Otherwise they come at any time in them.
    discrete: bool
    ties: str | None  # as `chances` takes it

    @classmethod
    def plan(cls, transitions: Transitions, ages: np.ndarray, times: np.ndarray, changes: np.ndarray) -> Grid:
        """Steps that end at each of `times`, and at each of the `changes` of the covariates."""
        horizon, period = float(times.max(initial=0.0)), transitions.resolution
        fixed = np.unique(np.r_[0.0, times, changes[changes < horizon]])
        if transitions.markov and transitions.jumps is not None:
            return cls(_at_jumps(transitions.jumps, ages, fixed), True, transitions.ties)
        least = _EXACT_STEPS if transitions.markov else _SIMULATED_STEPS
        steps = int(np.clip(_STEPS_A_STAY * horizon / transitions.shortest, least, _MOST_STEPS))
        # Periods that are short beside every stay are as good as continuous time, which takes fewer steps.
        if period is not None and horizon / period <= (_MOST_STEPS if transitions.markov else 2 * steps):
            whole = np.arange(max(int(horizon / period * _SLACK), 1) + 1) * period
            return cls(whole[None], True, transitions.ties)
        even = np.linspace(0, horizon, steps + 1)
        if transitions.markov:
            even = np.r_[even[1] * _FIRST_STEP_CUTS, even[1] * np.arange(0.75, 8, 0.25), even]
        return cls(np.unique(np.r_[fixed, even])[None], False, None)

    @property
    def steps(self) -> int:
        return self.edges.shape[1] - 1

    @property
    def late(self) -> float:
        """How far into a step its moves come, on average."""
        return 1.0 if self.discrete else 0.5

    def reached(self, times: np.ndarray) -> np.ndarray:
        """How many steps have ended by each time: (subjects or 1, times)."""
        return np.array([np.searchsorted(own[1:], times * _SLACK, side="right") for own in self.edges])

    def stretches(self, changes: np.ndarray) -> np.ndarray:
        """How many of `changes` come before each step's middle: (subjects or 1, steps)."""
        return np.searchsorted(changes, (self.edges[:, :-1] + self.edges[:, 1:]) / 2, side="right")


def most_steps(transitions: Transitions, times: np.ndarray, changes: np.ndarray) -> int:
    """A bound on the steps of any subject, to size a block by."""
    if transitions.markov and transitions.jumps is not None:
        ends = np.searchsorted(transitions.jumps, transitions.jumps + times.max(initial=0.0), side="right")
        return int(np.max(ends - np.arange(len(ends)))) + len(times) + len(changes)
    return Grid.plan(transitions, np.zeros(1), times, changes).steps


def _at_jumps(jumps: np.ndarray, ages: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    ages = ages[:1] if np.all(ages == ages[:1]) else ages
    first, last = (np.searchsorted(jumps, ages + end, side="right") for end in (0.0, fixed[-1]))
    places = np.minimum(first[:, None] + np.arange(max(np.max(last - first), 1)), len(jumps) - 1)
    own = np.clip(jumps[places] - ages[:, None], 0.0, fixed[-1])
    return np.sort(np.hstack([own, np.broadcast_to(fixed, (len(ages), len(fixed)))]), axis=1)
