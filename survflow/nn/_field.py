"""The vector field of the flow: dz/ds = sum_i pi_i(x) sigma_i(s) g_i(z), after Ausset (2021).

The state z starts as log time, and moves while s goes from 0 to 1. The functions g_i and sigma_i are the
basis, which all rows share. Their weights pi_i, the gates, depend on a row's covariates x.
"""

from __future__ import annotations

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from survflow.nn._layers import Perceptron, Weights
from survflow.nn._prior import prior
from survflow.storage import saveable

_REACH = 2.5  # the steps start evenly spread over this many standard deviations of log time, each way
_GATE_BOUND = 3.0  # bounds the field's slope, and with it the solver's error and the density's sharpness

Gates = Float[Array, "*members basis states"]
Terms = tuple[Gates, Gates, Gates]  # pi sigma, g and g'


@saveable("flow.SmoothSteps")
class SmoothSteps(eqx.Module):
    """g_i is a smooth step whose slope is a bump of height 1, and sigma_i is linear in s.

    All parameters are departures from an even spread, so that a penalty on them pulls toward it.
    """

    offset: Weights = eqx.field(metadata=prior(4.0))
    sharpening: Weights = eqx.field(metadata=prior(4.0))
    tilt: Weights = eqx.field(metadata=prior(4.0))

    @classmethod
    def random(cls, size: int, generator: np.random.Generator) -> SmoothSteps:
        return cls(np.zeros(size), np.zeros(size), np.zeros(size))

    def gated(self, gates: Gates) -> _GatedSteps:
        size = self.offset.shape[-1]
        center = jnp.asarray(_REACH * (2 * np.arange(size) + 1 - size) / size + self.offset)[..., None]
        sharpness = size / (2 * _REACH) * jnp.exp(jnp.tanh(self.sharpening))[..., None]
        return _GatedSteps(gates / sharpness, center, sharpness, jnp.tanh(self.tilt)[..., None])


class _GatedSteps(eqx.Module):
    height: Array
    center: Array
    sharpness: Array
    tilt: Array

    def __call__(self, s: Array, z: Float[Array, " states"]) -> Terms:
        step = jnp.tanh(self.sharpness * (z - self.center))
        return self.height * (1 + self.tilt * (2 * s - 1)), step, self.sharpness * (1 - step**2)

    def unshared(self) -> _GatedSteps:
        return jax.tree.map(lambda weights: jnp.broadcast_to(weights, self.height.shape), self)


@saveable("flow.NeuralBasis")
class NeuralBasis(eqx.Module):
    """g and sigma are small networks, as in Ausset (2021). g is differentiated in forward mode."""

    of_state: Perceptron = eqx.field(metadata=prior(0.1))
    of_time: Perceptron = eqx.field(metadata=prior(0.1))

    @classmethod
    def random(cls, size: int, generator: np.random.Generator) -> NeuralBasis:
        return cls(
            Perceptron.random((1, 12, 12, size), generator), Perceptron.random((1, 4, size), generator)
        )

    def gated(self, gates: Gates) -> _GatedNeural:
        return _GatedNeural(self, gates)


class _GatedNeural(eqx.Module):
    basis: NeuralBasis
    gates: Array

    def __call__(self, s: Array, z: Float[Array, " states"]) -> Terms:
        logits = 2 * self.basis.of_time(jnp.reshape(2 * s - 1, (1, 1)))
        value, derivative = jax.jvp(lambda z: self.basis.of_state(z[None]), (z,), (jnp.ones_like(z),))
        return self.gates * len(logits) * jax.nn.softmax(logits, axis=0), value, derivative

    def unshared(self) -> _GatedNeural:
        return self


BASIS_KINDS: dict[str, type[SmoothSteps] | type[NeuralBasis]] = {"steps": SmoothSteps, "neural": NeuralBasis}


@saveable("flow.GatedField")
class GatedField(eqx.Module):
    """dz/ds for s in [0, 1]. With several bases, basis h acts in the learned window exp(-c_h (s - s_h)^2)."""

    bases: tuple[SmoothSteps | NeuralBasis, ...]
    window_offset: Weights = eqx.field(metadata=prior(4.0))
    window_narrowing: Weights = eqx.field(metadata=prior(4.0))

    @classmethod
    def random(cls, kind: str, size: int, windows: int, generator: np.random.Generator) -> GatedField:
        bases = tuple(BASIS_KINDS[kind].random(size, generator) for _ in range(windows))
        return cls(bases, np.zeros(windows), np.zeros(windows))

    def gated(self, gates: Float[Array, "*members windows basis states"]) -> Dynamics:
        """The field for one batch, with all that does not depend on s or z worked out before the solve."""
        count = len(self.bases)
        center = jnp.asarray((np.arange(count) + 0.5) / count + self.window_offset)
        narrowness = 2 * count**2 * jnp.exp(2 * jnp.tanh(self.window_narrowing))
        return Dynamics(
            tuple(basis.gated(gates[..., index, :, :]) for index, basis in enumerate(self.bases)),
            (center, narrowness) if count > 1 else None,
        )


class Dynamics(eqx.Module):
    bases: tuple[_GatedSteps | _GatedNeural, ...]
    windows: tuple[Array, Array] | None

    def __call__(self, s: Array, z: Float[Array, " states"]) -> tuple[Array, Array]:
        """dz/ds, and its derivative in z."""
        velocity = slope = jnp.zeros_like(z)
        for index, basis in enumerate(self.bases):
            weight, value, derivative = basis(s, z)
            if self.windows is not None:
                center, narrowness = self.windows
                weight *= jnp.exp(-narrowness[index] * (s - center[index]) ** 2)
            sums = _sum_both(weight * value, weight * derivative)
            velocity, slope = velocity + sums[0], slope + sums[1]
        return velocity, slope

    def unshared(self) -> Dynamics:
        """A copy of the small weights for each state, so that a gradient sums over states once a solve."""
        return Dynamics(tuple(basis.unshared() for basis in self.bases), self.windows)


@jax.custom_jvp
def _sum_both(first: Array, second: Array) -> tuple[Array, Array]:
    """Two sums over the basis in one pass, so that XLA evaluates the basis once and never stores it."""
    zero = np.zeros((), first.dtype)
    return jax.lax.reduce((first, second), (zero, zero), lambda a, b: (a[0] + b[0], a[1] + b[1]), (0,))


@_sum_both.defjvp
def _sum_both_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Any, Any]:
    return _sum_both(*primals), (tangents[0].sum(axis=0), tangents[1].sum(axis=0))


def bounded(gates: Array) -> Array:
    return _GATE_BOUND * jnp.tanh(gates / _GATE_BOUND)
