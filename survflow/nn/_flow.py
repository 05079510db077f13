"""The conditional flow: a network reads a row's features, and sets the parameters of a map of time."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Sequence
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from survflow._errors import InputError, listing
from survflow.nn._bases import BASES
from survflow.nn._conditioner import Conditioner
from survflow.nn._field import GatedField
from survflow.nn._law import Law, make_law
from survflow.nn._layers import Perceptron
from survflow.nn._member import Member, as_rows
from survflow.nn._solve import Solver
from survflow.nn._time_map import AFFINE_CONTROLS, TimeMap
from survflow.nn._timeline import Timeline
from survflow.storage import completed_flow

_START_SIZE = 0.1  # of the last layers: all rows start nearly alike, yet the gradients are not 0


class Flow(eqx.Module):
    """A conditional continuous normalizing flow for a time to an event, as an Equinox module.

    `flow(x)` takes features of shape (..., features), best standardised, and returns a `Law`: a distribution
    of the time for each row. Every array of the module may be given to an optimiser.

    Args:
        features: The number of features of a row.
        key: The random key for the starting weights.
        causes: The number of competing causes, which are then labelled from 1; or their labels.
        base: The distribution that the flow maps times to: "logistic", "normal" or "gumbel".
        time_scale: A typical time, such as the median. The flow's law starts around it.
        hidden: The layer widths of the network that reads the features.
        basis_size: The number of smooth steps that make up the vector field.
        cure: Whether a fraction of rows never has the event.
        solver: A diffrax solver. By default the classical Runge-Kutta method, or Tsit5 with a `tolerance`.
        adjoint: A diffrax adjoint. By default recursive checkpointing, or with no `solver` and no
            `tolerance`, a plain loop of known length.
        steps: The number of fixed steps of the solver.
        tolerance: If set, the solver takes adaptive steps at this tolerance.

    Example:
        >>> import jax
        >>> flow = sf.nn.Flow(3, key=jax.random.key(0), time_scale=12.0)
        >>> flow(np.zeros((5, 3))).shape
        (5,)
    """

    _member: Member
    _solver: Solver = eqx.field(static=True)
    features: int = eqx.field(static=True)
    causes: tuple[str | int, ...] = eqx.field(static=True)
    # A fraction, which weight decay cannot change. It is an array so that it is saved with the weights.
    _time_scale: Float[Array, " 2"]

    def __init__(
        self,
        features: int,
        *,
        key: PRNGKeyArray,
        causes: int | Sequence[str | int] = 1,
        base: str = "logistic",
        time_scale: float = 1.0,
        hidden: Sequence[int] = (32, 32),
        basis_size: int = 8,
        cure: bool = False,
        solver: diffrax.AbstractSolver | None = None,
        adjoint: diffrax.AbstractAdjoint | None = None,
        steps: int = 8,
        tolerance: float | None = None,
    ) -> None:
        if np.ndim(hidden) != 1:
            raise InputError(f"hidden must list the layer widths, as in (32, 32), not {hidden!r}.")
        if not isinstance(base, str) or base not in BASES:
            raise InputError(f"Unknown base {base!r}. Use one of {listing(BASES)}.")
        self.features, self.causes = _count(features, "features"), _labels(causes)
        self._time_scale = jnp.array([_positive(time_scale, "time_scale"), 1.0])
        self._solver = _solver(solver, adjoint, _count(steps, "steps"), tolerance)
        sizes = (self.features, *(_count(width, "Each width in hidden") for width in hidden))
        size = _count(basis_size, "basis_size")
        field = GatedField.random("steps", size, 1, np.random.default_rng(0))  # this basis draws nothing
        time_map = TimeMap((field,), None, None, base, size, bool(cure), 0)
        conditioner = _conditioner(sizes, (AFFINE_CONTROLS + size + bool(cure), len(self.causes) or 1), key)
        self._member = jax.tree.map(jnp.asarray, Member(conditioner, time_map))

    @property
    def time_scale(self) -> Array:
        """The typical time that it was built with. It gets no gradient."""
        return jax.lax.stop_gradient(self._time_scale[0] / self._time_scale[1])

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(completed_flow(state))

    def __call__(self, x: ArrayLike) -> Law:
        """The distribution of the time for each row.

        Args:
            x: The features, (..., features).

        Returns:
            A `Law` whose batch has the leading shape of `x`.
        """
        rows, shape = as_rows(x, self.features)
        member = jax.tree.map(lambda weights: weights[None], self._member)
        timeline = Timeline(self.time_scale, 1.0, np.zeros(0))
        return make_law(
            member.time_map, member.common_controls(rows), shape, timeline, self._solver, self.causes
        )


def _conditioner(sizes: tuple[int, ...], controls: tuple[int, int], key: PRNGKeyArray) -> Conditioner:
    keys = iter(jax.random.split(key, 2 * len(sizes) + 1))

    def layer(inputs: int, outputs: int, size: float = 1.0) -> Array:
        return jax.random.normal(next(keys), (inputs, outputs)) * (size / math.sqrt(inputs))

    network = Perceptron(
        tuple(layer(*pair) for pair in itertools.pairwise(sizes)),
        tuple(layer(1, width, 0.5)[0] for width in sizes[1:]),
    )
    return Conditioner(
        bias=jnp.zeros(controls),
        score=layer(sizes[0], controls[1], _START_SIZE),
        loadings=jnp.zeros(controls),
        skip=jnp.zeros((sizes[0], math.prod(controls))),
        head=layer(sizes[-1], math.prod(controls), _START_SIZE),
        network=network,
        inputs=sizes[0],
    )


def _solver(method: Any, adjoint: Any, steps: int, tolerance: float | None) -> Solver:
    if not isinstance(method, diffrax.AbstractSolver | None):
        raise InputError(f"solver must be a diffrax solver, such as diffrax.Tsit5(), not {method!r}.")
    if not isinstance(adjoint, diffrax.AbstractAdjoint | None):
        raise InputError(
            f"adjoint must be a diffrax adjoint, such as diffrax.BacksolveAdjoint(), not {adjoint!r}."
        )
    if tolerance is not None:
        tolerance = _positive(tolerance, "tolerance")
        if not isinstance(method, diffrax.AbstractAdaptiveSolver | None):
            raise InputError(
                f"{type(method).__name__} has no error estimate. Leave tolerance out, and set steps."
            )
    if adjoint is None:
        adjoint = "scan" if method is None and tolerance is None else "recursive"
    return Solver(steps, tolerance, adjoint, method)


def _labels(causes: Any) -> tuple[str | int, ...]:
    if np.ndim(causes) == 0:
        return tuple(range(1, causes + 1)) if _count(causes, "causes") > 1 else ()
    labels = tuple(np.asarray(causes).tolist())
    if not labels or len(set(labels)) < len(labels) or not all(labels):
        raise InputError(
            f'causes must be distinct labels other than 0 and "", which mean censored, not {causes!r}.'
        )
    return labels


def _count(value: Any, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise InputError(f"{name} must be a whole number of 1 or more, not {value!r}.")
    return int(value)


def _positive(value: Any, name: str) -> float:
    if isinstance(value, str) or value is None or np.ndim(value) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive number, not {value!r}.")
    return float(value)
