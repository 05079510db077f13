"""Which rows of a panel are at risk, and over which ages."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from survflow._errors import InputError
from survflow.io._columns import OutcomeColumns, event_flags, read_states, read_subjects, subject_ids
from survflow.io._histories import Histories
from survflow.io._macro import Macro
from survflow.io._panel_columns import PanelColumns
from survflow.io._panel_record import read_times
from survflow.io._panel_states import Moves, panel_moves
from survflow.io._periods import MONTHS_IN, Dates, read_dates
from survflow.io._table import Table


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


def rows_at_risk(columns: PanelColumns, table: Table, causes: Sequence[object]) -> PanelRows:
    """Each row's outcome, and whether it is usable: at risk for some time, and not after an event."""
    assert columns.period
    names = [name for name in (columns.period, columns.origination) if name]
    dates, *origination = read_dates(table, names, columns.date_format)
    months = MONTHS_IN[columns.every] if columns.every else None
    if months and (dates.span is None or dates.span > months):
        raise InputError(
            f"{table.source}: column {columns.period!r} does not name a {columns.every}, but the periods are "
            f"{columns.every}s. Date each row, or correct --every."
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
            flag = "--censored-value" if columns.cause else "--event-value"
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
