"""Scenarios from dated tables, such as the Federal Reserve's."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from survflow._errors import InputError, listing, warn
from survflow.io import FlagsAsArguments, Table, open_table
from survflow.risk._dated_rows import DatedRows, as_table, month_of
from survflow.risk._drivers import SHOCKS, Driver, parse_drivers
from survflow.risk._scenario import Scenario
from survflow.risk._scenario_lists import marked
from survflow.runtime import FilePath

Source: TypeAlias = FilePath | pd.DataFrame

_LGD_SHOCKS = {"set": "lgd", "shift": "lgd_shift", "scale": "lgd_scale"}
_BASELINE = re.compile(r"(?<![a-z])base(line)?(?![a-z])", re.IGNORECASE)


def read_scenarios(
    path: Source | Sequence[Source],
    columns: Mapping[str, Any] | Sequence[str],
    *,
    history: Source | None = None,
    today: str | None = None,
    baseline: str | None = None,
    weights: Mapping[str, float] | Sequence[float] | None = None,
    date_format: str | None = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
    sheet: str | None = None,
    header_row: int | None = None,
) -> list[Scenario]:
    """Read tables with a row for each month, quarter or year, and a column for each economic variable.

    A row holds throughout its period, and the last row for ever. A column "Scenario Name" tells scenarios
    apart, and one named "Weight" gives their weights. Rows of a scenario named "Actual" are history.

    Args:
        path: One file or DataFrame, or several. The dates are in a column named "Date".
        columns: What each of the table's columns drives. A covariate's name takes the column's values as they
            are. A dict says how: {"level": name}; {"change": name}, which adds the column's change since
            today; {"growth": name}, which multiplies by its growth since today; or {"inverse_growth": name},
            which divides by that. It may also hold "lag_months", a "multiplier" for levels and changes, and
            "today", the column's value now. A list drives several covariates. The name "lgd" is the loss
            given default.
        history: A table of the past, for lags and for today's values.
        today: The date of the book, such as "2023Q4". By default each scenario's first period starts today.
        baseline: The name of the scenario that `stress` compares the others with. By default, the one with
            "baseline" in its name.
        weights: The scenarios' probabilities, by name or in order.
        date_format: How dates are written, where the file does not tell.
        encoding, decimal, sheet, header_row: As in `survflow.io.read_table`.

    Returns:
        The scenarios. Their times are in months, which a book's `year` converts to the model's unit.

    Example:
        >>> columns = {"Unemployment rate": "unemployment", "House prices": {"inverse_growth": "ltv"}}
        >>> sf.risk.read_scenarios(["baseline.csv", "adverse.csv"], columns, history="historic.csv")
    """
    settings: dict[str, Any] = {
        "encoding": encoding,
        "decimal": decimal,
        "sheet": sheet,
        "header_row": header_row,
    }

    def read(source: Source) -> Table:
        return open_table(source, **settings) if isinstance(source, str | os.PathLike) else as_table(source)

    with FlagsAsArguments(columns="columns", today="today", history="history"):
        tables = [read(source) for source in (path if isinstance(path, list | tuple) else [path])]
        if not tables:
            raise InputError("path is empty. Give at least one table.")
        past = None if history is None else read(history)
        scenarios = scenarios_in_tables(tables, columns, past, today, date_format)
    return marked(scenarios, baseline, weights)


def scenarios_in_tables(
    tables: Iterable[Table],
    columns: Any,
    history: Table | None,
    today: str | None,
    date_format: str | None,
    book_month: int | None = None,
    usual_columns: Mapping[str, Any] | None = None,
) -> list[Scenario]:
    """`read_scenarios` for tables that are already open.

    `book_month` is the date of the book, where that is known. Without `today`, it serves only to warn if the
    scenarios start elsewhere. `usual_columns` drive the covariates that `columns` leaves alone.
    """
    found = [rows for table in tables for rows in DatedRows.in_table(table, date_format)]
    futures = [rows for rows in found if not rows.is_history] or found
    past = [rows for rows in found if rows not in futures]
    past += [] if history is None else DatedRows.in_table(history, date_format)
    drivers = parse_drivers(columns, usual_columns or {}, futures[0].table)
    todays = [
        rows.month_before if today is None else month_of(today, None if rows.is_dated else rows.step)
        for rows in futures
    ]
    if len({*todays, *([] if book_month is None or today or not futures[0].is_dated else [book_month])}) > 1:
        starts = dict.fromkeys(rows.label(rows.months[0]) for rows in futures)
        book = "" if book_month is None else f", and the book is of {futures[0].label(book_month)}"
        warn(
            f"The scenarios start in {listing(starts)}{book}. Each is taken to start today. "
            "To go by their dates instead, give --today. If some are one scenario, spell its name alike."
        )
    names = _distinct_names(futures)
    baselines = [name for name in names if _BASELINE.search(name)]
    return [
        _scenario(name, rows, past, drivers, month, baselines == [name])
        for name, rows, month in zip(names, futures, todays, strict=True)
    ]


def _scenario(
    name: str, rows: DatedRows, past: list[DatedRows], drivers: list[Driver], today: int, baseline: bool
) -> Scenario:
    if today >= rows.months[-1]:
        raise InputError(
            f"Scenario {name!r} ends in {rows.label(rows.months[-1])}, not after today. Check --today."
        )
    # Before the scenario starts, a lagged column runs through the history, whose periods may be shorter.
    starts = np.concatenate([each.months - each.step + 1 for each in past] + [rows.months[:0]])
    starts = np.r_[starts[starts <= rows.months[0] - rows.step], rows.months - rows.step + 1]
    starts = np.add.outer(starts, [driver.lag_months for driver in drivers])
    months = np.unique(np.r_[today + 1, starts[starts > today]])
    shocks: dict[str, Any] = {"set": {}, "scale": {}, "shift": {}}
    for driver in drivers:
        key, path = SHOCKS[driver.kind], driver.path(rows, past, today, months)
        if driver.covariate == "lgd":
            shocks[_LGD_SHOCKS[key]] = path
        else:
            shocks[key][driver.covariate] = path
    times = (months - today - 1).tolist()
    try:
        return Scenario(name, times=times, year=12, weight=rows.weight(), baseline=baseline, **shocks)
    except InputError as error:
        raise InputError(f"{rows.table.source}, scenario {name!r}: {error}") from None


def _distinct_names(futures: list[DatedRows]) -> list[str]:
    """Two years' tables give their scenarios the same names."""
    names = [rows.name for rows in futures]
    return [
        rows.name if names.count(rows.name) == 1 else f"{rows.name} from {rows.label(rows.months[0])}"
        for rows in futures
    ]
