"""Carrying a batch of states along the field, together with the log derivative of the map."""

from __future__ import annotations

from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix
from jaxtyping import Array, Float

from survflow.flow._field import Dynamics
from survflow.flow._parameters import each_member

ADJOINTS = ("recursive", "backsolve", "scan")
_MOST_ADAPTIVE_STEPS = 256


class Solver(eqx.Module):
    """How to solve. All members and rows are one ODE system, whose worst row sets an adaptive step.

    Attributes:
        steps: The number of fixed Runge-Kutta steps. Under "scan" it may be traced, if no reverse-mode
            gradient is taken.
        tolerance: If set, take adaptive Tsit5 steps at this tolerance instead.
        adjoint: "recursive" checkpointing or "backsolve", from diffrax; or "scan", which differentiates a
            loop of known length, and so never makes a GPU report back to the host.
    """

    steps: Any = 4
    tolerance: float | None = None
    adjoint: str = "recursive"

    def __call__(self, dynamics: Dynamics, z: Float[Array, "members states"]) -> tuple[Array, Array]:
        """The states at s = 1 and their log derivatives in `z`. NaN if an adaptive solve gives up."""
        start, args, term = (z, jnp.zeros_like(z)), dynamics, diffrax.ODETerm(_all_members)
        if self.adjoint == "scan":
            width = jnp.asarray(1 / self.steps, z.dtype)

            def step(index: Array, state: Any) -> Any:
                return _ClassicalRungeKutta().step(
                    term, index * width, (index + 1) * width, state, args, None, False
                )[0]

            return jax.lax.fori_loop(0, self.steps, step, start)
        # Plain numbers for the times, and throw=False, keep host callbacks out of the program.
        solution = diffrax.diffeqsolve(
            term, t0=0.0, t1=1.0, dt0=1 / self.steps, y0=start, args=args, throw=False, **self._options()
        )
        solved = solution.result == diffrax.RESULTS.successful
        return jax.tree.map(lambda end: jnp.where(solved, end[0], jnp.nan), solution.ys)

    def _options(self) -> dict[str, Any]:
        options: dict[str, Any] = {"solver": _ClassicalRungeKutta(), "max_steps": self.steps}
        if self.tolerance is not None:
            controller = diffrax.PIDController(self.tolerance, self.tolerance, norm=optimistix.max_norm)
            options = {
                "solver": diffrax.Tsit5(),
                "stepsize_controller": controller,
                "max_steps": _MOST_ADAPTIVE_STEPS,
            }
        if self.adjoint == "backsolve":
            return options | {"adjoint": diffrax.BacksolveAdjoint()}
        return options | {"adjoint": diffrax.RecursiveCheckpointAdjoint(min(options["max_steps"], 16))}


def _all_members(s: Any, state: tuple[Array, Array], dynamics: Dynamics) -> tuple[Array, Array]:
    # The vmap is inside the solve: around it, diffrax's checkpointed loop would need a host callback.
    return each_member(dynamics, jnp.full(len(state[0]), s), state[0])


class _ClassicalRungeKutta(diffrax.AbstractSolver):
    """The classical fourth-order method, written out: it compiles several times faster than a tableau."""

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 4

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: None, made_jump: Any
    ) -> Any:
        width, middle = terms.contr(t0, t1), (t0 + t1) / 2
        rises = [terms.vf_prod(t0, y0, args, width)]
        for time, share in ((middle, 0.5), (middle, 0.5), (t1, 1.0)):
            ahead = jax.tree.map(lambda y, rise, share=share: y + share * rise, y0, rises[-1])
            rises.append(terms.vf_prod(time, ahead, args, width))
        y1 = jax.tree.map(lambda y, a, b, c, d: y + (a + 2 * (b + c) + d) / 6, y0, *rises)
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful
