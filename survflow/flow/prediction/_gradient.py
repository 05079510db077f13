"""The gradient of a fitted ensemble's cumulative hazard in its inputs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from survflow.flow._clock import Clock
from survflow.flow.prediction._ensemble import Ensemble
from survflow.nn import ConditionalFlow, Solver, unflatten
from survflow.runtime import bind, float_type, map_blocks

_ROWS_PER_CALL, CARD_ROWS = 512, 32768


def encoded_gradient(ensemble: Ensemble, encoded: np.ndarray, times: np.ndarray) -> np.ndarray:
    """d H / d encoded features, as (rows, times, causes, features), for `times` of shape (rows, times)."""
    if not ensemble.warps:
        return _smooth_gradient(ensemble, encoded, times, np.inf)
    by_cause = []
    for cause, warp in enumerate(ensemble.warps):
        own = (times, np.inf) if warp is None else (warp.forward(times), warp.forward(ensemble.follow_up))
        by_cause.append(_smooth_gradient(ensemble, encoded, *own)[:, :, cause])
    return np.stack(by_cause, axis=2)


def _smooth_gradient(ensemble: Ensemble, encoded: np.ndarray, times: np.ndarray, until: Any) -> np.ndarray:
    clock = ensemble.clock
    end = min(np.exp(ensemble.knots[-1] * clock.spread), until / clock.unit)
    x, solver = ensemble.inputs(encoded).astype(float_type()), Solver(ensemble.steps, adjoint="scan")
    kernel, gradients = (
        bind(input_gradient, ensemble.template, ensemble.parameters, clock.in_own_unit(), solver),
        [],
    )
    for column in np.clip(times.T / clock.unit, 1e-30, 1e30):
        within, beyond = np.minimum(column, end), np.maximum(column / end - 1, 0)
        gradients.append(map_blocks(kernel, x, within, beyond, size=_ROWS_PER_CALL, card_size=CARD_ROWS))
    gradient = np.stack(gradients, axis=1) * (times > 0)[:, :, None, None]
    return ensemble.inputs.pull_back(encoded, gradient.astype(float))


def input_gradient(
    template: ConditionalFlow,
    parameters: Float[Array, "members parameters"],
    clock: Clock,
    solver: Solver,
    x: Float[Array, "rows features"],
    times: Float[Array, " rows"],
    beyond: Float[Array, " rows"],
) -> Float[Array, "rows causes features"]:
    """`beyond` is how far past the table's end each time lay, as a share of that end."""
    flows = unflatten(template, parameters)

    def totals(x: Array) -> Float[Array, " causes"]:
        controls = flows.controls(jnp.broadcast_to(x, (len(parameters), *x.shape)))
        logs = flows.hazards(controls, jnp.log(times)[None, None] / clock.spread, solver)
        cumulative, hazard = (jnp.exp(value[:, 0].clip(max=60)).mean(axis=1) for value in logs)
        passed = times >= clock.masses[:, None, None]
        jumps = jnp.sum(jnp.exp(flows.log_jumps(controls)).mean(axis=2) * passed, axis=0)
        rise = hazard / clock.spread * beyond
        if template.cure:
            room = jnp.maximum(flows.final_hazard(controls).mean(axis=1) - cumulative, 1e-6)
            rise = room * -jnp.expm1(-rise / room)
        return jnp.sum(cumulative + rise + jumps, axis=1)  # rows are independent, so one pass serves all

    return jnp.moveaxis(jax.jacrev(totals)(x), 0, 1)
