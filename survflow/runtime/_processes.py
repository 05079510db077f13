"""The processes of one job: joining them through `jax.distributed`, and what they tell each other."""

import atexit
import math
import numbers
import os
import signal
import socket
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from survflow._errors import InputError, warn
from survflow.runtime._group import Group, find_group
from survflow.runtime._messages import gather, pack, unpack
from survflow.runtime._waiting import Wait

T = TypeVar("T")

WAIT_SECONDS = 600.0
_SECONDS_TO_FAIL = 10  # how long a process that has failed waits for the others to fail too
_SLOW = "If it is only slow, raise --wait-seconds."
_ABSENT = (
    "Check that every process was started, and can reach process 0 there. "
    f"For tasks of srun that work apart, give --processes 1. {_SLOW}"
)


class Process(NamedTuple):
    """A process's place in its job: its `number`, from 0, among `total` processes."""

    number: int
    total: int


_wait_seconds = WAIT_SECONDS
_joined = False


def join_job(
    coordinator: str | None = None,
    processes: int | None = None,
    process_id: int | None = None,
    *,
    wait_seconds: float = WAIT_SECONDS,
) -> Process:
    """Join the other processes of a job, as `survflow fit` does, so that a flow trains on all their devices.

    Call it in every process, before anything uses JAX. Under `srun` it needs no arguments, and a task that is
    alone on its node takes every card. Outside a job it does nothing, so one script serves both.

    Args:
        coordinator: "HOST:PORT" of process 0.
        processes: How many processes the job has. With 1, the tasks of an `srun` stay apart.
        process_id: This process's number, from 0.
        wait_seconds: The longest wait for another process, now or later. A long wait is reported on stderr.

    Returns:
        This process's `number` and the `total` of processes. Only number 0 should save the model.

    Example:
        >>> process = sf.join_job()
        >>> model = sf.FlowSurvival(random_state=0).fit(X, y)
        >>> if process.number == 0:
        ...     model.save("loans.sf")
    """
    if not isinstance(coordinator, str | None):
        raise InputError(f'coordinator must be "HOST:PORT", not {coordinator!r}.')
    for name, value in (("processes", processes), ("process_id", process_id)):
        if not isinstance(value, numbers.Integral | None):
            raise InputError(f"{name} must be a whole number, not {value!r}.")
    if not (isinstance(wait_seconds, numbers.Real) and 0 < wait_seconds < np.inf):
        raise InputError(f"wait_seconds must be a positive number, not {wait_seconds!r}.")
    if not _joined and (group := find_group(coordinator, processes, process_id)):
        join(group, wait_seconds)
    return this_process()


def join(group: Group, seconds: float = WAIT_SECONDS) -> None:
    """Wait for the whole group. A process joins once, and stays until it ends."""
    global _joined, _wait_seconds
    _wait_seconds = seconds
    if _joined:
        return
    if jax.distributed.is_initialized():
        raise InputError(
            "JAX has joined a job already. Call join_job in place of jax.distributed.initialize."
        )
    if "SLURM_GPUS_PER_TASK" in os.environ and group.process_id == 0:
        warn(
            "--gpus-per-task hides each task's cards from the others on its node, which can make NCCL fail. "
            "Ask for --gpus-per-node instead."
        )
    if "jax_mtls_cert_file" not in jax.config.values and any(
        name.startswith("JAX_MTLS_") for name in os.environ
    ):
        raise InputError(
            f"JAX {jax.__version__} has no mutual TLS, and would ignore the JAX_MTLS_ variables. Upgrade it, "
            "or unset them."
        )
    if group.process_id == 0:
        _check_address(group.listens_on)
    jax.config.update("jax_enable_preemption_service", False)  # it would swallow SIGTERM
    if group.coordinator is None:
        os.environ["JAX_COORDINATOR_PORT"] = group.listens_on.rpartition(":")[2]

    def initialize() -> None:
        jax.distributed.initialize(
            group.coordinator,
            int(group.processes),
            int(group.process_id),
            group.cards,
            "slurm" if group.coordinator is None else "deactivate",  # its open search asks cloud services
            initialization_timeout=math.ceil(seconds) + 3 * _SECONDS_TO_FAIL,  # at which JAX aborts
            shutdown_timeout_seconds=math.ceil(seconds),  # process 0 may well have more to do
            coordinator_bind_address=group.listens_on,
        )

    atexit.register(_end_soon_after_an_exception)
    place = group.coordinator or "the step's first node"
    try:
        _awaited(initialize, f"all {group.processes} processes to join at {place}", _ABSENT)
    except RuntimeError as error:
        raise InputError(f"Cannot join the job: {error} Join before anything else uses JAX.") from None
    _joined = True


def work_apart() -> None:
    """Leave the job, and go on alone. All processes must call it."""
    jax.distributed.shutdown()


def give_up(status: int) -> None:
    """End a failed process soon. JAX would keep it for the others, which may be waiting for it in turn."""
    if jax.distributed.is_initialized():
        sys.stderr.flush()
        timer = threading.Timer(_SECONDS_TO_FAIL, os._exit, [status])
        timer.daemon = True
        timer.start()


def this_process() -> Process:
    if jax.distributed.is_initialized():
        return Process(jax.process_index(), jax.process_count())
    return Process(0, 1)


def exchange(value: Any) -> list[Any]:
    """Every process's `value`, in their order: numbers, text, arrays, or lists and dicts of them.

    All processes must call it.
    """
    if this_process().total == 1:
        return [value]
    message = pack(value)
    try:
        messages = _awaited(lambda: gather(message), "the job's other processes", _SLOW)
    except InputError:
        raise
    except (RuntimeError, ValueError) as error:  # XLA's errors come as either
        cause = str(error).partition("\n")[0][-200:]
        raise InputError(
            f"Another process of the job has ended early, and its output says why ({cause})."
        ) from None
    return [unpack(message) for message in messages]


def _awaited(work: Callable[[], T], awaited: str, remedy: str) -> T:
    """JAX waits in silence and cannot be interrupted, so it does so in a thread."""
    result, waiting = Future[T](), Wait(_wait_seconds, remedy)

    def run() -> None:
        try:
            result.set_result(work())
        except Exception as error:
            result.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    while not wait([result], timeout=1).done:
        waiting.go_on(awaited)
    return result.result()


def _check_address(address: str) -> None:
    """JAX crashes on an address that it cannot listen on."""
    host, _, port = address.rpartition(":")
    try:
        family, *_, place = socket.getaddrinfo(host.strip("[]"), port, type=socket.SOCK_STREAM)[0]
        socket.create_server(place[:2], family=family).close()
    except OSError as error:
        raise InputError(
            f"Process 0 cannot listen on {address}: {error.strerror}. Give another --coordinator, or set "
            "JAX_COORDINATOR_BIND_ADDRESS."
        ) from None


def _end_soon_after_an_exception() -> None:
    """As `give_up`, for a script. No thread can be started this late."""
    if hasattr(sys, "last_value") and not hasattr(sys, "ps1") and hasattr(signal, "alarm"):
        signal.alarm(_SECONDS_TO_FAIL)
