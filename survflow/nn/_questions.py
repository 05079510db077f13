"""The kernels that answer a question about a block of rows from their table.

A question is one method of a `Distribution`, such as the hazard at some times. `_table.py` explains tables.
Each kernel takes the knots and the timeline, then the `Block`, then its values as (rows or 1, columns),
and returns (rows, columns).
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from survflow.core import NEGLIGIBLE_SURVIVAL, PAST_ROUNDING, add_ages, first_time_at
from survflow.nn._arrays import count_below, namespace, repeat
from survflow.nn._curves import ByCause, Times, integral
from survflow.nn._table import Knots, Table, needed_knots, queue_knots
from survflow.nn._timeline import Timeline


class Block(NamedTuple):
    solved: Knots
    ages: Float[Any, " rows"] | None  # times are counted from these, given survival to them
    factors: Float[Any, "rows causes"]  # multipliers of the hazards; 0 leaves a cause out


class _Rows:
    """A block's hazards from its ages on."""

    def __init__(self, knots: Array, timeline: Timeline, block: Block) -> None:
        self.table, self.ages = Table(knots, timeline, block.solved), block.ages
        self.factors = block.factors.T[:, None]
        self.spent = 0.0 if self.ages is None else self.table.cumulative(self.ages[None])

    def cumulative(self, times: Times) -> ByCause:
        """At times counted from 0, rather than from the ages."""
        xp = namespace(times)
        rise = xp.maximum(self.table.cumulative(times) - self.spent, 0.0)
        return xp.where(self.factors > 0, self.factors * rise, 0.0)

    def remaining(self, times: Times) -> Times:
        return times if self.ages is None else namespace(times).maximum(times - self.ages, 0.0)

    def masses_ahead(self) -> list[tuple[Array, Array]]:
        """The time of each point mass, and its rise in each row's total hazard if it is still to come."""
        ages = 0.0 if self.ages is None else self.ages
        pairs = zip(self.table.timeline.masses, self.table.jumps, strict=True)
        return [
            (mass, namespace(self.factors).sum(jump * self.factors[:, 0], axis=0) * (mass > ages))
            for mass, jump in pairs
        ]

    def smooth_spent(self) -> Any:
        """The cumulative hazard by each age, without point masses."""
        passed = (
            zip(self.table.timeline.masses, self.table.jumps, strict=True) if self.ages is not None else ()
        )
        return self.spent - sum((jump * (mass <= self.ages))[:, None] for mass, jump in passed)

    def smooth_time_at(self, hazards: ByCause) -> ByCause:
        """When each cause, without its point masses, has built up its own hazard."""
        xp = namespace(hazards)
        own = hazards / xp.where(self.factors > 0, self.factors, 1.0) + self.smooth_spent()
        times = self.remaining(self.table.smooth_time_at(own))
        return xp.where((self.factors > 0) & (hazards < np.inf), times, np.inf)


def _since_zero(ages: Array | None, times: Float[Array, "#rows columns"]) -> Times:
    """Times since the ages as times since 0, with rows last."""
    return times.T if ages is None else add_ages(ages, times.T, namespace(times))


def plan(knots: Array, timeline: Timeline, between: bool, rows: int, ages: Array | None, times: Array) -> Any:
    """The knots that a question about these times needs, as `queue_knots` gives them."""
    times = _since_zero(ages, times)
    if between or ages is not None:
        times = jnp.vstack([jnp.zeros_like(times[:1]) if ages is None else ages, times])
    return queue_knots(knots, needed_knots(knots, timeline, times, between), rows)


def cumulative_hazard(knots: Array, timeline: Timeline, block: Block, times: Array) -> Array:
    return _Rows(knots, timeline, block).cumulative(_since_zero(block.ages, times)).sum(axis=0).T


def cause_hazards(knots: Array, timeline: Timeline, block: Block, times: Array) -> Array:
    """The cumulative hazards, with a last axis of causes."""
    return _Rows(knots, timeline, block).cumulative(_since_zero(block.ages, times)).T


def log_hazard(knots: Array, timeline: Timeline, block: Block, times: Array) -> Array:
    xp = namespace(knots)
    rows = _Rows(knots, timeline, block)
    own = rows.table.log_hazard(times.T if block.ages is None else block.ages + times.T)
    return functools.reduce(xp.logaddexp, own + xp.log(rows.factors)).T


def jump(knots: Array, timeline: Timeline, block: Block, times: Array) -> Array:
    xp = namespace(knots)
    rows, at = _Rows(knots, timeline, block), _since_zero(block.ages, times)
    return (
        xp.stack([rise * (xp.abs(at - mass) <= 4e-15 * mass) for mass, rise in rows.masses_ahead()])
        .sum(axis=0)
        .T
    )


def integrate(
    knots: Array, timeline: Timeline, cause: int | None, nodes: Array, window: int, block: Block, times: Array
) -> Array:
    """The incidence of `cause`, or the mean up to each time, from `window` of the `nodes` after each age."""
    xp = namespace(knots)
    rows, stops = _Rows(knots, timeline, block), _since_zero(block.ages, times)
    start = xp.zeros(1) if block.ages is None else block.ages
    first = count_below(nodes[1:], start * PAST_ROUNDING)
    own = xp.maximum(nodes[xp.minimum(first + xp.arange(window)[:, None], len(nodes) - 1)], start)
    if cause is not None or rows.table.limit is None:
        return integral(rows.cumulative, own, stops, cause).T
    area = integral(rows.cumulative, own, xp.where(stops == np.inf, own[-1], stops), None)
    cured = rows.cumulative(xp.full((1, 1), np.inf)).sum(axis=0) < -math.log(NEGLIGIBLE_SURVIVAL)
    return xp.where(cured & (stops == np.inf), np.inf, area).T


def time_at(knots: Array, timeline: Timeline, block: Block, hazards: Array) -> Array:
    """The first time at which the total cumulative hazard reaches each value, by bisection."""
    xp = namespace(knots)
    rows = _Rows(knots, timeline, block)
    hazards = xp.broadcast_to(hazards.T, (hazards.shape[1], len(block.factors)))
    return rows.remaining(first_time_at(lambda t: rows.cumulative(t).sum(axis=0), hazards, xp, repeat)).T


def cause_time_at(knots: Array, timeline: Timeline, cause: int, block: Block, hazards: Array) -> Array:
    """As `time_at`, for one cause on its own and without point masses."""
    own = slice(cause, cause + 1)
    values, slopes, *others = block.solved
    solved = Knots(values[:, own], slopes[:, own], *jax.tree.map(lambda each: each[..., own], others))
    if timeline.warps:
        timeline = Timeline(
            timeline.unit, timeline.spread, timeline.masses, timeline.warps[own], timeline.ends[own]
        )
    rows = _Rows(knots, timeline, Block(solved, block.ages, block.factors[:, own]))
    return rows.smooth_time_at(namespace(knots).broadcast_to(hazards.T, (1, hazards.shape[1], len(values))))[
        0
    ].T


def mass_at(knots: Array, timeline: Timeline, block: Block, hazards: Array) -> Array:
    """As `time_at`, for the point masses on their own."""
    xp = namespace(knots)
    rows, reached = _Rows(knots, timeline, block), xp.zeros(len(block.factors))
    times = xp.full((hazards.shape[1], len(reached)), np.inf)
    for mass, rise in rows.masses_ahead():
        reached = reached + rise
        times = xp.minimum(times, xp.where(reached > hazards.T, mass, np.inf))
    return rows.remaining(times).T


def exposed(knots: Array, timeline: Timeline, cause: int, block: Block, unused: Array) -> Array:
    """The share of each row that one cause, on its own and without point masses, ever reaches."""
    xp = namespace(knots)
    rows = _Rows(knots, timeline, block)
    final = np.inf if rows.table.limit is None else rows.table.limit[:, None] - rows.smooth_spent()
    share = -xp.expm1(-(rows.factors * xp.maximum(final, 0.0))[cause])
    return xp.broadcast_to(share.T, (len(block.factors), unused.shape[1]))
