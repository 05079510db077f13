"""Which processes make up a job, and which cards each takes, from flags or from `srun`."""

import os
import platform
from collections.abc import Mapping
from typing import NamedTuple

from survflow._errors import InputError, warn

_FIRST_PORT, _PORTS = 61440, 4096  # above those that Linux hands out by itself


class Group(NamedTuple):
    coordinator: str | None  # HOST:PORT of process 0, or None for JAX to find under SLURM
    processes: int
    process_id: int
    cards: list[int]  # empty for every visible one
    listens_on: str  # HOST:PORT, for process 0
    from_srun: bool = False  # found, rather than asked for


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
    from_srun, cards = (coordinator, processes, process_id) == (None, None, None), []
    if from_srun and _in_interactive_shell(environment):
        warn(
            f"This is the shell of an srun --pty, whose other tasks ({tasks - 1}) do not run what is typed "
            "here, so this process works alone. To use them all, start the command with srun."
        )
        return None
    own_address = coordinator
    if tasks > 1 and processes in (None, tasks) and process_id is None:
        processes, process_id, cards = tasks, int(environment["SLURM_PROCID"]), _slurm_cards(environment)
        coordinator = coordinator or environment.get("JAX_COORDINATOR_ADDRESS")
        own_address = coordinator or _slurm_address(environment)
        if environment["SLURM_STEP_NUM_NODES"] == "1":
            coordinator = own_address
    if own_address is None or processes is None or process_id is None:
        raise InputError("Give --coordinator, --processes and --process-id together, or start it with srun.")
    if not 0 <= process_id < processes:
        raise InputError(f"--process-id counts from 0, so it must be below --processes, {processes}.")
    host, _, port = own_address.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 65536):
        raise InputError(f"--coordinator must be HOST:PORT, as in node1:7700, not {own_address!r}.")
    # JAX by itself would listen on every interface.
    listens_on = environment.get("JAX_COORDINATOR_BIND_ADDRESS", own_address)
    return Group(coordinator, processes, process_id, cards, listens_on, from_srun)


def _slurm_address(environment: Mapping[str, str]) -> str:
    """This task's node, and a port of the step's own: steps of one job may run side by side."""
    step = int(environment["SLURM_JOB_ID"]) + 61 * int(environment.get("SLURM_STEP_ID", 0))
    port = environment.get("JAX_COORDINATOR_PORT") or _FIRST_PORT + step % _PORTS
    if environment["SLURM_STEP_NUM_NODES"] == "1":
        return f"127.0.0.1:{port}"
    return f"{environment.get('SLURMD_NODENAME') or platform.node()}:{port}"


def _slurm_cards(environment: Mapping[str, str]) -> list[int]:
    """A task that is alone on its node, or sees only its own cards, takes them all. Any other takes one."""
    if "SLURM_GPUS_PER_TASK" in environment:
        return []
    alone = environment["SLURM_STEP_NUM_NODES"] == environment["SLURM_STEP_NUM_TASKS"]
    sees_one = "," not in environment.get("CUDA_VISIBLE_DEVICES", ",")
    return [] if alone or sees_one else [int(environment["SLURM_LOCALID"])]


def _in_interactive_shell(environment: Mapping[str, str]) -> bool:
    """Whether this was typed into the shell of `srun --pty`, rather than being that srun's own command.

    The tasks of an srun typed there inherit the shell's variables, but not its terminal.
    """
    is_the_task = environment.get("SLURM_TASK_PID") == str(os.getpid())
    if "SLURM_PTY_PORT" not in environment or is_the_task or environment.get("SLURM_PROCID") != "0":
        return False
    if os.isatty(0):
        return True
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY))
    except OSError:
        return False
    return True
