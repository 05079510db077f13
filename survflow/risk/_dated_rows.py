"""The rows of one scenario in a dated table. Months are counted as 12 * year + month - 1."""

from __future__ import annotations

import dataclasses
import re
from pathlib import Path

import numpy as np
import pandas as pd

from survflow._errors import InputError, listing
from survflow.data import Table, dated_column, dated_table, period_label, read_date

_NAMES = ("scenario name", "scenario")
_WEIGHTS = ("weight", "scenario weight", "probability")
_MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}
_PAST = r"actuals?|history|historic(al)?"
_HOLDS_PAST = re.compile(rf"(?i)(.*[\W_])?({_PAST})([\W_].*)?")


@dataclasses.dataclass(frozen=True, eq=False)
class DatedRows:
    table: Table
    name: str
    called_history: str | None  # "by its rows" or "by its file"
    rows: np.ndarray  # positions in the table, in order of date
    months: np.ndarray  # the last month of each row's period
    step: int  # the months in a period
    is_dated: bool  # False if the periods are only numbered
    last_actual: int | None = None  # the month in which a section of past rows ends

    @classmethod
    def in_table(cls, table: Table, date_format: str | None, past: bool = False) -> list[DatedRows]:
        """One for each scenario. A table with no column of names is one scenario, named after its file.

        A table of the `past` may be daily, and then gives the last row of each month.
        """
        table, date, dates, sections = dated_table(table, None, date_format)
        if past and dates.days is not None and _column(table, _NAMES) is None:
            order = np.argsort(dates.days, kind="stable")
            kept = order[np.diff(dates.months[order], append=np.inf) > 0]
            table, dates, sections = table.take(kept), dates[kept], sections[kept]
        months, span = dates.months, dates.span
        if span is None:
            if (span := _MONTHS_IN.get(date.casefold())) is None:
                raise InputError(
                    f"{table.source}: column {date!r} holds numbers, not dates. Write dates such as 2025 Q1, "
                    "or name the column Month, Quarter or Year if it counts those from today."
                )
            months = (months + 1) * span - 1
        if (named := _column(table, _NAMES)) is None:
            names = pd.Series(
                Path(table.source).name.removesuffix(".gz").rsplit(".", 1)[0], range(len(table))
            )
        else:
            names = table.labels(named)
            table.refuse(names.isna().to_numpy(), named, "is missing", "Give every row its scenario's name.")
        codes, found = pd.factorize(names)
        step = _step(months, codes, span)
        months = months // step * step + step - 1
        repeated = pd.MultiIndex.from_arrays([codes, months]).duplicated()
        remedy = "Keep one row for each scenario and month, quarter or year."
        table.refuse(repeated, date, "repeats a period", remedy)
        order = np.argsort(months, kind="stable")
        actual = np.array([bool(_HOLDS_PAST.fullmatch(section)) for section in sections])
        last_actual = int(months[actual].max()) if actual.any() and not actual.all() else None
        scenarios = []
        for code, name in enumerate(found):
            rows = order[codes[order] == code]
            is_past = re.fullmatch(_PAST, name, re.IGNORECASE) if named else _HOLDS_PAST.fullmatch(name)
            called = None if not is_past else "by its rows" if named else "by its file"
            scenarios.append(
                cls(table, name, called, rows, months[rows], step, dates.span is not None, last_actual)
            )
        return scenarios

    @property
    def month_before(self) -> int:
        """The month before the first period, which is today by default. A period numbered 0 is past."""
        if self.last_actual is not None:
            return self.last_actual
        first = int(self.months[0]) - self.step
        return first if self.is_dated else max(first, self.step - 1)

    def label(self, month: int) -> str:
        return str(period_label(month // self.step, self.step if self.is_dated else None))

    def at(self, column: str, months: np.ndarray) -> np.ndarray:
        """The value in each month, or NaN."""
        values = pd.Series(self.table.numbers(column, missing=True)[self.rows], self.months // self.step)
        return values.reindex(months // self.step).to_numpy()

    def in_percent(self, column: str) -> bool:
        return self.table.take(self.rows).in_percent(column)

    def require(self, column: str, after: int) -> None:
        """Refuse a period without a row, or without a number, later than the month `after`."""
        gaps = np.setdiff1d(np.arange(self.months[0], self.months[-1], self.step), self.months)
        if (gaps > after).any():
            raise InputError(
                f"{self.table.source}: scenario {self.name!r} has no row for "
                f"{listing(map(self.label, gaps[gaps > after]), 4)}. Add one for each."
            )
        used = np.isin(np.arange(len(self.table)), self.rows[self.months > after])
        lacking = used & ~np.isfinite(self.table.numbers(column, missing=True))
        self.table.refuse(lacking, column, "has no finite number", "Fill it in.")

    def series(self) -> list[str]:
        """The columns that are neither dates, names nor weights."""
        taken = {dated_column(self.table), _column(self.table, _NAMES), _column(self.table, _WEIGHTS)}
        return [name for name in self.table.names if name not in taken]

    def weight(self) -> float | None:
        if (column := _column(self.table, _WEIGHTS)) is None:
            return None
        weights = pd.Series(self.table.numbers(column, missing=True)[self.rows]).dropna().unique()
        if len(weights) > 1:
            raise InputError(f"It has the weights {listing(weights)}. Give it one.")
        return float(weights[0]) if len(weights) else None


def month_of(today: str, numbered_step: int | None = None) -> int:
    """The month at whose end the book stands: from a date, or from a period's number and its length."""
    try:
        date = read_date(today, "today")
    except InputError:
        date = None
    if date is None or (date.span is None) != bool(numbered_step):
        wanted = "the number of a period" if numbered_step else "a date such as 2023-12-31 or 2023Q4"
        raise InputError(f"today must be {wanted}, not {today!r}.")
    return (int(date.months[0]) + 1) * (numbered_step or 1) - 1


def _column(table: Table, names: tuple[str, ...]) -> str | None:
    return next((table.find(name) for name in names if name in table), None)


def _step(months: np.ndarray, scenarios: np.ndarray, span: int) -> int:
    """12, 3 or 1: the longest period that the gaps between a scenario's dates are all multiples of."""
    order = np.lexsort((months, scenarios))
    gaps = np.diff(months[order])[np.diff(scenarios[order]) == 0]
    if not gaps.any():
        return span
    return max(span, next(step for step in (12, 3, 1) if np.all(gaps % step == 0)))
