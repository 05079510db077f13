"""A module's weights as one vector, so that an update or a reduction across devices is one operation."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from survflow.runtime import float_type

T = TypeVar("T")


def flatten(tree: Any) -> np.ndarray:
    leaves = jax.tree.leaves(eqx.filter(tree, eqx.is_inexact_array))
    return np.concatenate([np.ravel(jax.device_get(leaf)) for leaf in leaves]).astype(float_type())


def unflatten(template: T, vectors: Float[Array, "*members parameters"]) -> T:
    """`template` with its weights taken from `vectors`, whose leading axis each weight gains."""
    weights, rest = eqx.partition(template, eqx.is_inexact_array)
    leaves, structure = jax.tree.flatten(weights)
    pieces = jnp.split(vectors, np.cumsum([leaf.size for leaf in leaves])[:-1], axis=-1)
    shaped = [
        piece.reshape(*vectors.shape[:-1], *leaf.shape) for piece, leaf in zip(pieces, leaves, strict=True)
    ]
    return eqx.combine(jax.tree.unflatten(structure, shaped), rest)


def each_member(module: Any, *arrays: Array) -> Any:
    """Call each member of a stacked module on its own slice of `arrays`."""
    weights, rest = eqx.partition(module, eqx.is_inexact_array)
    return jax.vmap(lambda own, *slices: eqx.combine(own, rest)(*slices))(weights, *arrays)
