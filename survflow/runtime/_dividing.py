"""Dividing rows or draws among a job's processes, with the same results as in one process."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from survflow.runtime._processes import exchange, this_process

_dividing = contextvars.ContextVar("dividing", default=False)


@contextlib.contextmanager
def dividing(wanted: bool = True) -> Iterator[None]:
    """Within it `divide_rows` divides, so every process must make the same calls in the same order."""
    token = _dividing.set(wanted)
    try:
        yield
    finally:
        _dividing.reset(token)


def own_rows(rows: int, step: int = 1) -> slice:
    """This process's even share of `rows`, which starts at a multiple of `step`. It may be empty."""
    number, total = this_process()
    steps = -(-rows // step)
    return slice(*(min(-(-steps * k // total) * step, rows) for k in (number, number + 1)))


def divide_rows(work: Callable[[slice], Any], rows: int, step: int = 1) -> Any:
    """`work(slice(0, rows))`: an array, or a tuple, list or dict of arrays, with a result for each row.

    Within `dividing`, each process works on its `own_rows`, and all get the whole result. A row's result must
    not depend on the slice that it comes in, given that slices start at multiples of `step`.
    """
    if not _dividing.get() or this_process().total == 1 or rows <= step:
        return work(slice(0, rows))
    own = own_rows(rows, step)
    with dividing(False):
        result = work(own) if own.stop > own.start else None
    parts = [part for part in exchange(result) if part is not None]
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
