"""A module's weights as one vector, so that an update or a reduction across devices is one operation."""

import math
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from survflow.runtime import float_type
from survflow.storage import leaves_by_name

T = TypeVar("T")


def flatten(tree: PyTree) -> np.ndarray:
    leaves = jax.tree.leaves(eqx.filter(tree, eqx.is_inexact_array))
    pieces = [np.ravel(jax.device_get(leaf)) for leaf in leaves]
    return np.concatenate(pieces or [np.zeros(0)]).astype(float_type())


def unflatten(template: T, vectors: Float[Any, "*members parameters"]) -> T:
    """`template` with its weights taken from `vectors`, whose leading axis each weight gains."""
    weights, rest = eqx.partition(template, eqx.is_inexact_array)
    leaves, structure = jax.tree.flatten(weights)
    if not leaves:  # a user's network may be a fixed function
        return template
    split: Any = np.split if isinstance(vectors, np.ndarray) else jnp.split
    pieces = split(vectors, np.cumsum([leaf.size for leaf in leaves])[:-1], axis=-1)
    shaped = [
        piece.reshape(*vectors.shape[:-1], *leaf.shape) for piece, leaf in zip(pieces, leaves, strict=True)
    ]
    return eqx.combine(jax.tree.unflatten(structure, shaped), rest)


def by_name(template: PyTree, vectors: np.ndarray) -> dict[str, np.ndarray]:
    """The weights in `vectors`, (members, parameters), under their names, as a checkpoint holds them."""
    shapes = named_shapes(template)
    pieces = np.split(vectors, np.cumsum([math.prod(shape) for shape in shapes.values()])[:-1], axis=1)
    return {
        name: piece.reshape(len(vectors), *shapes[name]) for name, piece in zip(shapes, pieces, strict=True)
    }


def from_names(template: PyTree, weights: dict[str, np.ndarray]) -> np.ndarray:
    """The inverse of `by_name`."""
    return np.hstack(
        [
            weights[name].reshape(len(weights[name]), math.prod(shape))
            for name, shape in named_shapes(template).items()
        ]
    )


def named_shapes(template: PyTree) -> dict[str, tuple[int, ...]]:
    weights = leaves_by_name(eqx.filter(template, eqx.is_inexact_array))
    return {name: leaf.shape for name, leaf in weights.items()}


def split_members(stacked: T) -> list[T]:
    """Each member's own weights, from a tree whose every leaf has a leading axis of members."""
    count = len(jax.tree.leaves(stacked)[0])
    return [jax.tree.map(lambda leaf, m=m: leaf[m], stacked) for m in range(count)]


def each_member(module: Any, *arrays: Any) -> Any:
    """Call each member of a stacked module on its own slice of `arrays`."""
    weights, rest = eqx.partition(module, eqx.is_inexact_array)
    return jax.vmap(lambda own, *slices: eqx.combine(own, rest)(*slices))(weights, *arrays)
