"""The few steps that differ between JAX and NumPy, so that reading a table is written once for both.

Compiling a kernel takes seconds, which a question about a few rows would never earn back.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any of them is a JAX array, and otherwise NumPy."""
    return jnp if any(isinstance(each, jax.Array) for each in arrays) else np


def count_below(points: Any, values: Any) -> Any:
    """How many of a few sorted `points` lie below each value."""
    if namespace(points, values) is np:
        return np.searchsorted(points, values)
    return jnp.sum(points.reshape(-1, *[1] * values.ndim) < values, axis=0, dtype=np.int32)


def running(operation: str, values: Any) -> Any:
    """The running "add" or "maximum" along the first axis. XLA's own is slow on a CPU."""
    if namespace(values) is np:
        return getattr(np, operation).accumulate(values)
    combine, start = (
        getattr(jnp, operation),
        values[0] if operation == "maximum" else jnp.zeros_like(values[0]),
    )
    return jax.lax.scan(lambda total, more: (combine(total, more),) * 2, start, values)[1]


def repeat(times: int, step: Callable[[T], T], state: T, settled: float = 0.0) -> T:
    """With `settled`, NumPy stops once a step moves no value by that much. JAX runs every step."""
    if namespace(*jax.tree.leaves(state)) is jnp:
        return jax.lax.fori_loop(0, times, lambda _, state: step(state), state)
    for _ in range(times):
        before, state = state, step(state)
        if settled and np.max(np.abs(np.subtract(state, before))) < settled:  # type: ignore[call-overload]
            break
    return state


def pick(table: Any, index: Any) -> Any:
    """From (..., entries, rows), the entries that `index`, (..., points, rows or 1), names for each row."""
    xp = namespace(table, index)
    if index.ndim == 3 and len(index) == 1:
        index = index[0]
    if index.shape[-1] == 1:
        if index.ndim == 3:
            return xp.stack([pick(own, places) for own, places in zip(table, index, strict=True)])
        return xp.take(table, index[:, 0], axis=-2, mode="clip")
    rows = table.shape[-1]
    flat = index * rows + (xp.arange(rows, dtype=np.int32) if rows != 1 else 0)
    if table.ndim == 3:
        flat = flat + xp.arange(len(table), dtype=np.int32)[:, None, None] * table[0].size
    if xp is np:
        return table.ravel().take(flat)
    return table.ravel().at[flat].get(mode="promise_in_bounds", wrap_negative_indices=False)
