"""Smoothing kernels, written once for NumPy and JAX: `xp` is either `numpy` or `jax.numpy`.

A Gaussian bandwidth is a standard deviation. For the other kernels it is the radius of the support.
"""

import math
from types import ModuleType
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

KERNELS = ("gaussian", "epanechnikov", "biweight")
_POWERS = {"uniform": 0, "epanechnikov": 1, "biweight": 2}
_HEIGHTS = {"gaussian": (2 * math.pi) ** -0.5, "uniform": 0.5, "epanechnikov": 0.75, "biweight": 0.9375}
_PRODUCT_COLUMNS = 24  # beyond this, distances come from a matrix product, which is faster but rounds more


def profile(kernel: str, squared: Any, xp: ModuleType = jnp) -> Any:
    """The weight at a squared distance, in bandwidths: 1 at the centre. It is radial in any dimension."""
    if kernel == "gaussian":
        return xp.exp(-0.5 * squared)
    return xp.where(squared <= 1, (1 - xp.minimum(squared, 1)) ** _POWERS[kernel], 0)


def density(kernel: str, u: Any, xp: ModuleType = jnp) -> Any:
    """The kernel in one dimension, with an integral of 1."""
    return _HEIGHTS[kernel] * profile(kernel, u * u, xp)


def spread(kernel: str, columns: int = 1) -> float:
    """The standard deviation along one axis at a bandwidth of 1, which puts kernels on a common scale."""
    return 1.0 if kernel == "gaussian" else (columns + 2 + 2 * _POWERS[kernel]) ** -0.5


def squared_distances(
    first: Float[Array, "columns m"], second: Float[Array, "columns n"]
) -> Float[Array, "m n"]:
    """Squared Euclidean distances between two sets of centred points, each point a column."""
    if len(first) > _PRODUCT_COLUMNS:
        cross = jnp.matmul(first.T, second, precision="highest")
        lengths = jnp.sum(first**2, axis=0)[:, None] + jnp.sum(second**2, axis=0)[None]
        return jnp.maximum(lengths - 2 * cross, 0)
    total = jnp.zeros((first.shape[1], second.shape[1]), first.dtype)
    for a, b in zip(first, second, strict=True):
        total += (a[:, None] - b[None]) ** 2
    return total
