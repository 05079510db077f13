"""For a model of states: from a table to each subject's future."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from survflow._errors import InputError, listing, option
from survflow.batch._blocks import refuse_clashes
from survflow.batch._fields import RowFields
from survflow.batch._pieces import Source, macro_for
from survflow.data import (
    PanelColumns,
    Table,
    as_of_rows,
    columns_for,
    level_text,
    outcome,
    read_states,
    rows_at_risk,
    subject_ids,
)
from survflow.multistate import MultiState, Process, State, state_positions
from survflow.runtime import row_slices

_BLOCK_HISTORIES = 1 << 17


class Futures:
    """A table's subjects: `today` has their ids, states and ages, and `process` their futures."""

    def __init__(self, options: RowFields, model: MultiState, source: Source) -> None:
        remedy = "Use ecl or stress, or predict_process in Python."
        options.refuse(["path", "path_clock"], "with a model of states", remedy)
        table, columns, self.note = source.read(), columns_for({}, model), ""
        wanted = (
            columns.subject,
            columns.state,
            getattr(columns, "period", None) or columns.time or columns.end,
        )
        if options.state is None and options.age is None and all(name and name in table for name in wanted):
            y, latest = _histories(table, model, options.today)
            self.note = (
                "Each subject goes on from its last row, with its past. For one future a row, give "
                f"{option('state')}."
            )
            table, ends = table.take(latest), y[-len(latest) :]
            names = [name for name in (columns.subject, getattr(columns, "period", None)) if name]
            table = as_of_rows(table, model, "0", None, macro_for(model, options))[0]
            X, states, ages = table.frame_for(model.schema_), ends["state"], ends["time"]
            owner = pd.Index(ends["subject"]).get_indexer(y["subject"])
            # The process has the subjects in the order in which they first appear.
            y = np.concatenate([ends, y[: -len(latest)]])
            owner = np.r_[owner[-len(latest) :], owner[: -len(latest)]]
            self.process: Process = model.predict_process(X.iloc[owner].reset_index(drop=True), y)
        else:
            table, given = as_of_rows(table, model, options.age, options.today, macro_for(model, options))
            states, ages = (
                _states(table, model, options.state or columns.state),
                np.zeros(len(table)) if given is None else given,
            )
            X, names = table.frame_for(model.schema_), []
            with table.located(age=options.age):
                self.process = model.predict_process(X, state=states, age=ages)
        ids = {name: table.ids(name) for name in map(table.find, options.id or names)}
        refuse_clashes(ids, ["state_today", "age_today"])
        self.today = pd.DataFrame(
            {**(ids or {"row": np.arange(len(table)) + 1}), "state_today": states, "age_today": ages}
        )

    def predictions(
        self, times: list[float], entered: Sequence[State], horizons: Sequence[float], level: float | None
    ) -> pd.DataFrame:
        process = self.process
        columns: dict[str, np.ndarray] = {}

        def add(question: str, arguments: tuple[list[float] | float | State, ...], names: list[str]) -> None:
            answers = [
                getattr(process, question)(*arguments),
                *(process.band(question, *arguments, level=level) if level else ()),
            ]
            for end, answer in zip(("", "_lower", "_upper"), answers, strict=False):
                columns.update(
                    zip((name + end for name in names), answer.reshape(len(process), -1).T, strict=True)
                )

        add("occupation", (times,), [f"in_{state}_{time:.15g}" for time in times for state in process.states])
        for state in np.array(process.states, object)[state_positions(entered, process.states)]:
            add("incidence", (times, state), [f"incidence_{state}_{time:.15g}" for time in times])
        for horizon in horizons:
            add("time_in_state", (horizon,), [f"mean_{state}_{horizon:.15g}" for state in process.states])
        refuse_clashes(self.today.columns, columns)
        return pd.concat([self.today, pd.DataFrame(columns)], axis=1)

    def samples(self, n: int, horizon: float, seed: int) -> Iterator[pd.DataFrame]:
        """A line for each stay, in blocks, so that memory does not grow with the output."""
        ids = self.today.iloc[:, :-2]
        refuse_clashes(ids.columns, ["draw", "start", "stop", "state", "entered"])
        generator = np.random.default_rng(seed)
        for rows in row_slices(len(ids), max(_BLOCK_HISTORIES // n, 1)):
            for draws in row_slices(n, _BLOCK_HISTORIES):
                stays = self.process[rows].sample(draws.stop - draws.start, horizon, generator)
                owner = rows.start + pd.Index(self.process[rows].subjects).get_indexer(stays.pop("subject"))
                stays["draw"] += draws.start + 1
                yield pd.concat([ids.iloc[owner].reset_index(drop=True), stays], axis=1)


def _histories(table: Table, model: MultiState, today: str | None) -> tuple[np.ndarray, np.ndarray]:
    """The rows at risk, then a row of no length for each subject's present; and each one's latest row."""
    columns = columns_for({}, model)
    assert columns.subject
    if isinstance(columns, PanelColumns):
        rows = rows_at_risk(columns, table, model.states_)
        fields, usable = rows.fields, rows.usable
        known = rows.dates.up_to(today, option("today")) if today else np.ones(len(table), bool)
        if not known.any():
            raise InputError(f"{table.source} has no row up to {today}. Choose a later date.")
        latest = rows.histories.ends(known)[1]
    else:
        y = columns.model_copy(update={"weight": None}).read(table, model.states_)[0]
        fields = {"entry": np.zeros(len(y))} | {name: y[name] for name in y.dtype.names or ()}
        usable = known = np.ones(len(table), bool)
        order = pd.DataFrame(
            {"id": pd.factorize(y["subject"])[0], "stop": y["time"], "start": fields["entry"]}
        )
        latest = (
            order.sort_values(["id", "stop", "start"]).drop_duplicates("id", keep="last").index.to_numpy()
        )
    ages = fields["time"][latest]
    present = {
        "subject": subject_ids(table, columns.subject)[latest],
        "state": columns.last_states(table, model.states_)[latest],
        "cause": np.full(len(latest), ""),
        "event": np.zeros(len(latest), bool),
        "entry": ages,
        "time": ages,
    }
    fields = fields | {"cause": np.where(fields["event"], fields["cause"].astype(str), "")}
    return outcome(
        **{name: np.concatenate([fields[name][usable & known], own]) for name, own in present.items()}
    ), latest


def _states(table: Table, model: MultiState, given: str | None) -> np.ndarray:
    if given is not None and given in table:
        return read_states(table, given, model.states_)
    if given is None or given not in map(level_text, model.states_):
        raise InputError(
            f"Give each row's state today with {option('state')}: a column of {table.source}, or one of "
            f"{listing(model.states_, 20)}."
        )
    return np.full(len(table), given)
