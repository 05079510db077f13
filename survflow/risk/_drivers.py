"""How the columns of a dated table of economic variables drive a model's covariates."""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from survflow._errors import InputError, listing, suggestion, warn
from survflow.data import check_integer, check_number
from survflow.io import Table
from survflow.risk._dated_rows import DatedRows
from survflow.risk._scenario import path_of

# How a column can drive a covariate, and the shock that does it.
SHOCKS = {"level": "set", "change": "shift", "growth": "scale", "inverse_growth": "scale"}


@dataclasses.dataclass(frozen=True)
class Driver:
    """How one column of a table moves one covariate."""

    column: str
    covariate: str
    kind: str = "level"
    lag_months: int = 0
    multiplier: float = 1.0
    today: float | None = None

    @classmethod
    def parse(cls, column: str, given: Any) -> Driver:
        if isinstance(given, str):
            return cls(column, given)
        settings = (
            {str(key).replace("-", "_"): v for key, v in given.items()} if isinstance(given, Mapping) else {}
        )
        known = [*SHOCKS, "lag_months", "multiplier", "today"]
        for key in settings.keys() - known:
            hint = suggestion(key, known) or f" Use {listing(known)}."
            raise InputError(f"The column {column!r} has the unknown key {key!r}.{hint}")
        kinds = [key for key in settings if key in SHOCKS]
        if len(kinds) != 1 or not isinstance(covariate := settings.pop(kinds[0]), str):
            raise InputError(
                f"The column {column!r} needs a covariate's name, alone or under one of {listing(SHOCKS)}, "
                f"not {given!r}."
            )
        for key, unused in (("today", ["level"]), ("multiplier", ["growth", "inverse_growth"])):
            if key in settings:
                check_number(settings[key], f"{key} of {column!r}", -np.inf)
                if kinds[0] in unused:
                    raise InputError(f"{key} has no effect on the {kinds[0]} of {column!r}. Leave it out.")
        check_integer(settings.get("lag_months", 0), f"lag_months of {column!r}", 0)
        return cls(column, covariate, kinds[0], **settings)

    def path(self, rows: DatedRows, past: list[DatedRows], today: int, months: np.ndarray) -> list[float]:
        """The shock in each of `months`."""
        rows.require(self.column, today - self.lag_months)
        asked = np.minimum(months - self.lag_months, rows.months[-1])
        values = _look_up([rows, *past], self.column, asked)
        if np.isnan(values).any():
            lacking = dict.fromkeys(map(rows.label, asked[np.isnan(values)]))
            raise InputError(
                f"Scenario {rows.name!r} needs {self.column!r} for {listing(lacking, 4)}, before it starts. "
                "Give a --history that has them" + ("." if self.lag_months else ", or leave out --today.")
            )
        if self.kind == "level":
            return (self.multiplier * values).tolist()
        month = np.array([today - self.lag_months])
        now = _look_up([*past, rows], self.column, month)[0] if self.today is None else self.today
        if np.isnan(now):
            raise InputError(
                f"The {self.kind} of {self.column!r} counts from its value in {rows.label(month[0])}. Give a "
                f'--history that has it, or write {{{self.kind} = "{self.covariate}", today = 100}}.'
            )
        if self.kind == "change":
            return (self.multiplier * (values - now)).tolist()
        if min(now, values.min()) <= 0:
            raise InputError(
                f"{self.column!r} is not always positive, so it has no {self.kind}. That is for an index, "
                "such as a level of prices. Take a rate as a level or a change."
            )
        return (values / now if self.kind == "growth" else now / values).tolist()


def parse_drivers(columns: Any, usual: Mapping[str, Any], table: Table) -> list[Driver]:
    if not isinstance(columns, Mapping):
        columns = {name: name for name in path_of(columns or ())}
    drivers = []
    for column, given in columns.items():
        # A pair may be written the other way round, as covariate = column.
        if isinstance(given, str) and str(column) not in table and given in table:
            column, given = given, column
        drivers += [Driver.parse(table.find(str(column)), each) for each in path_of(given)]
    driven = {driver.covariate for driver in drivers}
    others = [Driver.parse(column, each) for column, given in usual.items() for each in given]
    others = [driver for driver in others if driver.covariate not in driven]
    drivers += [driver for driver in others if driver.column in table]
    if drivers and (idle := [driver for driver in others if driver.column not in table]):
        warn(
            f"{table.source} has no column {listing(dict.fromkeys(driver.column for driver in idle))}, so "
            f"{listing(driver.covariate for driver in idle)} will stay as today. Name another with --columns."
        )
    if not drivers:
        raise InputError(
            f"Say which covariates the columns of {table.source} drive, with --columns. It has "
            f"{listing(table.names, 20)}."
        )
    for (covariate, _), count in collections.Counter((d.covariate, SHOCKS[d.kind]) for d in drivers).items():
        if count > 1:
            raise InputError(f"{covariate!r} is driven twice in the same way. Keep one.")
    return drivers


def _look_up(sources: list[DatedRows], column: str, months: np.ndarray) -> np.ndarray:
    """In each month, the value from the first of `sources` that has one."""
    values = np.full(len(months), np.nan)
    for rows in sources:
        if np.isnan(values).any() and column in rows.table:
            values = np.where(np.isnan(values), rows.at(column, months), values)
    return values
