"""The gradient of a fitted ensemble's cumulative hazard in its inputs."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from survflow.flow._clock import Clock
from survflow.flow._ensemble import Ensemble
from survflow.flow._flow import ConditionalFlow
from survflow.flow._parameters import float_type, on_device, unflatten
from survflow.flow._solve import Solver
from survflow.runtime._blocks import map_blocks

_ROWS_PER_CALL = 512


def encoded_gradient(ensemble: Ensemble, encoded: np.ndarray, times: np.ndarray) -> np.ndarray:
    """d H / d encoded features, as (rows, times, causes, features), for `times` of shape (rows, times)."""
    clock = ensemble.clock
    fixed = on_device(
        (ensemble.template, ensemble.parameters, clock._replace(masses=clock.masses / clock.unit, unit=None))
    )
    end = np.exp(ensemble.span[1] * clock.spread)
    x, solver = ensemble.inputs(encoded).astype(float_type()), Solver(ensemble.steps, adjoint="scan")
    gradients = []
    for column in np.clip(times.T / clock.unit, 1e-30, 1e30):
        within, beyond = np.minimum(column, end), np.maximum(column / end - 1, 0)
        kernel = lambda *rows: input_gradient(*fixed, solver, *rows)  # noqa: E731
        gradients.append(map_blocks(kernel, x, within, beyond, size=_ROWS_PER_CALL))
    gradient = np.stack(gradients, axis=1) * (times > 0)[:, :, None, None]
    return ensemble.inputs.pull_back(encoded, gradient.astype(float))


@eqx.filter_jit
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

    def member(vector: Array, x: Array) -> tuple[Array, ...]:
        flow = unflatten(template, vector)
        controls = flow.conditioner(x)
        hazards = flow.hazards(controls, jnp.log(times)[None] / clock.spread, solver)
        jumps = jnp.sum(jnp.exp(flow.log_jumps(controls)) * (times >= clock.masses[:, None, None]), axis=0)
        return *(jnp.exp(value[:, 0].clip(max=60)) for value in hazards), flow.final_hazard(controls), jumps

    def totals(x: Array) -> Float[Array, " causes"]:
        cumulative, hazard, limit, jumps = (
            value.mean(axis=0) for value in jax.vmap(member, (0, None))(parameters, x)
        )
        rise = hazard / clock.spread * beyond
        if template.cure:
            room = jnp.maximum(limit - cumulative, 1e-6)
            rise = room * -jnp.expm1(-rise / room)
        return jnp.sum(cumulative + rise + jumps, axis=1)  # rows are independent, so one pass serves all

    return jnp.moveaxis(jax.jacrev(totals)(x), 0, 1)
