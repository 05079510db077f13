"""Any kind of table as a pandas DataFrame: arrays, lists, records, sparse matrices, polars and Arrow."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from survflow._errors import InputError, listing

_MOST_DENSE_CELLS = 1 << 29


def as_frame(X: Any) -> pd.DataFrame:
    """Any table as a DataFrame with unique text names; unnamed columns become x0, x1, ..."""
    if scipy.sparse.issparse(X):
        X = _dense(X)
    elif hasattr(X, "collect_schema") and hasattr(X, "collect"):  # a lazy table of polars
        X = X.collect()
    if _are_records(X):
        X = pd.DataFrame.from_records([dict(record) for record in X])
    elif isinstance(X, pd.Series):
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
    names = (
        [str(name) for name in X.columns.tolist()] if has_names(X) else [f"x{j}" for j in range(X.shape[1])]
    )
    if len(set(names)) < len(names):
        repeated = pd.Index(names)[pd.Index(names).duplicated()]
        raise InputError(f"X has more than one column named {listing(repeated)}. Rename or drop one.")
    frame = X.copy(deep=False)
    frame.columns = pd.Index(names, dtype=object)
    return frame


def has_names(X: Any) -> bool:
    """Whether any column is named by text, rather than by a number or not at all."""
    if _are_records(X):
        return any(isinstance(name, str) for record in X for name in record)
    if hasattr(X, "collect_schema"):  # polars, whose names are always text
        return True
    names = [X.name] if isinstance(X, pd.Series) else getattr(X, "column_names", getattr(X, "columns", ()))
    return any(isinstance(name, str) for name in names)


def _are_records(X: object) -> bool:
    """Whether `X` is a list with a dictionary for each row, as JSON gives."""
    return isinstance(X, list | tuple) and len(X) > 0 and all(isinstance(row, Mapping) for row in X)


def _dense(X: Any) -> np.ndarray:
    if (cells := math.prod(X.shape)) > _MOST_DENSE_CELLS:
        raise InputError(
            f"X is sparse, and would take {cells * 8 / 2**30:.0f} GiB as the dense table that a model needs. "
            "Pass columns of labels as they are, without one-hot encoding, or select fewer columns."
        )
    return X.toarray()


def take_rows(X: Any, rows: np.ndarray) -> Any:
    """Rows by position. An array stays an array, and None stays None."""
    if X is None or isinstance(X, np.ndarray):
        return None if X is None else X[rows]
    return X.iloc[rows] if hasattr(X, "iloc") else as_frame(X).iloc[rows]
