"""Risk sets, and the product-limit arithmetic on them: for NumPy in float64, and for JAX."""

import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from survflow.core import CERTAIN
from survflow.data import Outcome

_LEAST_FACTOR = 1e-10  # where a risk set empties, so that later ratios of the product still exist


class RiskSets(NamedTuple):
    """For each row, how many of the distinct event `times` had passed when it entered and when it left."""

    times: Any
    entered: Any
    left: Any
    event: Any


def rank_rows(outcome: Outcome, times: np.ndarray | None = None) -> RiskSets:
    """Place each row among the event times, or among sorted `times` that include them."""
    times = np.unique(outcome.time[outcome.event]) if times is None else times
    # A row without delayed entry is at risk at time 0 too.
    entered = np.where(outcome.entry > 0, np.searchsorted(times, outcome.entry, side="right"), 0)
    return RiskSets(times, entered, np.searchsorted(times, outcome.time, side="right"), outcome.event)


def risk_sets(y: np.ndarray) -> RiskSets:
    """Sort an outcome once, for `kaplan_meier`, `nelson_aalen` and `aalen_johansen` to weigh many times.

    Args:
        y: (rows,) From `survflow.outcome`, with or without entry times. For competing causes, mark an event
            of any cause and leave `cause` out.

    Returns:
        A named tuple. `times` are the distinct event times. `entered` and `left` say how many of them had
        passed when each row entered and when it left, and `event` whether it left by an event: each (rows,).
    """
    return rank_rows(Outcome.parse(y).allow("entry", by="risk_sets"))


def continuations(outcome: Outcome) -> tuple[np.ndarray, np.ndarray]:
    """The rows in order of subject and time, and whether each from the second continues the one before."""
    order = np.lexsort((outcome.time, outcome.subject))
    subject, entry, time, event = (
        field[order] for field in (outcome.subject, outcome.entry, outcome.time, outcome.event)
    )
    return order, (subject[1:] == subject[:-1]) & (entry[1:] > 0) & (entry[1:] == time[:-1]) & ~event[:-1]


def count(sets: RiskSets, weights: Any, xp: ModuleType) -> tuple[Any, Any]:
    """The weight of the events at each time, and that of the rows at risk that outlive it."""

    def total(position: Any, values: Any) -> Any:
        size = {"minlength" if xp is np else "length": len(sets.times) + 1}
        return xp.bincount(position, values, **size)[1:]

    def from_end(values: Any) -> Any:
        return xp.cumsum(values[::-1])[::-1]

    def outliving(values: Any) -> Any:
        return from_end(total(sets.left - sets.event, values) - total(sets.entered, values))

    # Entries are subtracted, so only a count of rows can tell an empty risk set from a rounding error.
    occupied = outliving(xp.where(weights > 0, 1.0, 0.0)) > 0.5
    survivors = xp.where(occupied, xp.maximum(outliving(weights), 0), 0)
    return total(sets.left, weights * sets.event), survivors


def product_limit_jumps(events: Any, survivors: Any, xp: ModuleType) -> Any:
    """Minus the log of each factor of the Kaplan-Meier product."""
    odds = events / xp.where(survivors > 0, survivors, 1)
    return xp.where((survivors > 0) | (events == 0), xp.log1p(odds), CERTAIN)


def hazard_jumps(events: Any, survivors: Any, xp: ModuleType) -> Any:
    return events / xp.where(events > 0, events + survivors, 1)


@jax.jit
def kaplan_meier(sets: RiskSets, weights: Float[Array, " rows"]) -> Float[Array, " times"]:
    """The Kaplan-Meier survival, in JAX. Map it over `weights` for bootstraps or local fits.

    Args:
        sets: From `risk_sets`.
        weights: (rows,) Case weights of 0 or more.

    Returns:
        Its value just after each of `sets.times`, (times,).

    Example:
        >>> sets = sf.censoring.risk_sets(sf.outcome([1, 2, 3, 4], [1, 0, 1, 0]))
        >>> sf.censoring.kaplan_meier(sets, np.ones(4))
        Array([0.75 , 0.375], dtype=float32)
    """
    return jnp.exp(-jnp.cumsum(product_limit_jumps(*count(sets, weights, jnp), jnp)))


@jax.jit
def nelson_aalen(sets: RiskSets, weights: Float[Array, " rows"]) -> Float[Array, " times"]:
    """The Nelson-Aalen cumulative hazard, in JAX.

    Args:
        sets: From `risk_sets`.
        weights: (rows,) Case weights of 0 or more.

    Returns:
        Its value just after each of `sets.times`, (times,).
    """
    return jnp.cumsum(hazard_jumps(*count(sets, weights, jnp), jnp))


@jax.jit
def aalen_johansen(sets: RiskSets, weights: Float[Array, " rows"], of_cause: Array) -> Float[Array, " times"]:
    """The Aalen-Johansen incidence of one competing cause, in JAX.

    Args:
        sets: From `risk_sets`.
        weights: (rows,) Case weights of 0 or more.
        of_cause: (rows,) Whether each row's event is of that cause.

    Returns:
        Its value just after each of `sets.times`, (times,).
    """
    events, survivors = count(sets, weights, jnp)
    own = count(sets, weights * of_cause, jnp)[0]
    before = jnp.concatenate([jnp.ones(1), kaplan_meier(sets, weights)])[:-1]
    return jnp.cumsum(before * own / jnp.where(own > 0, events + survivors, 1))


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
