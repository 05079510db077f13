"""Each row's curve solved at a few fixed times, its knots, with a monotone cubic between each two.

The flow is solved in float32, and the cubics are read in float64. Every answer about a row thus comes from
one smooth curve, and agrees with every other to rounding. A question solves only the knots that it needs.
"""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from survflow.nn._arrays import count_below, namespace, pick, repeat, running
from survflow.nn._curves import EARLY, ByCause, Curves, Times, pooled_curve, pooled_parts
from survflow.nn._effects import shifted, shifted_parts
from survflow.nn._solve import Solver
from survflow.nn._time_map import Controls, TimeMap
from survflow.nn._timeline import Timeline, room_left

KNOTS_PER_CALL = 16
_NEWTON_STEPS = 8
_LEAST_SLOPE = 1e-9
_HAZARD_RANGE = (-700.0, 690.0)  # log cumulative hazards that float64 can hold


class Knots(NamedTuple):
    """What the solver found, with a row for each distribution."""

    values: Float[Any, "rows causes knots"]  # the log cumulative hazard
    slopes: Float[Any, "rows causes knots"]  # its slope in standardised log time
    jumps: Float[Any, "rows masses causes"]
    limit: Float[Any, "rows causes"] | None
    shifts: Float[Any, "rows 2 causes"] | None = None  # not yet applied to any of the others


def needed_knots(
    knots: Float[Array, " knots"], timeline: Timeline, times: Times, between: bool
) -> Bool[Array, "knots #rows"]:
    """The two knots around each time, and if `between`, all from the first time to the last."""
    flow_times = timeline.within(timeline.warped(times)[0])
    early = timeline.unstandardised(knots[0] if between else jnp.maximum(knots[0], EARLY))
    y = timeline.standardised(jnp.where(flow_times > 0, flow_times, early))
    cells, index = _cell(knots, y).reshape(-1, times.shape[1]), jnp.arange(len(knots))[:, None]
    if between:
        return (index >= cells.min(axis=0)) & (index <= cells.max(axis=0) + 1)
    starts = jnp.any(cells[:, None] == index, axis=0)
    return starts | jnp.roll(starts, 1, axis=0)


def queue_knots(knots: Array, needed: Bool[Array, "knots #rows"], rows: int) -> tuple[Array, Array, Array]:
    """Each row's needed knots in order, each knot's place among them, and the most that any row needs."""
    index = jnp.arange(len(knots))
    passed = jnp.sum(needed & (index[:, None, None] >= index[:, None]), axis=1)
    queue = knots[jnp.minimum(jnp.sum(passed <= index[:, None, None], axis=1), len(knots) - 1)]
    return jnp.broadcast_to(queue, (len(knots), rows)), jnp.maximum(passed - 1, 0), passed[-1].max()


def solve_knots(
    time_map: TimeMap, solver: Solver, controls: Controls, y: Float[Array, "knots rows"], count: Array | None
) -> tuple[Any, ...]:
    """The fields of `Knots`, rows last, at the first `count` of `y`, or without one at all of them.

    One by one, they stay in a CPU's cache. A card takes all at once, since a loop of unknown length would
    make it wait for the host at every turn.
    """
    if count is None:
        value, log_slope = pooled_curve(time_map, controls, y[None], solver)
        return value, jnp.exp(log_slope - value), *pooled_parts(time_map, controls)

    def solve(index: Array, found: tuple[ByCause, ByCause]) -> tuple[ByCause, ByCause]:
        value, log_slope = pooled_curve(time_map, controls, y[index][None, None], solver)
        return found[0].at[:, index].set(value[:, 0]), found[1].at[:, index].set(
            jnp.exp(log_slope - value)[:, 0]
        )

    empty = jnp.zeros((controls.shape[1], *y.shape), controls.dtype)
    values, slopes = jax.lax.fori_loop(0, count, solve, (empty, empty))
    return values, slopes, *pooled_parts(time_map, controls)


def gather_knots(calls: list[tuple[Array, ...]], places: Array) -> Knots:
    """A knot that was not solved repeats its neighbour, which keeps the values in order."""
    values, slopes = (pick(jnp.concatenate([call[k] for call in calls], axis=1), places) for k in (0, 1))
    return jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), Knots(values, slopes, *calls[0][2:]))


def apply_shifts(found: Knots) -> Knots:
    """Apply the monotone and linear effects to knots with rows last.

    Their columns had no part in the float32 solve, so its rounding cannot reverse an effect's direction.
    """
    if found.shifts is None:
        return found
    xp = namespace(found.values)
    log_slopes = found.values + xp.log(xp.maximum(found.slopes, 1e-300))
    values, log_slopes = shifted(found.values, log_slopes, found.shifts[:, :, None])
    return Knots(values, xp.exp(log_slopes - values), *shifted_parts(found.jumps, found.limit, found.shifts))


class Table(Curves):
    """Curves interpolated between solved knots. Before the first knot the law is a Weibull."""

    knots: Float[Array, " knots"]
    values: ByCause
    slopes: ByCause
    cheap: ClassVar[bool] = True

    def __init__(self, knots: Array, timeline: Timeline, found: Knots) -> None:
        xp = namespace(knots)
        found = jax.tree.map(lambda array: xp.moveaxis(array, 0, -1).copy().astype(knots.dtype), found)
        found = apply_shifts(found)
        values = found.values.clip(*_HAZARD_RANGE).swapaxes(0, 1)
        # Rounding can undo the order where the curve is flat.
        values = running("maximum", values)
        self.values = values.swapaxes(0, 1).copy() + _LEAST_SLOPE * (knots - knots[0])[:, None]
        self.knots, self.timeline, self.slopes = knots, timeline, found.slopes
        self.jumps = found.jumps
        self.limit = None if found.limit is None else xp.maximum(found.limit, xp.exp(self.values[:, -1]))

    def smooth(self, y: Array) -> tuple[ByCause, ByCause]:
        value, slope = self._cubic(_cell(self.knots, y)).at(y)
        return value, value + namespace(y).log(slope)

    def smooth_time_at(self, hazards: ByCause) -> ByCause:
        """When each cause's cumulative hazard, without point masses, reaches its own value."""
        xp = namespace(hazards)
        line = self.timeline
        ends = line.ends[:, None, None]
        last, log_rate = self.smooth(line.standardised(ends))
        wanted = xp.minimum(xp.log(hazards), last)
        cell = xp.zeros(wanted.shape, np.int32)
        for bit in reversed(range((len(self.knots) - 2).bit_length())):
            probe = xp.minimum(cell + (1 << bit), len(self.knots) - 2)
            cell = xp.where(pick(self.values, probe) <= wanted, probe, cell)
        within = line.unstandardised(self._cubic(cell).inverse(wanted))
        excess = xp.maximum(hazards - xp.exp(last), 0.0)
        if self.limit is not None:
            room = room_left(self.limit[:, None], last)
            excess = -room * xp.log1p(-xp.minimum(excess / room, 1.0))
        rate = xp.maximum(xp.exp(log_rate) / (ends * line.spread), 1e-300)
        return line.unwarped(within + excess / rate)

    def _cubic(self, cell: Array) -> Cubic:
        ends = [(self.knots[at], pick(self.values, at), pick(self.slopes, at)) for at in (cell, cell + 1)]
        return Cubic.through(ends[0], ends[1])


class Cubic(NamedTuple):
    """Cells of a table, as polynomials in the position from 0 to 1 within them."""

    start: Any
    width: Any
    value: Any
    linear: Any
    quadratic: Any
    cubic: Any

    @classmethod
    def through(cls, first: tuple[Any, Any, Any], second: tuple[Any, Any, Any]) -> Cubic:
        """From each end's place, value and slope. Fritsch and Carlson's limit on slopes keeps it rising."""
        xp = namespace(first[1])
        width, rise = second[0] - first[0], second[1] - first[1]
        left, right = (
            xp.minimum(xp.maximum(end[2], _LEAST_SLOPE / 4) * width, 2.9 * rise) for end in (first, second)
        )
        return cls(first[0], width, first[1], left, 3 * rise - 2 * left - right, left + right - 2 * rise)

    def at(self, y: Any) -> tuple[Any, Any]:
        """The value and its slope. Outside the cell it goes on straight."""
        position = (y - self.start) / self.width
        inside = namespace(self.value).clip(position, 0.0, 1.0)
        slope = self._slope(inside)
        return self.value + self._rise(inside) + slope * (position - inside), slope / self.width

    def inverse(self, values: Array) -> Array:
        xp = namespace(values)
        wanted = values - self.value

        def step(position: Array) -> Array:
            return xp.clip(position - (self._rise(position) - wanted) / self._slope(position), 0, 1)

        position = repeat(_NEWTON_STEPS, step, xp.clip(wanted / self._rise(1.0), 0, 1), 1e-5)
        return self.start + self.width * xp.where(wanted < 0, wanted / self.linear, position)

    def _rise(self, position: Any) -> Any:
        return position * (self.linear + position * (self.quadratic + position * self.cubic))

    def _slope(self, position: Any) -> Any:
        return self.linear + position * (2 * self.quadratic + 3 * position * self.cubic)


def _cell(knots: Array, y: Array) -> Array:
    # The nudge lets a time that is a knot up to rounding fall in the same cell in every kernel.
    return count_below(knots[1:-1], y - 1e-9)
