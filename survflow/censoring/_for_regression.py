"""The product-limit curves that Cox's model needs for its weights and its tests."""

import dataclasses
from collections.abc import Callable

import numpy as np

from survflow.censoring._counting import continuations, count, product_limit_jumps, rank_rows
from survflow.data import Outcome

_LEAST_FACTOR = 1e-10  # where a risk set empties, so that later ratios of the product still exist


def share_failed_before(outcome: Outcome, event: np.ndarray, times: np.ndarray) -> np.ndarray:
    """One minus the unweighted Kaplan-Meier curve of `event`, just before each of `times`."""
    sets = rank_rows(dataclasses.replace(outcome, event=event))
    spent = np.cumsum(product_limit_jumps(*count(sets, np.ones(len(outcome)), np), np))
    return -np.expm1(-np.r_[0.0, spent][np.searchsorted(sets.times, times)])


def still_observed(outcome: Outcome, weights: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The chance of having entered before a time and of not being censored before it (Geskus, 2011).

    Events come before the censorings tied with them. Where a subject's row continues another, there is
    neither a censoring nor an entry.
    """
    present = (outcome.entry == 0) | (outcome.entry < outcome.time)
    order, joined = continuations(outcome[present])
    rows, weights = outcome[present][order], weights[present][order]
    times, places = np.unique(np.r_[rows.time, rows.entry], return_inverse=True)
    left, entered = places.reshape(2, -1)
    # The weight of the rows that span each time: they entered before it and leave after it.
    arriving = np.bincount(entered, weights * (rows.entry > 0), len(times))
    leaving = np.bincount(left, weights, len(times))
    spanning = np.maximum(np.cumsum((leaving - arriving)[::-1])[::-1] - leaving, 0.0)
    going_on = np.bincount(left[:-1], weights[:-1] * joined, len(times))
    censored = np.bincount(left, weights * ~rows.event * ~np.r_[joined, False], len(times))
    new = np.bincount(entered, weights * (rows.entry > 0) * ~np.r_[False, joined], len(times))

    def factors(moving: np.ndarray) -> np.ndarray:
        total = np.maximum(spanning + going_on + moving, 1e-300)
        return np.maximum(1 - moving / total, _LEAST_FACTOR)

    chance = np.r_[1.0, np.cumprod(factors(censored))] * np.r_[np.cumprod(factors(new)[::-1])[::-1], 1.0]
    return lambda at: np.maximum(chance[np.searchsorted(times, at)], 1e-100)
