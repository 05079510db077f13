"""Kaplan-Meier without each row in turn, in O(n log n) where the weights allow."""

from collections.abc import Callable

import numpy as np

from survflow.censoring._counting import count, product_limit_jumps, rank_rows
from survflow.censoring._local import LocalSteps, Sample, Smoother
from survflow.core import CERTAIN
from survflow.data import Outcome

_MOST_DISTINCT_WEIGHTS = 64  # up to here, a closed form for each weight beats Beran's O(n^2) pass


def kaplan_meier_without(
    observed: Outcome, weights: np.ndarray, rows: np.ndarray, drop_last: bool
) -> Callable[[np.ndarray], np.ndarray]:
    """Minus the log survival at a matrix of times, for each of `rows` from all other subjects."""
    if observed.subject.max() + 1 < len(observed) or len(np.unique(weights)) > _MOST_DISTINCT_WEIGHTS:
        fields = (
            np.empty((len(observed), 0)),
            observed.time,
            observed.event,
            observed.entry,
            weights,
            observed.subject,
        )
        smoother = Smoother(Sample(*(field[weights > 0] for field in fields)), "uniform", True, drop_last)
        queries = smoother.queries(np.empty((len(rows), 0)), np.inf, observed.subject[rows])
        return LocalSteps(smoother, queries).cumulative_hazard
    sets = rank_rows(observed)
    events, survivors = count(sets, weights, np)
    rounding = 1e-9 * weights[weights > 0].min()

    def jumps(events: np.ndarray, survivors: np.ndarray) -> np.ndarray:
        found = product_limit_jumps(events * (events > rounding), survivors * (survivors > rounding), np)
        return np.r_[0.0, found * (found < CERTAIN) if drop_last else found]

    def hazard(times: np.ndarray) -> np.ndarray:
        """The whole sample's jumps, corrected where the row outlived them, and at its own event."""
        passed = np.broadcast_to(np.searchsorted(sets.times, times, "right"), (len(rows), times.shape[1]))
        whole = jumps(events, survivors)
        result = np.cumsum(whole)[passed]
        for weight in np.unique(weights[rows]):
            same = weights[rows] == weight
            first, last, own = (field[rows[same], None] for field in (sets.entered, sets.left, sets.event))
            change = np.cumsum(jumps(events, survivors - weight) - whole)
            result[same] += (
                change[np.clip(passed[same], first, np.maximum(last - own, first))] - change[first]
            )
            result[same] += (jumps(events - weight, survivors) - whole)[last] * (own & (passed[same] >= last))
        return result

    return hazard
