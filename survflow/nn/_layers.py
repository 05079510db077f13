"""Dense layers, initialised with NumPy: drawing weights with JAX would compile a program for each shape."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from survflow.nn._prior import prior
from survflow.storage import saveable

Weights = Array | np.ndarray


def matmul(left: Weights, right: Weights) -> Array:
    """A product in full precision: NVIDIA's default of TF32 would upset the solver's error control."""
    return jnp.matmul(left, right, precision="highest")


@jax.custom_jvp
def dense(
    weights: Float[Weights, "inputs outputs"], values: Float[Array, "inputs rows"]
) -> Float[Array, "outputs rows"]:
    """`weights.T @ values`, for large layers.

    XLA's fast CPU product takes no transposed left side. The barrier makes it transpose the weights first.
    The derivative has no barrier, since the gradient reads the weights as they are stored.
    """
    return matmul(jax.lax.optimization_barrier(weights.T), values)


dense.defjvps(
    lambda change, _, weights, values: matmul(change.T, values),
    lambda change, _, weights, values: matmul(weights.T, change),
)


@saveable("flow.Perceptron")
class Perceptron(eqx.Module):
    """Tanh layers, with a column for each row. Smooth, so the solver keeps its order, and bounded."""

    weights: tuple[Weights, ...] = eqx.field(metadata=prior(2.0))
    biases: tuple[Weights, ...] = eqx.field(metadata=prior(2.0))

    @classmethod
    def random(
        cls, sizes: Sequence[int], generator: np.random.Generator, used: int | None = None
    ) -> Perceptron:
        """Only the first `used` inputs start with weights; the others are minor, or padding."""
        weights = []
        for layer, (inputs, outputs) in enumerate(itertools.pairwise(sizes)):
            live = inputs if layer or used is None else used
            weights.append(np.zeros((inputs, outputs)))
            weights[-1][:live] = generator.normal(0, 1 / np.sqrt(max(live, 1)), (live, outputs))
        return cls(tuple(weights), tuple(generator.normal(0, 0.5, size) for size in sizes[1:]))

    def __call__(self, values: Float[Array, "inputs rows"]) -> Float[Array, "outputs rows"]:
        for weight, bias in zip(self.weights, self.biases, strict=True):
            values = jnp.tanh(matmul(weight.T, values) + bias[:, None])
        return values
