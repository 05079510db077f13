"""A table with a row for each date, such as the economy's history, looked up by period."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from survflow._errors import InputError, listing
from survflow.io._periods import Dates, frame_as_table, months_between_reports, period_label, read_dates
from survflow.io._read import open_table
from survflow.io._table import Table

_DATE_NAMES = ("date", "observation date", "period", "quarter", "month", "year")


@dataclasses.dataclass(frozen=True)
class Macro:
    table: Table
    date: str
    dates: Dates
    months: int  # in the period that one row stands for

    @classmethod
    def read(cls, source: Any, date: str | None = None, date_format: str | None = None) -> Macro:
        """From a file, a `Table` or a DataFrame, whose index may hold the dates."""
        if isinstance(source, pd.DataFrame) and isinstance(source.index, pd.DatetimeIndex | pd.PeriodIndex):
            name = source.index.name or "date"
            if name not in source:
                source, date = source.reset_index(names=name), date or str(name)
        if isinstance(source, str | os.PathLike):
            source = open_table(source)
        table = source if isinstance(source, Table) else frame_as_table(source, "the macro table")
        date = date or next((name for name in _DATE_NAMES if name in table), None)
        if date is None:
            raise InputError(
                f"{table.source} has {listing(table.names, 20)}. Name its column of dates with --macro-date."
            )
        try:
            (dates,) = read_dates(table, [date])
        except InputError:  # the format is the panel's, which this table need not share
            if date_format is None:
                raise
            (dates,) = read_dates(table, [date], date_format)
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

    def at(self, column: str, months: np.ndarray) -> np.ndarray:
        """The value in each month, counted as 12 * year + month - 1. Of several in a month, the last."""
        order = np.argsort(self.dates.months if self.dates.days is None else self.dates.days)
        values = pd.Series(self.table.numbers(column, missing=True), self.dates.months // self.months)
        known = values.iloc[order].dropna().groupby(level=0).last()
        found = known.reindex(months // self.months).to_numpy()
        if (lacking := ~np.isfinite(found)).any():
            length = self.dates.span and self.months
            periods = [period_label(index, length) for index in np.unique(months[lacking] // self.months)]
            raise InputError(
                f"{self.table.source}: column {column!r} has no value for {listing(periods, 4)}. Add them, "
                "leave those periods out with --since or --until, or choose others with --macro-columns."
            )
        return found
