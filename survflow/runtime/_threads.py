"""Independent pieces of work on several threads. Compiled kernels and NumPy release Python's lock."""

import contextvars
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")

_MOST_THREADS = 16  # each holds a block's working memory


def cores() -> int:
    """Those that this process may use, which under a scheduler are fewer than the machine's."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def for_each(work: Callable[[T], object], pieces: Iterable[T], threads: int | None = None) -> None:
    """Call `work` on every piece, in no fixed order. An error or an interrupt drops those not yet begun."""
    pieces = list(pieces)
    threads = min(threads or min(cores(), _MOST_THREADS), len(pieces))
    if threads <= 1:
        for piece in pieces:
            work(piece)
        return
    context = contextvars.copy_context()  # it holds NumPy's error state
    with ThreadPoolExecutor(threads) as pool:
        try:
            list(pool.map(lambda piece: context.copy().run(work, piece), pieces))
        finally:
            pool.shutdown(cancel_futures=True)
