"""The solves that diffrax does: adaptive steps, its adjoints, and a user's method."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import optimistix
from jaxtyping import Array

from survflow.nn._field import Dynamics
from survflow.nn._runge_kutta import Classical, Tsitouras
from survflow.nn._solve import Solver, State

_MOST_ADAPTIVE_STEPS = 256


def solve(solver: Solver, field: Callable[..., State], start: State, dynamics: Dynamics) -> State:
    # Plain numbers for the times, and throw=False, keep host callbacks out of the program.
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        t0=0.0,
        t1=1.0,
        dt0=1 / solver.steps,
        y0=start,
        args=dynamics,
        throw=False,
        **_options(solver),
    )
    solved = solution.result == diffrax.RESULTS.successful
    return jax.tree.map(lambda end: jnp.where(solved, end[0], jnp.nan), solution.ys)


def _options(solver: Solver) -> dict[str, Any]:
    options: dict[str, Any] = {"solver": Classical(), "max_steps": solver.steps}
    if solver.tolerance is not None:
        controller = diffrax.PIDController(solver.tolerance, solver.tolerance, norm=optimistix.max_norm)
        options = {
            "solver": Tsitouras(),
            "stepsize_controller": controller,
            "max_steps": _MOST_ADAPTIVE_STEPS,
        }
    if solver.method is not None:
        options["solver"] = solver.method
    if not isinstance(solver.adjoint, str):
        return options | {"adjoint": solver.adjoint}
    if solver.adjoint == "backsolve" and solver.tolerance is not None:
        backwards = diffrax.PIDController(solver.tolerance, solver.tolerance, norm=_seminorm)
        return options | {"adjoint": diffrax.BacksolveAdjoint(stepsize_controller=backwards)}
    if solver.adjoint == "backsolve":
        return options | {"adjoint": diffrax.BacksolveAdjoint()}
    return options | {"adjoint": diffrax.RecursiveCheckpointAdjoint(min(options["max_steps"], 16))}


def _seminorm(errors: tuple[Any, Any, Any, Any]) -> Array:
    """The error of the state and its adjoint only. The weights' adjoints do not affect later steps."""
    return optimistix.max_norm(errors[:2])
