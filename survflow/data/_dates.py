"""Dates as people write them, and the durations between them."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from survflow._errors import InputError

_YEAR_FIRST = r"\d{4}([-/.])\d\d?(\1\d\d?([T ].*)?)?|(19|20)\d{6}"
_YEAR_LAST = r"\d\d?([-/.])\d\d?\1\d{4}( .*)?"
_MONTH_NAME = r"(\d\d?[- ]?[A-Za-z]{3,9}\.?[- ]?|[A-Za-z]{3,9}\.? \d\d?,? |[A-Za-z]{3,9}[- ])\d{4}( .*)?"
_YEAR_MONTH = r"(19|20)\d\d(0[1-9]|1[0-2])"
_MONTH_YEAR = r"\d\d?/\d{4}"
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_EPOCH = pd.Timestamp(0, tz="UTC")

LOOKS_LIKE_DATE = re.compile(
    rf"\d{{4}}[-/.]\d\d?[-/.]\d\d?.*|\d\d?[-/.](\d\d?|[A-Za-z]{{3}})[-/.]\d\d.*|{_MONTH_NAME}"
)
IS_DATE_NUMBER = re.compile(rf"{_YEAR_MONTH}([0-3]\d)?")


def parse_dates(texts: Sequence[str], date_format: str | None, what: str) -> np.ndarray:
    """Days since 1970, or NaN. Give the texts of all columns at once: any of them may show which is the day.

    YYYY-MM-DD is read whatever the format, since workbooks and Parquet hand their dates over that way.
    """
    series, days = pd.Series(texts, dtype=object), np.full(len(texts), np.nan)

    def attempt(pattern: str, layout: str) -> None:
        rows = np.isnan(days) & series.str.fullmatch(pattern).to_numpy(bool)
        days[rows] = _days(series[rows], layout)

    if date_format is not None:
        try:
            if "%" not in date_format:
                raise ValueError("it has no field")
            _days(pd.Series(["1"]), date_format)
            attempt(r".*\d.*", date_format)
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


def durations(start: np.ndarray, ends: dict[str, np.ndarray], unit: str) -> dict[str, np.ndarray]:
    """From `start` to each of `ends`, all in days since 1970. Months follow the calendar."""
    if unit in ("days", "weeks"):
        return {role: (end - start) / (7 if unit == "weeks" else 1) for role, end in ends.items()}
    # From one month's end to another's is a whole number of months, as from first to first.
    shift = all(np.all(_calendar(days[~np.isnan(days)] + 1)[1] == 0) for days in (start, *ends.values()))
    first_month, first_day = _calendar(start + shift)
    spans = {}
    for role, end in ends.items():
        month, day = _calendar(end + shift)
        spans[role] = (month - first_month + (day - first_day) / 31) / (12 if unit == "years" else 1)
    return spans


def _calendar(days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Months since 1970, and days into the month."""
    months = np.floor(np.nan_to_num(days)).astype("datetime64[D]").astype("datetime64[M]")
    return months.astype(float), days - months.astype("datetime64[D]").astype(float)


def _days(texts: pd.Series, layout: str) -> np.ndarray:
    dates = pd.to_datetime(texts, format=layout, errors="coerce", utc=True)
    return ((dates - _EPOCH) / pd.Timedelta(days=1)).to_numpy(float)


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
        raise InputError(
            f"{what}: day and month could be either way round, as in {example!r}. "
            f"Give --date-format %d{mark}%m{mark}%Y or --date-format %m{mark}%d{mark}%Y."
        )
    return month_first if lead < 0 else day_first
