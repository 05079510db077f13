"""A label for each row, such as a period or a grade, as ordered groups."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survflow.data import as_vector, in_time_order, refuse_rows

_MOST_NUMBERS = 30  # a grade with more different numbers than this is cut into deciles


class Groups(NamedTuple):
    codes: np.ndarray  # for each row, a position in `labels`
    labels: pd.Index

    @classmethod
    def of_times(cls, values: Any, name: str, rows: int) -> Groups:
        """In the order of time, which text such as "Jan 2020" does not sort in."""
        column = _column(values, name, rows)
        refuse_rows(column.isna().to_numpy(), f"{name} is missing", "Give every row one.")
        codes, labels = pd.factorize(column, sort=True)
        ordered, labels = getattr(labels, "ordered", False), pd.Index(list(labels), name=name)
        if labels.inferred_type == "string" and not ordered:
            order = in_time_order(list(labels))
            codes, labels = np.argsort(order)[codes], labels[order]
        return cls(codes, labels)

    @classmethod
    def of_grades(cls, values: ArrayLike, rows: int) -> Groups:
        column = _column(values, "grade", rows)
        if column.dtype.kind in "iuf" and column.nunique() > _MOST_NUMBERS:
            numbers = column.to_numpy(float, na_value=np.nan)
            known = ~np.isnan(numbers)
            edges = np.quantile(numbers[known], np.arange(1, 10) / 10, method="inverted_cdf")
            codes = np.full(rows, -1)
            codes[known], found = cls.of_bands(np.searchsorted(edges, numbers[known]), numbers[known])
        else:
            codes, found = pd.factorize(column, sort=True)
        labels = [*found, "missing"] if np.any(codes < 0) else list(found)
        return cls(codes % len(labels), pd.Index(labels, name="grade"))

    @classmethod
    def of_bands(cls, bands: np.ndarray, values: np.ndarray, unit: str = "", digits: int = 4) -> Groups:
        """Bands of `values`, each named by its range."""
        ends = pd.Series(values).groupby(bands).agg(["min", "max"]).to_numpy()
        texts = [
            [np.format_float_positional(end, digits, False, False, "-") for end in pair] for pair in ends
        ]
        labels = [" to ".join(f"{text}{unit}" for text in dict.fromkeys(pair)) for pair in texts]
        return cls(np.unique(bands, return_inverse=True)[1], pd.Index(labels, name="grade"))

    def among(self, rows: np.ndarray) -> Groups:
        """These rows, without the groups that they leave empty."""
        used, codes = np.unique(self.codes[rows], return_inverse=True)
        return Groups(codes, self.labels[used])


def _column(values: ArrayLike, name: str, rows: int) -> pd.Series:
    if isinstance(values, pd.Series | pd.Index | pd.Categorical) and len(values) == rows:
        return pd.Series(values)
    return pd.Series(as_vector(values, name, rows)).infer_objects()
