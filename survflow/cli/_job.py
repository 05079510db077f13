"""Commands that several processes run together: their flags, their agreement, and each device's share."""

from __future__ import annotations

import contextlib
import hashlib
import os
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import pydantic

from survflow._errors import InputError, listing
from survflow.cli._options import BaseOptions, inputs_of, macro_file_of, outputs_of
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

    def join_others(self, group: Group) -> None:
        """Wait for the job's other processes, and make sure that they run this command too."""
        from survflow.runtime import exchange, join, versions

        join(group, self.wait_seconds)
        with clean_stdout():
            found = exchange({name: versions()[name] for name in ("survflow", "jax")})
        if any(other != found[0] for other in found):
            raise InputError(f"The job's processes have different versions: {found}. Install the same.")


class DividedOptions(ProcessOptions):
    """What a command takes whose rows or draws are divided among the processes of a job."""

    def start_devices(self) -> None:
        from survflow.runtime import take_tally

        take_tally()
        if group := self.group():
            self.join_others(group)
            self._compare(group.from_srun)
        super().start_devices()

    def _compare(self, from_srun: bool) -> None:
        """The tasks of an srun need not share a task. Those that do must read the same bytes."""
        from survflow.io import content_digest
        from survflow.runtime import work_apart

        outputs = outputs_of(self)
        told = {name: repr(value) for name, value in self if name not in {*_OWN_TO_EACH, *outputs}}
        if from_srun:
            told |= {name: str(path.resolve()) for name, path in outputs.items()}
        if differences(told | {"the command": type(self).__module__}):
            if not from_srun:
                raise InputError("The job's processes have different options. Give each the same.")
            work_apart()
            return
        read = {str(path): content_digest(path) for path in inputs_of(self)}
        if macro := macro_file_of(self):  # a model of the first releases reads it again
            read["the model's macro table"] = content_digest(macro) if macro.is_file() else ""
        refuse_unlike(read)


def refuse_unlike(digests: dict[str, str]) -> None:
    if different := differences(digests):
        raise InputError(
            f"The job's processes see different contents in {listing(different)}. Give each the same files, "
            "or --processes 1 to let each work alone."
        )


def differences(own: dict[str, str]) -> list[str]:
    """The keys whose values are not the same in every process. All must call it."""
    from survflow.runtime import exchange

    found = exchange({key: hashlib.sha256(ascii(value).encode()).hexdigest() for key, value in own.items()})
    return [key for key in sorted(set().union(*found)) if len({other.get(key) for other in found}) > 1]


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
