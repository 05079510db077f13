"""Writing a file so that a reader sees the old one or the new one, never a part."""

import glob
import math
import os
import shutil
import stat
import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TypeAlias

from survflow._errors import InputError
from survflow.storage._signals import tidied
from survflow.storage._stores import Address, as_path

FilePath: TypeAlias = str | os.PathLike[str]


def check_writable(path: FilePath) -> Path:
    """Refuse a destination that cannot be written, before any long work is spent on it."""
    path = as_path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if isinstance(path, Address):  # a store has no folders to make
        if len(path.parts) < 3 or _lacks_bucket(path):
            raise InputError(f"Cannot write {path}: there is no such bucket. Check the address.")
        return path
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: the folder {path.parent} does not exist. Make it first.")
    folder = path.resolve().parent  # even an existing file is replaced by way of a new one beside it
    if (path.is_file() or not path.exists()) and not os.access(folder, os.W_OK):
        raise InputError(f"Cannot write {path}: no permission in {folder}. Choose another folder.")
    return path


def _lacks_bucket(path: Address) -> bool:
    with suppress(InputError):  # credentials may reach a prefix, and not its bucket
        return not Address(*path.parts[:2]).exists()
    return False


@contextmanager
def atomic_write(path: FilePath) -> Iterator[Path]:
    """Yield a temporary path with the same suffixes, and move it onto `path` if the block succeeds."""
    path = check_writable(path)
    if isinstance(path, Address):
        with temporary_folder() as folder:
            yield folder / path.name
            try:
                path.upload(folder / path.name)
            except InputError as error:  # it may have taken hours to make
                kept = shutil.move(folder / path.name, tempfile.mkdtemp(prefix="survflow-"))
                raise InputError(f"{error} The file is kept as {kept}.") from None
        return
    if path.exists() and not path.is_file():
        yield path  # a pipe or a device must be written to, not replaced
        return
    path = path.resolve()
    draft = path.with_name(f".{uuid.uuid4().hex[:8]}.{path.name}")
    remove_drafts(path)
    with tidied(lambda: draft.unlink(missing_ok=True)), open(draft, "xb") as held:
        _lock(held)  # until this process ends, however it does, so that no other run removes the draft
        yield draft
        with open(draft, "rb+") as written:
            os.fsync(written.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        if sys.platform == "win32":  # which moves no open file
            held.close()
        os.replace(draft, path)


@contextmanager
def temporary_folder() -> Iterator[Path]:
    """A folder under TMPDIR that is removed when the block ends, even by SIGTERM."""
    folder = tempfile.mkdtemp(prefix="survflow-")
    with tidied(lambda: shutil.rmtree(folder, ignore_errors=True)):
        yield Path(folder)


def file_size(file: Path | int) -> int:
    """The bytes in a file, given by its path or descriptor. 0 for a pipe, a device or no file."""
    try:
        status = os.stat(file)
    except OSError:
        return 0
    return status.st_size if stat.S_ISREG(status.st_mode) else 0


def check_room(file: Path | int, size: float, name: str) -> None:
    """Refuse to write `size` more bytes to an existing file if its disk has not that much free."""
    if size > 0 and size > (free := _free_bytes(file)):
        raise InputError(
            f"{name} cannot fit: it needs about {_size_text(size)}, and its disk has {_size_text(free)} "
            "free. Ask for fewer rows or draws, or write to a disk with more room."
        )


def _free_bytes(file: Path | int) -> float:
    try:
        usage = shutil.disk_usage(file)
    except (OSError, TypeError):  # Windows takes no descriptor
        return math.inf
    return usage.free if usage.total else math.inf  # some network file systems report nothing


def _size_text(size: float) -> str:
    power = min(int(math.log10(max(size, 1))) // 3, 5)
    return f"{size / 1000**power:,.1f} {('bytes', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"


def remove_drafts(path: Path) -> None:
    """Delete what `atomic_write` left behind when it was killed, but no draft that is still being written."""
    if isinstance(path, Address):
        return
    path = path.resolve()
    for draft in path.parent.glob(f".{'[0-9a-f]' * 8}.{glob.escape(path.name)}"):
        with suppress(OSError):
            with open(draft, "rb+") as held:
                abandoned = _lock(held)
            if abandoned:
                draft.unlink()


def _lock(file: BinaryIO) -> bool:
    """Whether this process now holds the file. Windows needs no lock, as it deletes no file that is open."""
    if sys.platform == "win32":
        return True
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:  # another process has it, or the file system has no locks
        return False
    return True
