"""Putting off SIGTERM, which is how a scheduler says that a job is about to be killed."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

TERMINATED = 128 + signal.SIGTERM  # the exit status that a shell gives such a process


@contextmanager
def deferred_termination(wanted: bool) -> Iterator[Callable[[], bool]]:
    """Yield a function that says whether SIGTERM has come. If the block ends as usual, it is sent again."""
    if not wanted or threading.current_thread() is not threading.main_thread():
        yield lambda: False
        return
    received: list[int] = []
    previous = signal.signal(signal.SIGTERM, lambda number, _: received.append(number))
    try:
        yield lambda: bool(received)
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL if previous is None else previous)
    if received:
        signal.raise_signal(signal.SIGTERM)
