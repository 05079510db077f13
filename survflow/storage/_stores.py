"""Addresses in object stores, s3:// and gs://, as paths. Arrow's file systems do the work."""

from __future__ import annotations

import contextlib
import datetime
import functools
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from survflow._errors import InputError

if TYPE_CHECKING:
    import pyarrow.fs

    _Local = Path
else:
    _Local = type(Path())  # before Python 3.12, only the platform's own class can be extended

_SCHEME = re.compile(r"^(s3|gs):[/\\]+")  # a Path has kept only one of the slashes


def as_path(path: str | os.PathLike[str]) -> Path:
    return Address(path) if _SCHEME.match(os.fspath(path)) else Path(path)


class Address(_Local):
    """An object or a prefix. It answers those of a Path's questions that survflow asks."""

    def __str__(self) -> str:
        return _SCHEME.sub(r"\1://", super().__str__()).replace(os.sep, "/")

    def resolve(self, strict: bool = False) -> Address:
        return self

    def samefile(self, other_path: str | os.PathLike[str]) -> bool:
        return self == as_path(other_path)

    def exists(self) -> bool:
        return self._kind() != "NotFound"

    def is_file(self) -> bool:
        return self._kind() == "File"

    def is_dir(self) -> bool:
        return self._kind() == "Directory"

    def mkdir(self, *_: object, **__: object) -> NoReturn:
        raise InputError(f"{self} is in an object store, but this needs a folder on a disk. Name one.")

    def open(self, mode: str = "rb") -> pyarrow.NativeFile:  # type: ignore[override]
        with self._store() as (store, key):
            return store.open_input_file(key)

    def read_bytes(self) -> bytes:
        with self._store(), self.open() as file:
            return file.read()

    def names(self) -> list[str]:
        """The objects at any depth under this prefix, named from there."""
        from pyarrow.fs import FileSelector

        with self._store() as (store, key):
            found = store.get_file_info(FileSelector(key, allow_not_found=True, recursive=True))
        return [each.path.removeprefix(key).lstrip("/") for each in found if each.is_file]

    def upload(self, file: Path) -> None:
        """A store shows an object only once it is whole."""
        from pyarrow.fs import copy_files

        with self._store() as (store, key):
            copy_files(str(file), key, destination_filesystem=store)

    def _kind(self) -> str:
        with self._store() as (store, key):
            return store.get_file_info(key).type.name

    @contextlib.contextmanager
    def _store(self) -> Iterator[tuple[pyarrow.fs.FileSystem, str]]:
        import pyarrow as pa

        scheme, _, key = str(self).partition("://")
        variables = (
            ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL") if scheme == "s3" else ("STORAGE_EMULATOR_HOST",)
        )
        endpoint = next(filter(None, map(os.environ.get, variables)), None)
        try:
            yield _file_system(scheme, key.partition("/")[0], endpoint), key
        except (OSError, ImportError, pa.ArrowException) as error:
            raise InputError(
                f"Cannot use {self}: {str(error).rstrip('.')}. Check the address and your credentials."
            ) from None


@functools.cache
def _file_system(scheme: str, bucket: str, endpoint: str | None) -> pyarrow.fs.FileSystem:
    from pyarrow import fs

    if scheme == "gs":
        protocol, _, host = (endpoint or "").rpartition("://")
        emulated = (
            {"anonymous": True, "scheme": protocol or "http", "endpoint_override": host} if endpoint else {}
        )
        # By itself it would try again for a quarter of an hour.
        return fs.GcsFileSystem(retry_time_limit=datetime.timedelta(minutes=1), **emulated)
    if endpoint:
        return fs.S3FileSystem(endpoint_override=endpoint)
    return fs.FileSystem.from_uri(f"s3://{bucket}")[0]  # which asks for the bucket's region
