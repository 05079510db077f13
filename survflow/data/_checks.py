"""Checks of arrays and settings, with errors that name the cause and the remedy."""

import numbers
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survflow._errors import InputError, listing, suggestion
from survflow.data._types import Seed


def refuse_rows(bad: np.ndarray, problem: str, remedy: str, values: ArrayLike | None = None) -> None:
    """Raise if any row is `bad`, naming the first by its position, counted from 0."""
    if np.any(bad):
        rows = np.flatnonzero(bad)
        value = "" if values is None else f" ({listing([np.asarray(values).ravel()[rows[0]]])})"
        raise RowError(problem, int(rows[0]), value, len(rows), remedy)


class RowError(InputError):
    """An error about rows. It keeps its parts, so that a command can name the line of the file instead."""

    def __init__(self, problem: str, row: int, value: str, count: int, remedy: str) -> None:
        super().__init__(problem, row, value, count, remedy)
        self.problem, self.row, self.value, self.count, self.remedy = problem, row, value, count, remedy

    def at(self, place: str) -> str:
        others = f" and {self.count - 1} more" if self.count > 1 else ""
        return f"{self.problem} in {place}{self.value}{others}. {self.remedy}"

    def __str__(self) -> str:
        return self.at(f"row {self.row}")


def as_vector(values: Any, name: str, length: int | None = None) -> np.ndarray:
    """A one-dimensional array. With `length`, a scalar is repeated and any other length is refused."""
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} must hold one value a row, but its rows differ in length.") from error
    if np.ma.is_masked(values):
        array = np.where(np.ma.getmaskarray(values), np.array(None), array)
    elif array.dtype.kind in "SU" and isinstance(values, list | tuple):
        array = np.array(values, object)  # or NaN beside text would become the text "nan"
    elif array.dtype.names:
        raise InputError(
            f"{name} must hold one value a row, but has the fields {listing(array.dtype.names)}."
        )
    if array.ndim == 0 and length is not None:
        return np.repeat(array, length)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise InputError(f"{name} must hold one value a row, but has shape {array.shape}.")
    if length is not None and len(array) != length:
        raise InputError(f"{name} has {len(array)} values for {length} rows. Give one value a row.")
    return array


def as_floats(values: Any, name: str, length: int | None = None, *, missing: bool = False) -> np.ndarray:
    """A float64 vector. Missing values are refused unless `missing` is set; infinities pass."""
    array = as_vector(values, name, length)
    if array.dtype.kind in "mMcV":
        raise InputError(
            f"{name} must be plain numbers, not {array.dtype}. Divide durations by a unit such as "
            "pd.Timedelta(days=1)."
        )
    if array.dtype.kind not in "biuf":
        parsed = np.array([_number(value) for value in array], float)
        stray = np.isnan(parsed) & ~pd.isna(array)
        refuse_rows(stray, f"{name} is not a number", "Correct the value.", array)
        array = parsed
    array = array.astype(np.float64)
    if not missing:
        refuse_rows(np.isnan(array), f"{name} is missing", "Fill it in or remove the row.")
    return array


def check_weights(sample_weight: ArrayLike | None, rows: int) -> np.ndarray:
    """Case weights as float64; ones if there are none."""
    if sample_weight is None:
        return np.ones(rows)
    weights = as_floats(sample_weight, "sample_weight", rows)
    bad = (weights < 0) | np.isinf(weights)
    refuse_rows(bad, "sample_weight is negative or infinite", "Use finite weights of 0 or more.", weights)
    if not weights.any():
        raise InputError("Every sample_weight is zero. Give some rows a positive weight.")
    return weights


def check_choice(value: object, name: str, choices: Collection[Any]) -> None:
    if not isinstance(value, str | int | None) or value not in choices:
        hint = suggestion(str(value), choices)
        raise InputError(f"{name} must be one of {listing(choices, 20)}, not {value!r}.{hint}")


def check_integer(value: object, name: str, least: int = 1, most: float = np.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of {least} or more, not {value!r}.")
    if int(value) > most:
        raise InputError(f"{name} is {int(value):,}; the limit is {most:,}. Ask for fewer.")
    return int(value)


def check_number(value: object, name: str, low: float = 0.0, high: float = np.inf, ends: str = "()") -> float:
    """A number between `low` and `high`; `ends` says which of them are allowed, as in "[)"."""
    number = float(value) if isinstance(value, numbers.Real) and not isinstance(value, bool) else np.nan
    above = number >= low if ends[0] == "[" else number > low
    below = number <= high if ends[1] == "]" else number < high
    if not (above and below):
        raise InputError(f"{name} must be a number in {ends[0]}{low:g}, {high:g}{ends[1]}, not {value!r}.")
    return number


def as_seed(random_state: Seed) -> int:
    """An integer seed from scikit-learn's `random_state` or a NumPy generator. None draws a fresh one."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31))
    return check_integer(random_state, "The seed", least=0)


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return np.nan
