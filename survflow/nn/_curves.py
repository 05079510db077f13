"""The hazards of some rows, however their smooth part is found, and the integrals that follow from them."""

from __future__ import annotations

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from survflow.core import extrapolated, mean_survival
from survflow.nn._arrays import namespace, pick, running
from survflow.nn._effects import shifted, shifted_parts
from survflow.nn._solve import Solver
from survflow.nn._time_map import Controls, TimeMap
from survflow.nn._timeline import Hazards, Timeline

Times = Float[Array, "points #rows"]
ByCause = Float[Array, "causes points rows"]

EARLY = -9.0  # the standardised log time at which the hazard of time 0 is read


class Curves(eqx.Module):
    """The hazards of a batch. Rows lie along the last axis, which is the fastest on a CPU and on a GPU."""

    timeline: Timeline
    jumps: Float[Array, "masses causes rows"]  # of the cumulative hazard, at the point masses
    limit: Float[Array, "causes rows"] | None  # with a cured fraction, where the cumulative hazard stops
    cheap: ClassVar[bool] = False  # whether one more call of `smooth` costs little

    @abc.abstractmethod
    def smooth(self, y: Float[Array, "#causes points #rows"]) -> tuple[ByCause, ByCause]:
        """The logs of the cumulative hazard and of its slope, at standardised log times."""

    def hazards(self, times: Times) -> Hazards:
        """At positive, finite times."""
        return self.timeline.hazards(self.smooth, times, self.jumps, self.limit, self.cheap)

    def cumulative(self, times: Times) -> ByCause:
        """Each cause's cumulative hazard, at times from 0 to inf."""
        xp = namespace(times)
        found = self.hazards(self.ordinary(times)).cumulative
        final = np.inf if self.limit is None else (self.limit + self.jumps.sum(axis=0))[:, None]
        return xp.where(times == np.inf, final, xp.where(times <= 0, 0.0, found))

    def log_hazard(self, times: Times) -> ByCause:
        """Time 0 is read a little later, where even an unbounded hazard is finite."""
        return self.hazards(self.ordinary(times)).log_hazard

    def ordinary(self, times: Times) -> Times:
        """With 0 and inf replaced by a very early and a very late time."""
        xp = namespace(times)
        line, reach = self.timeline, np.log(np.finfo(times.dtype).max) / 3
        early = line.unit * xp.exp(xp.maximum(EARLY * line.spread, -reach))
        return xp.where(times <= 0, early, xp.where(times == np.inf, line.unit * np.exp(reach).item(), times))


class SolvedCurves(Curves):
    """Each time costs one solve of the flow.

    Members are averaged by their hazards, which keeps its meaning under late entry and competing risks.
    """

    time_map: TimeMap
    controls: Controls
    shifts: Float[Array, "2 causes rows"] | None
    solver: Solver = eqx.field(static=True)

    def __init__(self, time_map: TimeMap, controls: Controls, timeline: Timeline, solver: Solver) -> None:
        self.time_map, self.controls, self.timeline, self.solver = time_map, controls, timeline, solver
        jumps, limit, self.shifts = pooled_parts(time_map, controls)
        self.jumps, self.limit = shifted_parts(jumps, limit, self.shifts)

    def smooth(self, y: Array) -> tuple[ByCause, ByCause]:
        value, log_slope = pooled_curve(self.time_map, self.controls, y, self.solver)
        return (
            (value, log_slope) if self.shifts is None else shifted(value, log_slope, self.shifts[:, :, None])
        )


def pooled_curve(time_map: TimeMap, controls: Controls, y: Array, solver: Solver) -> tuple[ByCause, ByCause]:
    logs, members = time_map.hazards(controls, y[:, :, None], solver), controls.shape[2]
    if members == 1:
        return logs[0][:, :, 0], logs[1][:, :, 0]
    value, slope = (jax.nn.logsumexp(each, axis=2) - np.log(members).item() for each in logs)
    return value, slope


def pooled_parts(time_map: TimeMap, controls: Controls) -> tuple[Array, Array | None, Array | None]:
    """The members' mean jumps, limit and shifts."""
    parts = time_map.jumps(controls), time_map.limit(controls), time_map.shifts(controls)
    return jax.tree.map(lambda part: part.mean(axis=-2), parts)


def integral(
    cumulative: Callable[[Times], ByCause],
    nodes: Float[Array, "nodes #rows"],
    times: Times,
    cause: int | None,
) -> Float[Array, "points rows"]:
    """From the first node to each time, the incidence of `cause`, or without one the area under the survival.

    `cumulative` is 0 at the first node.
    """

    xp = namespace(times)

    def rule(start: _Reached, stop: _Reached, width: Array) -> Array:
        rises = xp.maximum(stop.hazards - start.hazards, 0.0)
        return mean_survival(start.alive, stop.alive, rises.sum(axis=0)) * (
            width if cause is None else rises[cause]
        )

    def gain(start: _Reached, middle: _Reached, stop: _Reached, width: Array) -> Array:
        halves = rule(start, middle, width / 2) + rule(middle, stop, width / 2)
        return extrapolated(halves, rule(start, stop, width))

    largest = np.finfo(times.dtype).max.item()

    def at(first: Times, second: Times) -> tuple[_Reached, _Reached]:
        hazards = xp.minimum(cumulative(xp.concatenate([first, second])), largest**0.9)
        both = _Reached(hazards, xp.exp(-hazards.sum(axis=0)))
        return both.part(slice(len(first))), both.part(slice(len(first), None))

    at_nodes, halfway = at(nodes, (nodes[:-1] + nodes[1:]) / 2)
    gains = gain(at_nodes.part(slice(-1)), halfway, at_nodes.part(slice(1, None)), nodes[1:] - nodes[:-1])
    sums = xp.concatenate([xp.zeros_like(gains[:1]), running("add", gains)])
    cell = xp.sum(nodes[1:, None] <= times, axis=0, dtype=np.int32)
    start, stop = xp.broadcast_arrays(pick(nodes, cell), xp.minimum(times, largest**0.6))
    before = _Reached(pick(at_nodes.hazards, cell), pick(at_nodes.alive, cell))
    middle, after = at((start + stop) / 2, stop)
    return pick(sums, cell) + gain(before, middle, after, stop - start)


class _Reached(NamedTuple):
    hazards: ByCause  # cumulative
    alive: Float[Array, "points rows"]

    def part(self, points: slice) -> _Reached:
        return _Reached(self.hazards[:, points], self.alive[points])
