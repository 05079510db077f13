"""Which files a folder or a pattern holds, on a disk or in an object store."""

import contextlib
import fnmatch
import glob
import hashlib
import os
import re
from collections.abc import Sequence
from pathlib import Path

from survflow._errors import InputError
from survflow.storage import Address, FilePath, as_path

_WILDCARD = re.compile(r"[*?[]")
_HIDDEN = re.compile(r"\..*|_[^=]*")
_VERSIONED = {"_delta_log": "Delta Lake", ".hoodie": "Hudi", "metadata/*.metadata.json": "Iceberg"}


def is_dataset(path: FilePath) -> bool:
    """Whether `path` is a folder or a pattern, rather than one file."""
    place = as_path(path)
    return bool(os.fspath(path)) and (
        place.is_dir() or (bool(_WILDCARD.search(str(place))) and not place.exists())
    )


def content_digest(path: FilePath) -> str:
    """SHA-256 of a file, or of the names and bytes of a dataset's files. Empty if there is nothing there."""
    if is_dataset(path):
        folder, names = find_files(os.fspath(path))
        return hashlib.sha256(
            ascii([(name, content_digest(folder / name)) for name in names]).encode()
        ).hexdigest()
    if not (path := as_path(path)).exists():
        return ""
    if not path.is_file():
        raise InputError(f"{path} is a pipe or a device, which a job cannot compare. Save it as a file.")
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def find_files(path: str) -> tuple[Path, list[str]]:
    """The folder, and the names in it. As in Arrow and Spark, a name that starts with _ or . is no data."""
    parts = Path(path).parts
    fixed = (
        len(parts) if as_path(path).is_dir() else next(k for k, p in enumerate(parts) if _WILDCARD.search(p))
    )
    folder = as_path(Path(*parts[:fixed]))
    found = (_in_store if isinstance(folder, Address) else _on_disk)(folder, parts[fixed:])
    data = [name for name in found if not any(map(_HIDDEN.fullmatch, name.parts))]
    if not data:
        kind = "The folder" if fixed == len(parts) else "The pattern"
        raise InputError(f"{kind} {path} has no Parquet file. Check the path.")
    return folder, sorted(name.as_posix() for name in data)


def _on_disk(folder: Path, pattern: Sequence[str]) -> set[Path]:
    found = set()
    for match in glob.glob(os.path.join(".", *pattern), root_dir=folder, recursive=True):
        found |= {Path(match)} if not (folder / match).is_dir() else set()
        for inner, _, names in os.walk(folder / match, onerror=_unless_a_file, followlinks=True):
            found |= {Path(inner, name).relative_to(folder) for name in names}
    folders = {name.parent for name in found if not any(map(_HIDDEN.fullmatch, name.parts))} | {Path()}
    owns = [(folder / inner).resolve() for inner in folders]
    for root in sorted({above for own in owns for above in (own, *own.parents)}):
        for mark in _VERSIONED:
            if glob.glob(mark, root_dir=root):
                raise _versioned(root, mark)
    return found


def _in_store(folder: Path, pattern: Sequence[str]) -> set[Path]:
    names = list(map(Path, Address(folder).names()))
    found = {name for name in names if _lies_under(name.parts, pattern)}
    roots = {above for name in found for above in name.parents}
    for mark in _VERSIONED:
        first, *rest = mark.split("/")
        for name in (name for name in names if first in name.parts):
            root = Path(*name.parts[: name.parts.index(first)])
            if root in roots and _lies_under(name.relative_to(root).parts, [first, *rest]):
                raise _versioned(folder / root, mark)
        for above in folder.parents[:-2]:
            inner = []
            with contextlib.suppress(InputError):  # credentials may reach the prefix alone
                inner = Address(above / first).names()
            if any(_lies_under(name.split("/"), rest) for name in inner):
                raise _versioned(above, mark)
    return found


def _lies_under(parts: Sequence[str], pattern: Sequence[str]) -> bool:
    """Whether the pattern matches this name, or a folder above it."""
    if not (pattern and parts):
        return not pattern
    if pattern[0] == "**":
        return any(_lies_under(parts[skipped:], pattern[1:]) for skipped in range(len(parts)))
    return fnmatch.fnmatchcase(parts[0], pattern[0]) and _lies_under(parts[1:], pattern[1:])


def _versioned(root: Path, mark: str) -> InputError:
    """Only such a table's log knows which of its files are current, in any of its folders."""
    return InputError(
        f"{root} is a table of {_VERSIONED[mark]}, whose files also hold deleted rows and old copies. Export "
        "it as plain Parquet."
    )


def _unless_a_file(error: OSError) -> None:
    """A folder that cannot be listed must not pass for an empty one."""
    if not isinstance(error, NotADirectoryError):
        raise error
