"""A panel's rows at risk in the periods asked for, as a table with the macro columns joined."""

from __future__ import annotations

import dataclasses
import types
from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd
import pyarrow as pa

from survflow._errors import InputError, listing, option, unchecked, warn
from survflow.data._outcome_array import outcome
from survflow.data._outcome_columns import outcome_labels
from survflow.data._table import OpenTable, Table
from survflow.data.panels._columns import PanelColumns, remembered_panel
from survflow.data.panels._frozen import FirstEvents, PanelPaths, Predictor, freezing_biases
from survflow.data.panels._macro import Macro
from survflow.data.panels._periods import MONTHS_IN, period_labels
from survflow.data.panels._record import PanelRecord, macro_of
from survflow.data.panels._rows import PanelRows, rows_at_risk
from survflow.data.panels._unexplained import unexplained_correlations, unexplained_in_cohorts

if TYPE_CHECKING:
    from sklearn.pipeline import Pipeline


@dataclasses.dataclass(frozen=True, eq=False)
class TrainingPanel:
    """What a model that is fitted on a panel's rows is to remember of them."""

    columns: PanelColumns
    record: PanelRecord
    period: np.ndarray  # of each row, counted from 0

    def attach(self, model: object, X: pd.DataFrame, y: np.ndarray, weights: np.ndarray | None) -> None:
        """Give the fitted `model` its record, with what freezing the subjects' own covariates does to it."""
        record, year = self.record, 12 // self.columns.months
        predictor, of_states = _predictor(model), getattr(model, "_on_panel", None)
        if (predictor or of_states) and {"subject", "entry"} <= set(y.dtype.names or ()):
            paths = PanelPaths.of(X, y["entry"], y["time"], y["subject"], self.period)
            if of_states:
                forecasts = of_states(y)
                correlations = unexplained_in_cohorts(forecasts, paths, forecasts.state, weights, year)
            elif predictor:
                forecasts = FirstEvents(predictor, y)
                correlations = unexplained_correlations(predictor, X, y, weights, self.period, year)
            biases = freezing_biases(forecasts, paths, weights, year)
            record = dataclasses.replace(record, biases=biases, correlations=correlations)
        for bias in record.biases:
            warn(f"{bias.describe()} Forecasts of that event beyond one period cannot be trusted.")
        settings = {key: value for key, value in self.columns.given().items() if key != "macro"}
        vars(model).update(outcome_columns_=settings, panel_=record)


def _predictor(model: object) -> Predictor | None:
    """A survival model, or a pipeline or a search that ends in one. None for anything else."""
    model = getattr(model, "best_estimator_", model)
    if steps := getattr(model, "steps", None):
        final, before = _predictor(steps[-1][1]), cast("Pipeline", model)[:-1]
        if final is None or len(steps) == 1:
            return final
        return types.SimpleNamespace(
            predict_distribution=lambda X: unchecked(final.predict_distribution, before.transform(X))
        )
    return cast("Predictor", model) if hasattr(model, "predict_distribution") else None


class PanelTable(Table):
    """Some of a panel's rows, with the joined covariates as further columns. Errors name the file's rows."""

    def __init__(self, rows: PanelRows, chosen: np.ndarray, one_row_a_subject: bool = False) -> None:
        table, columns, histories = rows.table, rows.columns, rows.histories
        first, last = histories.ends(chosen) if one_row_a_subject else (np.flatnonzero(chosen),) * 2
        described = histories.previous[first] if columns.lag_covariates else first
        cells = table.cells.take(described)
        self.joined = columns.macro_covariates() if rows.macro else {}
        for name, (column, lag) in self.joined.items():
            assert rows.macro
            if name in table:
                raise InputError(
                    f"Both {table.source} and the macro table give {name!r}. Name the joined column "
                    f'otherwise, as in {option("macro_columns")} "macro_{name}={column}", or leave it out.'
                )
            remedy = (
                f"Give a {option('macro')} table that has them, or leave those periods out with "
                f"{option('since')} or {option('until')}."
            )
            values = rows.macro.at(column, rows.dates[first], lag * histories.months, remedy)
            cells |= {name: pa.chunked_array([values])}
        super().__init__(
            table.source, cells, table.rows[described], table._notation, table._keep_case, table._name_row
        )

        fields = {name: values[first if name == "entry" else last] for name, values in rows.fields.items()}
        if "cause" in fields:
            fields.setdefault("event", fields["cause"].astype(bool))
        with table.located(last, event=columns.event, cause=",".join(columns.cause)):
            self.y = outcome(**fields)
        self.weights = self.case_weights(columns.weight)
        self.columns, self.notes, self.positions = columns, list(rows.notes), described
        self._dates, self.period = (
            rows.dates[last],
            period_labels(histories.period[last], rows.months),
        )
        self.vintage = None
        if rows.step is not None:
            began = histories.period[last] - np.round(self.y["time"] / rows.step).astype(int)
            years = began * histories.months // 12
            self.vintage = period_labels(years, 12) if rows.months else period_labels(began, None)
        self._whole: PanelRows | None = rows
        self.training = TrainingPanel(
            columns,
            PanelRecord(
                tuple(map(str, self.period.categories)),
                self._size(),
                rows.macro.values() if rows.macro else None,
                str(columns.macro.resolve()) if columns.macro else None,
            ),
            histories.period[last] - histories.period[last].min(),
        )

    def earlier(self) -> PanelTable | None:
        """The rows before these, from where the model's own training began. None if they hold no event."""
        rows, chosen = self._from_training_start(self._dates.months.min() - 1)
        statuses = rows.fields["event" if "event" in rows.fields else "cause"]
        return PanelTable(rows, chosen) if statuses[chosen].astype(bool).any() else None

    def past(self) -> np.ndarray:
        """The outcome of all the rows before these, which a model of states reads as the subjects' past."""
        assert self._whole is not None
        rows = self._whole
        before = rows.usable & (rows.dates.months < self._dates.months.min())
        if not (self.columns.state and before.any()):
            return self.y[:0]
        return outcome(**{name: values[before] for name, values in rows.fields.items()})

    def with_earlier(self) -> PanelTable:
        """These rows and those before them, from where the model's own training began."""
        return PanelTable(*self._from_training_start(self._dates.months.max()))

    def period_at(self, date: str, name: str) -> str | int:
        """The last period that was reported by `date`."""
        if not (reported := self._dates.up_to(date, name)).any():
            raise InputError(
                f"The panel starts in {self.period.min()}, after {name} {date}. Give a later date."
            )
        return self.period[reported].max()

    def _from_training_start(self, last_month: int) -> tuple[PanelRows, np.ndarray]:
        assert self._whole is not None
        rows, since = self._whole, self.columns.trained_since
        chosen = rows.usable & (rows.dates.months <= last_month)
        return rows, chosen & rows.dates.starting(since, option("since")) if since else chosen

    def covariates(self, features: Sequence[str]) -> tuple[str, ...]:
        """`features`, with all the joined columns if it names none of them."""
        named = {self.find(name) for name in features}
        return tuple(features) if not named or named & set(self.joined) else (*features, *self.joined)

    def describe(self) -> str:
        periods = self.period.categories
        unit = f" Time counts in {self.columns.every or 'period'}s." if self.columns.step == 1 else ""
        return " ".join(
            [f"The panel has {self._size()}, from {periods[0]} to {periods[-1]}.{unit}", *self.notes]
        )

    def _size(self) -> str:
        subjects = f" of {len(pd.unique(self.y['subject'])):,} subjects" if self.columns.subject else ""
        return f"{len(self):,} rows{subjects}"

    def release(self) -> None:
        self._whole = None
        super().release()


def arrange_panel(
    columns: PanelColumns,
    table: Table,
    open_table: OpenTable,
    model: object = None,
    macro: Table | pd.DataFrame | None = None,
    one_row_a_subject: bool = False,
) -> PanelTable:
    """The rows at risk between `since` and `until`, with the macro table joined.

    `macro` is that table, if it is already open or is a DataFrame. Otherwise `open_table` reads its file.
    """
    columns.check(table)
    rows = rows_at_risk(columns, table, outcome_labels(model))
    every = {months: name for name, months in MONTHS_IN.items()}[rows.histories.months]
    found: dict[str, object] = {"every": rows.dates.span and every, "step": rows.step}
    if (
        columns.unit != "days"
        and not columns.start
        and (columns.unit != f"{found['every']}s" or rows.step != 1)
    ):
        raise InputError(
            f"Time counts in a panel's periods, or in the unit of {option('age')}. Leave out "
            f"{option('unit')}."
        )
    joined = _open_macro(columns, table, open_table, model, macro)
    if joined is not None:
        if (joined.dates.span is None) != (rows.dates.span is None):
            raise InputError(
                f"One of {table.source} and {joined.table.source} has dates, and the other numbered "
                "periods. Write both alike."
            )
        found["macro_columns"] = tuple(map("=".join, joined.columns(columns.macro_columns).items()))
    rows = dataclasses.replace(rows, columns=columns.model_copy(update=found), macro=joined)
    chosen, note = _window(columns, rows)
    for caution in rows.cautions:
        warn(caution)
    rows.histories.warn_of_gaps(chosen & (rows.step is not None))
    panel = PanelTable(rows, chosen, one_row_a_subject)
    panel.notes += note
    return panel


def _open_macro(
    columns: PanelColumns,
    table: Table,
    open_table: OpenTable,
    model: object,
    given: Table | pd.DataFrame | None,
) -> Macro | None:
    fitted = getattr(model, "outcome_columns_", {}).get("macro")
    joined = (remembered_panel(model) or PanelColumns()).macro_covariates()
    if given is None and joined and str(columns.macro) == str(fitted):
        if all(name in table for name in joined):  # the user has joined them
            return None
        if (macro := macro_of(model, open_table)) is None:
            raise InputError(
                f"The model takes {listing(joined)} from a macro table. Give it with {option('macro')}."
            )
        return macro
    source = open_table(columns.macro) if given is None and columns.macro else given
    if source is None and (columns.macro_date or columns.macro_columns or columns.lags):
        raise InputError(
            f"{option('macro_date')}, {option('macro_columns')} and {option('lags')} need "
            f"{option('macro')}, the table to join."
        )
    return None if source is None else Macro.read(source, columns.macro_date, columns.date_format)


def _window(columns: PanelColumns, rows: PanelRows) -> tuple[np.ndarray, list[str]]:
    chosen, note = rows.usable.copy(), []
    if columns.until:
        chosen &= rows.dates.up_to(columns.until, option("until"))
    if columns.since:
        chosen &= rows.dates.starting(columns.since, option("since"))
    elif (
        columns.trained_until
        and (later := chosen & ~rows.dates.up_to(columns.trained_until, option("until"))).any()
    ):
        chosen, note = (
            later,
            [f"Only the dates after the model's cut-off, {columns.trained_until}, are used."],
        )
    if not chosen.any():
        seen = period_labels(rows.histories.period, rows.months).categories
        raise InputError(
            f"{rows.table.source} has no row at risk in the periods asked for. It runs from {seen[0]} to "
            f"{seen[-1]}. Check the ages, {option('since')} and {option('until')}."
        )
    return chosen, note
