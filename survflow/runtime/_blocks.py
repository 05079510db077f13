"""Running a kernel, a compiled JAX function, on a table in blocks of rows.

Each new shape costs a compilation, so blocks are padded to a few fixed sizes. Only the result is held whole.
A card is a GPU.
"""

import collections
import functools
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from survflow.runtime._compiling import with_current_settings
from survflow.runtime._devices import local_devices, on_accelerator
from survflow.runtime._threads import for_each

CARD_CELLS = 1 << 25  # in one block on an accelerator: 128 MB of float32, and 150 for each thread of an A100
_rows: collections.Counter[Any] = collections.Counter()
_counting = threading.Lock()


def bucket(size: int, least: int = 8) -> int:
    """The power of two to pad `size` to, so that similar sizes share one compiled program."""
    return max(least, 1 << max(size - 1, 0).bit_length())


def fine_bucket(size: int, least_step: int = 512, steps: int = 8) -> int:
    """As `bucket`, but the next of `steps` even steps up to it: for an axis too costly to double."""
    return size + -size % max(bucket(size) // steps, least_step)


def even_block(rows: int, least: int, most: int) -> int:
    """A size of block from `least` to `most`, both powers of two, that gives each device a like share.

    It is one of a few sizes, since each is compiled: a power of two on one device, and else a multiple of 8.
    """
    devices = len(local_devices())
    rounds = max(-(-rows // (most * devices)), 1)
    share = -(-rows // (rounds * devices))
    if devices == 1:
        return min(bucket(rows, least), most)
    return max(fine_bucket(share, least_step=8, steps=2 * bucket(devices)), least)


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
    On an accelerator, blocks grow toward `card_size` rows while every device still gets one.

    Blocks run at once on a CPU's cores, or are dealt in turn to this process's devices, which never talk
    to each other. What the kernel closes over follows each block, so it must not be committed to a device.
    """
    rows, devices = len(arrays[0]), local_devices()
    while on_accelerator() and 4 * size <= card_size and size * max(4 * len(devices) - 4, 1) < rows:
        size *= 4  # few sizes, since each is compiled
    outputs: list[Any] = []
    allocating = threading.Lock()

    @with_current_settings
    def run(block: slice) -> None:
        inputs = [pad_rows(np.asarray(array[block]), size) for array in arrays]
        turn = block.start // size % len(devices)
        results = jax.device_get(kernel(*jax.device_put(inputs, devices[turn] if turn else None)))
        count_rows(devices[turn], block.stop - block.start)
        with allocating:
            if not outputs:
                outputs.append(jax.tree.map(lambda r: np.empty((rows, *r.shape[1:]), r.dtype), results))
        for output, result in zip(jax.tree.leaves(outputs), jax.tree.leaves(results), strict=True):
            output[block] = result[: block.stop - block.start]

    # Two threads for a card, so that it works on one block while the other travels.
    for_each(run, row_slices(rows, size), 2 * len(devices) if on_accelerator() else None)
    return outputs[0]


def sum_blocks(kernels: Iterable[Callable[..., jax.Array]], *arrays: np.ndarray, size: int) -> np.ndarray:
    """The float64 sum of `map_blocks` over some kernels. Each block and its total stay on their device."""
    devices, blocks = local_devices(), list(row_slices(len(arrays[0]), size))
    homes = [devices[index % len(devices)] for index in range(len(blocks))]
    inputs = [
        jax.device_put(
            [pad_rows(array[block], size) for array in arrays], None if home == devices[0] else home
        )
        for block, home in zip(blocks, homes, strict=True)
    ]
    totals: list[jax.Array | None] = [None] * len(blocks)

    @with_current_settings
    def add(kernel: Callable[..., jax.Array], index: int) -> None:
        part = kernel(*inputs[index])
        # A card may have one call queued behind the one at work, and a CPU's thread none.
        jax.block_until_ready(totals[index] if on_accelerator() else part)
        if totals[index] is not None:
            with jax.enable_x64(True):
                part = _wide_sum(totals[index], part)
        totals[index] = part
        count_rows(homes[index], blocks[index].stop - blocks[index].start)

    for kernel in kernels:
        for_each(
            functools.partial(add, kernel), range(len(blocks)), len(devices) if on_accelerator() else None
        )
    return np.concatenate(jax.device_get(totals), dtype=float)[: len(arrays[0])]


@jax.jit
def _wide_sum(total: jax.Array, part: jax.Array) -> jax.Array:
    return total.astype(np.float64) + part.astype(np.float64)


def count_rows(device: Any, rows: int) -> None:
    with _counting:
        _rows[device] += rows


def take_tally() -> dict[Any, int]:
    """The rows that each device has been given, over all kernels, since the last call."""
    with _counting:
        tally = dict(_rows)
        _rows.clear()
    return tally
