"""Writing a file so that a reader sees the old one or the new one, never a part."""

import glob
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from survflow._errors import InputError


def check_writable(path: str | os.PathLike[str]) -> Path:
    """Refuse a destination that cannot be written, before any long work is spent on it."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: the folder {path.parent} does not exist. Make it first.")
    folder = path.resolve().parent  # even an existing file is replaced by way of a new one beside it
    if (path.is_file() or not path.exists()) and not os.access(folder, os.W_OK):
        raise InputError(f"Cannot write {path}: no permission in {folder}. Choose another folder.")
    return path


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path with the same suffixes, and move it onto `path` if the block succeeds."""
    path = check_writable(path)
    if path.exists() and not path.is_file():
        yield path  # a pipe or a device must be written to, not replaced
        return
    path = path.resolve()
    draft = path.with_name(f".{uuid.uuid4().hex[:8]}.{path.name}")
    try:
        yield draft
        with open(draft, "rb+") as written:
            os.fsync(written.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def remove_drafts(path: Path) -> None:
    """Delete what `atomic_write` left behind when it was killed. No other process may be writing `path`."""
    path = path.resolve()
    for draft in path.parent.glob(f".{'[0-9a-f]' * 8}.{glob.escape(path.name)}"):
        draft.unlink(missing_ok=True)
