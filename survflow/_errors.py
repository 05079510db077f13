"""The errors and warnings that survflow raises, and the wording they share."""

import difflib
import inspect
import os
import warnings
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """Data, a file or a setting cannot be used. The message names the cause and the remedy."""


class SurvflowWarning(UserWarning):
    """A result was produced, but needs a second look."""


class ExtrapolationWarning(SurvflowWarning):
    """A result rests on times or covariate values that the training data did not reach."""


def warn(message: str, category: type[Warning] = SurvflowWarning) -> None:
    """Warn at the line of the user's program that called into survflow."""
    package, frame, level = os.path.dirname(__file__), inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(values: Iterable[Any], most: int = 8) -> str:
    """The first few values, quoted if they are text."""
    shown = [repr(str(value)) if isinstance(value, str) else str(value) for value in values]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def suggestion(word: str, known: Iterable[Any]) -> str:
    """A "Did you mean" sentence with a leading space, or nothing if no known word is close."""
    close = difflib.get_close_matches(word, [str(name) for name in known], n=1)
    return f" Did you mean {close[0]!r}?" if close else ""
