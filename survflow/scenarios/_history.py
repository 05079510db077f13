"""A dated table of economic series, read and checked."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from survflow._errors import InputError, listing, suggestion, warn
from survflow.data import MISSING, Macro, Table, name_key, period_label
from survflow.io import open_table
from survflow.storage import FilePath, saveable

Source: TypeAlias = FilePath | pd.DataFrame | Table

_NAMES = ("scenario name", "scenario")
_CALENDAR = ("year", "quarter", "month", "period")


@saveable("scenarios.History")
@dataclasses.dataclass(frozen=True)
class History:
    values: np.ndarray  # (periods, series), in order and with none left out; NaN where there is no number
    columns: tuple[str, ...]
    last: int  # the last period, counted from the year 0, or its number
    months: int | None  # in a period; None if the periods are only numbered
    percent: tuple[str, ...] = ()  # the series that were written as 5.6%, and are held as 0.056

    @classmethod
    def read(
        cls,
        source: Source,
        columns: Sequence[str] | None = None,
        date_format: str | None = None,
        until: str | None = None,
    ) -> History:
        """Without `columns`, every column that holds numbers is a series."""
        source = open_table(source) if isinstance(source, str | os.PathLike) else source
        macro = Macro.read(source, None, date_format)
        table, dates = macro.table, macro.dates
        if until is not None:
            if not len(kept := np.flatnonzero(dates.up_to(until, "until"))):
                raise InputError(f"{table.source} has no row up to {until}. Give a later date.")
            table, dates = table.take(kept), dates[kept]
        for name in (name for name in _NAMES if name in table):
            if len(found := table.labels(name).dropna().unique()) > 1:
                raise InputError(f"{table.source} holds {listing(found)}. Keep the rows of one of them.")
        if columns is None:
            columns = [name for name in table.names if name != macro.date and _holds_numbers(table, name)]
        names = list(dict.fromkeys(map(table.find, [columns] if isinstance(columns, str) else columns)))
        if not names:
            raise InputError(f"{table.source} has no column of numbers beside its dates. Check the file.")
        periods = dates.months // macro.months
        remedy = "Give one row for each month, quarter or year, such as the period's mean."
        table.refuse(pd.Index(periods).duplicated(), macro.date, "repeats a period", remedy)
        if np.ptp(periods) > 100 * len(periods) + 1200:
            raise InputError(f"The dates of {table.source} are far apart. {remedy}")
        values = np.full((np.ptp(periods) + 1, len(names)), np.nan)
        values[periods - periods.min()] = np.column_stack(
            [table.numbers(name, missing=True) for name in names]
        )
        percent = tuple(name for name in names if table.in_percent(name))
        return cls(values, tuple(names), int(periods.max()), macro.months if dates.span else None, percent)

    def only(self, places: Sequence[int]) -> History:
        columns = tuple(self.columns[place] for place in places)
        percent = tuple(name for name in self.percent if name in columns)
        return dataclasses.replace(self, values=self.values[:, places], columns=columns, percent=percent)

    def without_markers(self) -> History:
        """A row number, a calendar's column or a flag of recessions has no paths that could be sampled."""
        marks = [
            name.casefold() in _CALENDAR
            or bool(len(own) > 2 and (np.all(np.diff(own) == 1) or set(own[np.isfinite(own)]) == {0, 1}))
            for name, own in zip(self.columns, self.values.T, strict=True)
        ]
        if not any(marks) or all(marks):
            return self
        warn(f"Left out, as counters or flags and not series: {listing(np.array(self.columns)[marks])}.")
        return self.only(np.flatnonzero(np.logical_not(marks)).tolist())

    def signed(self, frame: pd.DataFrame) -> pd.DataFrame:
        """With its percent signs back, so that a reader can put each series on its covariate's scale."""
        return frame.assign(
            **{name: (100 * frame[name]).map("{:.15g}%".format, na_action="ignore") for name in self.percent}
        )

    @property
    def periods_a_year(self) -> int:
        """Numbered periods are taken as quarters, which only sets how many lags are used."""
        return 12 // (self.months or 3)

    def labels(self, offsets: np.ndarray) -> list[str | int]:
        """The names of the periods that lie so many after the last."""
        return [period_label(self.last + offset, self.months) for offset in offsets.tolist()]

    def frame(self) -> pd.DataFrame:
        dates = pd.Index(self.labels(np.arange(1 - len(self.values), 1)), name="Date")
        return pd.DataFrame(self.values, dates, list(self.columns))

    def ahead_of(self, past: History) -> np.ndarray:
        """This table's values in the periods after `past`, (periods, its series), with NaN if unknown."""
        if self.months != past.months and len(self.values) > 1:
            raise InputError(
                "The table's periods are not as long as the history's. Give both by the same period."
            )
        last = self.last * (self.months or 1) // (past.months or 1)
        if last <= past.last:
            raise InputError(
                f"The table ends in {self.labels(np.zeros(1, int))[0]}, and the history in "
                f"{past.labels(np.zeros(1, int))[0]}. End the history earlier, with until."
            )
        values = np.full((last - past.last, len(past.columns)), np.nan)
        rows = min(len(values), len(self.values))
        for name, own in zip(self.columns, self.values[-rows:].T, strict=True):
            place = past.position(name)
            signed, signed_before = name in self.percent, past.columns[place] in past.percent
            plain = past.values[:, place] if signed else self.values[:, self.columns.index(name)]
            in_points = signed != signed_before and np.any(np.abs(plain) > 1)  # no share is that large
            values[-rows:, place] = own * ((100 if signed else 0.01) if in_points else 1)
        return values

    def position(self, name: str) -> int:
        from_key = {name_key(column): place for place, column in enumerate(self.columns)}
        if (place := from_key.get(name_key(str(name)))) is None:
            hint = suggestion(str(name), self.columns) or f" It has {listing(self.columns, 20)}."
            raise InputError(f"The history has no series {name!r}.{hint}")
        return place

    def checked(self) -> History:
        """From the first period with a number. A series may start later, but then runs to the end."""
        least = max(12, 5 * self.periods_a_year, 24 * (self.periods_a_year > 1))
        for name, values in zip(self.columns, self.values.T, strict=True):
            known = np.isfinite(values)
            gaps = np.flatnonzero(~known & (np.cumsum(known) > 0) | np.isinf(values))
            if len(gaps):
                raise InputError(
                    f"{name!r} has no value for {listing(self.labels(gaps + 1 - len(values)), 4)}. Fill that "
                    "in, or leave out the series. If it is reported less often than the others, give them "
                    "all by its period. If only its latest values are lacking, end the history "
                    "with until, and pass what the other series have done since as given."
                )
            if known.sum() < least:
                raise InputError(
                    f"{name!r} has {known.sum()} periods, and a series needs {least}. Give a longer history, "
                    "or leave it out."
                )
            if np.ptp(values[known]) <= 1e-12 * np.abs(values[known]).max():
                raise InputError(f"{name!r} is constant, so it has no paths to sample. Leave it out.")
        return dataclasses.replace(self, values=self.values[np.isfinite(self.values).any(axis=1)])


def _holds_numbers(table: Table, name: str) -> bool:
    """A column of names is no series. One with a stray word among its numbers is, and is refused for it."""
    cells = table.ids(name).dropna().astype(str).str.strip().str.casefold()
    cells = cells[~cells.isin([*MISSING, "-", "..", "nd"])]
    return name.casefold() not in _NAMES and bool(cells.str.contains(r"^\W*\d").sum() > len(cells) / 2)
