"""The rows of a dated table of the economy, without the section labels and footnotes around them."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from survflow._errors import InputError, listing
from survflow.data import LOOKS_LIKE_DATE, tidy
from survflow.io._periods import Dates, frame_as_table, read_dates
from survflow.io._table import Table

_DATE_NAMES = ("date", "observation date", "period", "quarter", "month", "year")
_WORD = re.compile(r"[^\W\d_]{4}")
_MONTH_NAME = re.compile(r"(?i)(\d\d?\W?)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[\W\d]+")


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
    texts = pd.Series([tidy(text or "") for text in table._text(date).to_pylist()])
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
            "give --macro-date."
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
    return frame_as_table(frame, source)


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
