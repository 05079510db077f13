"""Which columns of a panel say what, and how a model remembers them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from survflow._errors import InputError, listing, option, suggestion
from survflow.data._fields import PanelFields
from survflow.data._outcome_columns import OutcomeColumns
from survflow.data._table import Table
from survflow.data.panels._periods import MONTHS_IN

_AGE_FLAGS = ("origination", "age", "time", "entry", "start", "end", "as_of")  # ways to give an age


class PanelColumns(OutcomeColumns, PanelFields):
    """The flags that read a panel, and what reading it found. A model keeps them in `outcome_columns_`."""

    step: float | None = None  # one period, in the model's unit of time
    trained_since: str | None = None  # the `since` and `until` of a model that is now being scored
    trained_until: str | None = None

    @property
    def year(self) -> float | None:
        """A year in the model's unit of time, if the periods are dated."""
        return self.step * 12 / self.months if self.step and self.every else None

    @property
    def months(self) -> int:
        """The months in one period. A period that is only numbered counts as 1."""
        return MONTHS_IN[self.every] if self.every else 1

    def given(self) -> dict[str, Any]:
        fields = super().given() | ({"macro": str(self.macro)} if self.macro else {})
        return {key: value for key, value in fields.items() if not key.startswith("trained_")}

    def changed(self, changes: Mapping[str, Any]) -> OutcomeColumns:
        raise InputError(
            f"A panel's times come from its ages. Leave out {option('period')}, or the column of values."
        )

    def macro_covariates(self) -> dict[str, tuple[str, int]]:
        """Each joined covariate's column in the macro table, and its lag in periods."""
        columns = dict(item.split("=", 1) for item in self.macro_columns)
        lags: dict[str, list[int]] = {}
        for item in self.lags:
            name, _, lag = (part.strip() for part in item.rpartition("="))
            if not (lag.isascii() and lag.isdigit() and len(lag) < 7):
                raise InputError(
                    f"Give {option('lags')} whole periods of 0 or more, as in 0,3 or gdp=3, not {item!r}."
                )
            if name and name not in columns:
                hint = suggestion(name, columns) or f" They are {listing(columns, 20)}."
                raise InputError(f"There is a lag for {name!r}, which is not a joined column.{hint}")
            lags.setdefault(name, []).append(int(lag))
        return {
            f"{name}_lag{lag}" if lag else name: (column, lag)
            for name, column in columns.items()
            for lag in lags.get(name) or lags.get("") or [0]
        }

    def names(self, table: Table, answers_only: bool = False) -> list[str]:
        own = () if answers_only else (self.period, self.origination, self.age)
        return [*super().names(table, answers_only), *(table.find(name) for name in own if name)]

    def read(self, table: Any, causes: Sequence[str | int] = ()) -> tuple[np.ndarray, np.ndarray | None]:
        """The outcome and the weights of a table that `arrange_panel` has made."""
        return table.y, table.weights

    def check(self, table: Table) -> None:
        given, columns = self.given(), f"{table.source} has {listing(table.names, 20)}."
        if not self.period:
            flag = next(key for key in given if key in PanelFields.model_fields)
            raise InputError(
                f"Leave out {option(flag)}, which is for panels, or name the reporting dates with "
                f"{option('period')}."
            )
        if sum(key in given for key in ("origination", "age", "time", "start")) != 1:
            raise InputError(
                f"A panel needs one of {option('origination')} and {option('age')}, or {option('time')} and "
                f"{option('entry')}. {columns}"
            )
        if not (self.event or self.cause or self.state):
            raise InputError(
                f"Name the panel's column of statuses with {option('event')}, {option('cause')} or "
                f"{option('state')}. {columns}"
            )
        if self.state and not (self.entry or self.start):
            for key in given.keys() & {"event", "event_value", "cause", "censored_value"}:
                raise InputError(
                    f"{option('state')} names each period's status, so {option(key)} has no use. Leave it "
                    "out."
                )
        for key in ("upper", "cutoff", *(("entry", "end", "as_of") if self.origination or self.age else ())):
            if key in given:
                raise InputError(f"{option(key)} has no use with such a panel. Leave it out.")
        self._check_pairs("event_value", "censored_value")
        if not self.subject and (self.lag_covariates or not (self.entry or self.start)):
            raise InputError(f"A panel needs {option('subject')}, the column of ids. {columns}")


def remembered_panel(model: object) -> PanelColumns | None:
    """How the panel that `model` was fitted on was read; None if it was fitted on another table."""
    saved = getattr(model, "outcome_columns_", {})
    return PanelColumns(**saved) if "period" in saved else None


def columns_for(given: Mapping[str, Any], model: object = None, training: bool = False) -> OutcomeColumns:
    """The outcome's columns: those that `model` was fitted on, changed by the flags that are `given`.

    For `training` rows, the model's own first and last dates hold instead of those given.
    """
    saved, given = dict(getattr(model, "outcome_columns_", {})), dict(given)
    if training:
        given = {key: value for key, value in given.items() if key not in ("since", "until")}
    elif "period" in saved:
        saved |= {f"trained_{key}": saved.pop(key) for key in ("since", "until") if key in saved}
    named = {key for key, value in given.items() if value}
    if named & {"time", "start"} and not named & set(PanelFields.model_fields):  # no longer a panel
        saved = _split(saved)[0]
    elif named & {"origination", "age"} or (named & {"time", "start"} and "period" in saved):
        saved = {key: value for key, value in saved.items() if key not in _AGE_FLAGS}
    (saved_plain, saved_panel), (given_plain, given_panel) = _split(saved), _split(given)
    columns, panel = OutcomeColumns(**saved_plain).changed(given_plain), saved_panel | given_panel
    return PanelColumns(**columns.given(), **panel) if any(panel.values()) else columns


def _split(flags: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The flags that any outcome has, and those that only a panel has."""
    plain = {key: value for key, value in flags.items() if key in OutcomeColumns.model_fields}
    return plain, {key: value for key, value in flags.items() if key not in plain}
