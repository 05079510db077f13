"""Carrying a batch of states along the field, together with the log derivative of the map."""

from __future__ import annotations

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix
from jaxtyping import Array, Float

from survflow.nn._field import Dynamics
from survflow.nn._parameters import each_member
from survflow.nn._runge_kutta import Classical, Tsitouras

ADJOINTS = ("recursive", "backsolve", "scan")
_MOST_ADAPTIVE_STEPS = 256


class Solver(eqx.Module):
    """How to solve. All members and rows are one ODE system, whose worst row sets an adaptive step.

    Attributes:
        steps: The number of fixed Runge-Kutta steps. Under "scan" it may be traced, if no reverse-mode
            gradient is taken.
        tolerance: If set, take adaptive Tsit5 steps at this tolerance instead.
        adjoint: "recursive" checkpointing or "backsolve", from diffrax; or "scan", which differentiates a
            loop of known length, and so never makes a GPU report back to the host; or a diffrax adjoint.
        method: A diffrax solver to use in place of the built-in ones.
    """

    steps: Any = 4
    tolerance: float | None = None
    adjoint: str | diffrax.AbstractAdjoint = "recursive"
    method: diffrax.AbstractSolver | None = None

    def __call__(self, dynamics: Dynamics, z: Float[Array, "members states"]) -> tuple[Array, Array]:
        """The states at s = 1 and their log derivatives in `z`. NaN if an adaptive solve gives up."""
        start, args, term = (z, jnp.zeros_like(z)), dynamics, diffrax.ODETerm(_all_members)
        if self.adjoint == "scan":
            width = jnp.asarray(1 / self.steps, z.dtype)

            def step(index: Array, state: Any) -> Any:
                return Classical().step(term, index * width, (index + 1) * width, state, args, None, False)[0]

            return jax.lax.fori_loop(0, self.steps, step, start)
        # Plain numbers for the times, and throw=False, keep host callbacks out of the program.
        solution = diffrax.diffeqsolve(
            term,
            t0=0.0,
            t1=1.0,
            dt0=1 / self.steps,
            y0=start,
            args=args.unshared(),
            throw=False,
            **self._options(),
        )
        solved = solution.result == diffrax.RESULTS.successful
        return jax.tree.map(lambda end: jnp.where(solved, end[0], jnp.nan), solution.ys)

    def _options(self) -> dict[str, Any]:
        options: dict[str, Any] = {"solver": Classical(), "max_steps": self.steps}
        if self.tolerance is not None:
            controller = diffrax.PIDController(self.tolerance, self.tolerance, norm=optimistix.max_norm)
            options = {
                "solver": Tsitouras(),
                "stepsize_controller": controller,
                "max_steps": _MOST_ADAPTIVE_STEPS,
            }
        if self.method is not None:
            options["solver"] = self.method
        if not isinstance(self.adjoint, str):
            return options | {"adjoint": self.adjoint}
        if self.adjoint == "backsolve" and self.tolerance is not None:
            backwards = diffrax.PIDController(self.tolerance, self.tolerance, norm=_seminorm)
            return options | {"adjoint": diffrax.BacksolveAdjoint(stepsize_controller=backwards)}
        if self.adjoint == "backsolve":
            return options | {"adjoint": diffrax.BacksolveAdjoint()}
        return options | {"adjoint": diffrax.RecursiveCheckpointAdjoint(min(options["max_steps"], 16))}


def _all_members(s: Any, state: tuple[Array, Array], dynamics: Dynamics) -> tuple[Array, Array]:
    # The vmap is inside the solve: around it, diffrax's checkpointed loop would need a host callback.
    return each_member(dynamics, jnp.full(len(state[0]), s), state[0])


def _seminorm(errors: tuple[Any, Any, Any, Any]) -> Array:
    """The error of the state and its adjoint only. The weights' adjoints do not affect later steps."""
    return optimistix.max_norm(errors[:2])
