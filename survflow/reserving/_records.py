"""A cumulative triangle from a record of each claim."""

import datetime
import numbers
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survflow._errors import InputError, option, warn
from survflow.data import (
    Table,
    as_days,
    as_floats,
    as_number,
    by_label,
    check_number,
    months_of,
    read_as_of,
    refuse_rows,
    round_off,
)

Moment: TypeAlias = float | str | datetime.date | np.datetime64 | pd.Period
Length: TypeAlias = float | str | datetime.timedelta | np.timedelta64 | pd.DateOffset

_MOST_PERIODS = 1000
_MONTHS = {"month": 1, "quarter": 3, "year": 12}


class _Period(NamedTuple):
    length: float
    unit: str | None  # NumPy's "M" for calendar months or "D" for days; None if times are plain numbers


@by_label("origin", "reported", "amount")
def claim_triangle(
    origin: ArrayLike,
    reported: ArrayLike,
    as_of: Moment | None = None,
    *,
    period: Length | None = None,
    amount: ArrayLike | None = None,
) -> np.ndarray:
    """The cumulative triangle of claim records, with periods counted back from `as_of`.

    A period includes its end. With whole-numbered months and `period=12`, `as_of=24` gives the periods 1-12
    and 13-24. A date with a time zone stays on its own calendar day.

    Args:
        origin: Each claim's accident or underwriting time, as numbers or dates. Shape (claims,).
        reported: When it became known, on the same clock, and no later than `as_of`. Shape (claims,).
        as_of: The valuation date, at which the records end. By default, the last report.
        period: The length of a period. For numbers it is a number, by default 1. For dates it is "month",
            "quarter" or by default "year", which follow the calendar, or a duration such as "7D".
        amount: What to add up, of shape (claims,). By default, claims are counted.

    Returns:
        Shape (periods, periods): origin periods, oldest first, by development periods. The future is NaN.

    Example:
        >>> triangle = claim_triangle(claims.accident, claims.notified, "2024-12-31", period="quarter")
        >>> chain_ladder(triangle).reserve
    """
    days = as_days(origin, "origin"), as_days(reported, "reported")
    if (dated := days[0] is not None) != (days[1] is not None):
        raise InputError("Only one of origin and reported holds dates. Give both as dates, or as numbers.")
    first = as_floats(days[0] if dated else origin, "origin")
    last = as_floats(days[1] if dated else reported, "reported", len(first))
    if len(first) == 0:
        raise InputError("There are no claims. Give at least one.")
    refuse_rows(np.isinf(first), "origin is infinite", "Correct it.")
    refuse_rows(np.isinf(last), "reported is infinite", "Correct it.")
    end = float(last.max()) if as_of is None else _valuation_date(as_of, dated)
    return _tabulate(first, last, end, _period(period, dated), amount).to_numpy(copy=True)


def read_claim_records(
    table: Table,
    origin: str,
    reported: str,
    *,
    amount: str | None,
    as_of: str | None,
    period: float | str | None,
    date_format: str | None,
) -> pd.DataFrame:
    """`claim_triangle` of these columns, with each row labelled by the end of its period."""
    dates = table.dates([origin, reported], date_format)
    first, last = dates or (table.numbers(name, missing=True) for name in (origin, reported))
    for name, times in ((origin, first), (reported, last)):
        table.refuse(~np.isfinite(times), name, "is missing or infinite", "Fill it in or remove the row.")
    if dates:
        first, last = np.floor(first), np.floor(last)
    end = float(last.max()) if as_of is None else read_as_of(as_of, bool(dates))
    earliest = last + _round_off(last, first)
    table.refuse(earliest < first, reported, f"is before {origin!r}", "Give both on one clock, not a delay.")
    late = last > end + _round_off(last, end)
    table.refuse(late, reported, f"is after {option('as_of')}", "Remove the claims that were not yet known.")
    if isinstance(period, str) and not dates:
        raise InputError(
            f"{table.source}: {origin!r} holds numbers, not dates. Give {option('period')} as a number."
        )
    length = _Period(period, "D") if dates and isinstance(period, float) else _period(period, bool(dates))
    amounts = table.numbers(amount) if amount else None
    with table.located(origin=origin, reported=reported, amount=amount):
        return _tabulate(first, last, end, length, amounts)


def _tabulate(
    origin: np.ndarray, reported: np.ndarray, as_of: float, period: _Period, amount: ArrayLike | None
) -> pd.DataFrame:
    too_late = "reported is after as_of", "Remove claims that were not yet known."
    if period.unit == "M":
        refuse_rows(np.floor(reported) > as_of, *too_late)
        _warn_of_part_month(np.floor(reported), as_of)
        origin, reported, as_of = months_of(origin), months_of(reported), float(months_of(as_of))
    first, last = (
        np.floor((as_of - times + _round_off(times, as_of)) / period.length + 1e-9)
        for times in (origin, reported)
    )
    shown = None if period.unit else reported
    refuse_rows(last < 0, *too_late, shown)
    refuse_rows(last > first, "reported is before origin", "Give times on one clock, not delays.", shown)
    if (size := int(first.max()) + 1) > _MOST_PERIODS:
        raise InputError(
            f"The claims span {size:,} periods; the limit is {_MOST_PERIODS}. Use a longer period."
        )
    amounts = as_floats(1.0 if amount is None else amount, "amount", len(first))
    refuse_rows(np.isinf(amounts), "amount is infinite", "Correct it.")
    increments = np.zeros((size, size))
    np.add.at(increments, (size - 1 - first.astype(int), first.astype(int) - last.astype(int)), amounts)
    cells = np.where(np.tri(size, dtype=bool)[::-1], increments.cumsum(axis=1), np.nan)
    ends = as_of - period.length * np.arange(size)[::-1]
    dates = np.floor(ends).astype(int).astype(f"datetime64[{period.unit}]") if period.unit else None
    labels = map("{:.10g}".format, ends) if dates is None else dates
    return pd.DataFrame(cells, [f"to {label}" for label in labels], np.arange(size) + 1)


def _round_off(times: np.ndarray, other: np.ndarray | float) -> np.ndarray:
    """How far apart two times may be though they stand for the same."""
    return round_off(times) + round_off(np.asarray(other, float))


def _period(period: Length | None, dated: bool) -> _Period:
    if not dated:
        name = "period, since origin holds numbers,"
        return _Period(1.0 if period is None else check_number(period, name), None)
    if months := _calendar_months("year" if period is None else period):
        return _Period(check_number(months, "period, in months,"), "M")
    try:
        if np.asarray(period).dtype.kind in "biuf" or (isinstance(period, str) and as_number(period)):
            raise ValueError("it has no unit")
        days = pd.Timedelta(period) / pd.Timedelta(days=1)
    except (ValueError, TypeError):
        raise InputError(
            f'origin holds dates, so period cannot be {period!r}. Give "month", "quarter", "year", or a '
            'duration such as "7D".'
        ) from None
    return _Period(check_number(days, "period, in days,"), "D")


def _calendar_months(period: Length) -> int:
    """The months in a period that follows the calendar; 0 for any other."""
    if isinstance(period, str):
        return _MONTHS.get(period.lower(), 0)
    if isinstance(period, np.timedelta64) and np.datetime_data(period.dtype)[0] in ("Y", "M"):
        return int(period.astype("timedelta64[M]").astype(int))
    if isinstance(period, pd.DateOffset) and set() < period.kwds.keys() <= {"years", "months"}:
        return period.n * (12 * period.kwds.get("years", 0) + period.kwds.get("months", 0))
    return 0


def _valuation_date(as_of: Moment, dated: bool) -> float:
    if not dated:
        return check_number(as_of, "as_of, since origin holds numbers,", -np.inf)
    try:
        if isinstance(as_of, numbers.Real):
            raise ValueError("a plain number")
        date = as_of.end_time.floor("D") if isinstance(as_of, pd.Period) else pd.Timestamp(as_of)
        if (days := as_days([date], "as_of")) is None:
            raise ValueError("a missing date")
    except (ValueError, TypeError):
        raise InputError(
            f'origin holds dates, so as_of must be a date such as "2024-12-31", not {as_of!r}.'
        ) from None
    return float(days[0])


def _warn_of_part_month(reported: np.ndarray, as_of: float) -> None:
    only_months = np.all(months_of(reported) != months_of(reported - 1))  # every date is a first of the month
    if not only_months and months_of(as_of) == months_of(as_of + 4):
        warn(
            f"The records end on {np.datetime64(int(as_of), 'D')}, and that month counts as complete, which "
            "lowers the forecast. End them with a whole month, and give its last day as the valuation date."
        )
