"""Several processes that run one fit: joining them, and the little that they tell each other."""

import json
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from survflow._errors import InputError

_LOOPBACK = ("localhost:", "127.", "[::1]:")
_MESSAGE_BYTES = 512
_SECONDS_TO_LEAVE = 60  # how long a process that has ended waits for the others


class Group(NamedTuple):
    """The arguments of `jax.distributed.initialize`. What is None there, JAX reads from SLURM."""

    coordinator_address: str | None
    num_processes: int
    process_id: int
    local_device_ids: list[int] | None  # empty for every visible card
    coordinator_bind_address: str | None
    cluster_detection_method: str


def find_group(
    coordinator: str | None,
    processes: int | None,
    process_id: int | None,
    environment: Mapping[str, str] = os.environ,
) -> Group | None:
    """The group that the flags or `srun` describe, or None for a process on its own."""
    tasks = int(environment.get("SLURM_STEP_NUM_TASKS", 1))
    if processes in (None, 1) and coordinator is None and not process_id and 1 in (processes, tasks):
        return None
    cards: list[int] | None = []
    method = "deactivate"  # JAX's own search for a cluster may ask cloud services
    if tasks > 1 and processes in (None, tasks) and process_id is None:
        processes, process_id, method = tasks, int(environment["SLURM_PROCID"]), "slurm"
        nodes = int(environment["SLURM_STEP_NUM_NODES"])
        if coordinator is None and nodes == 1:
            coordinator = f"127.0.0.1:{61440 + int(environment['SLURM_JOB_ID']) % 4096}"
        has_own_cards = nodes == tasks or "SLURM_GPUS_PER_TASK" in environment
        if not has_own_cards and "," in environment.get("CUDA_VISIBLE_DEVICES", ","):
            cards = [int(environment["SLURM_LOCALID"])]
    elif coordinator is None or processes is None or process_id is None:
        raise InputError("Give --coordinator, --processes and --process-id together, or start it with srun.")
    if process_id >= processes:
        raise InputError(f"--process-id counts from 0, so it must be below --processes, {processes}.")
    if coordinator is not None:
        host, _, port = coordinator.rpartition(":")
        if not (host and port.isdecimal() and 0 < int(port) < 65536):
            raise InputError(f"--coordinator must be HOST:PORT, as in node1:7700, not {coordinator!r}.")
    # JAX listens on every interface, which a group on one host has no need of.
    bind = coordinator if coordinator and coordinator.startswith(_LOOPBACK) else None
    return Group(coordinator, processes, process_id, cards, bind, method)


def join(group: Group) -> None:
    """Wait for the whole group. For the command line: a script calls `jax.distributed.initialize` itself."""
    jax.config.update("jax_enable_preemption_service", False)  # it would swallow SIGTERM
    jax.distributed.initialize(**group._asdict(), shutdown_timeout_seconds=_SECONDS_TO_LEAVE)


def exchange(value: Any) -> list[Any]:
    """Every process's short JSON `value`, in their order. All of them must call it."""
    from jax.experimental.multihost_utils import process_allgather

    message = np.frombuffer(json.dumps(value).encode().ljust(_MESSAGE_BYTES), np.uint8)
    with jax.transfer_guard("allow"):
        return [json.loads(row.tobytes()) for row in process_allgather(message)]
