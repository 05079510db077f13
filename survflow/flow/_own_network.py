"""Telling whether a user's network is the one that was saved, when a file holds none of its code."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from survflow._errors import InputError
from survflow.nn import flatten, unflatten


def signature(network: Any, inputs: int) -> np.ndarray | None:
    """Its answer to a fixed row under fixed weights: its own may be 0, and hide an activation."""
    if network is None:
        return None
    weights, row = (
        jnp.asarray(np.sin(1.0 + np.arange(size) ** 2)) for size in (len(flatten(network)), inputs)
    )
    try:
        with jax.default_matmul_precision("highest"):
            return np.asarray(unflatten(network, weights / 4)(row), float).ravel()
    except (AttributeError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"network must map one row of {inputs} encoded features to one array, without a random "
            f"key, but failed with: {error}"
        ) from error


def same_signature(first: np.ndarray | None, second: np.ndarray | None) -> bool:
    if first is None or second is None:
        return first is second
    scale = np.abs(first[np.isfinite(first)]).max(initial=0.0)
    return first.shape == second.shape and np.allclose(first, second, 0, 1e-3 * scale, equal_nan=True)
