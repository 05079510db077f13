"""SIGTERM, which is how a scheduler says that a job is about to be killed: putting it off, and tidying up."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

TERMINATED = 128 + signal.SIGTERM  # the exit status that a shell gives such a process

_FATAL = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_tidying: list[Callable[[], object]] = []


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


@contextmanager
def tidied(tidy: Callable[[], object]) -> Iterator[None]:
    """Call `tidy` when the block ends, even if SIGTERM or SIGHUP ends it, which run no `finally` clause.

    A signal that the program already handles or ignores is left to it.
    """
    is_main = threading.current_thread() is threading.main_thread()
    taken = [number for number in _FATAL if is_main and signal.getsignal(number) == signal.SIG_DFL]
    _tidying.append(tidy)
    for number in taken:
        signal.signal(number, _tidy_and_die)
    try:
        yield
    finally:
        try:
            tidy()
        finally:
            _tidying.remove(tidy)
            for number in taken:
                signal.signal(number, signal.SIG_DFL)


def _tidy_and_die(number: int, _: object) -> None:
    for tidy in _tidying[::-1]:
        with suppress(OSError):
            tidy()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    os._exit(128 + number)  # the first process of a container is spared by signals that it does not handle
