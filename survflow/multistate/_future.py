"""What a projection starts from."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np
import pandas as pd

from survflow._errors import InputError
from survflow.core import cause_hazards
from survflow.multistate._histories import Histories
from survflow.multistate._past import Past
from survflow.multistate._transitions import Hazards, Transitions


def _no_covariates(rows: np.ndarray, _: int) -> pd.DataFrame:
    return pd.DataFrame(index=rows)


@dataclasses.dataclass(frozen=True, eq=False)
class Future:
    """Where some subjects stand today, and what their covariates will be."""

    transitions: Transitions
    state: np.ndarray  # (subjects,)
    past: Past  # (subjects, ...)
    streams: np.ndarray  # (subjects,), which with the seed fix each one's random numbers
    # The covariates of some subjects after this many of the `changes`, which are times from today.
    covariates: Callable[[np.ndarray, int], pd.DataFrame] = _no_covariates
    changes: np.ndarray = dataclasses.field(default_factory=lambda: np.empty(0))
    draws: int = 1  # of each subject's particles
    seed: int = 0
    hazards: Hazards = cause_hazards

    @classmethod
    def after(cls, transitions: Transitions, histories: Histories) -> Future:
        """From the end of each subject's rows."""
        state = histories.final_state[~np.roll(histories.follows, -1)]
        past = histories.pasts(transitions.live, transitions.typical)[1]
        return cls(transitions, state, past, np.arange(len(state)))

    @property
    def ages(self) -> np.ndarray:
        return (self.past.age + self.past.stayed)[:, 0]

    def uniforms(self, rows: np.ndarray, steps: int) -> np.ndarray:
        """(steps, subjects, draws, live). A subject has the same ones in every question and scenario."""
        shape, streams = (steps, self.draws, len(self.transitions.live)), self.streams[rows].tolist()
        own = [np.random.default_rng([self.seed, stream]).random(shape, np.float32) for stream in streams]
        return 1 - np.stack(own, axis=1)

    def moved_to(self, rows: np.ndarray, state: np.ndarray, ages: np.ndarray) -> Past:
        """The pasts of some subjects at later `ages`, having just entered `state` if that is another."""
        past, transitions = self.past.take(rows), self.transitions
        if np.any(early := ages < self.ages[rows] * (1 - 1e-9)):
            raise InputError(
                f"A history runs to the age of {self.ages[rows][early][0]:g}, but the age today is "
                f"{ages[early][0]:g}. End each history by today."
            )
        past = past._replace(stayed=np.maximum(ages[:, None] - past.age, 0.0))
        left, moved = (self.state[rows, None] == transitions.live).astype(float), state != self.state[rows]
        past.put(moved, past.after(left, past.stayed, transitions.typical).take(moved))
        return past
