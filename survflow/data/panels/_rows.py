"""Which rows of a panel are at risk, and over which ages."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from survflow._errors import InputError, listing, option
from survflow.data._outcome_columns import (
    OutcomeColumns,
    event_flags,
    read_states,
    read_subjects,
    subject_ids,
)
from survflow.data._table import Table
from survflow.data.panels._columns import PanelColumns
from survflow.data.panels._histories import Histories
from survflow.data.panels._macro import Macro
from survflow.data.panels._periods import MONTHS_IN, Dates, read_dates
from survflow.data.panels._record import read_times

_ENOUGH = 10  # rows from which to learn that a status ends a history
_STRAY_SHARE = 0.1


@dataclasses.dataclass(frozen=True)
class PanelRows:
    """What is known of each row of the whole panel."""

    columns: PanelColumns
    table: Table
    dates: Dates
    histories: Histories
    fields: dict[str, np.ndarray]  # the arguments of `outcome`
    usable: np.ndarray
    notes: list[str]
    cautions: list[str] = dataclasses.field(default_factory=list)
    # These two are None if the table gives its own (entry, time] intervals.
    step: float | None = None
    ages: np.ndarray | None = None
    macro: Macro | None = None

    @property
    def months(self) -> int | None:
        return self.dates.span and self.histories.months


def rows_at_risk(columns: PanelColumns, table: Table, causes: Sequence[str | int]) -> PanelRows:
    """Each row's outcome, and whether it is usable: at risk for some time, and not after an event."""
    assert columns.period
    names = [name for name in (columns.period, columns.origination) if name]
    dates, *origination = read_dates(table, names, columns.date_format)
    months = MONTHS_IN[columns.every] if columns.every else None
    if months and (dates.span is None or dates.span > months):
        raise InputError(
            f"{table.source}: column {columns.period!r} does not name a {columns.every}, but the periods "
            f"are {columns.every}s. Date each row, or correct {option('every')}."
        )
    codes = read_subjects(table, columns.subject) if columns.subject else np.arange(len(table))
    histories = Histories(table, columns.subject or "", codes, dates, months)
    # With no row before it, a row has no covariates to be predicted from.
    usable = histories.elapsed == 1 if columns.lag_covariates else np.ones(len(table), bool)
    notes = ["Each status is predicted from the row of the period before."] if columns.lag_covariates else []
    if columns.entry or columns.start:
        plain = columns.model_dump(include=set(OutcomeColumns.model_fields))
        plain["date_format"] = columns.start and columns.date_format
        y = OutcomeColumns(**plain).read(table, causes)[0]
        fields = {name: y[name] for name in y.dtype.names or ()}
        return PanelRows(columns, table, dates, histories, fields, usable, notes)

    histories.refuse_repeats()
    if not (columns.every or columns.step):
        histories.refuse_if_never_consecutive()
    fields = {"subject": codes}
    if columns.event:
        fields["event"] = event_flags(table, columns.event, columns.event_value)
    if columns.cause:
        fields["cause"] = columns.read_causes(table, causes)
    happened = fields.get("event", fields.get("cause", np.zeros(len(table)))).astype(bool)
    ended = histories.after(happened)
    if columns.origination:
        step = columns.step or 1.0
        ages = histories.ages_from(columns.origination, origination[0]) * step
    else:
        # Ages such as "3 months" keep the model's unit, or else count in the panel's periods.
        year = columns.year or (12 / histories.months if dates.span else None)
        ages = read_times(table, name := columns.age or columns.time or "", year)
        step = histories.step_of(name, ages, ~ended, columns.step)
    if columns.state:
        moves = panel_moves(
            histories, read_states(table, columns.state, causes), ages / step, not len(causes)
        )
        return _with_moves(
            PanelRows(columns, table, dates, histories, {}, usable, notes, [], step, ages), moves
        )
    # An event in the period of origination counts in the first whole period, as one at time 0 does.
    fields |= {"entry": histories.starts(ages, step), "time": np.where(ages > 0, ages, step)}
    if (new := usable & (ages <= 0) & ~happened).any():
        notes.append(f"{new.sum():,} rows at age 0 or less have had no time at risk, and are left out.")
    usable &= ~new & ~ended
    cautions = []
    if ended.any():
        message = f"{table.source}: {ended.sum():,} rows come after their subject's event, and are left out."
        if np.any(ended & ~happened):
            flag = option("censored_value") if columns.cause else option("event_value")
            message += f" Some show no event again: if a status does not end a history, check {flag}."
        seasoned = usable & histories.first & (ages > step)
        if np.any(seasoned & happened):
            usable &= ~seasoned
            message += (
                f" So are the first rows of the {seasoned.sum():,} subjects that began before them, since a "
                "status there may be older than the period."
            )
        cautions.append(message)
    return PanelRows(columns, table, dates, histories, fields, usable, notes, cautions, step, ages)


def _with_moves(rows: PanelRows, moves: Moves) -> PanelRows:
    assert rows.ages is not None and rows.step and rows.columns.subject
    fields = moves.fields | {
        "subject": subject_ids(rows.table, rows.columns.subject),
        "entry": rows.histories.starts(rows.ages, rows.step),
        "time": np.maximum(rows.ages, 0.0),
    }
    early = moves.usable & (rows.ages <= 0)
    notes = [f"{early.sum():,} rows at age 0 or less have had no time at risk, and are left out."] * bool(
        early.any()
    )
    return dataclasses.replace(
        rows,
        fields=fields,
        usable=rows.usable & moves.usable & ~early,
        notes=[*rows.notes, *moves.notes, *notes],
        cautions=moves.cautions,
    )


class Moves(NamedTuple):
    fields: dict[str, np.ndarray]  # of `outcome`
    usable: np.ndarray
    notes: list[str]
    cautions: list[str]


def panel_moves(histories: Histories, statuses: np.ndarray, periods_old: np.ndarray, training: bool) -> Moves:
    """A row whose period starts in an unknown status is not usable, and only gives the next row its state."""
    codes, labels = pd.factorize(statuses)
    origin, usable, notes, cautions = codes[histories.previous], histories.elapsed == 1, [], []
    new = histories.first & (periods_old > 0) & (periods_old < 1.5)
    if (start := _starting_state(codes, origin, usable, new)) is not None:
        origin, usable = np.where(new, start, origin), usable | new
        notes.append(f"New subjects are taken to start in {listing([labels[start]])}.")
    if unknown := np.sum(~usable):
        notes.append(
            f"{unknown:,} rows have no row in the period before, so they only give the next its state."
        )
    moved = usable & (origin != codes)
    if training:
        count, earlier = len(labels), histories.period < histories.period.max()
        going_on = np.bincount(codes[histories.previous[~histories.first]], minlength=count)
        rows, leaving = (
            np.bincount(codes[earlier], minlength=count),
            np.bincount(origin[moved], minlength=count),
        )
        staying = np.bincount(origin[usable & ~moved], minlength=count)
        # Its few rows that go on would otherwise teach that everyone leaves a status such as prepaid.
        closing = (rows >= _ENOUGH) & (going_on <= _STRAY_SHARE * rows) & (leaving > 0)
        closing |= (leaving > 0) & (rows - going_on >= _ENOUGH) & (staying == 0) & (going_on < rows / 2)
        if closing.any():
            cautions.append(
                f"Most histories end at {listing(labels[closing])}, so that is taken as final, and the "
                f"{leaving[closing].sum():,} moves out of it are left out."
            )
        final = usable & (closing | (leaving == 0))[origin]
        if final.any():
            notes.append(f"{final.sum():,} rows come after a final state, and are left out.")
        usable, moved = usable & ~final, moved & ~final
    state = np.where(usable, labels[origin], statuses)
    return Moves(
        {"state": state, "cause": np.where(moved, statuses, ""), "event": moved}, usable, notes, cautions
    )


def _starting_state(codes: np.ndarray, origin: np.ndarray, known: np.ndarray, new: np.ndarray) -> int | None:
    """The usual status after the first period, if the others are no commoner than the moves out of it."""
    if not new.any():
        return None
    start = int(np.bincount(codes[new]).argmax())
    if not (later := known & (origin == start)).any():
        return None
    usual = new.sum() * np.mean(codes[later] != start)
    return start if np.sum(codes[new] != start) <= 1.5 * usual + 3 * np.sqrt(usual) + 1 else None
