"""Dividing rows or draws among processes and devices, with the same results as on one."""

import collections
import contextlib
import contextvars
import itertools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from survflow.runtime._devices import local_devices
from survflow.runtime._processes import exchange, this_process

T = TypeVar("T")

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


def on_each_device(tasks: Iterable[Callable[[], T]], count: int) -> Iterator[T]:
    """The results of `count` tasks, in order. If there are enough, each device runs whole tasks on its own.

    That also spreads what the tasks do on the host. Only two tasks a device are taken from `tasks` ahead.
    """
    devices = local_devices()
    if len(devices) == 1 or count < len(devices):
        yield from (task() for task in tasks)
        return

    def run(task: Callable[[], T], device: Any) -> T:
        with jax.default_device(device):
            return task()

    threads = [ThreadPoolExecutor(1) for _ in devices]
    pending: collections.deque[Future[T]] = collections.deque()
    try:
        for task, (thread, device) in zip(tasks, itertools.cycle(zip(threads, devices, strict=True))):
            pending.append(thread.submit(run, task, device))
            if len(pending) >= 2 * len(devices):
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for thread in threads:
            thread.shutdown(cancel_futures=True)
