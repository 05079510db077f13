"""Beran's estimate as one pass through the training rows, latest first. It never holds an n x n matrix."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from survflow.core._kernels import profile, squared_distances
from survflow.runtime._blocks import fine_bucket

_CHUNK = 16  # records in one step of the pass
_STEEPEST = 100.0  # odds of a jump that count as ordinary however few the rows
_NEVER = np.iinfo(np.int32).max
_ROUNDING = 1e-12  # of the weight that has passed: what subtracting entries can leave of an empty risk set


class Records(NamedTuple):
    """Exits and entries, latest first, in chunks: (chunks, records) arrays, and a last axis in `points`."""

    points: Any
    weight: Any  # negative for an entry, which in reverse time leaves the risk set
    group: Any  # increasing; only tied events share one
    jump: Any  # on the last of a group of events, the position of their time; otherwise past every position
    subject: Any


class Queries(NamedTuple):
    """The points at which to estimate, with one value a point in the other fields."""

    points: Any  # (queries, columns)
    precision: Any  # one over the squared bandwidth
    nearest: Any  # a squared distance taken off all others, so that far Gaussian weights do not underflow
    without: Any  # the subject to leave out, or -1
    jumps: Any  # how many event times count


def arrange(
    points: np.ndarray,
    time: np.ndarray,
    event: np.ndarray,
    entry: np.ndarray,
    weight: np.ndarray,
    subject: Any,
) -> tuple[Records, np.ndarray]:
    """The records of some rows, and the flat position of the record that closes each event time."""
    late = np.flatnonzero(entry > 0)
    rows = np.r_[np.arange(len(time)), late]
    # At a tied time, read forwards: events, censorings, entries.
    times, stage = np.r_[time, entry[late]], np.r_[np.where(event, 0, 1), np.full(len(late), 2)]
    order = np.lexsort((stage, times))[::-1]
    rows, times, stage = rows[order], times[order], stage[order]
    closes = (stage == 0) & np.r_[times[1:] != times[:-1], True]
    padding = fine_bucket(len(rows)) - len(rows)

    def chunks(values: np.ndarray, fill: int = 0) -> np.ndarray:
        padded = np.pad(values, [(0, padding)] + [(0, 0)] * (values.ndim - 1), constant_values=fill)
        return padded.reshape(len(padded) // _CHUNK, _CHUNK, *values.shape[1:])

    opens = chunks(np.r_[True, (closes | (stage > 0))[:-1]], 1)
    records = Records(
        points=chunks(points[rows]),
        weight=chunks(np.where(stage == 2, -1, 1) * weight[rows] / weight.mean()),
        group=np.cumsum(opens, dtype=np.int32).reshape(opens.shape),
        jump=chunks(np.where(closes, np.cumsum(closes[::-1])[::-1] - 1, _NEVER).astype(np.int32), _NEVER),
        subject=chunks(subject[rows].astype(np.int32)),
    )
    return records, np.flatnonzero(closes)[::-1]


class Plan(NamedTuple):
    """What a pass computes, and the shortcuts that its data allow. Each plan compiles once."""

    kernel: str
    product: bool = True  # Kaplan-Meier's jumps, or else Nelson-Aalen's
    drop_last: bool = False  # a jump that would end the curve, or all but, is 0, rather than inf
    curves: bool = False  # return the jump at every record, (queries, records), rather than their sum
    entries: bool = True
    ties: bool = True
    central: bool = False  # all points are few bandwidths from the centre, so a product gives the distances


def sweep(records: Records, queries: Queries, plan: Plan) -> tuple[Array, Float[Array, " queries"]]:
    """Minus the log survival of each query after its `jumps`, and the weight of its neighbourhood."""
    at = queries.points.T
    # One product with these gives the squared distances in bandwidths.
    offset = jnp.sum(at**2, axis=0) - queries.nearest
    lifted = jnp.vstack([-2 * at, jnp.ones_like(offset), offset]) * queries.precision[None]

    # Whole rows cannot give odds beyond their number: only the rim of the kernel outlives such a jump.
    exits = jnp.maximum(records.weight, 0)
    steepest = jnp.maximum(exits.sum() / jnp.min(exits, where=exits > 0, initial=jnp.inf), _STEEPEST)

    def distances(chunk: Records) -> Array:
        if not plan.central:
            return (
                jnp.maximum(squared_distances(chunk.points.T, at) - queries.nearest[None], 0)
                * queries.precision[None]
            )
        rows = jnp.column_stack([chunk.points, jnp.sum(chunk.points**2, axis=1), jnp.ones_like(chunk.weight)])
        return jnp.matmul(rows, lifted, precision="highest")

    def step(state: _State, chunk: Records) -> tuple[_State, Array | None]:
        """Running sums within the chunk are products with masks of its groups."""
        weights, group = profile(plan.kernel, distances(chunk)) * chunk.weight[:, None], chunk.group[:, None]
        weights = jnp.where(chunk.subject[:, None] == queries.without[None], 0, weights)
        continues = group == state.group if plan.ties else False
        later = _masked_sums(group > group.T, weights) + state.later[None]
        later += jnp.where(continues, 0, state.current[None])
        current = weights
        if plan.ties:
            current = _masked_sums(group == group.T, weights) + jnp.where(continues, state.current[None], 0)
        entered = state.entered + jnp.sum(jnp.maximum(weights, 0), axis=0) if plan.entries else state.entered
        survivors = jnp.where(later > _ROUNDING * entered[None], later, 0) if plan.entries else later
        counts = chunk.jump[:, None] < queries.jumps[None]
        counts &= current < steepest * survivors if plan.product and plan.drop_last else current > 0
        # Odds, not probabilities: they keep their digits for tiny jumps and for near-certain ones.
        odds = jnp.where(counts, current / (survivors if plan.product else survivors + current), 0)
        state = _State(later[-1], current[-1], chunk.group[-1], entered, state.hazard)
        if plan.curves:
            return state, jnp.log1p(odds) if plan.product else odds
        if not plan.product:
            return state._replace(hazard=state.hazard + odds.sum(axis=0)), None
        rise = functools.reduce(lambda a, b: jnp.minimum(a + b + a * b, 1e30), jnp.minimum(odds, 1e30))
        return state._replace(hazard=state.hazard + jnp.log1p(rise)), None

    zeros = jnp.zeros_like(queries.precision)
    state, jumps = jax.lax.scan(step, _State(zeros, zeros, jnp.int32(0), zeros, zeros), records)
    result = state.hazard if jumps is None else jumps.reshape(-1, len(zeros)).T
    return result, state.entered if plan.entries else state.later + state.current


class _State(NamedTuple):
    later: Array  # the weight at risk after the current group
    current: Array  # the weight of the current group so far
    group: Array
    entered: Array  # all the weight seen, without subtracting entries
    hazard: Array


def _masked_sums(mask: Array, weights: Array) -> Array:
    return jnp.matmul(mask.astype(weights.dtype), weights, precision="highest")


@jax.jit
def nearest_squared(records: Records, queries: Queries) -> Float[Array, " queries"]:
    """The squared distance from each query to the nearest record that it may use."""

    def step(least: Array, chunk: Records) -> tuple[Array, None]:
        usable = (chunk.weight[:, None] > 0) & (chunk.subject[:, None] != queries.without[None])
        squared = jnp.where(usable, squared_distances(chunk.points.T, queries.points.T), jnp.inf)
        return jnp.minimum(least, squared.min(axis=0)), None

    return jax.lax.scan(step, jnp.full_like(queries.precision, 1e30), records)[0]
