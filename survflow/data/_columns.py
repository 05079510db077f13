"""Which columns of a table hold the outcome, and how they are coded."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from survflow._errors import InputError
from survflow.data._outcome import outcome
from survflow.data._table import Table


@dataclasses.dataclass(frozen=True)
class OutcomeColumns:
    time: str | None = None
    event: str | None = None
    event_value: tuple[str, ...] = ()
    cause: tuple[str, ...] = ()
    entry: str | None = None
    upper: str | None = None
    cutoff: str | None = None
    subject: str | None = None
    weight: str | None = None

    def changed(self, changes: Mapping[str, Any]) -> OutcomeColumns:
        if unknown := set(changes) - set(vars(self)):
            raise InputError(f"Cannot read an outcome with {sorted(unknown)}. Give --time and --event.")
        return dataclasses.replace(self, **changes)

    def names(self, table: Table) -> list[str]:
        """Every column that the outcome is read from."""
        named = (
            self.time,
            self.event,
            *self.cause,
            self.entry,
            self.upper,
            self.cutoff,
            self.subject,
            self.weight,
        )
        return [table.find(name) for name in named if name]

    def read(self, table: Table, causes: tuple[Any, ...] = ()) -> tuple[np.ndarray, np.ndarray | None]:
        if not self.time:
            raise InputError("Name the column of times with --time.")
        roles = {role: getattr(self, role) for role in ("time", "entry", "upper", "cutoff")}
        fields: dict[str, Any] = {
            role: table.numbers(name, missing=True) for role, name in roles.items() if name
        }
        if self.event and self.event_value:
            fields["event"] = table.labels(self.event).isin(self.event_value)
        elif self.event:
            fields["event"] = table.numbers(self.event)
        if self.cause:
            fields["cause"] = table.frame(self.cause).iloc[:, 0]
        if self.subject:
            fields["subject"] = table.ids(self.subject)
        with table.located(**roles):
            return outcome(**fields), table.numbers(self.weight) if self.weight else None
