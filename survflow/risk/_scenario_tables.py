"""Scenarios from dated tables, such as the Federal Reserve's."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, TypeAlias, cast

import numpy as np
import pandas as pd

from survflow._errors import InputError, listing, option, suggestion, warn
from survflow.core import AnyModel
from survflow.data import Column, Table, as_dated_table, check_number, macro_covariates, macro_of, name_key
from survflow.io import open_table
from survflow.risk._book import Book
from survflow.risk._dated_rows import DatedRows, month_of
from survflow.risk._drivers import LGD_SHOCKS, SHOCKS, Driver, parse_drivers
from survflow.risk._sampled import SampledScenario, mean_table
from survflow.risk._scenario import Scenario, path_of
from survflow.risk._scenario_lists import Scenarios, marked
from survflow.scenarios import ScenarioPaths
from survflow.storage import FilePath

Source: TypeAlias = FilePath | pd.DataFrame

USUAL_REVERSION = 2.0  # years
_BASELINE = re.compile(r"(?<![a-z])base(line)?(?![a-z])", re.IGNORECASE)


def read_scenarios(
    path: Source | ScenarioPaths | Sequence[Source | ScenarioPaths],
    columns: Mapping[str, Any] | Sequence[str] | None = None,
    *,
    model: AnyModel | None = None,
    history: Source | None = None,
    today: str | None = None,
    baseline: str | None = None,
    weights: Mapping[str, float] | Sequence[float] | None = None,
    reversion_years: float = USUAL_REVERSION,
    date_format: str | None = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
    sheet: str | None = None,
    header_row: int | None = None,
) -> list[Scenario]:
    """Read tables with a row for each month, quarter or year, and a column for each economic variable.

    A row holds throughout its period, and after the last the economy goes back to its long run. A column
    "Scenario Name" tells scenarios apart, and one named "Weight" gives their weights. Earlier rows of a
    scenario named "Actual" are history.

    Args:
        path: One file or DataFrame, or several. The dates are in a column named "Date". Sampled paths, or
            their file, become one scenario named "sampled".
        columns: What each of the table's columns drives. A covariate's name takes the column's values as they
            are. A dict says how: {"level": name}; {"change": name}, which adds the column's change since
            today; {"growth": name}, which multiplies by its growth since today; or {"inverse_growth": name},
            which divides by that. It may also hold "lag_months", a "multiplier" for levels and changes,
            "today", the column's value now, and "long_run", a level's. A list drives several covariates. The
            name "lgd" is the loss given default.
        model: The model to be run. The series that its fit joined, and columns named as its covariates, then
            need no entry in `columns`. It also gives the history, and the scale of cells such as 5.6%.
        history: A table of the past, for lags and for today's values.
        today: The date of the book, such as "2023Q4". By default each scenario's first period starts today.
        baseline: The name of the scenario that `stress` compares the others with. By default, the one with
            "baseline" in its name.
        weights: The scenarios' probabilities, by name or in order.
        reversion_years: The time after a table's end over which it goes back to the long run: see `Scenario`.
            With inf, the last row holds for ever.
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
        return (
            open_table(source, **settings)
            if isinstance(source, str | os.PathLike)
            else as_dated_table(source, "scenario")
        )

    sources = path if isinstance(path, list | tuple) else [path]
    tables = [source if isinstance(source, ScenarioPaths) else read(source) for source in sources]
    if not tables:
        raise InputError("path is empty. Give at least one table.")
    past = None if history is None else read(history)
    scenarios = scenarios_in_tables(tables, columns, model, past, today, date_format, reversion_years)
    return marked(scenarios, baseline, weights)


def scenarios_in_tables(
    tables: Iterable[Table | ScenarioPaths],
    columns: Mapping[str, Any] | Sequence[str] | None,
    model: AnyModel | None,
    history: Table | None,
    today: str | None,
    date_format: str | None,
    reversion_years: float,
    book_month: int | None = None,
) -> list[Scenario]:
    """`read_scenarios` for tables that are already open.

    `book_month` is the date of the book, where that is known. A table that spans it goes by its dates.
    """
    reversion = 12 * check_number(reversion_years, "reversion_years", 0, np.inf, "[]")
    given = [
        ScenarioPaths.read(each) if isinstance(each, Table) and "Path" in each else each for each in tables
    ]
    sampled = [each for each in given if isinstance(each, ScenarioPaths)]
    if len(sampled) > 1:
        raise InputError("Give one set of sampled paths at a time.")
    found = [
        rows for each in given if isinstance(each, Table) for rows in DatedRows.in_table(each, date_format)
    ]
    futures, past = _apart(found)
    mean = None
    for paths in sampled:
        if not isinstance(paths.dates[0], str):
            raise InputError(
                "The paths' periods are only numbered. Give their history dates, such as 2025 Q1."
            )
        actual, mean = DatedRows.in_table(as_dated_table(mean_table(paths), "the paths"), None)
        futures, past = [*futures, mean], [actual, *past]
        _check_start(mean, book_month if today is None else month_of(today))
    if history is not None:
        past += DatedRows.in_table(history, date_format, past=True)
    elif (macro := macro_of(model, open_table)) is not None and macro.dates.span is not None:
        past += DatedRows.in_table(as_dated_table(pd.DataFrame(macro.values()), "the model"), None, past=True)
    known = {name_key(each.name): each for each in getattr(getattr(model, "schema_", None), "columns", ())}
    covariates = [each.name for each in known.values() if each.levels is None]
    drivers = [parse_drivers(columns, macro_covariates(model), covariates, rows.table) for rows in futures]
    _flag_unused(futures, drivers, covariates, bool(columns) or bool(macro_covariates(model)))
    todays = [rows.month_before if rows is mean else _today(rows, today, book_month) for rows in futures]
    if len({*todays, *([] if book_month is None or today or not futures[0].is_dated else [book_month])}) > 1:
        starts = dict.fromkeys(rows.label(rows.months[0]) for rows in futures)
        book = "" if book_month is None else f", and the book is of {futures[0].label(book_month)}"
        warn(
            f"The scenarios start in {listing(starts)}{book}. Each is taken to start today. To go by their "
            f"dates instead, give {option('today')}. If some are one scenario, spell its name alike."
        )
    names = _distinct_names(futures)
    baselines = [name for name in names if _BASELINE.search(name)]
    scenarios = [
        _scenario(name, rows, past, own, known, month, reversion, baselines == [name])
        for name, rows, own, month in zip(names, futures, drivers, todays, strict=True)
    ]
    if mean is not None:
        tables_beside = {
            name: _on_dates_of(mean, rows, month, sampled[0])
            for name, rows, month in zip(names[:-1], futures, todays, strict=False)
        }
        beside = {
            name: table for name, table in tables_beside.items() if table.iloc[:, 1:].notna().any(axis=None)
        }
        scaled = [one.on_scale([mean, *past], known.get(name_key(one.covariate))) for one in drivers[-1]]
        scenarios[-1] = SampledScenario.around(scenarios[-1], sampled[0], scaled, mean.step, beside)
    return scenarios


def with_paths(
    scenarios: Scenarios | ScenarioPaths,
    columns: Mapping[str, Any] | Sequence[str] | None,
    model: AnyModel,
    book: Book,
) -> Scenarios:
    """`scenarios`, with any sampled paths among them read through `columns`."""
    given = (
        [scenarios]
        if isinstance(scenarios, ScenarioPaths)
        else []
        if scenarios is None
        else path_of(scenarios)
    )
    if not (paths := [each for each in given if isinstance(each, ScenarioPaths)]):
        if columns is not None:
            raise InputError(
                "columns says what sampled paths drive, and there are none. Give it to read_scenarios."
            )
        return cast("list[Scenario]", given)
    month = None if book.origin is None else book.origin.month
    sampled = scenarios_in_tables(paths, columns, model, None, None, None, USUAL_REVERSION, month)
    return [*(each for each in given if not isinstance(each, ScenarioPaths)), *sampled]


def _on_dates_of(mean: DatedRows, rows: DatedRows, today: int, paths: ScenarioPaths) -> pd.DataFrame:
    """A table's values of the paths' series, at the same times from `today` as their periods end."""
    table, months = {"Date": paths.dates}, mean.months - mean.month_before + today
    for name in (name for name in paths.columns if name in rows.table):
        in_points = rows.in_percent(name) and np.abs(paths.history[name]).max() > 3
        table[name] = rows.at(name, months) * (100 if in_points else 1)
    return pd.DataFrame(table).dropna(axis=1, how="all")


def _check_start(mean: DatedRows, book_month: int | None) -> None:
    """Sampled paths start from their history's end, so a stale one would undo what has happened."""
    if book_month is not None and abs(book_month - mean.month_before) >= mean.step:
        raise InputError(
            f"The paths start in {mean.label(mean.months[0])}, but the book is of {mean.label(book_month)}. "
            "Sample them from a history that ends with the book: extend it, or end it with until."
        )


def _apart(found: list[DatedRows]) -> tuple[list[DatedRows], list[DatedRows]]:
    """The scenarios, and the history: what is called so, and starts before they do."""
    others = [rows for rows in found if not rows.called_history]
    if not others and len(found) > 1:  # all are called so, and only the dates tell
        others = [rows for rows in found if rows.months[0] == max(each.months[0] for each in found)]
    start = min((rows.months[0] for rows in others), default=-np.inf)
    past = [rows for rows in found if rows.called_history and rows.months[0] < start]
    for rows in past:
        if rows.called_history == "by its file" and rows.months[-1] < start - others[0].step:
            raise InputError(
                f"{rows.table.source} ends in {rows.label(rows.months[-1])}, well before the other tables "
                f"start. If it is the economy's past, give it with {option('history')}. If it is a scenario "
                "to replay, name it in a column 'Scenario'."
            )
    return [rows for rows in found if rows not in past], past


def _today(rows: DatedRows, today: str | None, book_month: int | None) -> int:
    if today is not None:
        return month_of(today, None if rows.is_dated else rows.step)
    if (
        book_month is not None
        and rows.is_dated
        and rows.months[0] - rows.step <= book_month < rows.months[-1]
    ):
        return book_month
    return rows.month_before


def _flag_unused(
    futures: list[DatedRows], drivers: list[list[Driver]], covariates: list[str], mapped: bool
) -> None:
    """Name the columns that drive nothing. Where others were `mapped`, only those that look misspelt."""
    moved = dict.fromkeys(driver.covariate for own in drivers for driver in own)
    for rows, own in zip(futures, drivers, strict=True):
        idle = [name for name in covariates if all(driver.covariate != name for driver in own)]
        unused = [name for name in rows.series() if all(driver.column != name for driver in own)]
        if unused := [name for name in unused if not mapped or suggestion(name.casefold(), idle)]:
            warn(
                f"{rows.table.source}: {listing(unused)} drives no covariate. To use it, give "
                f"{option('columns')}."
            )
        if still := [name for name in idle if name in moved]:
            warn(
                f"{rows.table.source} has no column for {listing(still)}, which stays as today in its "
                "scenarios."
            )


def _scenario(
    name: str,
    rows: DatedRows,
    past: list[DatedRows],
    drivers: list[Driver],
    known: Mapping[str, Column],
    today: int,
    reversion: float,
    baseline: bool,
) -> Scenario:
    if today >= rows.months[-1]:
        raise InputError(
            f"Scenario {name!r} ends in {rows.label(rows.months[-1])}, not after today. Check "
            f"{option('today')}."
        )
    # Before the scenario starts, a lagged column runs through the history, whose periods may be shorter.
    starts = np.concatenate([each.months - each.step + 1 for each in past] + [rows.months[:0]])
    starts = np.r_[starts[starts <= rows.months[0] - rows.step], rows.months - rows.step + 1]
    starts = np.add.outer(starts, [driver.lag_months for driver in drivers])
    months = np.unique(np.r_[today + 1, starts[starts > today]])
    shocks: dict[str, Any] = {"set": {}, "scale": {}, "shift": {}, "long_run": {}}
    for driver in drivers:
        covariate = known.get(name_key(driver.covariate))
        driver = driver.on_scale([rows, *past], covariate)
        key, path = SHOCKS[driver.kind], driver.path(rows, past, today, months)
        driver.check_scale(rows, path, covariate)
        if driver.covariate == "lgd":
            shocks[LGD_SHOCKS[key]] = path
        else:
            shocks[key][driver.covariate] = path
            if (
                key == "set"
                and reversion < np.inf
                and (level := driver.long_run_value([*past, rows], today, path[-1])) is not None
            ):
                shocks["long_run"][driver.covariate] = level
    times = (months - today - 1).tolist()
    if reversion < np.inf:
        end = int(rows.months[-1]) - today + max(driver.lag_months for driver in drivers)
        shocks["reversion"] = (end, end + reversion)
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
