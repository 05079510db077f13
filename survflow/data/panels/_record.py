"""What a model keeps of the panel that it learned from, and how other tables are read with that."""

from __future__ import annotations

import dataclasses
import datetime
import os
import re

import numpy as np
import pandas as pd
import pyarrow as pa

from survflow._errors import InputError, listing, option
from survflow.data._labels import as_number, tidy
from survflow.data._numbers import distinct
from survflow.data._table import OpenTable, Table, table_of
from survflow.data.panels._columns import PanelColumns, remembered_panel
from survflow.data.panels._frozen import FreezingBias
from survflow.data.panels._histories import EARLY_PERIODS
from survflow.data.panels._macro import Macro
from survflow.data.panels._periods import Dates, read_date, read_dates
from survflow.storage import saveable

_WITH_UNIT = re.compile(
    r"(?i)(-?\d+(?:\.\d+)?) ?(?:(m)(?:onths?|ths?|os?)?|(q)(?:uarters?|trs?)?|(y)(?:ears?|rs?)?)\.?"
)
_IN_A_YEAR = {"m": 12, "q": 4, "y": 1}
_SAME_YEAR = 0.05  # a month counted in days is 28 to 31 long


@saveable("io.PanelRecord")
@dataclasses.dataclass(frozen=True, eq=False)
class PanelRecord:
    """A model fitted on a panel keeps one as `panel_`."""

    periods: tuple[str, ...]  # of the training rows, in order
    summary: str  # the rows and the subjects, in words
    macro: dict[str, np.ndarray] | None = None  # as `Macro.values` gives them
    macro_file: str | None = None  # never read again, but no output may replace it
    biases: tuple[FreezingBias, ...] = ()
    correlations: dict[str, float] | None = None  # as `unexplained_correlations` gives them

    def unexplained_correlation(self, cause: str | int | None) -> float | None:
        """None stands for the only cause."""
        found = self.correlations or {}
        return next(iter(found.values()), None) if cause is None else found.get(str(cause))


def panel_record(model: object) -> PanelRecord | None:
    return getattr(model, "panel_", None)


def macro_covariates(model: object) -> dict[str, tuple[str, int]]:
    """For each covariate that the fit took from a macro table, its column there and its lag in months."""
    if (panel := remembered_panel(model)) is None:
        return {}
    used = getattr(getattr(model, "schema_", None), "names", None)
    joined = panel.macro_covariates().items()
    return {
        name: (column, lag * panel.months) for name, (column, lag) in joined if used is None or name in used
    }


def macro_of(model: object, open_table: OpenTable, newer: Table | None = None) -> Macro | None:
    """The macro table that `model` was fitted with, unless a `newer` one is given."""
    panel, record = remembered_panel(model) or PanelColumns(), panel_record(model)
    if newer is not None:
        date = panel.macro_date if panel.macro_date and panel.macro_date in newer else None
        return Macro.read(newer, date, panel.date_format)
    if record is not None and record.macro is not None:
        return Macro.read(
            table_of(pd.DataFrame(record.macro), "The model's macro table"), next(iter(record.macro))
        )
    if panel.macro and os.path.exists(panel.macro):  # a model of format 2 has only the path
        return Macro.read(open_table(panel.macro), panel.macro_date, panel.date_format)
    return None


def model_year(model: object, given: float | None) -> float | None:
    """The length of a year in the model's unit of time. One that is `given` must agree with its panel's."""
    panel = remembered_panel(model)
    if panel is None or panel.year is None:
        return given
    if given is not None and abs(given / panel.year - 1) > _SAME_YEAR:
        raise InputError(
            f"year is {given:g}, but the model was fitted on a panel in which a year is {panel.year:g} long. "
            "Leave year out."
        )
    return given or panel.year


def model_facts(model: object) -> dict[str, str]:
    """What a report says of the model, and of the day on which it was used."""
    facts, run = {"Model": " ".join(repr(model).split())}, getattr(model, "run_", {})
    if facts["Model"].startswith("<"):
        facts["Model"] = type(model).__name__
    if (record := panel_record(model)) is not None:
        facts["Training window"] = f"{record.periods[0]} to {record.periods[-1]}"
        facts["Training data"] = record.summary
    else:
        until = (remembered_panel(model) or PanelColumns()).until
        facts["Training window"] = f"up to {until}" if until else "not recorded"
    facts["Training data's SHA-256"] = run.get("data_sha256", "not recorded")
    return facts | {"Date of this run": datetime.date.today().isoformat()}


def read_times(table: Table, name: str, year: float | None, *, missing: bool = False) -> np.ndarray:
    """A column of ages or terms in the model's unit. Cells such as "36 months" are converted by `year`."""
    try:
        return table.numbers(name, missing=missing)
    except InputError:
        texts, positions = distinct(table.text(name))
        matches = [_WITH_UNIT.fullmatch(tidy(text)) for text in texts.to_pylist()]
        if not any(matches):
            raise
    if year is None:
        raise InputError(
            f"{table.source}: column {name!r} has a unit beside its numbers. Give {option('year')}, the "
            "length of a year in the model's unit of time: 12 if it was fitted on months."
        )
    values = np.array(
        [float(m[1]) * year / _IN_A_YEAR[(m[2] or m[3] or m[4]).lower()] if m else np.nan for m in matches]
    )[positions]
    empty = np.array([not text.strip() for text in texts.to_pylist()])[positions]
    table.refuse(
        np.isnan(values) & ~(empty & missing), name, "has no unit", "Write every row as in 36 months."
    )
    return values


def row_dates(table: Table, panel: PanelColumns, today: str | None) -> Dates | None:
    """Each row's date: `today` if it is given, or else that in the panel's column of dates."""
    if today is not None:
        date = read_date(today, option("today"))
        if (date.span is None) != (panel.every is None):
            raise InputError(
                f"{option('today')} must be {'a date' if panel.every else 'a number'}, as the model's "
                "periods are."
            )
        return date[np.zeros(len(table), int)]
    if not (panel.period and panel.period in table):
        return None
    names = [name for name in (panel.period, panel.origination) if name and name in table]
    return read_dates(table, names, panel.date_format)[0]


def row_ages(table: Table, panel: PanelColumns, dates: Dates | None) -> np.ndarray | None:
    """The ages at `dates` in the model's unit, if the table has the panel's columns for them."""
    if (name := panel.age or panel.time) and name in table:
        ages = read_times(table, name, panel.year)
        table.refuse(ages < -3 * (panel.step or 1), name, "is not an age", "Give a number of 0 or more.")
        return np.maximum(ages, 0.0)
    if not (panel.origination and panel.origination in table):
        return None
    if dates is None:
        raise InputError(
            f"{table.source} has {panel.origination!r}, but no column {panel.period!r} to count the ages up "
            f"to. Give the date with {option('today')}, or the ages with {option('age')}."
        )
    names = [name for name in (panel.period, panel.origination) if name and name in table]
    ages = (
        dates.months // panel.months - read_dates(table, names, panel.date_format)[-1].months // panel.months
    )
    table.refuse(
        ages < -EARLY_PERIODS,
        panel.origination,
        "is after the row's date",
        f"Correct it, or {option('today')}.",
    )
    return np.maximum(ages, 0) * (panel.step or 1.0)


def as_of_rows(
    table: Table, model: object, age: str | None, today: str | None, macro: Macro | None
) -> tuple[Table, np.ndarray | None]:
    """A table to predict for, with the macro values of each row's date; and its ages, if it has any.

    `age` is a column or a number. Without it, the ages come from the columns that the model's panel had.
    """
    panel, dates = remembered_panel(model), None
    if panel is not None:
        lacks = any(name not in table for name in macro_covariates(model))
        dates = row_dates(table, panel, today) if lacks or (age is None and panel.origination) else None
        table = with_macro(table, model, dates, macro)
    if age is None:
        return table, None if panel is None else row_ages(table, panel, dates)
    if age not in table and (number := as_number(age)) is not None:
        return table, np.full(len(table), number)
    return table, read_times(table, age, model_year(model, None))


def with_macro(table: Table, model: object, dates: Dates | None, macro: Macro | None) -> Table:
    """`table` with the covariates that the fit joined by date, where it lacks them."""
    if not (
        absent := {name: source for name, source in macro_covariates(model).items() if name not in table}
    ):
        return table
    if macro is None or dates is None:
        remedy = (
            f"Give it with {option('history')}"
            if macro is None
            else f"Give the rows' date with {option('today')}"
        )
        raise InputError(
            f"The model takes {listing(absent)} from a macro table. {remedy}, or add the columns."
        )
    joined = {
        name: pa.chunked_array(
            [macro.at(column, dates, lag, f"Give a table that has them with {option('history')}.")]
        )
        for name, (column, lag) in absent.items()
    }
    return table.joined_with(joined)
