"""From a panel or a list of loans to a `Book`, read as the model's own panel was."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from survflow._errors import InputError, listing, option, quietly, recorded_warnings, warn
from survflow.core import AnyModel
from survflow.data import (
    Dates,
    OutcomeColumns,
    PanelColumns,
    PanelRows,
    Table,
    as_dated_table,
    check_integer,
    macro_covariates,
    macro_of,
    model_year,
    name_key,
    outcome,
    outcome_labels,
    period_label,
    read_times,
    remembered_panel,
    row_ages,
    row_dates,
    rows_at_risk,
    with_macro,
)
from survflow.io import FILE_SETTINGS, open_source, open_table
from survflow.multistate import MultiState
from survflow.risk._basel import ASSET_CLASSES
from survflow.risk._book import IN_DEFAULT, Book, Origin, PerLoan, one_label, stage_numbers
from survflow.risk._open_loans import CLOSED, DEFAULTED, UNKNOWN, Loans, Statuses, Terms, open_loans
from survflow.risk._remembered import read_statuses, state_column, states_as_statuses
from survflow.risk._severity import LossGivenDefault
from survflow.risk._states import risk_model
from survflow.storage import FilePath

_NUMBERS = ("exposure", "lgd", "age", "term", "interest_rate", "discount_rate", "correlation")
_KEYWORDS = {"correlation": ("basel",), "asset_class": ASSET_CLASSES}


def read_book(
    source: FilePath | pd.DataFrame,
    model: AnyModel,
    exposure: str | float,
    lgd: str | LossGivenDefault,
    *,
    today: str | None = None,
    history: FilePath | pd.DataFrame | None = None,
    carry_forward: int | None = None,
    keep_defaults: bool | None = None,
    **settings: PerLoan | Sequence[str] | None,
) -> Book:
    """Read the loans that are still owed from a panel, or from a table with one row for each loan.

    Each loan is taken as its latest row has it. One that is in default is in stage 3, and one that has cured
    is performing. With a `MultiState` model it starts from its state and its past in the panel. The book's
    `reconciliation` accounts for every loan that was read.

    Args:
        source: A file or a DataFrame.
        model: A fitted model. If it was fitted on a panel, it knows the columns of ids, dates, ages and
            statuses, the length of a year, and the macro series.
        exposure: The column of balances, or one amount for every loan.
        lgd: The loss given default, or its column.
        today: The date of the book. By default, the last period that the panel's loans have reached.
        history: A dated table of the economy, if it is newer than the one that the model holds.
        carry_forward: Keep the loans whose rows stop, with no closing status, up to this many periods before
            the book's date. By default they are kept if the panel does not usually end loans in that way.
        keep_defaults: Whether a loan whose rows end in default is still owed. By default, that is read from
            how the panel treats its other defaults, and a warning tells of any that are left out.
        settings: Any other setting of `Book`, as a column's name or one value; and those of
            `io.read_table` for reading a file, such as sheet or encoding.

    Returns:
        The book. Its table has the source's other columns too.

    Example:
        >>> book = sf.risk.read_book("panel.csv", model, "balance", 0.4, term="term", interest_rate="rate")
        >>> print(book.reconciliation)
    """
    reading = {key: settings.pop(key) for key in FILE_SETTINGS if key in settings}
    if unknown := settings.keys() - {field.name for field in dataclasses.fields(Book)}:
        raise InputError(f"read_book has no setting {listing(sorted(unknown))}. See those of Book.")
    if (today or history is not None) and remembered_panel(model) is None:
        raise InputError("today and history are for a model fitted on a panel. Give them to read_scenarios.")
    table, past = open_source(source, reading, "the book"), None
    if history is not None:
        past = as_dated_table(history, "history") if hasattr(history, "columns") else open_table(history)
    given = {"exposure": exposure, "lgd": lgd, **settings}
    reader = BookReader.open(table, model, given, today and str(today), past, carry_forward, keep_defaults)
    return reader.book(table.names, index=source.index if isinstance(source, pd.DataFrame) else None)


@dataclasses.dataclass(frozen=True, eq=False)
class BookReader:
    """A table whose loans have been sorted into those that are owed and those that are not."""

    model: AnyModel
    settings: dict[str, Any]  # of `Book`
    table: Table  # a row for each loan that is owed
    loans: Loans  # those loans
    history: Table | None
    origin: Origin
    states: np.ndarray | None = None  # for a model of states
    past: dict[str, np.ndarray] | None = None  # its outcome, with positions in `table` as subjects

    @classmethod
    def open(
        cls,
        table: Table,
        model: AnyModel,
        settings: dict[str, Any],
        today: str | None = None,
        history: Table | None = None,
        carry_forward: int | None = None,
        keep_defaults: bool | None = None,
    ) -> BookReader:
        panel = remembered_panel(model)
        settings = {key: value for key, value in settings.items() if value is not None}
        settings["year"] = model_year(model, settings.get("year"))
        if panel and panel.subject and panel.subject in table:
            settings.setdefault("id", panel.subject)

        def terms_of(some: Table) -> Terms:
            balance, term = (_numbers(some, settings, key, missing=True) for key in ("exposure", "term"))
            staged = settings.get("stage")
            stages = (
                stage_numbers(some.ids(staged).to_numpy()) if isinstance(staged, str) else np.ones(len(some))
            )
            return Terms(balance, term, stages == IN_DEFAULT)

        final, rows = risk_model(model), None
        if panel is not None and panel.state and isinstance(settings.get("state"), str):
            panel = panel.model_copy(update={"state": settings["state"]})
        with recorded_warnings() as notes:
            statuses = _statuses(table, panel, final, settings)
            if panel is not None and _has_columns(panel, table):
                rows = rows_at_risk(panel, table, outcome_labels(final))
                carry_forward = (
                    None if carry_forward is None else check_integer(carry_forward, "carry_forward", 0)
                )
                assert statuses is not None
                loans = open_loans(rows, statuses, terms_of, today, carry_forward, keep_defaults)
            elif carry_forward is not None or keep_defaults is not None:
                raise InputError(
                    f"{option('carry_forward')} and {option('keep_defaults')} are for a panel. Leave them "
                    "out."
                )
            else:
                loans = _listed_loans(table, panel, model, settings, today, statuses)
        latest, owed = table.take(loans.rows), loans.reason == ""
        if not owed.any():
            raise InputError(
                f"{table.source} has no loan that is still owed. Choose another date with {option('today')}."
            )
        balances = np.nan_to_num(_numbers(latest, settings, "exposure", missing=True))
        ids = latest.ids(settings["id"]).to_numpy() if isinstance(settings.get("id"), str) else latest.rows
        left_out = pd.DataFrame({"name": ids, "reason": loans.reason, "balance": balances})[~owed]
        origin = Origin(
            table.source,
            _last_month(panel, loans.date),
            None
            if loans.date is None or panel is None
            else str(period_label(loans.date.months[0], 1 if panel.every else None)),
            left_out.reset_index(drop=True),
            loans.late[owed],
            tuple(notes),
        )
        kept = {key: value[owed] for key, value in vars(loans).items() if isinstance(value, np.ndarray)}
        loans, states, past = dataclasses.replace(loans, **kept), None, None
        if isinstance(final, MultiState) and statuses is not None:
            states = statuses.label[loans.rows]
            past = None if rows is None or final.transitions_.markov else _past(rows, loans.rows)
        return cls(model, settings, latest.take(np.flatnonzero(owed)), loans, history, origin, states, past)

    def columns(self) -> dict[str, str]:
        """The table's column behind each setting that names one."""
        named = {
            key: self.settings.get(key)
            for key in (*_NUMBERS, "sector", "segment", "asset_class", "stage", "id")
        }
        return {
            key: self.table.find(name)
            for key, name in named.items()
            if isinstance(name, str) and name not in _KEYWORDS.get(key, ())
        }

    def book(
        self,
        others: Sequence[str] = (),
        supplied: Collection[str] | None = None,
        index: pd.Index | None = None,
    ) -> Book:
        """With the `others` of the table's columns. It may lack only the covariates that are `supplied`."""
        table, settings, columns = self.table, dict(self.settings), self.columns()
        frame = self._covariates(supplied)
        for key, name in columns.items():
            if key not in _NUMBERS:
                settings[key] = (table.ids(name) if key in ("id", "stage") else table.labels(name)).array
            elif name in frame and frame[name].dtype.kind != "f":  # the model reads this column as labels
                settings[key] = _numbers(table, self.settings, key)
            else:
                settings[key], frame[name] = name, _numbers(table, self.settings, key)
        for name in others:
            if name not in frame:
                frame[name] = _any_column(table, name)
        settings.setdefault("id", table.rows if index is None else None)
        settings.setdefault("age", self.loans.ages)
        if self.states is not None:
            settings["state"] = self.states
        if self.past is not None and "past" not in settings:
            settings["past"] = outcome(
                **self.past | {"subject": np.asarray(settings["id"])[self.past["subject"]]}
            )
        if self.loans.defaulted.any():
            stages = stage_numbers(np.broadcast_to(settings.get("stage", 1), len(table)))
            settings["stage"] = np.where(self.loans.defaulted, IN_DEFAULT, stages)
        with table.located(**columns):
            return Book(
                frame if index is None else frame.set_axis(index[self.loans.rows]),
                origin=self.origin,
                **settings,
            )

    def _covariates(self, supplied: Collection[str] | None) -> pd.DataFrame:
        if (schema := getattr(self.model, "schema_", None)) is None:
            table, frame = self._with_macro(supplied), pd.DataFrame(index=pd.RangeIndex(len(self.table)))
            return frame.assign(**{name: _any_column(table, name) for name in table.names})
        table = self._with_macro(supplied)
        optional = set(map(name_key, schema.names if supplied is None else supplied))
        read = [each for each in schema.columns if each.name in table or name_key(each.name) not in optional]
        return table.frame_for(dataclasses.replace(schema, columns=tuple(read)))

    def _with_macro(self, supplied: Collection[str] | None) -> Table:
        date, joined = self.loans.date, macro_covariates(self.model)
        dates = None if date is None else date[np.zeros(len(self.table), int)]
        try:
            return with_macro(
                self.table,
                self.model,
                dates,
                macro_of(self.model, open_table, self.history) if joined else None,
            )
        except InputError as error:  # scenarios may set them all from today
            if supplied is None:
                warn(f"{error} Until then, the book serves only scenarios that set {listing(joined)}.")
            elif not set(joined) <= set(supplied):
                raise
            return self.table


def _has_columns(panel: PanelColumns, table: Table) -> bool:
    try:
        panel.model_copy(update={"weight": None}).names(table)
    except InputError:
        return False
    return True


def _statuses(
    table: Table, panel: PanelColumns | None, model: AnyModel, settings: dict[str, Any]
) -> Statuses | None:
    """None if the table has no column of them."""
    if not isinstance(model, MultiState):
        return None if panel is None else read_statuses(table, panel, model, one_label(settings.get("cause")))
    name = settings.get("state", state_column(model))
    if not isinstance(name, str) or not ("state" in settings or name in table):
        return None
    columns = panel if panel is not None and panel.state == name else OutcomeColumns(state=name)
    return states_as_statuses(table, columns, model, settings.get("cause"))


def _past(panel: PanelRows, latest: np.ndarray) -> dict[str, np.ndarray] | None:
    """The rows at risk up to each loan's `latest`."""
    histories = panel.histories
    loan = pd.Index(histories.subjects[latest]).get_indexer(histories.subjects)
    chosen = panel.usable & (loan >= 0) & (histories.period <= histories.period[latest][loan])
    fields = panel.fields | {"subject": loan}
    return {name: values[chosen] for name, values in fields.items()} if chosen.any() else None


def _listed_loans(
    table: Table,
    panel: PanelColumns | None,
    model: AnyModel,
    settings: dict[str, Any],
    today: str | None,
    statuses: Statuses | None,
) -> Loans:
    """A table with a row for each loan, and whichever of the panel's columns it has."""
    rows, none, reason = np.arange(len(table)), np.zeros(len(table), bool), np.full(len(table), "", object)
    defaulted = none if statuses is None else statuses.kind == DEFAULTED
    if statuses is not None:
        statuses.refuse(
            (statuses.kind == UNKNOWN) & ~(_numbers(table, settings, "exposure", missing=True) <= 0)
        )
        reason = np.where(statuses.kind >= CLOSED, "closed: " + statuses.label, reason)
    if panel is None:
        subject = getattr(model, "outcome_columns_", {}).get("subject")
        if subject and subject in table and (repeats := int(table.ids(subject).duplicated().sum())):
            warn(
                f"{repeats} rows of the book repeat a value of {subject!r}. A loan that is there twice is "
                "lost twice."
            )
        return Loans(rows, None, defaulted, none, reason, None)
    if (dates := row_dates(table, panel, today)) is not None and today is None:
        periods = dates.months // panel.months
        remedy = "Keep one date's rows, or give the panel with its statuses."
        table.refuse(periods != periods.max(), panel.period or "", "is not the latest date", remedy)
    if (
        ages := None if "age" in settings else row_ages(table, panel, dates)
    ) is None and "age" not in settings:
        raise InputError(
            f"The model needs each loan's age. Name its column with {option('age')}; {option('age', 0)} is "
            "for new loans."
        )
    date = None if dates is None else dates[np.array([dates.months.argmax()])]
    return Loans(rows, ages, defaulted, none, reason, date)


def _numbers(table: Table, settings: dict[str, Any], key: str, missing: bool = False) -> np.ndarray:
    """A setting for each row: NaN unless it is a column or a number."""
    if not isinstance(given := settings.get(key), str):
        return np.full(len(table), given if isinstance(given, int | float) else np.nan, float)
    if key in ("age", "term"):
        return read_times(table, given, settings["year"], missing=missing)
    return table.numbers(given, missing=missing)


def _any_column(table: Table, name: str) -> pd.Series:
    with quietly(), contextlib.suppress(InputError):
        if not table.is_unique_text(name):
            return table.frame([name], limited=False)[name]
    return table.ids(name)


def _last_month(panel: PanelColumns | None, date: Dates | None) -> int | None:
    """The month at whose end the book stands. A quarter or a year may be dated by its first day."""
    if panel is None or date is None or not panel.every:
        return None
    month = int(date.months[0])
    by_start = month % panel.months == 0 and date.texts()[0].endswith("-01")
    return month + panel.months - 1 if by_start else month
