"""The lock on a journal file, which outlives a worker that is killed while it holds it.

It extends Optuna's, which would wait for ever on a dangling link and leave a half-written line behind.
"""

import contextlib
import os
import socket
import sys
import time
import uuid
from pathlib import Path

from optuna.storages.journal import JournalFileOpenLock

from survflow.runtime import Wait

STALE_SECONDS = 10.0  # a write takes milliseconds, so the holder of a lock this old is dead
_MOST_SECONDS = 600.0


class JournalLock(JournalFileOpenLock):
    """A file beside the journal that names its holder. Its age is timed here, so clocks need not agree."""

    def __init__(self, journal: Path) -> None:
        super().__init__(str(journal))
        self._journal, self._path = journal, journal.with_name(f"{journal.name}.lock")
        self._holder = ""

    def acquire(self) -> bool:
        holder = f"process {os.getpid()} on {socket.gethostname()}\n{uuid.uuid4().hex}"
        wait = Wait(_MOST_SECONDS, "Check the file system, or use fewer workers or a database.")
        found, since, pause = None, time.monotonic(), 0.001
        while not self._create(holder):
            if (now := self._look()) != found:
                found, since = now, time.monotonic()
            elif found is not None and time.monotonic() - since > STALE_SECONDS:
                self._path.unlink(missing_ok=True)
                whose = found[0].partition("\n")[0] or "a worker"
                print(f"Broke the lock {self._path}, which {whose} left behind.", file=sys.stderr, flush=True)
            wait.go_on(f"the lock {self._path}")
            time.sleep(pause)
            pause = min(2 * pause, 0.2)
        self._holder = holder
        try:
            self._cut_half_line()
        except BaseException:
            self.release()
            raise
        return True

    def release(self) -> None:
        """A holder that stalled may have lost the lock, and must then leave the next holder's alone."""
        if (found := self._look()) and found[0] == self._holder:
            self._path.unlink(missing_ok=True)

    def _create(self, holder: str) -> bool:
        try:
            descriptor = os.open(self._path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o666)
        except FileExistsError:
            return False
        try:
            with open(descriptor, "w", encoding="utf-8") as file:
                file.write(holder)
        except BaseException:
            self._path.unlink(missing_ok=True)
            raise
        return True

    def _look(self) -> tuple[str, int, int] | None:
        """What tells one lock from the next, or None if there is none. An earlier release's is a link."""
        try:
            status, holder = self._path.lstat(), ""
        except FileNotFoundError:
            return None
        if not self._path.is_symlink():
            with contextlib.suppress(OSError):
                holder = self._path.read_text("utf-8", "replace")
        return holder, status.st_ino, status.st_mtime_ns

    def _cut_half_line(self) -> None:
        """A kill or a full disk can leave one, and the next line would run into it."""
        with open(self._journal, "rb+") as journal:
            if end := journal.seek(0, os.SEEK_END):
                journal.seek(end - 1)
                if journal.read(1) != b"\n":
                    journal.seek(0)
                    journal.truncate(journal.read().rfind(b"\n") + 1)
