"""What a projection starts from."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np
import pandas as pd

from survflow.multistate._past import Past
from survflow.multistate._transitions import Transitions


@dataclasses.dataclass(frozen=True, eq=False)
class Future:
    """Where some subjects stand today, and what their covariates will be."""

    transitions: Transitions
    state: np.ndarray  # (subjects,)
    past: Past  # (subjects, ...)
    # The covariates of some subjects after this many of the `changes`, which are times from today.
    covariates: Callable[[np.ndarray, int], pd.DataFrame]
    changes: np.ndarray
    draws: int  # of each subject's particles; 1 for a Markov model
    seed: int
    # If given, multipliers of some subjects' hazards of entering each state then: (subjects, states).
    factors: Callable[[np.ndarray, int], np.ndarray] | None = None

    @property
    def ages(self) -> np.ndarray:
        return (self.past.age + self.past.stayed)[:, 0]

    def uniforms(self, rows: np.ndarray, steps: int) -> np.ndarray:
        """(steps, subjects, draws, live). A subject has the same ones in every question and scenario."""
        shape = steps, self.draws, len(self.transitions.live)
        own = [np.random.default_rng([self.seed, row]).random(shape, np.float32) for row in rows.tolist()]
        return 1 - np.stack(own, axis=1)

    def scaled(self, rows: np.ndarray, stretch: int) -> np.ndarray:
        if self.factors is None:
            return np.ones((len(rows), len(self.transitions.states)))
        return self.factors(rows, stretch)
