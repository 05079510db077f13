"""Dates as people write them, and the durations between them.

A date is read as its own clock showed it, and its time zone is dropped. So it stays on its calendar day, and
summer time changes no count of days.
"""

import datetime
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survflow._errors import InputError, option
from survflow.data._checks import refuse_rows

_YEAR_FIRST = r"\d{4}([-/.])\d\d?(\1\d\d?([T ].*)?)?|(19|20)\d{6}"
_YEAR_LAST = r"\d\d?([-/.])\d\d?\1\d{4}( .*)?"
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[A-Za-z]{0,6}"
_MONTH_NAME = (  # but not an identifier such as LOAN-2024 or 1ABC0042
    rf"(\d\d?[- ]?[A-Za-z]{{3,9}}\.?[- ]?|[A-Za-z]{{3,9}}\.? \d\d?,? |{_MONTH}[- ])"
    r"((1[6-9]|2[0-2])\d\d|9999)( .*)?"
)
_YEAR_MONTH = r"(19|20)\d\d(0[1-9]|1[0-2])"
_MONTH_YEAR = r"\d\d?/\d{4}"
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_OFFSET = r"[-+]\d\d?(?::?\d\d){0,2}"
_ZONE_NAME = r"(?![AP]M\b)(?:[A-Za-z]+(?:/[\w+-]+)+|[A-Z]{1,5}\b|z\b)"
_CLOCK_AND_ZONE = re.compile(
    r"((?:\d:\d\d(?:[.,]\d+)?|\dT\d\d(?:\d\d){0,2}|\d(?= ?[AaPp][Mm]))(?: ?[AaPp][Mm](?![A-Za-z]))?)"
    rf"(?: ?(?:{_OFFSET}|{_ZONE_NAME}|\[.*\]|\(.*\)))+"
)
_ZONE_ALONE = re.compile(r"(?<=\d)(?: ?(?:Z|UTC|GMT|[-+]\d\d:\d\d|\+\d{4})| -\d{4})$")
_MILLISECONDS = 86_400_000  # in a day
_EPOCH = np.datetime64(0, "s")
# The years 1678 to 2261. A date beyond them, such as 9999-12-31, is nearly always a code for "not yet".
_FIRST_DAY, _LAST_DAY = -106_650, 106_651

LOOKS_LIKE_DATE = re.compile(
    rf"(\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.](\d\d?|[A-Za-z]{{3}})[-/.](\d\d){{1,2}})(\D.*)?|{_MONTH_NAME}"
)
IS_DATE_NUMBER = re.compile(rf"{_YEAR_MONTH}([0-3]\d)?")
_OPEN_END = re.compile(
    r"(?:9999[-/.]\d\d?[-/.]\d\d?|9999[01]\d[0-3]\d|\d\d?[-/.]\d\d?[-/.]9999"
    r"|\d\d?[- ]?[A-Za-z]{3,9}[- ]?9999|[A-Za-z]{3,9} \d\d?,? 9999"
    r"|(?:2[3-9]|[3-9]\d)\d\d-(?:12-31|01-01)"
    r"|(?:31[/.]12|12/31|0?1[/.]0?1)[/.](?:2[3-9]|[3-9]\d)\d\d)(?:[T ].*)?"
)


def is_open_end(text: str) -> bool:
    """Whether a date is a database's way to say "not yet", as 9999-12-31 and 2999-01-01 are."""
    return bool(_OPEN_END.fullmatch(text))


def parse_dates(texts: Sequence[str], date_format: str | None, what: str) -> np.ndarray:
    """Days since 1970, or NaN. Give the texts of all columns at once: any of them may show which is the day.

    YYYY-MM-DD is read whatever the format, since workbooks and Parquet hand their dates over that way.
    """
    written, days = pd.Series(texts, dtype=object), np.full(len(texts), np.nan)
    series = pd.Series([_without_zone(text) for text in texts], dtype=object)

    def attempt(pattern: str, layout: str, cells: pd.Series = series) -> None:
        rows = np.isnan(days) & cells.str.fullmatch(pattern).to_numpy(bool)
        days[rows] = _days(cells[rows], layout)

    if date_format is not None:
        try:
            if "%" not in date_format:
                raise ValueError("it has no field")
            _days(pd.Series(["1"]), date_format)
            layout = re.sub(r" ?(UTC|GMT)?%:?[zZ]", "", date_format)
            attempt(r".*\d.*", layout)
            attempt(r".*\d.*", layout, written)  # the format may spell a zone out, as in %H:%MZ
        except (ValueError, re.error) as error:
            raise InputError(f"Cannot use the date format {date_format!r}: {error}. Try %d/%m/%Y.") from None
        attempt(r"\d{4}-\d\d-\d\d([T ].*)?", "ISO8601")
        return days
    attempt(_YEAR_FIRST, "ISO8601")
    attempt(_YEAR_MONTH, "%Y%m")
    attempt(_MONTH_YEAR, "%m/%Y")
    attempt(_MONTH_NAME, "mixed")
    rows = series.str.fullmatch(_YEAR_LAST).to_numpy(bool)
    if rows.any():
        days[rows] = _day_or_month_first(series[rows], what)
    return days


def as_days(values: ArrayLike, name: str) -> np.ndarray | None:
    """Dates of any Python, NumPy or pandas type, or as text, in days since 1970. None if they are not dates.

    A missing date is NaN. A pandas period stands for its first day.
    """
    if getattr(getattr(values, "dtype", None), "kind", "O") in ("b", "i", "u", "f"):
        return None
    if hasattr(values, "to_pandas"):  # Polars and Arrow, whose own conversion to NumPy gives UTC
        values = values.to_pandas()
    if not isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        values = np.ravel(values if hasattr(values, "dtype") else np.array(values, object))
    positions, found = pd.factorize(values)
    if isinstance(found, pd.DatetimeIndex) or found.dtype == "datetime64[ns]":
        days = _since_1970(pd.Series(found))
    else:
        cells = [cell.start_time if isinstance(cell, pd.Period) else cell for cell in found]
        dated = (datetime.date, np.datetime64)
        if not any(isinstance(cell, dated) or _is_date_text(cell) for cell in cells):
            return None
        days = parse_dates([str(cell).strip() for cell in cells], None, name)
    blank = np.array([isinstance(cell, str) and not cell.strip() for cell in found], bool)
    remedy = "Give dates of the years 1678 to 2261, or numbers in every row."
    refuse_rows(np.append(np.isnan(days) & ~blank, False)[positions], f"{name} is not a date", remedy, values)
    return np.append(days, np.nan)[positions]


def months_of(days: np.ndarray | float) -> np.ndarray:
    """Whole months since 1970, from days since 1970."""
    return _calendar(np.asarray(days, float))[0]


def durations(start: np.ndarray, ends: dict[str, np.ndarray], unit: str) -> dict[str, np.ndarray]:
    """From `start` to each of `ends`, all in days since 1970. Months follow the calendar."""
    if unit in ("days", "weeks"):
        return {role: _days_between(start, end) / (7 if unit == "weeks" else 1) for role, end in ends.items()}
    # From one month's end to another's is a whole number of months, as from first to first.
    shift = all(np.all(_calendar(days[~np.isnan(days)] + 1)[1] == 0) for days in (start, *ends.values()))
    first_month, first_day = _calendar(start + shift)
    spans = {}
    for role, end in ends.items():
        month, day = _calendar(end + shift)
        spans[role] = (month - first_month + _days_between(first_day, day) / 31) / (
            12 if unit == "years" else 1
        )
    return spans


def _days_between(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """To the millisecond, so that equal spans are equal numbers whatever their dates."""
    return np.round((end - start) * _MILLISECONDS) / _MILLISECONDS


def _calendar(days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Months since 1970, and days into the month."""
    months = np.floor(np.nan_to_num(days)).astype("datetime64[D]").astype("datetime64[M]")
    return months.astype(float), days - months.astype("datetime64[D]").astype(float)


def _days(texts: pd.Series, layout: str) -> np.ndarray:
    return _since_1970(pd.to_datetime(texts, format=layout, errors="coerce", utc=True))


def _since_1970(dates: pd.Series) -> np.ndarray:
    days = (dates.dt.tz_localize(None).to_numpy() - _EPOCH) / np.timedelta64(1, "D")
    return np.where((days >= _FIRST_DAY) & (days < _LAST_DAY), days, np.nan)


def _without_zone(text: str) -> str:
    if len(text) <= len("2024-01-31"):
        return text
    return _ZONE_ALONE.sub("", _CLOCK_AND_ZONE.sub(r"\1", text))


def _is_date_text(cell: object) -> bool:
    return isinstance(cell, str) and bool(LOOKS_LIKE_DATE.fullmatch(cell.strip()))


def _day_or_month_first(texts: pd.Series, what: str) -> np.ndarray:
    slashed = texts.str.replace(r"^(\d+).(\d+).", r"\1/\2/", regex=True)
    day_first, month_first = (
        np.fmax.reduce([_days(slashed, layout + clock) for clock in _CLOCKS])
        for layout in ("%d/%m/%Y", "%m/%d/%Y")
    )
    lead = np.isnan(month_first).sum() - np.isnan(day_first).sum()
    differ = np.abs(day_first - month_first) > 0
    # Nobody puts the month first with dots.
    if lead == 0 and differ.any() and not texts.str.match(r"\d+\.").all():
        example = texts[differ].iloc[0]
        mark = example.lstrip("0123456789")[0]
        ways = " or ".join(
            option("date_format", mark.join(order)) for order in (("%d", "%m", "%Y"), ("%m", "%d", "%Y"))
        )
        raise InputError(f"{what}: day and month could be either way round, as in {example!r}. Give {ways}.")
    return month_first if lead < 0 else day_first
