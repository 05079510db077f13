"""The one schedule: down the penalty path for as long as held-out rows gain, then a cool-down.

It is written for the default batch size, and counts progress in batches of that size.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from survflow.flow.training._batches import Batches
from survflow.flow.training._budget import Budget
from survflow.flow.training._feed import CHUNK

_FIRST_PENALTY, _LAST_PENALTY = 3000.0, 3.0
_SETTLING_STEPS, _HALVING_STEPS = 100, 75
_PATIENCE, _MOST_PATIENCE, _PATIENCE_SHARE = 150, 400, 0.25
_COOLING_SHARE = 1 / 3
_MOST_STEPS = 1_000_000
_FORGETTING = 0.012  # of the running average of the weights
# Each in the total log-likelihood of the held-out rows, then in a subject's mean. The larger holds.
_LEAST_GAIN, _MARGIN = (0.5, 8e-4), (2.0, 1e-3)


def first_penalty(budget: Budget) -> float:
    """It falls as the prior on the network's first layer rises. Both at once would shut the network out."""
    return max(_FIRST_PENALTY / budget.growth, _LAST_PENALTY)


@dataclasses.dataclass(frozen=True)
class Schedule:
    """Steps count from the start of the path."""

    pace: float  # the progress of a step
    penalty: float | None  # None follows the path
    settling: float  # steps at the first penalty, in which a score does not count
    halving: float  # steps in which the penalty halves
    patience: float  # steps without a gain, after which the path ends
    patience_share: float  # of the steps to the last gain, if that is more
    least_gain: float  # a smaller fall of the held-out loss is no gain
    margin: float  # the last point within this of the best is kept
    max_steps: int
    check_every: int
    dropout: float

    @classmethod
    def of(cls, budget: Budget, batches: Batches, whole: float) -> Schedule:
        """`whole` is how much of a subject a row is: a history cut into months must train as long."""
        size, held = min(batches.size, budget.useful_batch_size), batches.validation or batches
        pace = min(size, budget.rows) / min(budget.batch_size, budget.rows)
        held_out, check_steps = held.held_out_cases, len(held.held_out_rows[0]) / batches.size
        settings = budget.settings
        patience = min(_PATIENCE * math.sqrt(budget.growth), _MOST_PATIENCE) / pace
        return cls(
            pace=pace,
            penalty=settings.penalty,
            settling=_SETTLING_STEPS / pace,
            halving=_HALVING_STEPS / math.sqrt(budget.growth) / pace,
            patience=settings.patience or patience,
            patience_share=0.0 if settings.patience else _PATIENCE_SHARE,
            least_gain=max(_LEAST_GAIN[0] / held_out, _LEAST_GAIN[1] * whole / settings.effort),
            margin=max(_MARGIN[0] / held_out, _MARGIN[1] * whole / settings.effort),
            max_steps=settings.max_steps or _MOST_STEPS,
            check_every=CHUNK * int(np.clip(round(6 * check_steps / CHUNK), 1, 6)),
            dropout=budget.dropout,
        )

    @property
    def forgetting(self) -> float:
        return _FORGETTING * self.pace

    @property
    def stated_steps(self) -> int | None:
        return None if self.max_steps == _MOST_STEPS else self.max_steps

    def penalty_at(self, steps: np.ndarray | int, first: float) -> np.ndarray:
        if self.penalty is not None:
            return np.full(np.shape(steps), self.penalty)
        return np.maximum(first * 0.5 ** (np.maximum(steps - self.settling, 0) / self.halving), _LAST_PENALTY)

    def has_stalled(self, step: int, improved_at: int) -> bool:
        return step - improved_at >= max(self.patience, self.patience_share * improved_at)

    def cooling_steps(self, steps: float) -> int:
        """After a path of so many."""
        return CHUNK * int(_COOLING_SHARE * max(steps, 0) / CHUNK)
