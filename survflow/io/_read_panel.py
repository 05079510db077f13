"""A panel from Python: covariates, outcome and periods, read as the command line reads them."""

from __future__ import annotations

import datetime
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
import pydantic

from survflow._errors import InputError, listing
from survflow.data import (
    Panel,
    PanelColumns,
    Table,
    arrange_panel,
    as_frame,
    choose_covariates,
    columns_for,
    table_of,
)
from survflow.io._read import open_table
from survflow.storage import FilePath

if TYPE_CHECKING:
    from sklearn.base import BaseEstimator

FILE_SETTINGS = ("encoding", "decimal", "sheet", "header_row", "keep_case")


def read_panel(
    source: FilePath | pd.DataFrame,
    *,
    subject: str | None = None,
    period: str | None = None,
    origination: str | None = None,
    age: str | None = None,
    event: str | None = None,
    cause: str | Mapping[str, str] | None = None,
    state: str | None = None,
    features: Sequence[str] = (),
    drop: Sequence[str] = (),
    categorical: Sequence[str] = (),
    macro: FilePath | pd.DataFrame | None = None,
    macro_columns: Mapping[str, str] | Sequence[str] | None = None,
    lags: int | Sequence[int] | Mapping[str, int | Sequence[int]] | None = None,
    since: str | int | datetime.date | pd.Period | None = None,
    until: str | int | datetime.date | pd.Period | None = None,
    every: Literal["month", "quarter", "year"] | None = None,
    lag_covariates: bool | None = None,
    model: BaseEstimator | None = None,
    **settings: str | int | Sequence[str | int] | None,
) -> Panel:
    """Read a table with a row for each subject and reporting date, such as a bank's loan-months.

    A row stands for the period that ends at its date, and its status says what happened in that period.
    A repeated row is refused. Gaps, and rows that follow a subject's event, are named in a warning.

    Args:
        source: A file or a DataFrame.
        subject: The column of ids.
        period: The column of reporting dates, such as 2008-06-30, 200806 or 2008Q2, or of numbered periods.
        origination: The column of dates on which subjects began. Time then counts in periods.
        age: Instead of `origination`, the column of ages at the reporting date. Time keeps its unit.
        event: The column that says whether the event happened.
        cause: Instead of `event`, a column of statuses, or an indicator column for each competing cause.
        state: Instead of either, a column of statuses between which subjects move, for a `MultiState` model.
        features: The covariates; by default every other column. The joined columns are added to a list
            that names none of them.
        drop: Columns to leave out.
        categorical: Columns to read as labels.
        macro: A file or a DataFrame with a row for each date, to join by the reporting date.
        macro_columns: Its columns to join, or a mapping between them and the covariates' names.
        lags: Lags in periods, for all joined columns or for each. A lag of 3 gives the covariate gdp_lag3.
        since: The first date to use. With `model`, by default the first after that model's `until`.
        until: The last date to use.
        every: How often subjects are reported. By default, found from the dates.
        lag_covariates: Predict each status from the subject's row before it.
        model: A model fitted by `Panel.fit` or `survflow fit`. Its settings and covariates are the defaults.
        settings: Any other flag of the command line on outcomes and files, such as censored_value,
            event_value, weight, time and entry, macro_date, date_format, sheet or encoding.

    Returns:
        The rows at risk, in the table's order.

    Example:
        >>> panel = sf.io.read_panel("panel.csv", subject="loan", period="date", age="age", event="default")
        >>> model = panel.fit(sf.hazards.Cox())
    """
    flags = {"subject": subject, "period": period, "origination": origination, "age": age, "event": event}
    flags["state"] = state
    flags |= {key: str(date) for key, date in (("since", since), ("until", until)) if date is not None}
    given: dict[str, Any] = {**settings, **flags, "every": every, "lag_covariates": lag_covariates}
    lists = {key: given.get(key) for key in ("event_value", "censored_value")}
    lists |= {"cause": cause, "macro_columns": macro_columns, "lags": lags}
    given |= {key: _items(value) for key, value in lists.items() if value is not None}
    frame = None if isinstance(macro, str | os.PathLike) else macro
    if frame is None:
        given["macro"] = macro
    table = open_source(source, {key: given.pop(key) for key in FILE_SETTINGS if key in given})
    panel = arrange_panel(_columns(given, model, table), table, open_table, model, frame)
    if model is not None and not (len(features) or len(drop) or len(categorical)):
        X = panel.frame_for(model.schema_)
    else:
        names = panel.covariates(_items(features))
        X = choose_covariates(panel, names, _items(drop), _items(categorical), panel.columns)
    X.index = (source.axes[0] if hasattr(source, "axes") else pd.RangeIndex(len(table)))[panel.positions]
    return Panel(
        X, panel.y, panel.weights, panel.period, panel.vintage, panel.past(), panel.training, panel.describe()
    )


def open_source(source: FilePath | pd.DataFrame, reading: dict[str, Any], name: str = "the panel") -> Table:
    if isinstance(source, str | os.PathLike):
        return open_table(source, **reading)
    if reading:
        raise InputError(f"{listing(reading)} is for files, but this is a DataFrame. Leave it out.")
    return table_of(as_frame(source), name)


def _columns(settings: dict[str, Any], model: object, table: Table) -> PanelColumns:
    try:
        columns = columns_for({key: value for key, value in settings.items() if value is not None}, model)
    except pydantic.ValidationError as error:
        problem = error.errors()[0]
        raise InputError(f"read_panel cannot use {problem['loc'][0]}: {problem['msg']}.") from None
    if not isinstance(columns, PanelColumns):
        raise InputError(f"Name the column of reporting dates with period=, one of {listing(table.names)}.")
    return columns


def _items(value: object) -> tuple[str, ...]:
    """One value, a list or a mapping, as the items of a flag."""
    if isinstance(value, Mapping):
        return tuple(f"{key}={item}" for key, items in value.items() for item in _items(items))
    return tuple(map(str, value)) if np.iterable(value) and not isinstance(value, str) else (str(value),)
