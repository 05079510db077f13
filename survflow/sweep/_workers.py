"""Worker processes, each with its own GPU or a share of one."""

import os
import shutil
import subprocess
from collections.abc import Callable, Mapping, Sequence

from survflow.runtime import cores

_MEMORY_SHARE = 0.8  # of a card, for all its workers: each also needs room for its own CUDA context
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")


def visible_gpus() -> list[str]:
    """Found without JAX, which would take the memory that the workers need."""
    if (listed := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        return [name for name in listed.replace(" ", "").split(",") if name not in ("", "-1")]
    if shutil.which("nvidia-smi") is None:
        return []
    found = subprocess.run(["nvidia-smi", "--query-gpu=uuid", "--format=csv,noheader"], capture_output=True)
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


def run_workers(command: Sequence[str], workers: int, say: Callable[[str], None]) -> list[int]:
    """Run copies of `command` to their ends, pass their stderr to `say`, and return their exit statuses."""
    reading, writing = os.pipe()
    processes: list[subprocess.Popen[bytes]] = []
    try:
        with open(reading, errors="replace") as lines:
            with open(writing, "wb") as stderr:
                for environment in worker_environments(workers, visible_gpus(), os.environ):
                    processes.append(
                        subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL, stderr=stderr)
                    )
            for line in lines:
                say(line.rstrip())
        return [process.wait() for process in processes]
    finally:
        for process in processes:
            process.terminate()
            process.wait()
