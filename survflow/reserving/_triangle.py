"""Run-off triangles: checking one, and what completing one gives."""

import dataclasses

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survflow._errors import InputError, listing, warn
from survflow.data import as_floats, refuse_rows
from survflow.reserving._valuations import to_lags


@dataclasses.dataclass(frozen=True, repr=False)
class RunOff:
    """A cumulative triangle with its future filled in. Nothing develops beyond its last column.

    Attributes:
        completed: The filled-in triangle, of shape (origins, development periods).
        known: Which of those cells were given.
    """

    completed: np.ndarray
    known: np.ndarray

    @property
    def reserve(self) -> float:
        """All that is still to come."""
        return float(self.by_origin.sum())

    @property
    def by_origin(self) -> np.ndarray:
        """What is still to come from each origin period, of shape (origins,)."""
        return self._future().sum(axis=1)

    @property
    def by_period(self) -> np.ndarray:
        """What comes in the next period, the one after it, and so on."""
        ahead = np.cumsum(~self.known, axis=1)
        return np.bincount(ahead.ravel(), self._future().ravel())[1:]

    @property
    def ultimate(self) -> np.ndarray:
        """Each origin period's total once it has run off, of shape (origins,)."""
        return self.completed[:, -1]

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: reserve {self.reserve:,.2f} for {len(self.known)} origin periods>"

    def _future(self) -> np.ndarray:
        return np.diff(self.completed, axis=1, prepend=0.0) * ~self.known


def check_triangle(triangle: ArrayLike) -> np.ndarray:
    """A float matrix in which each row is known up to some column, and NaN after it."""
    cells = np.asarray(triangle, dtype=object)
    if cells.ndim != 2 or cells.size == 0:
        raise InputError(
            f"triangle must be a table of origins by development periods, but has shape {cells.shape}. "
            "Fill the future with NaN, so that all rows have one length."
        )
    values = np.column_stack(
        [as_floats(cells[:, j], f"Column {j} of triangle", missing=True) for j in range(cells.shape[1])]
    )
    if isinstance(triangle, pd.DataFrame):
        values = to_lags(pd.DataFrame(values, triangle.index, triangle.columns), "triangle").to_numpy(
            copy=True
        )
    known = ~np.isnan(values)
    refuse_rows(np.isinf(values).any(axis=1), "triangle is infinite", "Correct the value.")
    gaps = ~known[:, 0] | (known[:, 1:] > known[:, :-1]).any(axis=1)
    remedy = "Only the future may be NaN: give the total so far, or 0."
    if known[:, -1].all():
        remedy += " If the columns are valuation dates, give a DataFrame labelled with them and the origins."
    refuse_rows(gaps, "triangle has a gap", remedy)
    if not known[:, -1].any():
        raise InputError(f"Column {known.any(axis=0).argmin()} of triangle is empty. Remove it.")
    if known.all() and values.shape[1] > 1:
        warn("triangle has no NaN, so nothing is left to develop. Mark the future with NaN, not 0.")
    elif np.any(values[:, 1:] < values[:, :-1]) and (
        np.sum(values[:, 1:] < values[:, :-1]) > known[:, 1:].sum() / 2
    ):
        warn("Most values of triangle fall with development. If they are increments, add them up along rows.")
    if len(empty := np.flatnonzero(~known[:, -1] & ~np.nan_to_num(values).any(axis=1))):
        warn(f"Nothing is known yet in row {listing(empty)} of triangle, so nothing is forecast for it.")
    return values


def develop(values: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Fill in the future by development factors: one for each step, or a row of them for each origin."""
    completed = values.copy()
    for j in range(1, values.shape[1]):
        completed[:, j] = np.where(
            np.isnan(values[:, j]), completed[:, j - 1] * factors[..., j - 1], values[:, j]
        )
    return completed
