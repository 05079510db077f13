"""The columns a model was fitted on, and reading any later table against them."""

from __future__ import annotations

import dataclasses
import decimal
import math
import numbers
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse
from numpy.typing import ArrayLike

from survflow._errors import InputError, listing, suggestion, warn
from survflow.data._checks import as_floats, refuse_rows
from survflow.runtime import releasing, saveable

# A DataFrame, an array or a list of rows. Tables of polars and Arrow, and sparse matrices, are read too.
Covariates: TypeAlias = pd.DataFrame | ArrayLike

MAX_COLUMNS = 50_000
MAX_LEVELS = 2_000
_MOST_DENSE_CELLS = 1 << 29


@saveable("data.Column")
@dataclasses.dataclass(frozen=True)
class Column:
    name: str
    levels: tuple[str, ...] | None  # None for a numeric column
    low: float = np.nan  # the training range of a numeric column
    high: float = np.nan


@saveable("data.Schema")
@dataclasses.dataclass(frozen=True)
class Schema:
    """Names, kinds and levels of the covariates. Text and categorical columns have levels."""

    columns: tuple[Column, ...]
    named: bool  # whether the names came from a DataFrame, rather than being x0, x1, ...

    @classmethod
    def learn(cls, X: Any) -> Schema:
        frame = as_frame(X)
        if len(frame) == 0:
            raise InputError("X has no rows. Give at least one.")
        if frame.shape[1] > MAX_COLUMNS:
            raise InputError(
                f"X has {frame.shape[1]} columns; the limit is {MAX_COLUMNS}. Select some first."
            )
        columns = (_learn_column(str(name), values) for name, values in releasing(frame.items()))
        return cls(tuple(columns), has_names(X))

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    def align(self, X: Any) -> pd.DataFrame:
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
        if frame.shape[1] != len(self.columns):
            raise InputError(
                f"X has {frame.shape[1]} features, but the model is expecting {len(self.columns)} features "
                f"as input: {listing(self.names)}."
            )
        return frame.set_axis(self.names, axis=1)

    def codes(self, X: Any) -> np.ndarray:
        """`X` as floats: numbers as they are, levels by position, NaN if missing, -1 for an unseen level."""
        frame = self.align(X)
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


def as_frame(X: Any) -> pd.DataFrame:
    """Any table as a DataFrame with unique text names; unnamed columns become x0, x1, ..."""
    if scipy.sparse.issparse(X):
        X = _dense(X)
    elif hasattr(X, "collect_schema") and hasattr(X, "collect"):  # a lazy table of polars
        X = X.collect()
    if isinstance(X, pd.Series):
        X = X.to_frame()
    elif hasattr(X, "to_pandas"):
        X = X.to_pandas()
    if not isinstance(X, pd.DataFrame):
        try:
            array = (
                X if isinstance(X, np.ndarray) else np.array(X, dtype=None if hasattr(X, "dtype") else object)
            )
        except ValueError as error:
            raise InputError("The rows of X differ in length. Give a rectangular table.") from error
        if array.ndim != 2:
            raise InputError(
                f"X must be a table of rows and columns, but has shape {array.shape}. "
                "Reshape your data: X.reshape(-1, 1) for one column, X.reshape(1, -1) for one row."
            )
        X = pd.DataFrame(array)
    names = [str(name) for name in X.columns] if has_names(X) else [f"x{j}" for j in range(X.shape[1])]
    if len(set(names)) < len(names):
        repeated = pd.Index(names)[pd.Index(names).duplicated()]
        raise InputError(f"X has more than one column named {listing(repeated)}. Rename or drop one.")
    frame = X.copy(deep=False)
    frame.columns = pd.Index(names, dtype=object)
    return frame


def level_text(value: Any) -> str:
    """A level as text. 1, 1.0 and "1" are one level, since a missing value turns integers into floats."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value).strip()


def has_names(X: Any) -> bool:
    if hasattr(X, "collect_schema"):  # polars, whose names are always text
        return True
    names = [X.name] if isinstance(X, pd.Series) else getattr(X, "column_names", getattr(X, "columns", ()))
    return any(isinstance(name, str) for name in names)


def _dense(X: Any) -> np.ndarray:
    if (cells := math.prod(X.shape)) > _MOST_DENSE_CELLS:
        raise InputError(
            f"X is sparse, and would take {cells * 8 / 2**30:.0f} GiB as the dense table that a model needs. "
            "Pass columns of labels as they are, without one-hot encoding, or select fewer columns."
        )
    return X.toarray()


def _learn_column(name: str, values: pd.Series) -> Column:
    if values.dtype.kind in "mM":
        raise InputError(f"Column {name!r} holds dates or durations. Turn it into a number, or drop it.")
    if isinstance(values.dtype, pd.CategoricalDtype):
        found = values.cat.remove_unused_categories().cat.categories
        return _categorical(name, list(dict.fromkeys(map(level_text, found))))
    if values.dtype.kind not in "biuf":
        is_number = values.map(lambda value: isinstance(value, numbers.Real | np.bool_ | decimal.Decimal))
        is_text = (~is_number.astype(bool) & values.notna()).to_numpy()
        if is_text.any():
            if is_text.sum() < 0.1 * values.notna().sum():
                remedy = "Correct the value, or make the column categorical if these are labels."
                refuse_rows(is_text, f"The numeric column {name!r} holds text", remedy, values)
            return _categorical(name, sorted(set(map(level_text, values.dropna().astype(object).unique()))))
    seen = _numbers(name, values)
    seen = seen[~np.isnan(seen)]
    return Column(name, None, float(seen.min()), float(seen.max())) if len(seen) else Column(name, None)


def _categorical(name: str, levels: list[str]) -> Column:
    if len(levels) > MAX_LEVELS:
        raise InputError(
            f"Column {name!r} has {len(levels)} levels; the limit is {MAX_LEVELS}. "
            "Drop it if it is an identifier, or group its rare levels."
        )
    return Column(name, tuple(level for level in levels if level))


def _numbers(name: str, values: pd.Series) -> np.ndarray:
    plain = values.to_numpy(float, na_value=np.nan) if values.dtype.kind in "biuf" else values.to_numpy()
    floats = as_floats(plain, f"Column {name!r}", missing=True)
    refuse_rows(np.isinf(floats), f"Column {name!r} is infinite", "Give a finite value or leave it missing.")
    return floats


def _code(column: Column, values: pd.Series) -> np.ndarray:
    assert column.levels is not None
    positions, found = pd.factorize(values)
    # Labels that differ only in case are one level, unless training told them apart.
    lookup: dict[str, float] = {level.casefold(): code for code, level in enumerate(column.levels)}
    lookup |= {level: code for code, level in enumerate(column.levels)} | {"": np.nan}
    texts = [level_text(value) for value in found]
    codes = [lookup.get(text, lookup.get(text.casefold(), -1)) for text in texts]
    if unseen := [text for text, code in zip(texts, codes, strict=True) if code == -1]:
        warn(
            f"Column {column.name!r} has levels not seen in training: {listing(unseen)}. "
            "Those rows are treated as having an unknown level."
        )
    return np.array([*codes, np.nan])[positions]
