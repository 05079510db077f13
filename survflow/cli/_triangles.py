"""A cumulative triangle from a table: wide, with a row for each cell, or of claim records."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

import survflow as sf
from survflow._errors import InputError, listing, warn
from survflow.data import as_number, parse_dates
from survflow.io import Table

if TYPE_CHECKING:
    from survflow.cli.reserve import Options

_MONTHS = {"month": 1, "quarter": 3, "year": 12}


def read_triangle(table: Table, options: Options) -> pd.DataFrame:
    """Origin periods, oldest first, by development periods. The future is NaN."""
    assert options.origin is not None
    if options.reported:
        return _from_records(table, options, options.origin, options.reported)
    labels = table.labels(options.origin).astype(object)
    table.refuse(labels.isna().to_numpy(), options.origin, "is missing", "Fill it in or remove the row.")
    if (numbered := labels.str.contains(r"\d").to_numpy(bool)).mean() > 0.5:  # a row of sums or of factors
        table.refuse(~numbered, options.origin, "names no origin period", "Remove the row.")
    if options.development:
        cells = _from_cells(table, options, labels, options.development)
    else:
        cells = _from_columns(table, options, labels, options.origin)
    cells = _oldest_first(cells.loc[:, cells.notna().any()[::-1].cummax()[::-1]])
    _check_shape(cells, table.source)
    return cells.cumsum(axis=1) if options.incremental else cells


def _from_cells(table: Table, options: Options, origins: pd.Series, development: str) -> pd.DataFrame:
    if not options.amount:
        raise InputError(
            f"Give --amount: the column of the cells. {table.source} has {listing(table.names, 20)}."
        )
    cells = pd.MultiIndex.from_arrays([origins, table.numbers(development)])
    remedy = "Keep one row for each cell, or give claim records with --reported."
    table.refuse(cells.duplicated(), development, "repeats a period of the same origin", remedy)
    triangle = pd.Series(_amounts(table, options.amount), cells).unstack().reindex(origins.unique())
    return triangle.rename(columns="{:g}".format)


def _from_columns(table: Table, options: Options, origins: pd.Series, origin: str) -> pd.DataFrame:
    remedy = "For a row for each cell give --development, and for claim records --reported."
    table.refuse(origins.duplicated().to_numpy(), origin, "repeats an origin period", remedy)
    skipped = {table.find(name) for name in (origin, *options.drop)}
    periods = {name: re.search(r"\d+([.,]\d+)?", name) for name in table.names if name not in skipped}
    numbers = {name: float(match[0].replace(",", ".")) for name, match in periods.items() if match}
    if others := [name for name in periods if name not in numbers]:
        raise InputError(
            f"{table.source}: column {listing(others)} has no development period's number in its name. "
            "Leave it out with --drop, or number it."
        )
    if len(set(numbers.values())) < len(numbers):
        raise InputError(
            f"{table.source}: columns {listing(numbers, 20)} repeat a number. Number them 1, 2, 3."
        )
    columns = {name: _amounts(table, name) for name in sorted(numbers, key=numbers.__getitem__)}
    return pd.DataFrame(columns, index=pd.Index(origins))


def _amounts(table: Table, name: str) -> np.ndarray:
    amounts = table.numbers(name, missing=True)
    table.refuse(np.isinf(amounts), name, "is infinite", "Correct the value.")
    return amounts


def _oldest_first(cells: pd.DataFrame) -> pd.DataFrame:
    """By their numbers if origins are numbered, and otherwise by how far they have developed."""
    numbers = np.array([as_number(label) for label in cells.index], float)
    if np.isnan(numbers).any():
        known = cells.notna().sum(axis=1).to_numpy()
        cells = cells if known[0] >= known[-1] else cells[::-1]
        numbers = -cells.notna().sum(axis=1).to_numpy()
    return cells.iloc[np.argsort(numbers, kind="stable")]


def _check_shape(cells: pd.DataFrame, source: str) -> None:
    known = cells.notna().to_numpy()
    if known.shape[1] < 2:
        raise InputError(f"{source} has fewer than two development periods with amounts. Check the columns.")
    lengths = known.sum(axis=1)
    if (gaps := ~known & (np.arange(known.shape[1]) < np.maximum(lengths, 1)[:, None])).any():
        row, column = np.argwhere(gaps)[0]
        raise InputError(
            f"{source}: origin {cells.index[row]!r} has no amount for development {cells.columns[column]!r}. "
            "Only the future may be empty, and development counts from each origin: fill the cell in."
        )
    steps = -np.diff(lengths[lengths < known.shape[1]])
    if len(steps) and (steps.min() != steps.max() or steps.min() < 1):
        warn(
            f"{source}: the origins' last cells do not lie on one diagonal, so a cell may be missing. "
            "Each origin is developed from its own last cell."
        )


def _from_records(table: Table, options: Options, origin: str, reported: str) -> pd.DataFrame:
    dates = table.dates([origin, reported], options.date_format)
    first, last = dates or (table.numbers(name, missing=True) for name in (origin, reported))
    for name, times in ((origin, first), (reported, last)):
        table.refuse(~np.isfinite(times), name, "is missing or infinite", "Fill it in or remove the row.")
    if dates:
        first, last = np.floor(first), np.floor(last)
    as_of = last.max() if options.as_of is None else _valuation(options.as_of, bool(dates))
    table.refuse(last < first, reported, f"is before {origin!r}", "Give both on one clock, not a delay.")
    table.refuse(last > as_of, reported, "is after --as-of", "Remove the claims that were not yet known.")
    period, unit = options.period or ("year" if dates else 1.0), "D"
    if isinstance(period, str):
        if not dates:
            raise InputError(
                f"{table.source}: {origin!r} holds numbers, not dates. Give --period as a number."
            )
        _warn_of_part_month(last, as_of)
        first, last, as_of, period, unit = _months(first), _months(last), _months(as_of), _MONTHS[period], "M"
    amounts = table.numbers(options.amount) if options.amount else None
    with table.located(origin=origin, reported=reported, amount=options.amount):
        triangle = sf.reserving.claim_triangle(first, last, float(as_of), period=period, amount=amounts)
    ends = as_of - period * np.arange(len(triangle))[::-1]
    labels = (
        np.floor(ends).astype(int).astype(f"datetime64[{unit}]") if dates else map("{:.10g}".format, ends)
    )
    return pd.DataFrame(triangle, [f"to {label}" for label in labels], np.arange(len(triangle)) + 1)


def _valuation(text: str, dated: bool) -> float:
    value = parse_dates([text], "%Y-%m-%d", "--as-of")[0] if dated else as_number(text)
    if value is None or not np.isfinite(value):
        raise InputError(f"--as-of must be {'YYYY-MM-DD' if dated else 'a number'}, not {text!r}.")
    return float(value)


def _months(days: np.ndarray | float) -> np.ndarray:
    return np.asarray(days).astype(int).astype("datetime64[D]").astype("datetime64[M]").astype(float)


def _warn_of_part_month(reported: np.ndarray, as_of: float) -> None:
    only_months = np.all(_months(reported) != _months(reported - 1))  # every date is a first of the month
    if not only_months and _months(as_of) == _months(as_of + 4):
        warn(
            f"The records end on {np.datetime64(int(as_of), 'D')}, and that month counts as complete, which "
            "lowers the forecast. End them with a whole month, and give its last day as --as-of."
        )
