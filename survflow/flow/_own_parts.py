"""A user's own network and optimiser. No file holds their code, so what they compute tells them apart."""

import contextlib
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from survflow._errors import InputError
from survflow.nn import call_network, flatten, unflatten

# Noise as a share of a matrix's spread: enough to make members differ, too little to undo any pretraining.
_JITTER = 0.25


def signature(network: Any, inputs: int) -> np.ndarray | None:
    """A network's output for a fixed row and fixed weights. Its own may be 0, and hide its activations."""
    if network is None:
        return None
    weights, row = (_fixed(size) for size in (len(flatten(network)), inputs))
    try:
        return np.asarray(call_network(unflatten(network, weights / 4), row[None]), float).ravel()
    except (AttributeError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"network must map one row of {inputs} encoded features to one array, but failed with: {error}"
        ) from error


def optimizer_signature(optimizer: Any) -> str:
    """The sizes of its first steps along a fixed gradient, if it takes any weights and not only a flow's."""
    point, sizes = {"matrix": _fixed(16).reshape(4, 4), "vector": _fixed(4)}, []
    # These errors come from an optimiser that is tied to a flow's weights, as by a mask.
    with contextlib.suppress(AttributeError, KeyError, TypeError, ValueError):
        state = optimizer.init(point)
        for _ in range(3):
            update, state = optimizer.update(point, state, point)
            sizes.append(f"{np.linalg.norm(flatten(update)):.2g}")
    return f"one with steps of {', '.join(sizes)}" if sizes else "your own"


def same_signature(first: np.ndarray | None, second: np.ndarray | None) -> bool:
    if first is None or second is None:
        return first is second
    scale = np.abs(first[np.isfinite(first)]).max(initial=0.0)
    return first.shape == second.shape and np.allclose(first, second, 0, 1e-3 * scale, equal_nan=True)


def jittered(network: Any, generator: np.random.Generator) -> Any:
    """With noise on its matrices, so that the members of an ensemble start apart."""

    def jitter(leaf: Any) -> Any:
        if not eqx.is_inexact_array(leaf) or leaf.ndim < 2 or leaf.size == 0:
            return leaf
        return np.asarray(leaf) + generator.normal(0, _JITTER * np.std(np.asarray(leaf)), leaf.shape)

    return jax.tree.map(jitter, network)


def _fixed(size: int) -> jax.Array:
    return jnp.asarray(np.sin(1.0 + np.arange(size) ** 2))
