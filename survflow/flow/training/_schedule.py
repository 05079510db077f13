"""The rate, the penalty and the stopping rule of each step.

Both schedules are written for the default batch size, and count progress in batches of that size.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from survflow.flow.training._budget import Budget
from survflow.flow.training._feed import CHUNK
from survflow.flow.training._step import Schedule

SMALL_STEPS, SMALL_PATIENCE = 5000, 200
_SETTLING_STEPS = 100
_FIRST_PENALTY, _LAST_PENALTY, _HALVING_STEPS = 3000.0, 3.0, 75
_FORGETTING = 0.012  # a long average: on large data, the noise of the batches is what limits the fit
_LEAST_GAIN, _MARGIN = 0.5, 2.0  # in the total log-likelihood of the held-out rows

_MOST_PACE = 2.0  # beyond this, a larger batch hardly makes a step go further
_DECAY_EPOCHS = 8.0
_LEAST_WARMTH = 0.05
_LONGEST_AVERAGE = 100  # steps; over more, the weights wander too far for their mean to be a good network
_LONGEST_EPOCH = 500  # in steps, as the patience counts it
_LARGE_LEAST_GAIN, _LARGE_MARGIN = 2e-4, 1.5e-3  # in the mean log-likelihood


@dataclasses.dataclass(frozen=True)
class Course:
    """The training of one network, from step `first` of the fit to at most step `last`."""

    first: int
    last: int
    pace: float  # the progress of a step
    rate: float
    penalty: float | None  # None follows the path
    forgetting: float
    least_gain: float  # a smaller fall of the held-out loss is no improvement
    margin: float  # the last point within this of the best is kept
    patience: float
    patience_share: float = 0.0  # of the steps to the last improvement, if that is more
    settling: float = 0.0  # steps before which a score does not count
    decay: float = 0.0
    cooling: float = math.inf  # steps, in whose second half the rate falls
    check_every: int = CHUNK

    def penalty_at(self, steps: np.ndarray) -> np.ndarray:
        if self.penalty is not None:
            return np.full(steps.shape, self.penalty)
        halvings = np.maximum(steps * self.pace - _SETTLING_STEPS, 0) / _HALVING_STEPS
        return np.maximum(_FIRST_PENALTY * 0.5**halvings, _LAST_PENALTY)

    def chunk(self, step: int, rate: float) -> Schedule:
        steps = np.arange(step, step + CHUNK)
        going = steps < self.last
        warmth = np.clip(2 * (1 - (steps - self.first) / self.cooling), _LEAST_WARMTH, 1) * going
        return Schedule(
            rate=rate * math.sqrt(self.pace) * warmth,  # Adam divides by the noise, which falls as this root
            penalty=self.penalty_at(steps),
            forgetting=np.maximum(self.forgetting, 3 / (steps - self.first + 3)) * going,
            decay=self.decay * warmth,
            step=steps.astype(np.uint32),
        )

    def checks_at(self, step: int) -> bool:
        return step == self.last or (step - self.first) % self.check_every == 0

    def is_over(self, step: int, improved_at: int) -> bool:
        patience = max(self.patience, self.patience_share * (improved_at - self.first))
        return step >= self.last or (step - improved_at >= patience and self.checks_at(step))


def small_course(budget: Budget, pace: float, held_out: float) -> Course:
    """The penalty falls for as long as held-out rows gain by it. A larger batch gets no further in a step."""
    settings, pace = budget.settings, min(pace, 1.0)
    return Course(
        first=0,
        last=settings.max_steps or round(SMALL_STEPS / pace),
        pace=pace,
        rate=_rate(budget),
        penalty=settings.penalty,
        forgetting=_FORGETTING * pace,
        least_gain=_LEAST_GAIN / held_out,
        margin=_MARGIN / held_out,
        patience=settings.patience or SMALL_PATIENCE / pace,
        settling=_SETTLING_STEPS / pace,
    )


def large_course(budget: Budget, pace: float, held_out: float, first: int, penalty: float) -> Course:
    """Counted in epochs. Dropout, weight decay and stopping early hold this network back, not the penalty."""
    settings, pace = budget.settings, min(pace, _MOST_PACE)
    epoch = max(budget.rows / budget.batch_size, CHUNK) / pace
    span = min(epoch, _LONGEST_EPOCH / pace)
    steps = CHUNK * math.ceil(budget.epochs * epoch / CHUNK)
    last = settings.max_steps or first + steps
    return Course(
        first=first,
        last=last,
        pace=pace,
        rate=_rate(budget),
        penalty=penalty,
        forgetting=max(1 / span, pace / _LONGEST_AVERAGE),
        least_gain=max(_LEAST_GAIN / held_out, _LARGE_LEAST_GAIN),
        margin=_LARGE_MARGIN * (1 - 1 / budget.members),
        patience=settings.patience or 2 * span,
        patience_share=0.0 if settings.patience else 0.3,
        settling=span,
        decay=1 / (_DECAY_EPOCHS * epoch),
        cooling=min(steps, max(last - first, 1)),
        check_every=CHUNK * max(round(span / 2 / CHUNK), 1),
    )


def _rate(budget: Budget) -> float:
    return budget.settings.learning_rate if budget.settings.optimizer is None else 1.0
