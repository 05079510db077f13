"""Reporting dates as calendar months, quarters or years."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from survflow._errors import InputError, option
from survflow.data._dates import months_of
from survflow.data._labels import tidy
from survflow.data._numbers import MISSING, distinct
from survflow.data._table import Table, table_of

MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}
# The number that each system gives to 1970-01-01. Stata counts as SAS does, and R as Unix.
_DAY_NUMBERS = {"excel": 25_569, "sas": 3_653, "unix": 0}
_EXCEL_1980 = 29_221  # a smaller number is as likely to be a recent day of SAS's
_MONTH_YEAR = r"(?P<part>0?[1-9]|1[0-2])(?P<year>(19|20)\d\d)(\.0)?"

# Labels that name a whole period, each with the months that it spans.
_LABELS = (
    (r"(?P<year>\d{4})[-/ :.]?Q(?P<part>[1-4])", 3),
    (r"Q(?P<part>[1-4])[-/ ]?(?P<year>\d{4})", 3),
    (r"(?P<part>[1-4])Q[-/ ]?(?P<year>\d{4})", 3),
    (r"(?P<year>(19|20)\d\d)(?P<part>0[1-9]|1[0-2])(\.0)?", 1),
    (r"(?P<year>\d{4})[-/M](?P<part>0?[1-9]|1[0-2])", 1),
    (r"(?P<part>0?[1-9]|1[0-2])[-/](?P<year>\d{4})", 1),
    (r"(?P<year>(19|20)\d\d)(?P<part>)(\.0)?", 12),
)


@dataclasses.dataclass(frozen=True)
class Dates:
    """A column of dates. Periods that are only numbered are kept in `months`, with no `span`."""

    months: np.ndarray  # 12 * year + month - 1, of the last month that each date stands for
    span: int | None  # the months that one label stands for: 3 for 2008Q2
    days: np.ndarray | None = None  # since 1970, if the dates name a day

    def __getitem__(self, rows: np.ndarray) -> Dates:
        return Dates(self.months[rows], self.span, None if self.days is None else self.days[rows])

    def texts(self) -> list[str]:
        """Each date, written so that `read_dates` reads it back."""
        if self.days is not None:
            return np.floor(self.days).astype("datetime64[D]").astype(str).tolist()
        return [str(period_label(month // (self.span or 1), self.span)) for month in self.months]

    def up_to(self, text: str, name: str) -> np.ndarray:
        """Which dates are not after the date, or the end of the period, that `text` names."""
        bound = self._bound(text, name)
        if self.days is None or bound.days is None:
            return self.months <= bound.months
        return np.floor(self.days) <= bound.days

    def starting(self, text: str, name: str) -> np.ndarray:
        """Which dates are not before the date, or the start of the period, that `text` names."""
        bound = self._bound(text, name)
        if self.days is None or bound.days is None:
            return self.months > bound.months - (bound.span or 1)
        return self.days >= bound.days

    def _bound(self, text: str, name: str) -> Dates:
        try:
            bound = read_date(text, name)
        except InputError:
            bound = None
        if bound is None or (bound.span is None) != (self.span is None):
            wanted = "a period's number" if self.span is None else "a date such as 2015-12-31 or 2015Q4"
            raise InputError(f"The value of {name} must be {wanted}, not {text!r}.")
        return bound


def read_date(text: object, name: str) -> Dates:
    """One date or period's number that the user gave as the setting `name`."""
    try:
        return read_dates(table_of(pd.DataFrame({"date": [str(text)]}), name), ["date"])[0]
    except InputError:
        raise InputError(f"{name} must be a date such as 2023-12-31 or 2023Q4, not {text!r}.") from None


def read_dates(table: Table, names: Sequence[str], date_format: str | None = None) -> list[Dates]:
    """Columns of dates, of labels such as 2008Q2, or of whole numbers. An empty cell is refused."""
    system = (date_format or "").lower() if (date_format or "").lower() in _DAY_NUMBERS else None
    date_format = None if system else date_format
    found = {name: _read_labels(table, name) for name in names}
    if not system and (date_format == "%m%Y" or _are_months_and_years(table, names)):
        found = {
            name: dates or _read_labels(table, name, [(_MONTH_YEAR, 1)]) for name, dates in found.items()
        }
    # Read together, since one column may show whether the day or the month comes first in the other.
    dated = [name for name, dates in found.items() if dates is None]
    columns = table.dates(dated, date_format) if dated else []
    for position, name in enumerate(dated):
        days = (
            _from_day_numbers(table, name, system, any(one and one.span for one in found.values()))
            if columns is None
            else columns[position]
        )
        if days is None:
            numbers = table.numbers(name)
            whole = (numbers == np.round(numbers)) & (np.abs(numbers) < 1e9)
            table.refuse(~whole, name, "is neither a date nor a whole number", "Write dates as YYYY-MM-DD.")
            found[name] = Dates(numbers.astype(np.int64), None)
        else:
            found[name] = Dates(months_of(days).astype(np.int64) + 1970 * 12, 1, days)
    return [dates for name in names if (dates := found[name]) is not None]


def _from_day_numbers(table: Table, name: str, system: str | None, dated: bool) -> np.ndarray | None:
    """Days since 1970, if the numbers count days: they are a month or more apart, or beside other dates."""
    numbers = table.numbers(name)
    if system is not None:
        return numbers - _DAY_NUMBERS[system]
    gaps = np.diff(np.unique(numbers))
    if not np.all((numbers > 3_000) & (numbers < 80_000)) or not (
        dated or not len(gaps) or np.median(gaps) >= 28
    ):
        return None
    if numbers.max() < _EXCEL_1980:
        excel, sas = (np.datetime64(int(numbers.max()) - _DAY_NUMBERS[key], "D") for key in ("excel", "sas"))
        raise InputError(
            f"{table.source}: column {name!r} counts days. Its last is {sas} if they count from 1960, as in "
            f"SAS and Stata, and {excel} if they are a spreadsheet's. Set {option('date_format')} to sas, "
            "excel or unix (from 1970), or write the dates as YYYY-MM-DD."
        )
    return numbers - _DAY_NUMBERS["excel"]


def _are_months_and_years(table: Table, names: Sequence[str]) -> bool:
    """Whether a column is written MMYYYY. Without its leading zero, a date or two may be a spreadsheet's."""
    for name in names:
        texts = [tidy(text) for text in table.text(name).drop_null().unique()[:1000].to_pylist()]
        if all(re.fullmatch(_MONTH_YEAR, text) for text in texts) and (
            len(texts) > 2 or any(len(text) == len("MMYYYY") for text in texts)
        ):
            return True
    return False


def _read_labels(table: Table, name: str, labels: Sequence[tuple[str, int]] = _LABELS) -> Dates | None:
    cells, positions = distinct(table.text(name))
    texts = [tidy(cell) for cell in cells.to_pylist()]
    empty = np.array([text.lower() in MISSING for text in texts])
    table.refuse(empty[positions], name, "is missing", "Give every row its date.")
    spans, months = np.zeros(len(texts), int), np.zeros(len(texts), np.int64)
    for position, text in enumerate(texts):
        for pattern, span in labels:
            if match := re.fullmatch(pattern, text, re.IGNORECASE | re.ASCII):
                spans[position] = span
                months[position] = 12 * int(match["year"]) + span * int(match["part"] or 1) - 1
                break
    if np.all(spans == spans[0]):
        return Dates(months[positions], int(spans[0])) if spans[0] else None
    if 3 in spans:
        table.refuse((spans != 3)[positions], name, "is not a quarter", "Write all as in 2008Q2.")
    return None


def months_between_reports(dates: Dates, gaps: np.ndarray) -> int:
    """12, 3 or 1: the longest period that nearly all the `gaps` between reports are multiples of."""
    if dates.span is None:
        return 1
    regular = (months for months in (12, 3) if len(gaps) and np.mean((gaps % months == 0) & (gaps > 0)) > 0.9)
    return max(next(regular, 1), dates.span)


def period_label(index: int, months: int | None) -> Any:
    """The name of a period `months` long, counted from the year 0. A numbered period is its number."""
    if months is None:
        return int(index)
    year, part = divmod(int(index), 12 // months)
    return {1: f"{year}-{part + 1:02}", 3: f"{year}Q{part + 1}", 12: str(year)}[months]


def period_labels(indices: np.ndarray, months: int | None) -> pd.Categorical:
    codes, levels = pd.factorize(indices, sort=True)
    return pd.Categorical.from_codes(codes, [period_label(index, months) for index in levels], ordered=True)


def in_time_order(labels: Sequence[Any]) -> np.ndarray:
    """The positions that sort distinct labels: as dates if they read as dates, and otherwise as text."""
    texts = pd.DataFrame({"label": [str(label) for label in labels]})
    try:
        (dates,) = read_dates(table_of(texts, "the labels"), ["label"])
    except InputError:
        return np.argsort(texts["label"].to_numpy(str), kind="stable")
    return np.argsort(dates.months if dates.days is None else dates.days, kind="stable")
