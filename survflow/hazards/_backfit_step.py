"""One sweep of smooth backfitting with local constant smoothing, as pure JAX functions.

The smoothing kernel is a product over the axes, so each row's smoothed exposure is a product of
one-dimensional smooths. A sweep therefore costs one sum and one look-up for each row and axis, and no grid of
more than one dimension is ever built.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int


class SweepRows(NamedTuple):
    places: Int[Array, "axes rows"]
    cells: Int[Array, "2 rows"]  # the time cells of the entry and of the exit
    depths: Float[Array, "2 rows"]  # how far into those cells they lie
    widths: Float[Array, " cells"]
    weights: Float[Array, " rows"]


class Smooth(NamedTuple):
    """The smoothing of the time axis, or that of all the covariates stacked along a first axis."""

    shared: Float[Array, "*axes places places"]  # as from `Axis.weights`
    events: Float[Array, "*axes places"]  # smoothed
    prior: Float[Array, "*axes places"]  # pseudo-events at the axis's mean rate, so that no factor is 0 / 0


@jax.jit
def sweep(
    rows: SweepRows,
    time: Smooth,
    columns: Smooth,
    baseline: Float[Array, " cells"],
    factors: Float[Array, "axes places"],
) -> tuple[Array, Array, Array]:
    """New log baseline and log factors, and the smoothed log-likelihood of the given ones.

    That likelihood is concave, and each update raises it.
    """
    risk = _risk(rows, columns, factors)
    exposure = time.shared @ _time_at_risk(rows, risk)
    likelihood = time.events @ baseline - exposure @ jnp.exp(baseline)
    likelihood += jnp.sum((columns.events + columns.prior) * factors)
    likelihood -= jnp.sum(columns.prior, axis=1) @ jnp.log(jax.vmap(_mean)(columns.prior, factors))
    baseline = _log_ratio(time.events, exposure)

    def update(expected: Array, axis: tuple[Array, Smooth, Array]) -> tuple[Array, Array]:
        places, smooth, old = axis
        seen = jnp.exp(old) @ smooth.shared
        exposure = smooth.shared @ (jax.ops.segment_sum(expected, places, len(old)) / seen)
        new = _log_ratio(smooth.events + smooth.prior, exposure + smooth.prior / _mean(smooth.prior, old))
        return expected * (jnp.exp(new) @ smooth.shared / seen)[places], new

    _, factors = jax.lax.scan(
        update, risk * _cumulative(rows, time, baseline), (rows.places, columns, factors)
    )
    return baseline, factors, likelihood


@jax.jit
def exposures(
    rows: SweepRows,
    time: Smooth,
    columns: Smooth,
    baseline: Float[Array, " cells"],
    factors: Float[Array, "axes places"],
) -> tuple[Float[Array, " cells"], Float[Array, "axes places"]]:
    """For each axis, the events expected at each place if that axis's factor were 1. Not smoothed."""
    risk = _risk(rows, columns, factors)
    expected = risk * _cumulative(rows, time, baseline)
    totals = jax.lax.map(lambda places: jax.ops.segment_sum(expected, places, factors.shape[1]), rows.places)
    return _time_at_risk(rows, risk), totals / _smoothed(columns, factors)


def _smoothed(columns: Smooth, factors: Array) -> Array:
    return jnp.einsum("ag,agp->ap", jnp.exp(factors), columns.shared)


def _risk(rows: SweepRows, columns: Smooth, factors: Array) -> Array:
    def include(risk: Array, axis: tuple[Array, Array]) -> tuple[Array, None]:
        return risk * axis[0][axis[1]], None

    return jax.lax.scan(include, rows.weights, (_smoothed(columns, factors), rows.places))[0]


def _time_at_risk(rows: SweepRows, risk: Array) -> Array:
    """The risk-weighted time spent in each cell."""

    def before(cells: Array, depths: Array) -> Array:
        later = jnp.cumsum(jax.ops.segment_sum(risk, cells, len(rows.widths))[::-1])[::-1]
        return jnp.append(later[1:], 0) * rows.widths + jax.ops.segment_sum(
            risk * depths, cells, len(rows.widths)
        )

    entered, left = before(rows.cells[0], rows.depths[0]), before(rows.cells[1], rows.depths[1])
    return jnp.where(left - entered > 1e-12 * left, left - entered, 0)


def _cumulative(rows: SweepRows, time: Smooth, baseline: Array) -> Array:
    """Each row's smoothed baseline, integrated from its entry to its exit."""
    rates = jnp.exp(baseline) @ time.shared
    ends = jnp.append(0, jnp.cumsum(rates * rows.widths))[rows.cells] + rates[rows.cells] * rows.depths
    return jnp.maximum(ends[1] - ends[0], 0)


def _mean(prior: Array, factor: Array) -> Array:
    return prior @ jnp.exp(factor) / jnp.sum(prior)


def _log_ratio(events: Array, exposure: Array) -> Array:
    known = (events > 0) & (exposure > 0)
    return jnp.log(jnp.where(known, events, 1) / jnp.where(known, exposure, 1))
