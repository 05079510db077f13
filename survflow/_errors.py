"""The errors and warnings that survflow raises, and the wording they share."""

import contextlib
import difflib
import inspect
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from types import FrameType
from typing import Any

_PACKAGE = os.path.dirname(__file__) + os.sep
_SAID: ContextVar[set[tuple[str, str]] | None] = ContextVar("said", default=None)


class InputError(ValueError):
    """Data, a file or a setting cannot be used. The message names the cause and the remedy."""


class SurvflowWarning(UserWarning):
    """A result was produced, but needs a second look."""


class ExtrapolationWarning(SurvflowWarning):
    """A result rests on times or covariate values that the training data did not reach."""


def warn(message: str, category: type[Warning] = SurvflowWarning) -> None:
    """Warn at the line of the user's program that called into survflow."""
    if (said := _SAID.get()) is not None:
        # With the filters, so that a message which an inner fit ignored can still reach the user later.
        if (key := (message, repr(warnings.filters))) in said:
            return
        said.add(key)
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith((_PACKAGE, contextlib.__file__)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def saying_once() -> Iterator[None]:
    """Within this, `warn` gives each message once, however many inner fits or blocks of rows meet it."""
    token = _SAID.set(set() if (said := _SAID.get()) is None else said)
    try:
        yield
    finally:
        _SAID.reset(token)


def quietly() -> "warnings.catch_warnings[None]":
    """Within this, survflow's own warnings are dropped."""
    return warnings.catch_warnings(action="ignore", category=SurvflowWarning)


@contextlib.contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Collect survflow's warnings for a report, and give each one once at the end."""
    notes: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SurvflowWarning)
        yield notes
    for message, category in {str(item.message): item.category for item in caught}.items():
        if issubclass(category, SurvflowWarning):
            notes.append(message)
        warn(message, category)


def called_by_user(*through: str, or_command: bool = False) -> bool:
    """Whether the function that asks was called by the user's program, and not on survflow's own behalf.

    Our code asks models about any time and any row, and that is no news to the user. `through` names the
    functions between the user and the one that asks, which only pass the question on. With `or_command`, the
    command line counts as the user.
    """
    frame: FrameType | None = sys._getframe(2)
    while frame is not None and frame.f_code.co_name in through:
        frame = frame.f_back
    while frame is not None and not frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
    return frame is None or (or_command and frame.f_code.co_filename.startswith(_PACKAGE + "cli" + os.sep))


def listing(values: Iterable[Any], most: int = 8) -> str:
    """The first few values, quoted if they are text."""
    shown = [repr(str(value)) if isinstance(value, str) else str(value) for value in values]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def suggestion(word: str, known: Iterable[Any]) -> str:
    """A "Did you mean" sentence with a leading space, or nothing if no known word is close."""
    close = difflib.get_close_matches(word, [str(name) for name in known], n=1)
    return f" Did you mean {close[0]!r}?" if close else ""
