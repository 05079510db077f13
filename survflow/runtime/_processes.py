"""The processes of one job: joining them, and what they tell each other."""

import atexit
import contextlib
import numbers
import os
import socket
import sys
from typing import Any, NamedTuple

import jax
import numpy as np

from survflow._errors import InputError, warn
from survflow.runtime._blocks import bucket
from survflow.runtime._group import Group, find_group
from survflow.runtime._links import Link, close, meet, pack, unpack
from survflow.runtime._waiting import WaitedTooLong

WAIT_SECONDS = 600.0
_SECONDS_FOR_UNASKED_GROUP = 60.0
_SECONDS_TO_LEAVE = 60  # how long JAX lets a process that has ended wait for the others


class Process(NamedTuple):
    """A process's place in its job: its `number`, from 0, among `total` processes."""

    number: int
    total: int


_links: list[Link] = []
_joined: Process | None = None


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
    if _joined is None and (group := find_group(coordinator, processes, process_id)):
        join_to_train(group, wait_seconds)
        atexit.register(_end_together)
    return this_process()


def join_to_train(group: Group, seconds: float = WAIT_SECONDS) -> None:
    """Wait for the whole group, and then let JAX train on all its devices together."""
    if jax.distributed.is_initialized():
        raise InputError(
            "JAX has joined a job already. Call join_job in place of jax.distributed.initialize."
        )
    if not _connect(group, "train", seconds, seconds):
        raise InputError("Only some of the job's processes are training. Give each the same command.")
    if "SLURM_GPUS_PER_TASK" in os.environ and group.process_id == 0:
        warn(
            "--gpus-per-task hides each task's cards from the others on its node, which can make NCCL fail. "
            "Ask for --gpus-per-node instead."
        )
    jax.config.update("jax_enable_preemption_service", False)  # it would swallow SIGTERM
    try:
        jax.distributed.initialize(
            group.coordinator,
            int(group.processes),
            int(group.process_id),
            group.cards,
            "deactivate",  # JAX's own search for a cluster may ask cloud services
            coordinator_bind_address=group.listens_on,
            shutdown_timeout_seconds=_SECONDS_TO_LEAVE,
        )
    except RuntimeError as error:
        leave()
        raise InputError(f"Cannot join the job: {error} Join before anything else uses JAX.") from None
    atexit.register(leave)  # before JAX's own wait, so that the others learn at once that this one has ended


def join_to_divide(group: Group, task: str, seconds: float = WAIT_SECONDS) -> None:
    """Wait for the whole group, whose processes will each work on their own devices.

    The tasks of an `srun` need not all be at the same `task`. If they are not, each works alone.
    """
    if group.cards:
        jax.config.update("jax_cuda_visible_devices", ",".join(map(str, group.cards)))
    if not group.from_srun:
        if not _connect(group, task, seconds, seconds):
            raise InputError("The job's processes have different options or files. Give each the same.")
        return
    try:
        _connect(group, task, seconds, min(seconds, _SECONDS_FOR_UNASKED_GROUP))
    except InputError:
        warn("No other task of srun joined, so this one works alone. --processes 1 skips the wait.")


def leave() -> None:
    """Close the links to the other processes, after which this one works alone."""
    global _joined
    close(_links)
    _links.clear()
    _joined = None


def this_process() -> Process:
    if _joined is None and jax.distributed.is_initialized():
        return Process(jax.process_index(), jax.process_count())
    return _joined or Process(0, 1)


def exchange(value: Any) -> list[Any]:
    """Every process's `value`, in their order: numbers, text, arrays, or lists and dicts of them.

    All processes must call it.
    """
    if this_process().total == 1:
        return [value]
    if _joined is None:
        return _exchange_through_devices(pack(value))
    if _joined.number > 0:
        _links[0].send(pack(value))
        return [unpack(_links[0].receive()) for _ in range(_joined.total)]
    messages = [pack(value), *(bytes(link.receive()) for link in _links)]
    for link in _links:
        for message in messages:
            link.send(message)
    return [unpack(message) for message in messages]


def send_to_first(value: Any) -> None:
    """From any other process to process 0, which takes it with `receive_from`."""
    _links[0].send(pack(value))


def receive_from(number: int) -> Any:
    return unpack(_links[number - 1].receive())


def _connect(group: Group, task: str, seconds: float, meeting_seconds: float) -> bool:
    global _joined
    leave()
    links = meet(group, task, seconds, meeting_seconds)
    if links is not None:
        _links.extend(links)
        _joined = Process(int(group.process_id), int(group.processes))
    return links is not None


def _end_together() -> None:
    """JAX aborts the whole job soon after one process ends, while process 0 may well have more to do."""
    if hasattr(sys, "last_value"):  # the script has failed
        return
    for link in _links:
        with contextlib.suppress(OSError):
            link.connection.shutdown(socket.SHUT_WR)
    try:
        for link in _links:
            link.wait_for_close()
    except WaitedTooLong as error:
        print(error, file=sys.stderr)


def _exchange_through_devices(message: bytes) -> list[Any]:
    """For a script that called `jax.distributed.initialize` itself, and so has no links."""
    from jax.experimental.multihost_utils import process_allgather

    with jax.transfer_guard("allow"):
        sizes = process_allgather(np.int32(len(message)))
        rows = process_allgather(np.frombuffer(message.ljust(bucket(int(sizes.max()), 1024)), np.uint8))
    return [unpack(row[:size].tobytes()) for row, size in zip(rows, sizes, strict=True)]
