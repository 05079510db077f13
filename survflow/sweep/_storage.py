"""Where workers share a study: a journal file, or a database by URL."""

from __future__ import annotations

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import optuna
from optuna.storages.journal import JournalFileBackend

from survflow._errors import InputError
from survflow.storage import Address, as_path
from survflow.sweep._lock import JournalLock

_JOURNAL_START = b'{"op_code":'
_ANSWER_SECONDS = 60  # PostgreSQL's driver would wait for ever
_CONNECTION_TRIES = 3


@contextmanager
def open_storage(location: str | None) -> Iterator[optuna.storages.BaseStorage]:
    """A journal by its path, a database by its URL, or else memory. A failing database is an `InputError`."""
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        if location is None:
            yield optuna.storages.InMemoryStorage()
        elif isinstance(as_path(location), Address):
            raise InputError(
                f"An object store cannot lock a study. Give a file or a database, not {location}."
            )
        elif "://" in location:
            with _database(location) as storage:
                yield storage
        else:
            yield _journal(Path(location).absolute())
    finally:
        optuna.logging.set_verbosity(verbosity)


def _journal(path: Path) -> optuna.storages.JournalStorage:
    if not path.parent.is_dir():
        raise InputError(f"Cannot keep the study in {path}: its folder does not exist. Make it first.")
    with open(path, "ab+") as journal:
        journal.seek(0)
        if not _JOURNAL_START.startswith(journal.read(len(_JOURNAL_START))):
            raise InputError(f"{path} is not the journal of a sweep. Give another --storage.")
    try:
        return optuna.storages.JournalStorage(JournalFileBackend(str(path), JournalLock(path)))
    except (ValueError, KeyError) as error:
        raise InputError(
            f"{path} is damaged ({error}). Restore it, or start again in another --out."
        ) from None


@contextmanager
def _database(location: str) -> Iterator[optuna.storages.RDBStorage]:
    import sqlalchemy

    failures = (
        sqlalchemy.exc.SQLAlchemyError,
        optuna.exceptions.StorageInternalError,
        ImportError,
        TimeoutError,
    )
    scheme, _, rest = location.partition("://")
    url = f"postgresql+pg8000://{rest}" if scheme in ("postgres", "postgresql") else location
    try:
        driver = sqlalchemy.make_url(url).drivername
    except (ValueError, sqlalchemy.exc.ArgumentError):
        raise InputError(
            "--storage is not a valid URL. Write it as postgresql://user@host:5432/name."
        ) from None
    connecting = {"timeout": _ANSWER_SECONDS} if driver.endswith("pg8000") else {}
    try:
        for tries_left in reversed(range(_CONNECTION_TRIES)):
            try:
                storage = optuna.storages.RDBStorage(url, {"pool_pre_ping": True, "connect_args": connecting})
                break
            except (*failures, RuntimeError) as error:  # workers that start together race to make the tables
                if not tries_left or isinstance(error, ImportError | sqlalchemy.exc.NoSuchModuleError):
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
