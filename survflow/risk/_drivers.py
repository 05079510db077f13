"""How the columns of a dated table of economic variables drive a model's covariates."""

from __future__ import annotations

import collections
import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from survflow._errors import InputError, listing, option, suggestion, warn
from survflow.data import Column, Table, check_integer, check_number, name_key
from survflow.risk._dated_rows import DatedRows
from survflow.risk._scenario import path_of

# How a column can drive a covariate, and the shock that does it.
SHOCKS = {"level": "set", "change": "shift", "growth": "scale", "inverse_growth": "scale"}
LGD_SHOCKS = {"set": "lgd", "shift": "lgd_shift", "scale": "lgd_scale"}
_LONG_RUN_YEARS = 10  # the least history whose mean is taken for the long run
_TREND = 0.85  # the correlation with time above which a series is an index, and has no mean to go back to


@dataclasses.dataclass(frozen=True)
class Driver:
    """How one column of a table moves one covariate."""

    column: str
    covariate: str
    kind: str = "level"
    lag_months: int = 0
    multiplier: float | None = None
    today: float | None = None
    long_run: float | None = None
    percent: float = 1.0  # what a share that was written with a percent sign is multiplied by: 1 or 100

    @classmethod
    def parse(cls, column: str, given: Any) -> Driver:
        if isinstance(given, str):
            return cls(column, given)
        settings = (
            {str(key).replace("-", "_"): v for key, v in given.items()} if isinstance(given, Mapping) else {}
        )
        known = [*SHOCKS, "lag_months", "multiplier", "today", "long_run"]
        for key in settings.keys() - known:
            hint = suggestion(key, known) or f" Use {listing(known)}."
            raise InputError(f"The column {column!r} has the unknown key {key!r}.{hint}")
        kinds = [key for key in settings if key in SHOCKS]
        if len(kinds) != 1 or not isinstance(covariate := settings.pop(kinds[0]), str):
            raise InputError(
                f"The column {column!r} needs a covariate's name, alone or under one of {listing(SHOCKS)}, "
                f"not {given!r}."
            )
        growths = ["growth", "inverse_growth"]
        for key, unused in (
            ("today", ["level"]),
            ("multiplier", growths),
            ("long_run", ["change", *growths]),
        ):
            if key in settings:
                check_number(settings[key], f"{key} of {column!r}", -np.inf)
                if kinds[0] in unused:
                    raise InputError(f"{key} has no effect on the {kinds[0]} of {column!r}. Leave it out.")
        check_integer(settings.get("lag_months", 0), f"lag_months of {column!r}", 0)
        return cls(column, covariate, kinds[0], **settings)

    def on_scale(self, sources: list[DatedRows], known: Column | None) -> Driver:
        """With cells such as 5.6% read as the sources without that sign, or else the covariate, have it."""
        sources = [rows for rows in sources if self.column in rows.table]
        signed = [rows for rows in sources if rows.in_percent(self.column)]
        plain = [rows.at(self.column, rows.months) for rows in sources if rows not in signed]
        if not signed or (
            not plain and (self.multiplier is not None or "growth" in self.kind or self.covariate == "lgd")
        ):
            return self
        shares = np.concatenate([rows.at(self.column, rows.months) for rows in signed])
        seen = np.concatenate(plain) if plain else np.array([known.low, known.high] if known else [])
        if len(seen := seen[np.isfinite(seen)]):
            reach = np.abs(seen).max()
            if reach > 3:  # no share is that large
                return dataclasses.replace(self, percent=100.0)
            fitting = [
                factor
                for factor in (1.0, 100.0)
                if reach / 5 <= np.nanmax(np.abs(shares)) * factor <= 5 * reach
            ]
            if fitting:
                return dataclasses.replace(self, percent=fitting[0])
        raise InputError(
            f"{signed[0].table.source}: column {self.column!r} is written in percent, and {self.covariate!r} "
            "could "
            f'have 5% as 5 or as 0.05. Write {{{self.kind} = "{self.covariate}", multiplier = 100}} for '
            "the first, "
            "or multiplier = 1 for the second. In Python, model= may tell."
        )

    def check_scale(self, rows: DatedRows, path: list[float], known: Column | None) -> None:
        """Refuse a path that is a hundred times off, as a spreadsheet's percent format leaves it."""
        if known is None or known.levels is not None or self.kind != "level" or self.multiplier is not None:
            return
        size, span = np.abs(path), known.high - known.low
        least, most = max(known.low, -known.high), max(known.high, -known.low)
        for factor, far in ((100, size.max() < least / 10), (0.01, size.min() > 10 * most)):
            if far and known.low - span <= factor * min(path) and factor * max(path) <= known.high + span:
                raise InputError(
                    f"{rows.table.source}: column {self.column!r} runs from {min(path):g} to {max(path):g}, "
                    f"but the model learned {self.covariate!r} from {known.low:g} to {known.high:g}. Write "
                    f'{{level = "{self.covariate}", multiplier = {factor}}}, or multiplier = 1 to keep it.'
                )

    def long_run_value(self, past: list[DatedRows], today: int, last: float) -> float | None:
        """The level to go back to, if it is given or a long history shows it. `last` is the path's end."""
        if self.long_run is not None:
            return self.long_run
        months = np.unique(np.concatenate([rows.months[rows.months <= today] for rows in past]))
        values = self._look_up(past, months)
        months, values = months[np.isfinite(values)], values[np.isfinite(values)]
        if not len(months) or np.ptp(months) < 12 * _LONG_RUN_YEARS - 12:
            return None
        if np.ptp(values) and np.corrcoef(months, values)[0, 1] > _TREND:
            return last
        return float(values.mean()) * self.factor

    @property
    def factor(self) -> float:
        return 1.0 if self.multiplier is None else self.multiplier

    def _look_up(self, sources: list[DatedRows], months: np.ndarray) -> np.ndarray:
        """In each month, the value from the first of `sources` that has one."""
        values = np.full(len(months), np.nan)
        for rows in sources:
            if np.isnan(values).any() and self.column in rows.table:
                found = rows.at(self.column, months)
                if self.percent != 1 and rows.in_percent(self.column):
                    found = np.round(found * self.percent, 12)
                values = np.where(np.isnan(values), found, values)
        return values

    def path(self, rows: DatedRows, past: list[DatedRows], today: int, months: np.ndarray) -> list[float]:
        """The shock in each of `months`."""
        rows.require(self.column, today - self.lag_months)
        asked = np.minimum(months - self.lag_months, rows.months[-1])
        values = self._look_up([rows, *past], asked)
        if np.isnan(values).any():
            lacking = dict.fromkeys(map(rows.label, asked[np.isnan(values)]))
            otherwise = "" if self.lag_months else f", or leave out {option('today')}"
            raise InputError(
                f"Scenario {rows.name!r} needs {self.column!r} for {listing(lacking, 4)}, before it starts. "
                f"Give a {option('history')} that has them{otherwise}."
            )
        if self.kind == "level":
            return (self.factor * values).tolist()
        month = np.array([today - self.lag_months])
        now = self._look_up([*past, rows], month)[0] if self.today is None else self.today
        if np.isnan(now):
            raise InputError(
                f"The {self.kind} of {self.column!r} counts from its value in {rows.label(month[0])}. Give "
                f'a {option("history")} that has it, or write {{{self.kind} = "{self.covariate}", today = '
                "100}}."
            )
        if self.kind == "change":
            return (self.factor * (values - now)).tolist()
        if min(now, values.min()) <= 0:
            raise InputError(
                f"{self.column!r} is not always positive, so it has no {self.kind}. That is for an index, "
                "such as a level of prices. Take a rate as a level or a change."
            )
        return (values / now if self.kind == "growth" else now / values).tolist()


def parse_drivers(
    columns: Mapping[str, Any] | Sequence[str] | None,
    joined: Mapping[str, tuple[str, int]],
    covariates: Sequence[str],
    table: Table,
) -> list[Driver]:
    """What one table drives: as `columns` says, then as the fit `joined` them, then by name."""
    if not isinstance(columns, Mapping):
        columns = {name: name for name in path_of(columns or ())}
    drivers = []
    for column, given in columns.items():
        # A pair may be written the other way round, as covariate = column.
        if isinstance(given, str) and str(column) not in table and given in table:
            column, given = given, column
        drivers += [Driver.parse(table.find(str(column)), each) for each in path_of(given)]
    driven, idle = {name_key(driver.covariate) for driver in drivers}, {}
    mapped = {driver.column for driver in drivers}
    for name, (column, lag) in joined.items():
        # The column may have been renamed as the covariate is.
        spelt = next((each for each in (column, re.sub(r"_lag\d+$", "", name)) if each in table), None)
        if name_key(name) not in driven and spelt is not None:
            drivers.append(Driver(table.find(spelt), name, lag_months=lag))
        elif name_key(name) not in driven and name not in table:
            idle[name] = column
    driven = {name_key(driver.covariate) for driver in drivers}
    for name in (*covariates, "lgd"):
        if name in table and name_key(name) not in driven and table.find(name) not in mapped:
            drivers.append(Driver(table.find(name), name))
    if not drivers:
        raise InputError(
            f"Say which covariates the columns of {table.source} drive, with {option('columns')}. It has "
            f"{listing(table.names, 20)}."
        )
    if idle:
        warn(
            f"{table.source} has no column {listing(dict.fromkeys(idle.values()))}, so {listing(idle)} will "
            f"stay as today. Name another with {option('columns')}."
        )
    for (covariate, _), count in collections.Counter((d.covariate, SHOCKS[d.kind]) for d in drivers).items():
        if count > 1:
            raise InputError(f"{covariate!r} is driven twice in the same way. Keep one.")
    return drivers
