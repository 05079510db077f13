"""Two Runge-Kutta methods for diffrax, with their stages written out.

diffrax's own loop over a tableau, which keeps the stages in buffers, takes several times the operations.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar

import diffrax
import jax

from survflow.nn._classical_step import classical_step


class _WrittenOut(diffrax.AbstractSolver):
    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation  # never used: only the end is saved

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)


class Classical(_WrittenOut):
    """The classical fourth-order method."""

    def order(self, terms: Any) -> int:
        return 4

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: None, made_jump: Any
    ) -> Any:
        width = terms.contr(t0, t1)
        y1 = classical_step(lambda time, y: terms.vf_prod(time, y, args, width), t0, t1, y0)
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


class Tsitouras(_WrittenOut, diffrax.AbstractAdaptiveSolver):
    """The pair of orders 5 and 4. Its last stage is the next step's first, and is the solver's state."""

    def order(self, terms: Any) -> int:
        return 5

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return terms.vf_prod(t0, y0, args, 1.0)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        tableau, width, slopes = diffrax.Tsit5.tableau, terms.contr(t0, t1), [solver_state]
        for shares, along in zip(tableau.a_lower, tableau.c.tolist(), strict=True):
            y1 = jax.tree.map(lambda y, rise: y + rise, y0, _rise(width, shares.tolist(), slopes))
            slopes.append(terms.vf_prod(t0 + along * (t1 - t0), y1, args, 1.0))
        error = _rise(width, tableau.b_error.tolist(), slopes)
        return y1, error, {"y0": y0, "y1": y1}, slopes[-1], diffrax.RESULTS.successful


def _rise(width: Any, shares: Sequence[float], slopes: Sequence[Any]) -> Any:
    def combined(*leaves: Any) -> Any:
        return width * sum(share * leaf for share, leaf in zip(shares, leaves, strict=True))

    return jax.tree.map(combined, *slopes)
