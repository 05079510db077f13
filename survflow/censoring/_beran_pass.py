"""Beran's estimate as one pass through the training rows, latest first. It never holds an n x n matrix.

A query is a point at which the estimate is wanted. A record is a training row's exit or its delayed entry.
Going back in time, the weight at risk is a running sum of the records' kernel weights.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from survflow.core import profile, squared_distances
from survflow.runtime import CARD_CELLS, bucket, fine_bucket

_CHUNK = 16  # records in one step of the pass
_LEAST_LONG_CHUNK = 4096  # below this, a long chunk's extra launches cost more than its fewer steps save
_STEEPEST = 100.0  # `drop_last` never drops a jump with lower odds than this, however few the rows
_MOST_ODDS = 1e30
_NEVER = np.iinfo(np.int32).max  # the `jump` of a record that closes no event time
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


def for_card(records: Records, queries: int) -> Records:
    """In chunks long enough to fill a GPU, unless so many `queries` do that already."""
    if queries * _LEAST_LONG_CHUNK > CARD_CELLS:
        return records
    chunks = bucket(-(-records.jump.size * queries // CARD_CELLS), 1)
    return Records(*(field.reshape(chunks, -1, *field.shape[2:]) for field in records))


class Variant(NamedTuple):
    """What a pass computes, and the shortcuts that its data allow. Each variant compiles once."""

    kernel: str
    product: bool = True  # Kaplan-Meier's jumps, or else Nelson-Aalen's
    drop_last: bool = False  # whether a jump that would end the curve, or nearly so, counts as 0
    curves: bool = False  # return the jump at every record, (queries, records), rather than their sum
    entries: bool = True  # whether some rows have a delayed entry
    ties: bool = True  # whether some events share a time
    central: bool = False  # all points are few bandwidths from the centre, so a product gives the distances
    skip: bool = False  # records after every query's time are only added up; not with `curves`


def local_hazards(
    variant: Variant, records: Records, queries: Queries
) -> tuple[Array, Float[Array, " queries"]]:
    """Minus the log survival of each query after its `jumps`, and the weight of its neighbourhood."""
    at = queries.points.T
    # One product with these gives the squared distances in bandwidths.
    offset = jnp.sum(at**2, axis=0) - queries.nearest
    lifted = jnp.vstack([-2 * at, jnp.ones_like(offset), offset]) * queries.precision[None]

    # Rows of full weight cannot give a jump odds beyond their number. Higher odds mean that only rows at the
    # far edge of the kernel outlive it, so it all but ends the curve.
    exits = jnp.maximum(records.weight, 0)
    steepest = jnp.maximum(exits.sum() / jnp.min(exits, where=exits > 0, initial=jnp.inf), _STEEPEST)

    def weigh(chunk: Records) -> Float[Array, "records queries"]:
        if variant.central:
            lengths, ones = jnp.sum(chunk.points**2, axis=1), jnp.ones_like(chunk.weight)
            squared = jnp.matmul(jnp.column_stack([chunk.points, lengths, ones]), lifted, precision="highest")
        else:
            squared = jnp.maximum(squared_distances(chunk.points.T, at) - queries.nearest[None], 0)
            squared *= queries.precision[None]
        weights = profile(variant.kernel, squared) * chunk.weight[:, None]
        return jnp.where(chunk.subject[:, None] == queries.without[None], 0, weights)

    def with_entered(state: _State, weights: Array) -> _State:
        if not variant.entries:
            return state
        return state._replace(entered=state.entered + jnp.sum(jnp.maximum(weights, 0), axis=0))

    def add_up(state: _State, chunk: Records) -> _State:
        weights = weigh(chunk)
        return with_entered(state, weights)._replace(later=state.later + weights.sum(axis=0))

    def step(state: _State, chunk: Records) -> tuple[_State, Array | None]:
        weights, group = weigh(chunk), chunk.group[:, None]
        continues = group == state.group if variant.ties else False
        later = _in_earlier_groups(group, weights) + state.later[None]
        later += jnp.where(continues, 0, state.current[None])
        current = weights
        if variant.ties:
            current = _in_own_group(group, weights) + jnp.where(continues, state.current[None], 0)
        state = with_entered(state, weights)._replace(
            later=later[-1], current=current[-1], group=group[-1, 0]
        )
        survivors = jnp.where(later > _ROUNDING * state.entered[None], later, 0) if variant.entries else later
        counts = chunk.jump[:, None] < queries.jumps[None]
        counts &= current < steepest * survivors if variant.product and variant.drop_last else current > 0
        # Odds, not probabilities: they keep their digits for tiny jumps and for near-certain ones.
        odds = jnp.where(counts, current / (survivors if variant.product else survivors + current), 0)
        if variant.curves:
            return state, jnp.log1p(odds) if variant.product else odds
        if not variant.product:
            return state._replace(total=state.total + odds.sum(axis=0)), None
        if len(odds) > _CHUNK:
            rise = jnp.minimum(jnp.expm1(jnp.log1p(odds).sum(axis=0)), _MOST_ODDS)
        else:
            rise = functools.reduce(_joint_odds, jnp.minimum(odds, _MOST_ODDS))
        return state._replace(total=_joint_odds(state.total, rise)), None

    zeros = jnp.zeros_like(queries.precision)
    state, jumps = _State(zeros, zeros, jnp.int32(0), zeros, zeros), None
    if variant.skip:
        first = _first_chunk_that_counts(records, queries.jumps.max())
        state = jax.lax.fori_loop(0, first, lambda index, old: add_up(old, _chunk(records, index)), state)
        state = jax.lax.fori_loop(
            first, len(records.jump), lambda index, old: step(old, _chunk(records, index))[0], state
        )
    else:
        state, jumps = jax.lax.scan(step, state, records)
    mass = state.entered if variant.entries else state.later + state.current
    if jumps is not None:
        return jumps.reshape(-1, len(zeros)).T, mass
    return jnp.log1p(state.total) if variant.product else state.total, mass


class _State(NamedTuple):
    later: Array  # the weight at risk after the current group
    current: Array  # the weight of the current group so far
    group: Array
    entered: Array  # all the weight seen, without subtracting entries
    total: Array  # the odds of an event so far, or Nelson-Aalen's sum


def _joint_odds(first: Array, second: Array) -> Array:
    return jnp.minimum(first + second + first * second, _MOST_ODDS)


def _first_chunk_that_counts(records: Records, jumps: Array) -> Array:
    """The chunk that opens the latest group among the first `jumps` event times."""
    group = jnp.min(records.group, where=records.jump < jumps, initial=_NEVER)
    return jnp.sum(records.group[:, -1] < group)


def _chunk(records: Records, index: Array) -> Records:
    return Records(*(field[index] for field in records))


def _in_earlier_groups(group: Array, weights: Array) -> Array:
    """For each record, the weight of the chunk's earlier groups. In a short chunk a product is quickest."""
    if len(group) <= _CHUNK:
        return _masked_sums(group > group.T, weights)
    opens = jnp.diff(group[:, 0], prepend=group[0]) > 0
    first = jax.lax.cummax(jnp.where(opens, jnp.arange(len(group)), 0))
    return jnp.where(first[:, None] > 0, jnp.cumsum(weights, axis=0)[first - 1], 0)


def _in_own_group(group: Array, weights: Array) -> Array:
    """The same for its own group, on a group's last record. A difference of sums would lose digits."""
    if len(group) <= _CHUNK:
        return _masked_sums(group == group.T, weights)

    def join(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
        return later[0], later[1] + jnp.where(earlier[0] == later[0], earlier[1], 0)

    return jax.lax.associative_scan(join, (group, weights))[1]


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
