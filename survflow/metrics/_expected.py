"""How many events a model expects in each (entry, time] row."""

from __future__ import annotations

import dataclasses

import numpy as np

from survflow.censoring import continued_rows
from survflow.core import Distribution, cause_position, choose_resolution
from survflow.data import Cause, Outcome

_SAME_LENGTH = 0.15  # periods may differ by this share, as months counted in days do


@dataclasses.dataclass(frozen=True)
class Expected:
    """One value a row. Where a row is one period, its event is a Bernoulli trial and `mean` is `chance`."""

    chance: np.ndarray  # of the event in a period from the row's entry, however the row ended
    mean: np.ndarray
    variance: np.ndarray

    @classmethod
    def of(cls, distribution: Distribution, outcome: Outcome, cause: Cause) -> Expected:
        lengths, typical = outcome.time - outcome.entry, _typical_length(outcome)
        remaining = distribution.given_survival(outcome.entry)
        if has_common_period(outcome):
            # An event dated within its period cuts its row short, but the forecast was for the whole period.
            cut_short = not _mostly(lengths[outcome.event], typical, 0.5)
            lengths = np.where(
                outcome.event & (cut_short | (lengths == 0)), np.maximum(lengths, typical), lengths
            )
            chance = remaining.incidence(lengths[:, None], cause, warn=False)[:, 0]
            return cls(chance, chance, chance * (1 - chance))
        # Rows of any length: the expected count is the hazard accumulated while at risk. If times are
        # recorded in steps, it is the sum of the steps' chances, since a step holds one event at most.
        step = choose_resolution("auto", outcome)
        steps = np.maximum(np.round(lengths / step), 1) if step else np.inf
        part = (
            remaining
            if cause is None
            else remaining.cause_specific()[cause_position(remaining.causes, cause)]
        )
        own, whole = (
            np.minimum(one.cumulative_hazard(lengths[:, None], warn=False)[:, 0], 700)
            for one in (part, remaining)
        )
        each = np.maximum(whole / steps, 1e-12)
        mean = own * -np.expm1(-each) / each
        return cls(remaining.incidence([typical], cause, warn=False)[:, 0], mean, mean * (1 - mean / steps))


def has_common_period(outcome: Outcome) -> bool:
    """Whether the rows that end in no event last about equally long, so that each is one period."""
    return _mostly((outcome.time - outcome.entry)[~outcome.event], _typical_length(outcome), 0.8)


def is_panel(outcome: Outcome) -> bool:
    """Whether rows are pieces of longer histories: they continue one another, or all last one period."""
    if "entry" not in outcome.kinds or outcome.kinds & {"upper", "cutoff"}:
        return False
    lengths, typical = outcome.time - outcome.entry, _typical_length(outcome)
    return continued_rows(outcome) or all(
        _mostly(lengths[rows], typical, 0.95) for rows in (outcome.event, ~outcome.event)
    )


def events_of(outcome: Outcome, distribution: Distribution, cause: Cause) -> np.ndarray:
    """Which rows end in the event of `cause`, which need not occur in them at all."""
    if cause is None and not (outcome.causes and distribution.causes):
        return outcome.event
    outcome = outcome.with_causes(distribution.causes)
    return outcome.event if cause is None else outcome.cause == cause_position(distribution.causes, cause)


def _typical_length(outcome: Outcome) -> float:
    lengths = outcome.time - outcome.entry
    return float(np.median(lengths if outcome.event.all() else lengths[~outcome.event]))


def _mostly(lengths: np.ndarray, typical: float, share: float) -> bool:
    return bool(np.sum(np.abs(lengths - typical) <= _SAME_LENGTH * typical) >= share * len(lengths))
