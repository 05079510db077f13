"""Beran's estimate as one pass through the training rows, latest first. It never holds an n x n matrix."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from survflow.core._kernels import profile, squared_distances
from survflow.runtime._blocks import bucket

_CHUNK = 16  # records in one step of the pass, unrolled
_ROUNDING = 1e-12  # of the weight that has passed: what subtracting entries can leave of an empty risk set


class Records(NamedTuple):
    """Exits and entries, latest first, in chunks: (chunks, records) arrays, and a middle axis in `points`."""

    points: Any
    weight: Any  # negative for an entry, which in reverse time leaves the risk set
    event: Any
    jump: Any  # on the last record of each event time, that time's position; elsewhere, past every position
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
    closing = np.flatnonzero((stage == 0) & np.r_[times[1:] != times[:-1], True])[::-1]
    step = max(bucket(len(rows)) // 8, 512)  # an eighth of a bucket wastes little and still shares programs
    padding = -len(rows) % step
    jump = np.full(len(rows) + padding, np.iinfo(np.int32).max, np.int32)
    jump[closing] = np.arange(len(closing))

    def chunks(values: np.ndarray) -> np.ndarray:
        padded = np.pad(values, [(0, padding)] + [(0, 0)] * (values.ndim - 1))
        return padded.reshape(len(jump) // _CHUNK, _CHUNK, *values.shape[1:])

    records = Records(
        points=chunks(points[rows]).transpose(0, 2, 1),
        weight=chunks(np.where(stage == 2, -1, 1) * weight[rows] / weight.mean()),
        event=chunks(stage == 0),
        jump=jump.reshape(-1, _CHUNK),
        subject=chunks(subject[rows].astype(np.int32)),
    )
    return records, closing


@functools.partial(jax.jit, static_argnames=("kernel", "product", "drop_last", "entries", "curves"))
def sweep(
    records: Records,
    queries: Queries,
    *,
    kernel: str,
    product: bool = True,
    drop_last: bool = False,
    entries: bool = False,
    curves: bool = False,
) -> tuple[Array, Float[Array, " queries"]]:
    """Minus the log survival of each query after its `jumps`, and the weight of its neighbourhood.

    With `curves`, the first result is instead the jump at every record, of shape (queries, records). A jump
    that ends the curve is inf, or 0 with `drop_last`. Without `product`, jumps are Nelson-Aalen's.
    """
    at = queries.points.T

    def step(state: Any, chunk: Records) -> tuple[Any, Array | None]:
        survivors, events, passed, hazard = state
        squared = jnp.maximum(squared_distances(chunk.points, at) - queries.nearest[None], 0)
        weights = profile(kernel, squared * queries.precision[None]) * chunk.weight[:, None]
        weights = jnp.where(chunk.subject[:, None] == queries.without[None], 0, weights)
        passed += jnp.sum(jnp.maximum(weights, 0), axis=0) if entries else 0
        rise, jumps = jnp.zeros_like(hazard), []
        for weight, event, position in zip(weights, chunk.event, chunk.jump, strict=True):
            survivors, events = survivors + jnp.where(event, 0, weight), events + jnp.where(event, weight, 0)
            others = jnp.where(survivors > _ROUNDING * passed, survivors, 0) if entries else survivors
            counts = (position < queries.jumps) & ((others if product and drop_last else events) > 0)
            # Odds, not probabilities: they keep their digits for tiny jumps and for near-certain ones.
            odds = jnp.where(counts, events / (others if product else others + events), 0)
            if curves:
                jumps.append(odds)
            else:
                odds = jnp.minimum(odds, 1e30)
                rise = jnp.minimum(rise + odds + rise * odds, 1e30) if product else rise + odds
            closes = position < jnp.iinfo(jnp.int32).max
            survivors, events = survivors + jnp.where(closes, events, 0), jnp.where(closes, 0, events)
        output = jnp.stack(jumps) if curves else rise
        output = jnp.log1p(output) if product else output
        return (survivors, events, passed, hazard if curves else hazard + output), output if curves else None

    zeros = jnp.zeros_like(queries.precision)
    (survivors, _, passed, hazard), jumps = jax.lax.scan(step, (zeros, zeros, zeros, zeros), records)
    result = hazard if jumps is None else jumps.reshape(-1, len(zeros)).T
    return result, passed if entries else survivors


@jax.jit
def nearest_squared(records: Records, queries: Queries) -> Float[Array, " queries"]:
    """The squared distance from each query to the nearest record that it may use."""

    def step(least: Array, chunk: Records) -> tuple[Array, None]:
        usable = (chunk.weight[:, None] > 0) & (chunk.subject[:, None] != queries.without[None])
        squared = jnp.where(usable, squared_distances(chunk.points, queries.points.T), jnp.inf)
        return jnp.minimum(least, squared.min(axis=0)), None

    return jax.lax.scan(step, jnp.full_like(queries.precision, 1e30), records)[0]
