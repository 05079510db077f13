"""A table with a row for each date, such as the economy's history, looked up by period."""

from __future__ import annotations

import contextlib
import dataclasses
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from survflow._errors import InputError, listing, option
from survflow.data._dates import LOOKS_LIKE_DATE, months_of
from survflow.data._frames import as_frame
from survflow.data._labels import tidy
from survflow.data._table import Table, table_of
from survflow.data.panels._periods import Dates, months_between_reports, period_label, read_dates

_DATE_NAMES = ("date", "observation date", "period", "quarter", "month", "year")
_WORD = re.compile(r"[^\W\d_]{4}")
_MONTH_NAME = re.compile(r"(?i)(\d\d?\W?)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[\W\d]+")
_PLACES = 32  # in a month: one for each day, after one for the month as a whole
_MONTH_END = 26  # a month's last working day is seldom earlier


class DatedTable(NamedTuple):
    table: Table  # only the rows that have a date
    date: str  # the name of that column
    dates: Dates
    sections: np.ndarray  # for each row, the last label above it, such as "Projections"; or ""


def dated_table(table: Table, date: str | None = None, date_format: str | None = None) -> DatedTable:
    """The dates are in the column `date`, in one with a usual name, or in a first column without a name.

    A row with only a label starts a section. What follows a label below the last date is a footnote.
    """
    date = table.find(date) if date else dated_column(table)
    texts = pd.Series([tidy(text or "") for text in table.text(date).to_pylist()])
    worded, sections = texts.map(_is_words).to_numpy(bool), np.full(len(table), "", object)
    if worded.any() and not worded.all():
        filled = [
            table.ids(name).fillna("").astype(str).str.strip() != "" for name in table.names if name != date
        ]
        label = worded & ~np.any(filled, axis=0)
        last = np.max(np.flatnonzero(~worded & (texts != "")), initial=0)
        kept = np.flatnonzero(~label & (np.cumsum(label & (np.arange(len(table)) > last)) == 0))
        table, sections = table.take(kept), texts.where(label).ffill().fillna("").to_numpy(object)[kept]
    return DatedTable(table, date, _dates(table, date, date_format), sections)


def dated_column(table: Table) -> str:
    usual = (table.find(name) for name in _DATE_NAMES if name in table)
    if (date := next(usual, table.names[0] if table.names[0].startswith("unnamed_") else None)) is None:
        raise InputError(
            f"{table.source} has {listing(table.names, 20)}. Name its column of dates 'Date', or for a fit "
            f"give {option('macro_date')}."
        )
    return date


def as_dated_table(frame: pd.DataFrame, source: str) -> Table:
    """A DataFrame, whose index may hold the dates."""
    if isinstance(frame, pd.DataFrame) and (
        isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex) or frame.index.name is not None
    ):
        name = str(frame.index.name or "Date")
        frame = frame if name in frame else frame.reset_index(names=name)
        if (
            not any(str(column).casefold() in _DATE_NAMES for column in frame)
            and frame[name].dtype.kind in "MO"
        ):
            frame = frame.assign(Date=frame[name])
    return table_of(as_frame(frame), source)


def _dates(table: Table, date: str, date_format: str | None) -> Dates:
    try:
        return read_dates(table, [date], date_format)[0]
    except InputError as error:
        try:  # the format may be another table's
            return read_dates(table, [date])[0]
        except InputError:
            raise error from None


def _is_words(text: str) -> bool:
    return bool(_WORD.search(text)) and not (LOOKS_LIKE_DATE.fullmatch(text) or _MONTH_NAME.fullmatch(text))


@dataclasses.dataclass(frozen=True)
class Macro:
    table: Table
    date: str
    dates: Dates
    months: int  # in the period that one row stands for

    @classmethod
    def read(
        cls, source: Table | pd.DataFrame, date: str | None = None, date_format: str | None = None
    ) -> Macro:
        """From a `Table`, or from a DataFrame, whose index may hold the dates."""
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
                raise InputError(
                    f"{option('macro_columns')} must give each covariate a name of its own, not {item!r}."
                )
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
