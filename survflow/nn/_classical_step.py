"""The fixed step that the plain loop and diffrax share."""

from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array

State = tuple[Array, Array]  # the states, and their derivatives in the start or the logs of those


def classical_step(rise: Callable[[Any, State], State], start: Any, end: Any, state: State) -> State:
    """One step of the fourth-order Runge-Kutta method. `rise` gives the slope times the step's width."""
    middle, rises = (start + end) / 2, [rise(start, state)]
    for s, share in ((middle, 0.5), (middle, 0.5), (end, 1.0)):
        rises.append(rise(s, jax.tree.map(lambda y, up, share=share: y + share * up, state, rises[-1])))
    return jax.tree.map(lambda y, a, b, c, d: y + (a + 2 * (b + c) + d) / 6, state, *rises)
