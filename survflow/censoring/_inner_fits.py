"""Keeping quiet about a model's coefficients when survflow fits it only for its curves."""

import contextlib
import contextvars
from collections.abc import Iterator

import numpy as np

from survflow.data import Outcome, use_sandwich

_ONLY_CURVES = contextvars.ContextVar("only_curves", default=False)


@contextlib.contextmanager
def for_curves_only() -> Iterator[None]:
    """A context for fitting a model whose coefficients the user never sees."""
    token = _ONLY_CURVES.set(True)
    try:
        yield
    finally:
        _ONLY_CURVES.reset(token)


def coefficients_matter() -> bool:
    """Whether a model should check, and warn of, the assumptions behind its coefficients and errors."""
    return not _ONLY_CURVES.get()


def choose_robust(robust: bool | str, outcome: Outcome, weights: np.ndarray, sampling: bool = False) -> bool:
    """`use_sandwich`, except that "auto" spends nothing on errors that nobody will see."""
    return (robust != "auto" or coefficients_matter()) and use_sandwich(robust, outcome, weights, sampling)
