"""From a flow's smooth curve to hazards in real time. Training, prediction and gradients all come here."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from survflow.nn._arrays import count_below, namespace
from survflow.storage import saveable

MASS_WIDTH = 2e-3  # as a share of its time: just wide enough for a point mass to be scored as an interval

# From standardised log times to the logs of each cause's cumulative hazard and of its slope in them.
SmoothCurve = Callable[[Float[Array, "#causes points *rows"]], tuple[Array, Array]]


@saveable("flow.Warp")
class Warp(NamedTuple):
    """A change of time that all rows share, for detail that is finer than the flow can draw.

    It is piecewise linear from 0, and has a slope of 1 after its last point.
    """

    times: Any
    flow_times: Any  # where the flow is read for each of them

    def forward(self, times: Any) -> tuple[Any, Any]:
        """Where the flow is read, and the slope there."""
        return _piecewise(times, self.times, self.flow_times)

    def backward(self, flow_times: Any) -> Any:
        return _piecewise(flow_times, self.flow_times, self.times)[0]


class Hazards(NamedTuple):
    """Each is (causes, points, *rows). The smooth part stays a logarithm, which cannot underflow."""

    log_smooth: Array
    added: Array | None  # the cumulative hazard of point masses, and of the time past the curve's end
    log_hazard: Array

    @property
    def cumulative(self) -> Array:
        smooth = namespace(self.log_smooth).exp(
            self.log_smooth.clip(max=np.log(np.finfo(self.log_smooth.dtype).max) - 19)
        )
        return smooth if self.added is None else smooth + self.added

    @property
    def logs(self) -> tuple[Array, Array]:
        """The log cumulative hazard and the log hazard."""
        if self.added is None:
            return self.log_smooth, self.log_hazard
        some = self.added > 0
        both = jnp.logaddexp(self.log_smooth, jnp.log(jnp.where(some, self.added, 1.0)))
        return jnp.where(some, both, self.log_smooth), self.log_hazard


class Timeline(eqx.Module):
    """The map from real time to the flow's own axis, standardised log time: `log(time / unit) / spread`.

    Attributes:
        masses: The times that have a probability of their own.
        warps: A change of time or None for each cause, if any has one.
        ends: For each cause, the time after its warp at which the curve ends. From there the hazard stays at
            its last value, or with a cured fraction, dies away from it. Without ends the curve goes on.
    """

    unit: Any
    spread: Any
    masses: Any
    warps: tuple[Warp | None, ...] = ()
    ends: Any = None

    def hazards(
        self,
        smooth: SmoothCurve,
        times: Float[Array, "points *rows"],
        jumps: Float[Array, "masses causes *rows"] | None = None,
        limit: Float[Array, "causes *rows"] | None = None,
        cheap: bool = False,
    ) -> Hazards:
        """At positive, finite times. `limit` is where a cured fraction stops the cumulative hazard.

        A `cheap` curve is read once more at its ends, which spares work at every other time.
        """
        xp = namespace(times)
        flow_times, log_pace = self.warped(times)
        inside = self.within(flow_times)
        log_time = xp.log(inside)
        log_smooth, log_slope = smooth((log_time - xp.log(self.unit)) / self.spread)
        log_hazard, added = log_slope - log_time - xp.log(self.spread), None
        if self.ends is not None:
            ends = self.ends.reshape(-1, *[1] * times.ndim)
            log_last, log_rate = smooth(self.standardised(ends)) if cheap else (log_smooth, log_slope)
            added = xp.exp(log_rate.clip(max=60)) / (ends * self.spread) * (flow_times - inside)
            if limit is not None:
                room = room_left(limit[:, None], log_last)
                log_hazard, added = log_hazard - added / room, -room * xp.expm1(-added / room)
        for mass, jump in zip(self.masses, jumps, strict=True) if jumps is not None else ():
            added = xp.where(times >= mass, jump[:, None], 0.0) + (0.0 if added is None else added)
        return Hazards(log_smooth, added, log_hazard + log_pace)

    def warped(self, times: Array) -> tuple[Float[Array, "#causes points *rows"], Any]:
        """Where each cause's flow is read, and the log of how fast that moves."""
        xp = namespace(times)
        if not self.warps:
            return times[None], 0.0
        pairs = [(times, xp.ones_like(times)) if w is None else w.forward(times) for w in self.warps]
        flow_times, pace = (xp.stack(each) for each in zip(*pairs, strict=True))
        return flow_times, xp.log(pace)

    def unwarped(self, flow_times: Float[Array, "causes ..."]) -> Array:
        if not self.warps:
            return flow_times
        pairs = zip(self.warps, flow_times, strict=True)
        return namespace(flow_times).stack(
            [own if warp is None else warp.backward(own) for warp, own in pairs]
        )

    def within(self, flow_times: Array) -> Array:
        """Held at the ends, which only warps make differ between causes."""
        if self.ends is None:
            return flow_times
        ends = self.ends[: len(flow_times)].reshape(-1, *[1] * (flow_times.ndim - 1))
        return namespace(flow_times).where(flow_times > ends, ends, flow_times)

    def standardised(self, flow_times: Array) -> Array:
        xp = namespace(flow_times)
        return (xp.log(flow_times) - xp.log(self.unit)) / self.spread

    def unstandardised(self, y: Any) -> Any:
        return self.unit * namespace(y, self.unit).exp(self.spread * y)

    def nodes(self, first: float, last: float, step: float) -> Array:
        """Sorted times from 0 between which every row's hazards are smooth and change little.

        Between the standardised log times `first` and `last` they are `step` apart near 0, then more.
        """
        xp = namespace(self.unit)
        y = np.sinh(np.arange(np.arcsinh(first), np.arcsinh(last) + step, step))
        reach = np.log(np.finfo(xp.asarray(self.unit).dtype).max) / 3 / self.spread
        before = 1 - 16 * np.finfo(xp.asarray(self.unit).dtype).eps  # a node just before each jump
        pieces = [
            xp.zeros(1),
            self.unstandardised(xp.clip(y, -reach, reach)),
            self.masses,
            self.masses * before,
        ]
        pieces += [warp.times[1:] for warp in self.warps if warp is not None]
        if self.ends is not None:
            ends = self.unwarped(self.ends)
            pieces += [ends, ends.min() * (1 + 1.4 ** np.arange(-14, 42))]
        return xp.sort(xp.concatenate(pieces))


def room_left(limit: Array, log_cumulative: Array) -> Array:
    """The cumulative hazard that a cured fraction still allows."""
    xp = namespace(limit)
    return xp.maximum(limit - xp.exp(log_cumulative), np.finfo(limit.dtype).eps ** 1.5)


def _piecewise(values: Any, points: Any, images: Any) -> tuple[Any, Any]:
    xp = namespace(values, points)
    slopes = xp.append(xp.diff(images) / xp.diff(points), 1.0)
    piece = count_below(points[1:], values)
    return images[piece] + slopes[piece] * (values - points[piece]), slopes[piece]
