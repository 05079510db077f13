"""The one block loop: kernels see a few fixed shapes, and memory follows the output."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from survflow.runtime._devices import local_devices, on_accelerator

CARD_CELLS = 1 << 25  # in one block on an accelerator: 128 MB of float32, and 150 for each thread of an A100


def bucket(size: int, least: int = 8) -> int:
    """The power of two to pad `size` to, so that similar sizes share one compiled program."""
    return max(least, 1 << max(size - 1, 0).bit_length())


def fine_bucket(size: int, least_step: int = 512, steps: int = 8) -> int:
    """As `bucket`, but the next of `steps` even steps up to it: for an axis too costly to double."""
    return size + -size % max(bucket(size) // steps, least_step)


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


def map_blocks(kernel: Callable[..., Any], *arrays: np.ndarray, size: int, card_size: int = 0) -> Any:
    """Apply a row-wise `kernel` to blocks of exactly `size` rows, and gather its results on the host.

    `arrays` share their first axis. The kernel returns an array, or a pytree of them, with a row for each.
    On an accelerator, blocks grow toward `card_size` rows if there are rows enough.

    Blocks are dealt in turn to this process's devices, which work at once and never talk to each other.
    What the kernel closes over follows each block, so it must not be committed to a device.
    """
    rows, devices = len(arrays[0]), [None, *local_devices()[1:]]
    while on_accelerator() and 4 * size <= card_size and size * len(devices) < rows:
        size *= 4  # few sizes, since each is compiled
    outputs: list[np.ndarray] = []
    running: deque[tuple[slice, list[Any]]] = deque()

    def collect() -> None:
        block, results = running.popleft()
        if not outputs:
            outputs.extend(np.empty((rows, *result.shape[1:]), result.dtype) for result in results)
        for output, result in zip(outputs, jax.device_get(results), strict=True):
            output[block] = result[: block.stop - block.start]

    for index, block in enumerate(row_slices(rows, size)):
        inputs = [pad_rows(np.asarray(array[block]), size) for array in arrays]
        results, structure = jax.tree.flatten(kernel(*jax.device_put(inputs, devices[index % len(devices)])))
        running.append((block, results))
        if len(running) > len(devices):
            collect()
    while running:
        collect()
    return jax.tree.unflatten(structure, outputs)
