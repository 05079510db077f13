"""A module's weights as one vector, so that an update or a reduction across devices is one operation."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

T = TypeVar("T")


def float_type() -> Any:
    """float32, or float64 where the user has turned it on."""
    return jax.dtypes.canonicalize_dtype(np.float64)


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


def on_device(tree: Any, sharding: Any = None) -> Any:
    """Move a tree's arrays to the device, in the working precision, and leave its other leaves alone."""

    def move(leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray | np.generic):
            leaf = np.asarray(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype))
        return jax.device_put(leaf, sharding) if eqx.is_array(leaf) else leaf

    return jax.tree.map(move, tree)


def bind(kernel: Callable[..., Any], *fixed: Any) -> Callable[..., Any]:
    """`kernel(*fixed, *arrays)` as a function of the arrays, compiled, with `fixed` on the device.

    The modules in `fixed` are taken apart once. Doing that at each call costs more than a small kernel.
    """
    leaves, structure = jax.tree.flatten(fixed)
    weights = on_device([leaf if eqx.is_array(leaf) else None for leaf in leaves])
    rest = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    return functools.partial(_call_bound, (kernel, structure, rest), weights)


@functools.partial(jax.jit, static_argnums=0)
def _call_bound(static: tuple[Any, Any, tuple[Any, ...]], weights: list[Any], *arrays: Array) -> Any:
    kernel, structure, rest = static
    leaves = [other if weight is None else weight for weight, other in zip(weights, rest, strict=True)]
    return kernel(*jax.tree.unflatten(structure, leaves), *arrays)
