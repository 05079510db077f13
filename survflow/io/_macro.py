"""A table with a row for each date, such as the economy's history, looked up by period."""

from __future__ import annotations

import contextlib
import dataclasses
import os
from collections.abc import Sequence

import numpy as np
import pandas as pd

from survflow._errors import InputError, listing
from survflow.data import months_of
from survflow.io._dated_table import as_dated_table, dated_table
from survflow.io._periods import Dates, months_between_reports, period_label
from survflow.io._read import open_table
from survflow.io._table import Table
from survflow.runtime import FilePath

_PLACES = 32  # in a month: one for each day, after one for the month as a whole
_MONTH_END = 26  # a month's last working day is seldom earlier


@dataclasses.dataclass(frozen=True)
class Macro:
    table: Table
    date: str
    dates: Dates
    months: int  # in the period that one row stands for

    @classmethod
    def read(
        cls, source: FilePath | Table | pd.DataFrame, date: str | None = None, date_format: str | None = None
    ) -> Macro:
        """From a file, a `Table` or a DataFrame, whose index may hold the dates."""
        if isinstance(source, str | os.PathLike):
            source = open_table(source)
        table = source if isinstance(source, Table) else as_dated_table(source, "the macro table")
        try:  # the format is the panel's, which this table need not share
            table, date, dates, _ = dated_table(table, date)
        except InputError:
            if date_format is None:
                raise
            table, date, dates, _ = dated_table(table, date, date_format)
        repeated = pd.Index(dates.months if dates.days is None else dates.days).duplicated()
        table.refuse(repeated, date, "repeats a date", "Keep one row for each date, and one scenario.")
        months = months_between_reports(dates, np.diff(np.unique(dates.months)))
        return cls(table, table.find(date), dates, months)

    def columns(self, wanted: Sequence[str]) -> dict[str, str]:
        """The table's column for each covariate, from items such as "gdp=Real GDP growth"."""
        if not wanted:
            others = self.table.frame([name for name in self.table.names if name != self.date])
            wanted = [str(name) for name, values in others.items() if values.dtype.kind == "f"]
            if not wanted:
                raise InputError(f"{self.table.source} has no column of numbers to join. Check the file.")
        found = {}
        for item in wanted:
            name, _, column = (part.strip() for part in item.partition("="))
            if item in self.table or not column:
                name = column = item
            elif name in self.table and column not in self.table:  # written as pandas' rename has it
                name, column = column, name
            if name in found or not name:
                raise InputError(f"--macro-columns must give each covariate a name of its own, not {item!r}.")
            found[name] = self.table.find(column)
        return found

    def values(self) -> dict[str, np.ndarray]:
        """The dates as text, and then every column of numbers."""
        found = {"date" if self.dates.span else self.date: np.array(self.dates.texts())}
        for name in self.table.names:
            with contextlib.suppress(InputError):
                if name != self.date:
                    found.setdefault(name, self.table.numbers(name, missing=True))
        return found

    def at(self, column: str, dates: Dates, lag_months: int, remedy: str) -> np.ndarray:
        """The last value not dated after each of `dates`, less the lag. A label serves all its months."""
        daily = len(np.unique(self.dates.months)) < len(self.dates.months)
        own, asked = _places(self.dates, daily), _places(dates, daily) - _PLACES * lag_months
        if self.dates.days is None:
            own = (self.dates.months - (self.dates.span or 1) + 1) * _PLACES
        values = self.table.numbers(column, missing=True)
        known = pd.Series(values, own)[np.isfinite(values)].sort_index().groupby(level=0).last()
        places = np.searchsorted(known.index, asked, side="right") - 1
        # A value is out of date once the next is due.
        due = np.append(known.index.to_numpy() + _PLACES * self.months, np.iinfo(np.int64).min)
        if (lacking := asked >= due[places]).any():
            length = self.dates.span and self.months
            indices = np.unique(asked[lacking] // _PLACES // self.months)
            raise InputError(
                f"{self.table.source}: column {column!r} has no value for "
                f"{listing([period_label(index, length) for index in indices], 4)}, or only one dated after "
                f"the row. {remedy}"
            )
        return known.to_numpy()[places]


def _places(dates: Dates, exact: bool) -> np.ndarray:
    """Numbers in the order of the dates, with `_PLACES` to a month. A period stands at its end."""
    if dates.days is None:
        return dates.months * _PLACES + _PLACES - 1
    first = months_of(dates.days).astype("datetime64[M]").astype("datetime64[D]").astype(float)
    day = np.floor(dates.days - first).astype(np.int64) + 1
    return dates.months * _PLACES + (day if exact else np.where(day >= _MONTH_END, _PLACES - 1, day))
