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
        for_training: Whether nearly every solve is differentiated in reverse.
    """

    steps: Any = 4
    tolerance: float | None = None
    adjoint: str | diffrax.AbstractAdjoint = "recursive"
    method: diffrax.AbstractSolver | None = None
    for_training: bool = False

    def __call__(self, dynamics: Dynamics, z: Float[Array, "members states"]) -> State:
        """The states at s = 1 and their log derivatives in `z`. NaN if an adaptive solve gives up.

        With fixed steps the derivative is that of the map which they really make, so a density integrates to
        1 however coarse they are. Long training would otherwise learn to gain from the solver's error.
        """
        if self.adjoint != "scan":
            from survflow.nn._diffrax_solve import options_for, solve  # slow to import, and seldom needed

            options = options_for(self.steps, self.tolerance, self.adjoint, self.method)
            if self.tolerance is not None:
                return solve(_all_members, (z, jnp.zeros_like(z)), dynamics.unshared(), options)
            moved, stretch = solve(_with_stretch, (z, jnp.ones_like(z)), dynamics.unshared(), options)
            return moved, _log(stretch)
        width = jnp.asarray(1 / self.steps, z.dtype)
        dynamics = dynamics.unshared() if self.for_training else dynamics

        def rise(s: Array, state: State) -> State:
            return jax.tree.map(lambda slope: width * slope, _with_stretch(s, state, dynamics))

        # Redoing a step's arithmetic for the gradient is faster than storing all its stages.
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def step(index: Array, state: State) -> State:
            ends = index * width, (index + 1) * width
            moved, stretch = classical_step(rise, *ends, (state[0], jnp.ones_like(state[0])))
            return moved, state[1] + _log(stretch)

        return jax.lax.fori_loop(0, self.steps, step, (z, jnp.zeros_like(z)))


def _all_members(s: Any, state: State, dynamics: Dynamics) -> State:
    """The rates of change of the states and of their log derivatives."""
    # The vmap is inside the solve: around it, diffrax's checkpointed loop would need a host callback.
    return each_member(dynamics, jnp.full(len(state[0]), s), state[0])


def _with_stretch(s: Any, state: State, dynamics: Dynamics) -> State:
    """The same for the derivatives themselves, which a Runge-Kutta step carries exactly as it moves z."""
    velocity, slope = _all_members(s, state, dynamics)
    return velocity, slope * state[1]


def _log(stretch: Array) -> Array:
    return jnp.log(jnp.maximum(stretch, _LEAST_STRETCH))
