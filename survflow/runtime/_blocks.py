"""The one block loop: kernels see a few fixed shapes, and memory follows the output."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np


def bucket(size: int, least: int = 8) -> int:
    """The power of two to pad `size` to, so that similar sizes share one compiled program."""
    return max(least, 1 << max(size - 1, 0).bit_length())


def row_slices(rows: int, size: int) -> Iterator[slice]:
    """Consecutive slices of at most `size` rows. No rows give one empty slice, so results keep a shape."""
    size = max(size, 1)
    for start in range(0, max(rows, 1), size):
        yield slice(start, min(start + size, rows))


def pad_rows(array: np.ndarray, size: int, axis: int = 0) -> np.ndarray:
    """Pad by repeating the last row: valid values, which cannot make a kernel produce NaN."""
    missing = size - array.shape[axis]
    if missing == 0:
        return array
    widths = [(0, missing if index == axis else 0) for index in range(array.ndim)]
    return np.pad(array, widths, mode="edge" if array.shape[axis] else "constant")


def map_blocks(kernel: Callable[..., Any], *arrays: np.ndarray, size: int) -> Any:
    """Apply a row-wise `kernel` to blocks of exactly `size` rows, and gather its results on the host.

    `arrays` share their first axis. The kernel returns an array, or a pytree of them, with `size` rows.
    """
    rows = len(arrays[0])
    outputs = None
    for block in row_slices(rows, size):
        inputs = jax.device_put([pad_rows(np.asarray(array[block]), size) for array in arrays])
        results, structure = jax.tree.flatten(jax.device_get(kernel(*inputs)))
        if outputs is None:
            outputs = [np.empty((rows, *result.shape[1:]), result.dtype) for result in results]
        for output, result in zip(outputs, results, strict=True):
            output[block] = result[: block.stop - block.start]
    assert outputs is not None
    return jax.tree.unflatten(structure, outputs)
