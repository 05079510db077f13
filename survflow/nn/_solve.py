"""Carrying a batch of states along the field, together with the log derivative of the map."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from survflow.nn._classical_step import State, classical_step
from survflow.nn._field import Dynamics
from survflow.nn._parameters import each_member

if TYPE_CHECKING:
    import diffrax

ADJOINTS = ("recursive", "backsolve", "scan")
_LEAST_STRETCH = 1e-6  # a step that is far too coarse could fold the map


class Solver(eqx.Module):
    """How to solve. All members and rows are one ODE system, whose worst row sets an adaptive step.

    Attributes:
        steps: The number of fixed Runge-Kutta steps. Under "scan" it may be traced, if no reverse-mode
            gradient is taken.
        tolerance: If set, take adaptive Tsit5 steps at this tolerance instead.
        adjoint: "recursive" checkpointing or "backsolve", from diffrax; or "scan", which differentiates a
            loop of known length, and so never makes a GPU report back to the host; or a diffrax adjoint.
        method: A diffrax solver to use in place of the built-in ones.
        own_slope: Under "scan", give the slope of the map that the steps really make, not an estimate of
            the equation's. A density then integrates to 1 however coarse the steps. Otherwise long training
            learns to raise the likelihood through the solver's error.
    """

    steps: Any = 4
    tolerance: float | None = None
    adjoint: str | diffrax.AbstractAdjoint = "recursive"
    method: diffrax.AbstractSolver | None = None
    own_slope: bool = eqx.field(static=True, default=False)

    def __call__(self, dynamics: Dynamics, z: Float[Array, "members states"]) -> State:
        """The states at s = 1 and their log derivatives in `z`. NaN if an adaptive solve gives up."""
        start = (z, jnp.zeros_like(z))
        if self.adjoint != "scan":
            from survflow.nn._diffrax_solve import options_for, solve  # slow to import, and seldom needed

            options = options_for(self.steps, self.tolerance, self.adjoint, self.method)
            return solve(_all_members, start, dynamics.unshared(), options)
        width = jnp.asarray(1 / self.steps, z.dtype)

        def rise(s: Array, state: State) -> State:
            return jax.tree.map(lambda slope: width * slope, _all_members(s, state, dynamics))

        def rise_with_tangent(s: Array, state: State) -> State:
            move, log_stretch = rise(s, state)
            return move, log_stretch * state[1]

        # Redoing a step's arithmetic for the gradient is faster than storing all its stages.
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def step(index: Array, state: State) -> State:
            ends = index * width, (index + 1) * width
            if not self.own_slope:
                return classical_step(rise, *ends, state)
            moved, stretch = classical_step(rise_with_tangent, *ends, (state[0], jnp.ones_like(state[0])))
            return moved, state[1] + jnp.log(jnp.maximum(stretch, _LEAST_STRETCH))

        return jax.lax.fori_loop(0, self.steps, step, start)


def _all_members(s: Any, state: State, dynamics: Dynamics) -> State:
    # The vmap is inside the solve: around it, diffrax's checkpointed loop would need a host callback.
    return each_member(dynamics, jnp.full(len(state[0]), s), state[0])
