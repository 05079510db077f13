"""A batch of laws of a time to an event, as a pytree that `jit`, `grad` and `vmap` pass through."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from survflow._errors import InputError, listing
from survflow.core import cause_position
from survflow.nn._curves import SolvedCurves, Times, integral
from survflow.nn._solve import Solver
from survflow.nn._time_map import Controls, TimeMap
from survflow.nn._timeline import Timeline

_BISECTIONS = 16
_NODE_STEP, _NODE_REACH = 0.06, 30.0  # for incidence, over this many spreads of log time each way


class Law(eqx.Module):
    """A batch of laws, or probability distributions, of a time to an event. A flow makes it: `flow(x)`.

    Every array in it starts with the batch's shape. Times and probabilities broadcast against that shape, so
    `law.survival(t[:, None])` gives (times, rows) for a batch of (rows,). With competing causes, all methods
    but `incidence` are about the first event of any cause.

    Attributes:
        causes: The labels of the competing causes; empty if there is only one kind of event.
    """

    _controls: Float[Array, "*batch controls causes members"]
    _common: tuple[TimeMap, Timeline]  # what the rows of one flow share, repeated for each
    _solver: Solver = eqx.field(static=True)
    _flow_axes: int = eqx.field(static=True)  # the batch's last axes; `vmap` may add others, with other flows
    causes: tuple[str | int, ...] = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the batch."""
        return self._controls.shape[:-3]

    def cumulative_hazard(self, t: ArrayLike) -> Array:
        """Minus the log of the survival.

        Args:
            t: Times, which broadcast against the batch's shape.

        Returns:
            The cumulative hazards, in the broadcast shape.
        """
        return evaluate(self, lambda curves, t: curves.cumulative(t).sum(axis=0), t)

    def survival(self, t: ArrayLike) -> Array:
        """P(T > t), the probability of no event by `t`.

        Args:
            t: Times, which broadcast against the batch's shape.

        Returns:
            The probabilities, in the broadcast shape.
        """
        return jnp.exp(-self.cumulative_hazard(t))

    def hazard(self, t: ArrayLike) -> Array:
        """The rate of events at `t` among those who have not had one yet. It leaves out point masses.

        Args:
            t: Times, which broadcast against the batch's shape.

        Returns:
            The rates, in the broadcast shape.
        """
        return evaluate(self, lambda curves, t: jnp.exp(curves.log_hazard(t)).sum(axis=0) * (t >= 0), t)

    def log_prob(self, t: ArrayLike) -> Array:
        """The log density at `t`. For censored times, see `log_likelihood`.

        Args:
            t: Times, which broadcast against the batch's shape.

        Returns:
            The log densities, in the broadcast shape.
        """

        def log_density(curves: SolvedCurves, t: Times) -> Array:
            found = curves.hazards(curves.ordinary(t))
            value = jax.nn.logsumexp(found.log_hazard, axis=0) - found.cumulative.sum(axis=0)
            return jnp.where((t < 0) | (t == jnp.inf), -jnp.inf, value)

        return evaluate(self, log_density, t)

    def incidence(self, t: ArrayLike, cause: str | int | None = None) -> Array:
        """P(T <= t and the event is of `cause`).

        Args:
            t: Times, which broadcast against the batch's shape.
            cause: One of the law's `causes`, as a plain value. By default, any cause.

        Returns:
            The probabilities, in the broadcast shape.
        """
        index = None if cause is None else cause_position(self.causes, cause)
        if index is None or len(self.causes) < 2:
            return -jnp.expm1(-self.cumulative_hazard(t))

        def incidence(curves: SolvedCurves, t: Times) -> Array:
            nodes = curves.timeline.nodes(-_NODE_REACH, _NODE_REACH, _NODE_STEP)
            return integral(curves.cumulative, nodes[:, None], jnp.maximum(t, 0.0), index)

        return evaluate(self, incidence, t)

    def quantile(self, p: ArrayLike) -> Array:
        """The first time by which the event has come with probability `p`.

        Args:
            p: Probabilities, which broadcast against the batch's shape.

        Returns:
            The times, in the broadcast shape; inf where the probability is never reached.
        """
        p = jnp.asarray(p)
        return evaluate(self, _time_at, jnp.where(p < 0, jnp.nan, -jnp.log1p(-p)))

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Array:
        """Draw random times, with gradients in the flow's weights and its features.

        Args:
            key: The random key.
            shape: The shape of the draws for each row.

        Returns:
            The times, of shape `shape + law.shape`; inf for an event that never comes.
        """
        shape = (shape,) if isinstance(shape, int) else tuple(shape)
        hazards = jax.random.exponential(key, shape + self.shape, self._controls.dtype)
        return evaluate(self, _time_at, jnp.maximum(hazards, jnp.finfo(hazards.dtype).eps / 4))


def make_law(
    time_map: TimeMap,
    controls: Controls,
    shape: tuple[int, ...],
    timeline: Timeline,
    solver: Solver,
    causes: tuple[str | int, ...],
) -> Law:
    def repeated(leaf: Any) -> Array:
        return jnp.broadcast_to(jnp.asarray(leaf, controls.dtype), shape + jnp.shape(leaf))

    common = jax.tree.map(repeated, (time_map, jax.lax.stop_gradient(timeline)))
    return Law(
        jnp.moveaxis(controls, -1, 0).reshape(shape + controls.shape[:-1]), common, solver, len(shape), causes
    )


def curves_of(law: Law) -> SolvedCurves:
    """The curves of a law from one flow, with its batch flattened to one axis of rows."""
    rank, rows = len(law.shape), math.prod(law.shape)
    time_map, timeline = jax.tree.map(lambda leaf: leaf[(0,) * rank], law._common)
    controls = jnp.moveaxis(law._controls.reshape(rows, *law._controls.shape[rank:]), 0, -1)
    return SolvedCurves(time_map, controls, jax.lax.stop_gradient(timeline), law._solver)


def evaluate(law: Law, function: Callable[..., Array], *values: Any) -> Array:
    """`function(curves, *values)` with each value as (points, rows), in the shape that all broadcast to."""
    values = tuple(jnp.asarray(value, law._controls.dtype) for value in values)
    try:
        shape = jnp.broadcast_shapes(law.shape, *(value.shape for value in values))
    except ValueError:
        shapes = listing(dict.fromkeys(value.shape for value in values))
        raise InputError(
            f"Shape {shapes} does not broadcast against the batch's {law.shape}. Give one value for each "
            "row, or add an axis: t[:, None] asks every row about all of t."
        ) from None
    if math.prod(shape) == 0:
        return jnp.zeros(shape, law._controls.dtype)
    batch = shape[len(shape) - len(law.shape) :]
    law = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, batch + leaf.shape[len(law.shape) :]), law)
    return _over_flows(law, function, [jnp.broadcast_to(value, shape) for value in values])


def _over_flows(law: Law, function: Callable[..., Array], values: list[Array]) -> Array:
    if len(law.shape) > law._flow_axes:
        axis = values[0].ndim - len(law.shape)
        return jax.vmap(lambda one, own: _over_flows(one, function, own), (0, axis), axis)(law, values)
    flat = (value.reshape(-1, math.prod(law.shape)) for value in values)
    return function(curves_of(law), *flat).reshape(values[0].shape)


def _time_at(curves: SolvedCurves, hazards: Times) -> Times:
    """Bisection finds each time, and a last step of Newton's method gives it the gradient of a root."""
    fixed, line = jax.lax.stop_gradient(curves), curves.timeline
    final = fixed.cumulative(jnp.full((1, 1), jnp.inf, hazards.dtype)).sum(axis=0)
    inside = (hazards > 0) & (hazards < final)
    target = jnp.log(jnp.where(inside, hazards, jnp.minimum(final / 2, 1.0)))

    def miss(curves: SolvedCurves, y: Times, target: Times) -> tuple[Times, Times]:
        """By how much the log cumulative hazard exceeds its target, and its slope in `y`."""
        times = line.unstandardised(y)
        value, log_hazard = (jax.nn.logsumexp(each, axis=0) for each in curves.hazards(times).logs)
        return value - target, jnp.exp((log_hazard + jnp.log(times * line.spread) - value).clip(-30, 30))

    def halve(_: object, bracket: tuple[Times, Times]) -> tuple[Times, Times]:
        middle = jnp.sinh((jnp.arcsinh(bracket[0]) + jnp.arcsinh(bracket[1])) / 2)
        reached = miss(fixed, middle, jax.lax.stop_gradient(target))[0] >= 0
        return jnp.where(reached, bracket[0], middle), jnp.where(reached, middle, bracket[1])

    reach = jnp.full_like(target, 0.6 * np.log(np.finfo(target.dtype).max)) / line.spread
    low, high = jax.lax.fori_loop(0, _BISECTIONS, halve, (-reach, reach))
    y = (low + high) / 2
    excess, slope = jax.lax.stop_gradient(miss(fixed, y, target))
    y = jnp.clip(y - excess / slope, low, high)
    excess, slope = miss(curves, y, target)
    step = excess / jax.lax.stop_gradient(slope)
    times = line.unstandardised(jax.lax.stop_gradient(jnp.clip(y - step, low, high) + step) - step)
    for mass, jump in zip(line.masses, fixed.jumps.sum(axis=1), strict=True):
        after = fixed.cumulative(mass.reshape(1, 1)).sum(axis=0)
        times = jnp.where((hazards > after - jump) & (hazards <= after), mass, times)
    return jnp.where(inside, times, jnp.where(hazards == 0, 0.0, jnp.where(hazards > 0, jnp.inf, jnp.nan)))


def parts_on_host(law: Law) -> tuple[np.ndarray, TimeMap, Timeline, Solver]:
    """Each row's controls, and what the rows share."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(law)):
        raise InputError(
            "A Distribution cannot be traced. Under jit, grad or vmap, use the law's own methods."
        )
    if (rows := math.prod(law.shape)) == 0:
        raise InputError("The law has no rows. Give the flow at least one.")

    def first(leaf: Array) -> np.ndarray:
        values = np.asarray(leaf).reshape(rows, *leaf.shape[len(law.shape) :])
        if len(law.shape) > law._flow_axes and np.any(values != values[0]):
            raise InputError("The law's rows come from different flows. Convert each flow's law on its own.")
        return values[0]

    time_map, timeline = jax.tree.map(first, law._common)
    controls = np.asarray(law._controls).reshape(rows, *law._controls.shape[-3:])
    # Through text, so that a point mass at float32's 0.1 is again at 0.1.
    return (
        controls,
        time_map,
        jax.tree.map(lambda leaf: np.asarray(leaf).astype(str).astype(float), timeline),
        law._solver,
    )
