"""Run-off triangles: checking one, making one from claim records, and what completing one gives."""

import dataclasses
from typing import Any

import numpy as np

from survflow._errors import InputError, listing, warn
from survflow.data import as_floats, check_number, refuse_rows

_MOST_PERIODS = 1000


@dataclasses.dataclass(frozen=True, repr=False)
class RunOff:
    """A cumulative triangle with its future filled in. Nothing develops beyond its last column."""

    completed: np.ndarray  # (origins, development periods)
    known: np.ndarray  # which of those cells were given

    @property
    def reserve(self) -> float:
        """All that is still to come."""
        return float(self.by_origin.sum())

    @property
    def by_origin(self) -> np.ndarray:
        return self._future().sum(axis=1)

    @property
    def by_period(self) -> np.ndarray:
        """What comes in the next period, the one after it, and so on."""
        ahead = np.cumsum(~self.known, axis=1)
        return np.bincount(ahead.ravel(), self._future().ravel())[1:]

    @property
    def ultimate(self) -> np.ndarray:
        return self.completed[:, -1]

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: reserve {self.reserve:,.2f} for {len(self.known)} origin periods>"

    def _future(self) -> np.ndarray:
        return np.diff(self.completed, axis=1, prepend=0.0) * ~self.known


def claim_triangle(
    origin: Any, reported: Any, as_of: float, *, period: float = 1.0, amount: Any = None
) -> np.ndarray:
    """The cumulative triangle of claim records, with periods counted back from `as_of`.

    A period includes its end, so with whole-numbered months and `period=12`, `as_of=24` gives the periods
    1-12 and 13-24. Dates work too, with a period such as `np.timedelta64(7, "D")`.

    Args:
        origin: When each claim arose: its accident or underwriting time.
        reported: When it became known, on the same clock, and no later than `as_of`.
        amount: What to add up. By default, claims are counted.
    """
    first = _periods_back(origin, "origin", as_of, period, None)
    last = _periods_back(reported, "reported", as_of, period, len(first))
    if len(first) == 0:
        raise InputError("There are no claims. Give at least one.")
    refuse_rows(last < 0, "reported is after as_of", "Remove claims that were not yet known.", reported)
    refuse_rows(last > first, "reported is before origin", "Give times on one clock, not delays.", reported)
    if (size := int(first.max()) + 1) > _MOST_PERIODS:
        raise InputError(
            f"The claims span {size:,} periods; the limit is {_MOST_PERIODS}. Use a longer period."
        )
    amounts = as_floats(1.0 if amount is None else amount, "amount", len(first))
    refuse_rows(np.isinf(amounts), "amount is infinite", "Correct it.")
    increments = np.zeros((size, size))
    np.add.at(increments, (size - 1 - first.astype(int), first.astype(int) - last.astype(int)), amounts)
    return np.where(np.tri(size, dtype=bool)[::-1], increments.cumsum(axis=1), np.nan)


def check_triangle(triangle: Any) -> np.ndarray:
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
    known = ~np.isnan(values)
    refuse_rows(np.isinf(values).any(axis=1), "triangle is infinite", "Correct the value.")
    gaps = ~known[:, 0] | (known[:, 1:] > known[:, :-1]).any(axis=1)
    refuse_rows(gaps, "triangle has a gap", "Only the future may be NaN: give the total so far, or 0.")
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


def _periods_back(times: Any, name: str, as_of: Any, period: Any, rows: int | None) -> np.ndarray:
    if np.asarray(times).dtype.kind == "M":
        import pandas as pd

        try:
            if np.asarray(period).dtype.kind in "iuf" or np.asarray(as_of).dtype.kind in "iuf":
                raise ValueError("a plain number")
            times = (np.asarray(times) - pd.Timestamp(as_of).to_numpy()) / pd.Timedelta(period).to_numpy()
            as_of, period = 0.0, check_number(np.sign(pd.Timedelta(period).value), "period")
        except ValueError as error:
            raise InputError(f"{name} holds dates, so as_of must be a date and period a duration.") from error
    values = as_floats(times, name, rows)
    refuse_rows(np.isinf(values), f"{name} is infinite", "Correct it.")
    return np.floor((check_number(as_of, "as_of", -np.inf) - values) / check_number(period, "period") + 1e-9)
