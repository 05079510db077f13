"""The vector field: the gated mixture sum_i pi_i(x) sigma_i(s) g_i(z) of Ausset (2021)."""

from __future__ import annotations

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from survflow.flow._layers import Perceptron, Weights
from survflow.runtime._codec import saveable

_REACH = 2.5  # the steps start evenly spread over this many standard deviations of log time, each way
_GATE_BOUND = 3.0  # bounds the field's slope, and with it the solver's error and the density's sharpness


@saveable("flow.SmoothSteps")
class SmoothSteps(eqx.Module):
    """g_i is a smooth step whose slope is a bump of height 1, and sigma_i is linear in s.

    All parameters are departures from an even spread, so that a ridge pulls toward it.
    """

    offset: Weights
    sharpening: Weights
    tilt: Weights

    @classmethod
    def random(cls, size: int, generator: np.random.Generator) -> SmoothSteps:
        return cls(np.zeros(size), np.zeros(size), np.zeros(size))

    def timing(self, s: Array) -> Float[Array, " basis"]:
        return 1 + jnp.tanh(self.tilt) * (2 * s - 1)

    def __call__(self, z: Float[Array, " states"]) -> tuple[Array, Array]:
        """g and its derivative, both (basis, states)."""
        size = len(self.offset)
        center = (_REACH * (2 * np.arange(size) + 1 - size) / size + self.offset)[:, None]
        sharpness = (size / (2 * _REACH) * jnp.exp(jnp.tanh(self.sharpening)))[:, None]
        step = jnp.tanh(sharpness * (z - center))
        return step * (1 / sharpness), 1 - step**2


@saveable("flow.NeuralBasis")
class NeuralBasis(eqx.Module):
    """g and sigma are small networks, as in the thesis. The derivative of g comes from forward mode."""

    of_state: Perceptron
    of_time: Perceptron

    @classmethod
    def random(cls, size: int, generator: np.random.Generator) -> NeuralBasis:
        return cls(
            Perceptron.random((1, 12, 12, size), generator), Perceptron.random((1, 4, size), generator)
        )

    def timing(self, s: Array) -> Float[Array, " basis"]:
        logits = 2 * self.of_time(jnp.reshape(2 * s - 1, (1,)))
        return len(logits) * jax.nn.softmax(logits)

    def __call__(self, z: Float[Array, " states"]) -> tuple[Array, Array]:
        return jax.jvp(lambda z: self.of_state(z[:, None]).T, (z,), (jnp.ones_like(z),))


BASIS_KINDS: dict[str, type[SmoothSteps] | type[NeuralBasis]] = {"steps": SmoothSteps, "neural": NeuralBasis}


@saveable("flow.GatedField")
class GatedField(eqx.Module):
    """dz/ds for s in [0, 1], with its exact derivative in z.

    With several bases, basis h acts in the learned window exp(-c_h (s - s_h)^2).
    """

    bases: tuple[SmoothSteps | NeuralBasis, ...]
    window_offset: Weights
    window_narrowing: Weights

    @classmethod
    def random(cls, kind: str, size: int, windows: int, generator: np.random.Generator) -> GatedField:
        bases = tuple(BASIS_KINDS[kind].random(size, generator) for _ in range(windows))
        return cls(bases, np.zeros(windows), np.zeros(windows))

    def __call__(
        self, s: Array, z: Float[Array, " states"], gates: Float[Array, "windows basis states"]
    ) -> tuple[Array, Array]:
        velocity = slope = jnp.zeros_like(z)
        for basis, window, gate in zip(self.bases, self._windows(s), gates, strict=True):
            weight = gate * (window * basis.timing(s))[:, None]
            value, derivative = basis(z)
            velocity += jnp.sum(weight * value, axis=0)
            slope += jnp.sum(weight * derivative, axis=0)
        return velocity, slope

    def _windows(self, s: Array) -> Array:
        count = len(self.bases)
        if count == 1:
            return jnp.ones(1)
        center = (np.arange(count) + 0.5) / count + self.window_offset
        return jnp.exp(-2 * count**2 * jnp.exp(2 * jnp.tanh(self.window_narrowing)) * (s - center) ** 2)


def bounded(gates: Array) -> Array:
    return _GATE_BOUND * jnp.tanh(gates / _GATE_BOUND)
