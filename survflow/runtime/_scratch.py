"""Arrays in nameless files under TMPDIR, for tables that should not have to fit in memory."""

import errno
import mmap
import os
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import IO, Any, TypeVar

import numpy as np

from survflow._errors import InputError

T = TypeVar("T")

LARGE_CELLS = 1 << 25

_maps: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()


def is_large(cells: int) -> bool:
    """Whether a table of this many cells should be kept in a scratch file."""
    return cells > LARGE_CELLS


@contextmanager
def scratch_file() -> Iterator[IO[bytes]]:
    try:
        with tempfile.TemporaryFile() as file:
            yield file
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise InputError(
            f"A large table is kept in {tempfile.gettempdir()}, but writing there failed ({error.strerror}). "
            "Set TMPDIR to a folder with more room."
        ) from None


def scratch_array(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array whose file goes when the array does, or the process."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    with scratch_file() as file:
        # Space is claimed now, since a mapped page that finds the disk full kills the process.
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, size)
        file.truncate(size)
        return np.ndarray(shape, dtype, map_file(file))


def spill(values: np.ndarray) -> np.ndarray:
    copy = scratch_array(values.shape, values.dtype)
    copy[:] = values
    return copy


def map_file(file: IO[bytes]) -> mmap.mmap:
    mapped = mmap.mmap(file.fileno(), 0)
    _maps.add(mapped)
    return mapped


def is_mapped(array: Any) -> bool:
    """Whether an array's values lie in a file: one of ours, or a user's `numpy.memmap`."""
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(array, mmap.mmap)


def releasing(items: Iterable[T]) -> Iterator[T]:
    """Hand the scratch files' pages back after each item, since schedulers count them as memory in use."""
    for item in items:
        yield item
        for mapped in list(_maps) if _maps and hasattr(mmap, "MADV_DONTNEED") else ():
            mapped.madvise(mmap.MADV_DONTNEED)  # the mapping is shared, so the file keeps the values
