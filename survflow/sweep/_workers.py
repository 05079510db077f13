"""Worker processes, each with its own GPU or a share of one."""

import os
import shutil
import subprocess
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import IO, Any

from survflow._errors import InputError
from survflow.runtime import cores, tidied

_MEMORY_SHARE = 0.8  # of a card, for all its workers: each also needs room for its own CUDA context
_SECONDS_TO_END, _SECONDS_TO_LIST = 30.0, 60.0
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")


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


def worker_environments(workers: int, gpus: Sequence[str], base: Mapping[str, str]) -> list[dict[str, str]]:
    """GPUs are dealt out in turn. Threads and memory are shared evenly, unless `base` already sets them."""
    environments = []
    for worker in range(workers):
        environment = dict.fromkeys(_THREAD_VARIABLES, str(max(cores() // workers, 1))) | dict(base)
        if gpus:
            card = worker % len(gpus)
            environment["CUDA_VISIBLE_DEVICES"] = gpus[card]
            sharing = len(range(card, workers, len(gpus)))
            if sharing > 1 and "XLA_CLIENT_MEM_FRACTION" not in base:
                environment.setdefault("XLA_PYTHON_CLIENT_MEM_FRACTION", f"{_MEMORY_SHARE / sharing:.3f}")
        environments.append(environment)
    return environments


def run_workers(
    command: Sequence[str], workers: int, say: Callable[[str], None], needed: Iterator[None]
) -> list[int]:
    """Run copies of `command`, pass their stderr to `say`, and return their exit statuses.

    Once `needed` has run out, any worker that does not end soon is killed, since it must be stuck.
    """
    processes: list[subprocess.Popen[str]] = []
    relays: list[threading.Thread] = []

    def stop() -> None:
        for process in processes:
            process.kill()
            process.wait()

    with tidied(stop):
        for environment in worker_environments(workers, visible_gpus(), os.environ):
            streams: dict[str, Any] = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
            processes.append(subprocess.Popen(command, env=environment, errors="replace", **streams))
            relays.append(threading.Thread(target=_relay, args=(processes[-1].stderr, say), daemon=True))
            relays[-1].start()
        for _ in needed:
            if _all_end_within(processes, 0.5):
                break
        _all_end_within(processes, _SECONDS_TO_END)
    for relay in relays:
        relay.join(1.0)
    return [process.returncode for process in processes]


def _relay(lines: IO[str], say: Callable[[str], None]) -> None:
    with lines:
        for line in lines:
            say(line.rstrip())


def _all_end_within(processes: list[subprocess.Popen[str]], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    try:
        for process in processes:
            process.wait(max(deadline - time.monotonic(), 0))
    except subprocess.TimeoutExpired:
        return False
    return True
