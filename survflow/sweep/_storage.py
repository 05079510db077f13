"""Where workers share a study: a journal file, or a database by URL."""

from __future__ import annotations

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import optuna
from optuna.storages.journal import JournalFileBackend, JournalFileSymlinkLock

from survflow._errors import InputError

_JOURNAL_START = b'{"op_code":'
_LOCK_SECONDS = 10  # after which a killed worker's lock is broken
_CONNECTION_TRIES = 3


class _MendingLock(JournalFileSymlinkLock):
    """Also cuts off the half line that a kill or a full disk leaves, which the next line would run into."""

    def __init__(self, path: str) -> None:
        super().__init__(path, _LOCK_SECONDS)
        self.path = path

    def acquire(self) -> bool:
        super().acquire()
        try:
            with open(self.path, "rb+") as journal:
                if (
                    journal.seek(0, os.SEEK_END)
                    and os.pread(journal.fileno(), 1, journal.tell() - 1) != b"\n"
                ):
                    journal.seek(0)
                    journal.truncate(journal.read().rfind(b"\n") + 1)
        except BaseException:
            self.release()
            raise
        return True


@contextmanager
def open_storage(location: str) -> Iterator[optuna.storages.BaseStorage]:
    """Open a journal by its path or a database by its URL. A failing database becomes an `InputError`."""
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        if "://" in location:
            with _database(location) as storage:
                yield storage
        else:
            yield _journal(Path(location))
    finally:
        optuna.logging.set_verbosity(verbosity)


def _journal(path: Path) -> optuna.storages.JournalStorage:
    with open(path, "ab+") as journal:
        journal.seek(0)
        if not _JOURNAL_START.startswith(journal.read(len(_JOURNAL_START))):
            raise InputError(f"{path} is not the journal of a sweep. Give another --storage.")
    try:
        return optuna.storages.JournalStorage(JournalFileBackend(str(path), _MendingLock(str(path))))
    except (ValueError, KeyError) as error:
        raise InputError(
            f"{path} is damaged ({error}). Restore it, or start again in another --out."
        ) from None


@contextmanager
def _database(location: str) -> Iterator[optuna.storages.RDBStorage]:
    import sqlalchemy

    failures = (sqlalchemy.exc.SQLAlchemyError, optuna.exceptions.StorageInternalError, ImportError)
    scheme, _, rest = location.partition("://")
    url = f"postgresql+pg8000://{rest}" if scheme in ("postgres", "postgresql") else location
    try:
        sqlalchemy.make_url(url)
    except (ValueError, sqlalchemy.exc.ArgumentError):
        raise InputError(
            "--storage is not a valid URL. Write it as postgresql://user@host:5432/name."
        ) from None
    try:
        for tries_left in reversed(range(_CONNECTION_TRIES)):
            try:
                storage = optuna.storages.RDBStorage(url, {"pool_pre_ping": True})
                break
            except (*failures, RuntimeError):  # workers that start together race to make the tables
                if not tries_left:
                    raise
                time.sleep(0.5 + os.getpid() % 10 / 10)
        try:
            yield storage
        finally:
            storage.engine.dispose()
    except failures as error:
        # The URL is not repeated: it may hold a password.
        reason = str(getattr(error, "orig", None) or error.__cause__ or error).partition("\n")[0]
        raise InputError(
            f"Cannot use the database of --storage: {reason}. Check the URL and the server, then run again."
        ) from None
