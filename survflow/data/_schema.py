"""The columns a model was fitted on, and reading any later table against them."""

from __future__ import annotations

import dataclasses
import decimal
import numbers
from typing import Any

import numpy as np
import pandas as pd

from survflow._errors import ExtrapolationWarning, InputError, NewLevelWarning, listing, suggestion, warn
from survflow.data._checks import as_floats, refuse_rows
from survflow.data._frames import as_frame, has_names
from survflow.data._types import Covariates
from survflow.runtime import releasing, row_slices
from survflow.storage import saveable

MAX_COLUMNS = 50_000
MAX_LEVELS = 2_000
_BLOCK_CELLS = 1 << 22
_MARGIN = 0.1  # of the training range: new data nearly always reach a little beyond it
_SHIFTED_SHARE = 0.2  # so many rows beyond the margin cannot be chance, however long the tail
_TAIL_ROWS = 10


@saveable("data.Column")
@dataclasses.dataclass(frozen=True)
class Column:
    name: str
    levels: tuple[str, ...] | None  # None for a numeric column
    low: float = np.nan  # the training range of a numeric column
    high: float = np.nan
    lowest: float = np.nan  # how far out a new value may lie by chance
    highest: float = np.nan


@saveable("data.Schema")
@dataclasses.dataclass(frozen=True)
class Schema:
    """Names, kinds and levels of the covariates. Text and categorical columns have levels."""

    columns: tuple[Column, ...]
    named: bool  # whether the names came from a DataFrame, rather than being x0, x1, ...
    labels: tuple[str, ...] = ()  # a DataFrame's column labels if they were not text, such as 7157

    @classmethod
    def learn(cls, X: Covariates, *, most_levels: int = MAX_LEVELS) -> Schema:
        frame = as_frame(X)
        if len(frame) == 0:
            raise InputError("X has no rows. Give at least one.")
        if frame.shape[1] > MAX_COLUMNS:
            raise InputError(
                f"X has {frame.shape[1]} columns; the limit is {MAX_COLUMNS}. Select some first."
            )
        columns = (_learn_column(str(name), values, most_levels) for name, values in releasing(frame.items()))
        return cls(tuple(columns), has_names(X), _other_labels(X))

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    def align(self, X: Covariates) -> pd.DataFrame:
        """The model's columns of `X`, in training order. Names are matched if both sides have them."""
        frame = as_frame(X)
        if not self.columns:
            return frame.iloc[:, :0]
        if self.named and has_names(X):
            if absent := [name for name in self.names if name not in frame.columns]:
                raise InputError(
                    f"X lacks the column {listing(absent)}, which the model was fitted on."
                    f"{suggestion(absent[0], set(frame.columns) - set(self.names)) or ' Add it.'}"
                )
            return frame[self.names]
        if self.labels and set(self.labels) <= set(labels := _other_labels(X)):
            positions = {label: j for j, label in enumerate(labels)}
            frame = frame.iloc[:, [positions[label] for label in self.labels]]
        if frame.shape[1] != len(self.columns):
            raise InputError(
                f"X has {frame.shape[1]} features, but the model is expecting {len(self.columns)} features "
                f"as input: {listing(self.names)}."
            )
        return frame.set_axis(self.names, axis=1)

    def codes(self, X: Covariates) -> np.ndarray:
        """`X` as floats: numbers as they are, levels by position, NaN if missing, -1 for an unseen level."""
        return self._read(self.align(X))

    def _read(self, frame: pd.DataFrame) -> np.ndarray:
        plain = all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in set(frame.dtypes))
        if plain and all(column.levels is None for column in self.columns):
            codes = np.array(frame.to_numpy(float), order="F")  # thousands of columns are slow one by one
            if not np.isinf(codes).any():
                return codes
        codes = np.empty(frame.shape, order="F")
        for index, (column, (_, values)) in enumerate(zip(self.columns, frame.items(), strict=True)):
            codes[:, index] = (
                _numbers(column.name, values) if column.levels is None else _code(column, values)
            )
        return codes


def far_counts(schema: Schema, codes: np.ndarray) -> np.ndarray:
    """How many rows of each column are somewhat, and far, outside its range: (2, columns), to be summed."""
    bounds = [(column.low, column.high, column.lowest, column.highest) for column in schema.columns]
    return count_far_values(np.array(bounds).reshape(-1, 4), codes)


def warn_of_far_counts(schema: Schema, counts: np.ndarray, rows: int) -> None:
    far = [(schema.columns[j], counts[0, j]) for j in np.flatnonzero(are_far(counts, rows))]
    if phrases := [f"{c.name!r} ({c.low:g} to {c.high:g}) in {count} of {rows} rows" for c, count in far]:
        more = f" and {len(phrases) - 5} more" if len(phrases) > 5 else ""
        warn(
            f"Extrapolating well outside the training range of {', '.join(phrases[:5])}{more}.",
            ExtrapolationWarning,
        )


def warn_of_new_levels(name: str, unseen: list[str]) -> None:
    warn(
        f"Column {name!r} has levels not seen in training: {listing(unseen)}. "
        "Those rows are treated as having an unknown level.",
        NewLevelWarning,
    )


def warn_of_new_ranges(schema: Schema, X: Covariates) -> None:
    """Say which numeric covariates lie well outside what a model was fitted on."""
    frame, counts = schema.align(X), np.zeros((2, len(schema.columns)), int)
    numeric = np.flatnonzero([not np.isnan(column.low) for column in schema.columns])
    for block in releasing(row_slices(len(numeric), _BLOCK_CELLS // max(len(frame), 1))):
        part = Schema(tuple(schema.columns[j] for j in numeric[block]), True)
        counts[:, numeric[block]] = far_counts(part, part._read(frame.iloc[:, numeric[block]]))
    warn_of_far_counts(schema, counts, len(frame))


def level_text(value: object) -> str:
    """A level as text. 1, 1.0 and "1" are one level, since a missing value turns integers into floats."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value).strip()


def _other_labels(X: Covariates) -> tuple[str, ...]:
    """Column labels such as numbers or tuples, if they tell the columns apart."""
    if not isinstance(X, pd.DataFrame) or has_names(X) or not X.columns.is_unique:
        return ()
    return tuple(map(level_text, X.columns.tolist()))


def _learn_column(name: str, values: pd.Series, most_levels: int) -> Column:
    if values.dtype.kind in "mM":
        raise InputError(f"Column {name!r} holds dates or durations. Turn it into a number, or drop it.")
    if isinstance(values.dtype, pd.CategoricalDtype):
        found = values.cat.remove_unused_categories().cat.categories
        return _categorical(name, list(dict.fromkeys(map(level_text, found))), most_levels)
    if values.dtype.kind not in "biuf":
        positions, found = _distinct(name, values)
        is_number = [isinstance(value, numbers.Real | np.bool_ | decimal.Decimal) for value in found]
        is_text = ~np.array([*is_number, True])[positions]
        if is_text.any():
            if is_text.sum() < 0.1 * values.notna().sum():
                remedy = "Correct the value, or make the column categorical if these are labels."
                refuse_rows(is_text, f"The numeric column {name!r} holds text", remedy, values)
            return _categorical(name, sorted(set(map(level_text, found))), most_levels)
    seen = _numbers(name, values)
    seen = seen[~np.isnan(seen)]
    if len(seen) == 0:
        return Column(name, None)
    return Column(name, None, float(seen.min()), float(seen.max()), *reach(seen))


def _distinct(name: str, values: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """The position of each value among the distinct ones, or -1 if it is missing; and those."""
    try:
        positions, found = pd.factorize(values)
    except TypeError as error:
        raise InputError(f"Column {name!r} holds lists or the like. Give one value a cell.") from error
    return positions, found.tolist()


def _categorical(name: str, levels: list[str], most_levels: int) -> Column:
    if len(levels) > most_levels:
        raise InputError(
            f"Column {name!r} has {len(levels)} levels; the limit is {most_levels}. "
            "Turn it into a number if it holds numbers or dates, drop it if it is an identifier, or group "
            "its rare levels. Only the flow, with its built-in network, takes more."
        )
    return Column(name, tuple(level for level in levels if level))


def _numbers(name: str, values: pd.Series) -> np.ndarray:
    plain = values.to_numpy(float, na_value=np.nan) if values.dtype.kind in "biuf" else values.to_numpy()
    floats = as_floats(plain, f"Column {name!r}", missing=True)
    refuse_rows(np.isinf(floats), f"Column {name!r} is infinite", "Give a finite value or leave it missing.")
    return floats


def _code(column: Column, values: pd.Series) -> np.ndarray:
    assert column.levels is not None
    positions, found = _distinct(column.name, values)
    # Labels that differ only in case are one level, unless training told them apart.
    lookup: dict[str, float] = {level.casefold(): code for code, level in enumerate(column.levels)}
    lookup |= {level: code for code, level in enumerate(column.levels)} | {"": np.nan}
    texts = [level_text(value) for value in found]
    codes = [lookup.get(text, lookup.get(text.casefold(), -1)) for text in texts]
    if unseen := [text for text, code in zip(texts, codes, strict=True) if code == -1]:
        warn_of_new_levels(column.name, unseen)
    return np.array([*codes, np.nan])[positions]


def reach(values: np.ndarray) -> tuple[float, float]:
    """The values beyond which even one new row is a surprise. They lie further out where the tail is long."""
    k = min(_TAIL_ROWS, len(values)) - 1
    low, high = float(values.min()), float(values.max())
    near_low, near_high = (float(np.partition(values, place)[place]) for place in (k, -k - 1))
    least = (high - low) / 2
    return low - max(3 * (near_low - low), least), high + max(3 * (high - near_high), least)


def count_far_values(bounds: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """For each column, the rows beyond its margin and the rows beyond its reach: (2, columns).

    Many rows must pass the margin to earn a warning. One past the reach is enough.

    Args:
        bounds: (columns, 4) The training range and its reach; NaN for a column of labels.
        codes: (rows, columns)
    """
    counts, (low, high, lowest, highest) = np.zeros((2, len(bounds)), int), bounds.T
    if codes.size == 0:
        return counts
    margin = _MARGIN * (high - low) + 1e-6 * np.maximum(np.abs(low), np.abs(high))
    # A model saved without its reach gets one of a whole range.
    lowest = np.where(np.isnan(lowest), 2 * low - high, lowest)
    highest = np.where(np.isnan(highest), 2 * high - low, highest)
    below, above = low - margin, high + margin
    for j in np.flatnonzero((np.fmin.reduce(codes) < below) | (np.fmax.reduce(codes) > above)):
        far = codes[(codes[:, j] < below[j]) | (codes[:, j] > above[j]), j]
        counts[:, j] = len(far), np.sum((far < lowest[j]) | (far > highest[j]))
    return counts


def are_far(counts: np.ndarray, rows: int) -> np.ndarray:
    """Which columns deserve a warning."""
    return (counts[1] > 0) | (counts[0] >= max(_SHIFTED_SHARE * rows, 1))
