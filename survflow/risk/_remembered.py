"""What a model's own panel says of a book: its length of a year, and its columns of ages and statuses."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from survflow._errors import InputError, listing, quietly
from survflow.core import AnyModel, as_model
from survflow.data import (
    Cause,
    OutcomeColumns,
    PanelColumns,
    Table,
    event_flags,
    level_text,
    model_year,
    read_times,
    remembered_panel,
    table_of,
)
from survflow.multistate import MultiState, default_states, loss_states
from survflow.risk._book import IN_DEFAULT, Book, column, discount_rates, one_cause, stages
from survflow.risk._forecast import default_label
from survflow.risk._open_loans import CLOSED, DEFAULTED, PERFORMING, UNKNOWN, Statuses
from survflow.risk._states import staged_by_state

Causes = Cause | Sequence[str | int]


def book_for(model: AnyModel, book: Book) -> Book:
    """`book`, with what it leaves unsaid and the model's panel tells."""
    if not isinstance(book, Book):
        raise InputError(
            "book must be a survflow.risk.Book, as in Book(table, exposure='balance', lgd=0.45)."
        )
    panel, year, age = remembered_panel(model), model_year(model, book.year), book.age
    if age is None and panel is not None:
        if panel.age in book.table.columns:
            age = panel.age
        elif panel.origination in book.table.columns:
            raise InputError("The model needs each loan's age. Give the book age, or read it with read_book.")
    if year is None and (book.interest_rate is not None or discount_rates(book).any()):
        raise InputError(
            "Annual rates need year, the length of a year in the model's unit of time. Give 12 if it was "
            "fitted on months."
        )
    changes: dict[str, Any] = {} if year == book.year and age is book.age else {"year": year, "age": age}
    for key, name in (("age", age), ("term", book.term)):
        if isinstance(name, str) and (values := column(book, name)).dtype.kind not in "biuf":
            changes[key] = read_times(table_of(values.to_frame(name), "The book"), name, year)
    if isinstance(model, MultiState) and book.state is None and state_column(model) in book.table.columns:
        changes["state"] = state_column(model)
    by_status = panel is not None and book.origin is None and not isinstance(model, MultiState)
    if panel is not None and by_status and (defaulted := _in_default(model, panel, book)).any():
        changes["stage"] = np.where(defaulted, IN_DEFAULT, stages(book))
    return staged_by_state(model, dataclasses.replace(book, **changes) if changes else book)


def state_column(model: object) -> str | None:
    """The column that `model` was fitted with as its states."""
    return getattr(model, "outcome_columns_", {}).get("state")


def states_as_statuses(table: Table, columns: OutcomeColumns, model: MultiState, cause: Causes) -> Statuses:
    codes, found = pd.factorize(columns.last_states(table, model.states_))
    place = pd.Index(list(map(level_text, model.states_))).get_indexer(list(map(level_text, found)))
    defaults = default_states(model, cause)
    losses = np.isin(place, loss_states(model, defaults))
    tests = place < 0, losses, np.isin(place, model.transitions_.live)

    def refuse(rows: np.ndarray) -> None:
        remedy = f"Write it as one of {listing(model.states_, 20)}, or give the loan no balance."
        table.refuse(rows, columns.state or "", "has a state that training never saw", remedy)

    kinds, lost = (
        np.select(tests, [UNKNOWN, DEFAULTED, PERFORMING], CLOSED),
        losses & ~np.isin(place, defaults),
    )
    return Statuses(kinds[codes], found.astype(object)[codes], refuse, found[lost].tolist())


def read_statuses(table: Table, panel: PanelColumns, model: AnyModel, cause: Cause) -> Statuses | None:
    """None if the table has no column of statuses."""
    try:
        PanelColumns(event=panel.event, cause=panel.cause).names(table)
    except InputError:
        return None
    causes = as_model(model).causes_
    with quietly():
        found = (
            event_flags(table, panel.event, panel.event_value)
            if panel.event
            else panel.read_causes(table, causes)
        )
    ended, default = found.astype(bool), default_label(causes, cause)
    defaulted = ended if panel.event or not causes else found == (causes[0] if default is None else default)
    name = panel.event or panel.cause[0]
    texts = (
        table.labels(name) if name in table and len(panel.cause) <= 1 else pd.Series(found).astype("category")
    )
    labels = np.array([*map(level_text, texts.cat.categories), ""], object)[texts.cat.codes]
    unknown = ended & ~np.isin(found, causes) if causes and name in table else np.zeros(len(table), bool)

    def refuse(rows: np.ndarray) -> None:
        remedy = (
            f"Write it as one of {listing([*panel.censored_value, *causes])}, or give the loan no balance."
        )
        table.refuse(rows, name, "has a status that the model never met", remedy)

    return Statuses(
        np.select([defaulted, unknown, ended], [DEFAULTED, UNKNOWN, CLOSED], PERFORMING), labels, refuse
    )


def _in_default(model: AnyModel, panel: PanelColumns, book: Book) -> np.ndarray:
    """By the panel's statuses, in a book that was put together by hand."""
    if (
        book.id is None
        and panel.subject in book.table.columns
        and book.table[panel.subject].duplicated().any()
    ):
        raise InputError(
            f"The book repeats values of {panel.subject!r}. Read a panel with read_book. If these are "
            "different loans, give each an id."
        )
    named = [panel.event, *(item.rpartition("=")[2] for item in panel.cause)]
    columns = book.table.columns.intersection([name for name in named if name])
    found = (
        read_statuses(table_of(book.table[columns], "The book"), panel, model, one_cause(book))
        if len(columns)
        else None
    )
    return np.zeros(len(book.table), bool) if found is None else found.kind == DEFAULTED
