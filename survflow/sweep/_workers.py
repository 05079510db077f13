"""Workers, through joblib: local processes that each have a GPU or a share of one, or a cluster."""

from __future__ import annotations

import contextlib
import functools
import itertools
import multiprocessing
import os
import pickle
import shutil
import subprocess
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import Any

import jax
import joblib
from joblib.externals.loky import BrokenProcessPool, wrap_non_picklable_objects
from joblib.parallel import LokyBackend, get_active_backend

from survflow._errors import InputError
from survflow.storage import temporary_folder, tidied
from survflow.sweep._trials import Report, Task, Trials

_MEMORY_SHARE = 0.8  # of a card, for all its workers: each also needs room for its own CUDA context
_SECONDS_TO_LIST = 60.0


class WorkerLost(Exception):
    """A worker has died, and joblib has dropped the work of all."""


class Workers:
    """This process as its own only worker."""

    count = 1

    def __init__(self, trials: Trials) -> None:
        self._trials = trials

    @functools.cached_property
    def room(self) -> int:
        """How many trials a worker takes at a time."""
        return self._trials.room()

    def run(self, groups: Iterator[list[Task]]) -> Generator[Report, None, None]:
        for group in groups:
            yield from self._trials.run(group)


class Pool(Workers):
    def __init__(self, trials: Trials, parallel: joblib.Parallel, count: int, seconds: float) -> None:
        # As bytes, it is pickled once, and Dask does not leave the only copy with a worker that may die.
        # Joblib's wrapper also pickles closures, and classes that a script or a notebook defines.
        sent = wrap_non_picklable_objects((trials, jax.enable_x64.value), keep_wrapper=False)
        self._sent, self._parallel, self.count, self._seconds = pickle.dumps(sent), parallel, count, seconds

    @functools.cached_property
    def room(self) -> int:
        return min(self._map(_room, iter([()] * self.count)))

    def run(self, groups: Iterator[list[Task]]) -> Generator[Report, None, None]:
        for reports in self._map(_run, ((group,) for group in groups)):
            yield from reports

    def _map(self, function: Any, arguments: Iterator[tuple[Any, ...]]) -> Iterator[Any]:
        calls = (joblib.delayed(function)(self._sent, *own) for own in arguments)
        try:
            if self._parallel.return_generator:
                yield from self._parallel(calls)
            while wave := list(itertools.islice(calls, self.count)):  # for Ray, which returns only lists
                yield from self._parallel(wave)
        except BrokenProcessPool as error:
            raise WorkerLost from error
        except multiprocessing.TimeoutError:
            raise InputError(
                f"No trial has ended in {self._seconds:g} s. If they are only slow, raise --wait-seconds."
            ) from None


@contextlib.contextmanager
def start_workers(trials: Trials, count: int, wait_seconds: float) -> Iterator[Workers]:
    """Those of the backend that `joblib.parallel_config` has chosen, by default `count` local processes."""
    backend, configured = get_active_backend()
    count = backend.effective_n_jobs(count if count > 1 else configured or 1)
    local = isinstance(backend, LokyBackend)
    if local and count == 1:
        yield Workers(trials)
        return
    # Told of one worker, joblib would run the trials in this process and leave that worker's card idle.
    told = max(count, 2)
    how: dict[str, Any] = {"batch_size": 1, "pre_dispatch": count, "timeout": wait_seconds}
    how["return_as"] = "generator_unordered" if backend.supports_return_generator else "list"
    with contextlib.ExitStack() as stack:
        if local:
            # On the backend, since joblib forgets a call's own settings when it replaces dead workers.
            seats = stack.enter_context(temporary_folder()), card_shares(count, visible_gpus(), os.environ)
            backend = LokyBackend(nesting_level=0, initializer=_take_card, initargs=seats)
        if type(backend).__name__ == "DaskDistributedBackend":
            backend.submit = functools.partial(_submit, backend.submit)
            backend.effective_n_jobs = lambda n_jobs: told  # it counts those that are alive just now
            for name in ("submit", "effective_n_jobs"):
                stack.callback(delattr, backend, name)
        parallel = stack.enter_context(joblib.Parallel(told, backend, **how))
        if local:  # joblib would keep them for minutes, and their cards' memory with them
            stack.enter_context(tidied(functools.partial(backend.abort_everything, ensure_ready=False)))
        yield Pool(trials, parallel, count, wait_seconds)


def _submit(submit: Callable[..., Future[Any]], calls: object, callback: Callable[..., None]) -> Future[Any]:
    """Joblib would wait for ever on a task that Dask has given up, as when it keeps killing its worker."""

    def tell(future: Future[Any]) -> None:
        if error := future.exception():
            callback(WorkerLost() if type(error).__name__ == "KilledWorker" else error)

    future = submit(calls, callback)
    future.add_done_callback(tell)
    return future


def visible_gpus() -> list[str]:
    """Found without JAX, which would take the memory that the workers need."""
    if (listed := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        return [name for name in listed.replace(" ", "").split(",") if name not in ("", "-1")]
    if shutil.which("nvidia-smi") is None:
        return []
    command = ["nvidia-smi", "--query-gpu=uuid", "--format=csv,noheader"]
    try:
        found = subprocess.run(command, capture_output=True, timeout=_SECONDS_TO_LIST)
    except subprocess.TimeoutExpired:
        raise InputError(
            "nvidia-smi does not answer. Check the driver, or set CUDA_VISIBLE_DEVICES."
        ) from None
    return found.stdout.decode().split() if found.returncode == 0 else []


def card_shares(workers: int, gpus: Sequence[str], base: Mapping[str, str]) -> list[dict[str, str]]:
    """Each worker's variables. GPUs are dealt out in turn, and their memory evenly, unless `base` sets it."""
    shares = []
    for worker in range(workers if gpus else 0):
        card = worker % len(gpus)
        share, sharing = {"CUDA_VISIBLE_DEVICES": gpus[card]}, len(range(card, workers, len(gpus)))
        if sharing > 1 and not {"XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_MEM_FRACTION"} & set(base):
            share["XLA_PYTHON_CLIENT_MEM_FRACTION"] = f"{_MEMORY_SHARE / sharing:.3f}"
        shares.append(share)
    return shares


def _take_card(folder: Path, shares: list[dict[str, str]]) -> None:
    """A lock lasts as long as its process, so a worker that replaces another gets that one's share."""
    for number, share in enumerate(shares):
        import fcntl

        descriptor = os.open(folder / str(number), os.O_CREAT | os.O_WRONLY)
        with contextlib.suppress(BlockingIOError):
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return os.environ.update(share)
        os.close(descriptor)


@functools.lru_cache(maxsize=1)
def _received(sent: bytes) -> tuple[Trials, bool]:
    """Kept from one group to the next, with the censoring weights that it has worked out."""
    trials, x64 = pickle.loads(sent)
    trials.start_devices()
    return trials, x64


def _room(sent: bytes) -> int:
    return _received(sent)[0].room()


def _run(sent: bytes, group: list[Task]) -> list[Report]:
    trials, x64 = _received(sent)
    with jax.enable_x64(x64):
        return list(trials.run(group))
