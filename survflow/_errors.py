"""The errors and warnings that survflow raises, and the wording they share."""

import contextlib
import difflib
import inspect
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

_PACKAGE = os.path.dirname(__file__) + os.sep
# Within `inner_calls`, the warnings given so far. Like scikit-learn's skip_parameter_validation it is a
# context, because no argument can reach a model through a Pipeline, a search or a user's own class.
_SAID: ContextVar[set[tuple[str, str] | type[Warning]] | None] = ContextVar("said", default=None)
_AS_FLAGS: ContextVar[bool] = ContextVar("as_flags", default=False)

P = ParamSpec("P")
R = TypeVar("R")


class InputError(ValueError):
    """Data, a file or a setting cannot be used. The message names the cause and the remedy."""


class SurvflowWarning(UserWarning):
    """A result was produced, but needs a second look."""


class ExtrapolationWarning(SurvflowWarning):
    """A result rests on times or covariate values that the training data did not reach."""


class NewLevelWarning(SurvflowWarning):
    """A column has labels that training did not see."""


def warn(message: str, category: type[Warning] = SurvflowWarning) -> None:
    """Warn at the line of the user's program that called into survflow."""
    if (said := _SAID.get()) is not None:
        # With the filters, so that a message which an inner fit ignored can still reach the user later.
        if (key := (message, repr(warnings.filters))) in said or category in said:
            return
        said.add(key)
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith((_PACKAGE, contextlib.__file__)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def inner_calls(*left_out: type[Warning]) -> Iterator[bool]:
    """Within this, estimators leave the warnings about their input to the caller, and none is given twice.

    Warnings of the kinds `left_out` are the caller's to give too. It yields whether it is the outermost.
    """
    said = _SAID.get()
    token = _SAID.set({*(said or ()), *left_out} if said is None or left_out else said)
    try:
        yield said is None
    finally:
        _SAID.reset(token)


def unchecked(method: Callable[P, R], /, *arguments: P.args, **settings: P.kwargs) -> R:
    """Call an estimator's method on survflow's own behalf: its rows and times are no news to the user."""
    with inner_calls():
        return method(*arguments, **settings)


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


@contextlib.contextmanager
def options_as_flags() -> Iterator[None]:
    """Within this, messages are worded for the command line."""
    token = _AS_FLAGS.set(True)
    try:
        yield
    finally:
        _AS_FLAGS.reset(token)


def option(name: str, value: str | int | None = None, *, python: str | None = None) -> str:
    """An argument as the reader of a message would type it: `header_row=4`, or `--header-row 4`.

    `python` is what to say instead where a function has no such argument.
    """
    if _AS_FLAGS.get():
        return f"--{name.replace('_', '-')}{'' if value is None else f' {value}'}"
    return python or f"{name}={'' if value is None else repr(value)}"


def listing(values: Iterable[Any], most: int = 8) -> str:
    """The first few values, quoted if they are text."""
    shown = [repr(str(value)) if isinstance(value, str) else str(value) for value in values]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def suggestion(word: str, known: Iterable[Any]) -> str:
    """A "Did you mean" sentence with a leading space, or nothing if no known word is close."""
    close = difflib.get_close_matches(word, [str(name) for name in known], n=1)
    return f" Did you mean {close[0]!r}?" if close else ""
