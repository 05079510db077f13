"""Commands that several processes run together: their flags, and the report of each device's share."""

from __future__ import annotations

import contextlib
import hashlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pydantic

from survflow.cli._options import BaseOptions
from survflow.cli._output import say

if TYPE_CHECKING:
    from survflow.runtime import Group

_OWN_TO_EACH = {"coordinator", "processes", "process_id", "wait_seconds", "as_json"}


class ProcessOptions(BaseOptions):
    """Several processes"""

    coordinator: str | None = None
    """HOST:PORT of process 0. Under srun, this and the next two are found."""
    processes: pydantic.PositiveInt | None = None
    """How many processes work together. With 1, the tasks of an srun each work on their own."""
    process_id: pydantic.NonNegativeInt | None = None
    """This process's number, from 0. Only process 0 writes."""
    wait_seconds: float = pydantic.Field(600, gt=0, allow_inf_nan=False)
    """The longest wait for another process."""

    def group(self) -> Group | None:
        from survflow.runtime import find_group

        return find_group(self.coordinator, self.processes, self.process_id)


class DividedOptions(ProcessOptions):
    """What a command takes whose rows or draws are divided among the processes of a job."""

    def start_devices(self) -> None:
        from survflow.runtime import join_to_divide, leave, take_tally

        leave()
        take_tally()
        if group := self.group():
            join_to_divide(group, self._task(with_outputs=group.from_srun), self.wait_seconds)
        super().start_devices()

    def _task(self, with_outputs: bool) -> str:
        """A digest of what this process was told to do, with the sizes of the files that it reads."""
        described: list[Any] = [type(self).__module__]
        for name, value in self:
            is_output = name.rpartition("_")[2] in ("out", "report")
            if name not in _OWN_TO_EACH and (with_outputs or not is_output):
                is_input = isinstance(value, Path) and not is_output and value.is_file()
                described.append((name, value, is_input and value.stat().st_size))
        return hashlib.sha256(repr(described).encode()).hexdigest()


def writes_results() -> bool:
    """Whether this is process 0, or the only one."""
    from survflow.runtime import this_process

    return this_process().number == 0


@contextlib.contextmanager
def clean_stdout() -> Iterator[None]:
    """The libraries that link a job's devices write greetings to stdout, where they would spoil --json."""
    from survflow.runtime import this_process

    if this_process().total == 1:
        yield
        return
    sys.stdout.flush()
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)


def report_shares() -> list[dict[str, Any]]:
    """Each device's share of the rows or draws so far, also told on stderr if there are several.

    Every process of the job must call it.
    """
    from survflow.runtime import exchange, local_devices, take_tally

    tally = take_tally()
    own = [(f"{device.platform}:{device.id}", tally.get(device, 0)) for device in local_devices()]
    counts = [(process, *count) for process, counts in enumerate(exchange(own)) for count in counts]
    total = sum(rows for _, _, rows in counts)
    shares: list[dict[str, Any]] = [
        {"process": process, "device": name, "share": rows / total} for process, name, rows in counts if total
    ]
    if len(shares) > 1 and writes_results():
        for process in range(shares[-1]["process"] + 1):
            parts = (f"{s['device']} {s['share']:.0%}" for s in shares if s["process"] == process)
            whose = f" in process {process}" if shares[-1]["process"] else ""
            say(f"Shares of the work{whose}: {', '.join(parts)}")
    return shares
