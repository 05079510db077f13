"""The solves that diffrax does: adaptive steps, its adjoints, and a user's method."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import optimistix
from jaxtyping import Array

from survflow.nn._classical_step import State
from survflow.nn._field import Dynamics
from survflow.nn._runge_kutta import Classical, Tsitouras

_MOST_ADAPTIVE_STEPS = 256


def solve(field: Callable[..., State], start: State, dynamics: Dynamics, options: dict[str, Any]) -> State:
    # Plain numbers for the times, and throw=False, keep host callbacks out of the program.
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        t0=0.0,
        t1=1.0,
        y0=start,
        args=dynamics,
        throw=False,
        **options,
    )
    solved = solution.result == diffrax.RESULTS.successful
    return jax.tree.map(lambda end: jnp.where(solved, end[0], jnp.nan), solution.ys)


def options_for(
    steps: int,
    tolerance: float | None,
    adjoint: str | diffrax.AbstractAdjoint,
    method: diffrax.AbstractSolver | None,
) -> dict[str, Any]:
    """The settings of a `Solver`, as arguments of `diffrax.diffeqsolve`."""
    options: dict[str, Any] = {"solver": Classical(), "dt0": 1 / steps, "max_steps": steps}
    if tolerance is not None:
        controller = diffrax.PIDController(tolerance, tolerance, norm=optimistix.max_norm)
        options |= {
            "solver": Tsitouras(),
            "stepsize_controller": controller,
            "max_steps": _MOST_ADAPTIVE_STEPS,
        }
    if method is not None:
        options["solver"] = method
    if not isinstance(adjoint, str):
        return options | {"adjoint": adjoint}
    if adjoint == "backsolve" and tolerance is not None:
        backwards = diffrax.PIDController(tolerance, tolerance, norm=_seminorm)
        return options | {"adjoint": diffrax.BacksolveAdjoint(stepsize_controller=backwards)}
    if adjoint == "backsolve":
        return options | {"adjoint": diffrax.BacksolveAdjoint()}
    return options | {"adjoint": diffrax.RecursiveCheckpointAdjoint(min(options["max_steps"], 16))}


def _seminorm(errors: tuple[Any, Any, Any, Any]) -> Array:
    """The error of the state and its adjoint only. The weights' adjoints do not affect later steps."""
    return optimistix.max_norm(errors[:2])
