"""Which columns of a table hold the outcome, and how they are coded."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from survflow._errors import InputError, listing, option, warn
from survflow.data._censoring_words import may_flag_censoring, may_mean_censored, means_censored
from survflow.data._dates import durations, parse_dates
from survflow.data._fields import OutcomeFields
from survflow.data._labels import as_number, fold
from survflow.data._numbers import TRUTHS
from survflow.data._outcome_array import outcome
from survflow.data._table import Table

MAX_CAUSES = 50

# Giving one of these flags discards the listed ones, which a model may have remembered.
_REPLACES = {
    "time": ("start", "end", "as_of", "unit", "date_format"),
    "start": ("time",),
    "end": ("time",),
    "event": ("cause", "censored_value"),
    "cause": ("event", "event_value"),
}
# Each of these flags is of no use without another.
# What survflow, pandas and readr call a first column that has no name.
_ROW_NAMES = re.compile(r"unnamed_1_*|Unnamed: 0(\.\d+)*|\.\.\.1")
_NEEDS = {
    "event_value": "event",
    "censored_value": "cause",
    "start": "end",
    "end": "start",
    "as_of": "start",
    "unit": "start",
    "date_format": "start",
}


class OutcomeColumns(OutcomeFields):
    """The fields are the command line's flags. A model fitted there keeps them, as a dict, in its file."""

    def given(self) -> dict[str, Any]:
        """The fields that are set."""
        return {key: value for key, value in self.model_dump(exclude_defaults=True).items() if value}

    def changed(self, changes: Mapping[str, Any]) -> OutcomeColumns:
        replaced = {old for key, value in changes.items() if value for old in _REPLACES.get(key, ())}
        kept = {key: value for key, value in self.given().items() if key not in replaced}
        return OutcomeColumns(**(kept | dict(changes)))

    def names(self, table: Table, answers_only: bool = False) -> list[str]:
        """Every column that the outcome is read from, or only those that are not known in advance."""
        answers = (
            self.time,
            self.end,
            self.upper,
            self.event,
            *(self._indicators(table).values() or self.cause),
        )
        others = () if answers_only else (self.start, self.entry, self.cutoff, self.subject, self.weight)
        answers += (self.state,)
        return [table.find(name) for name in (*answers, *others) if name]

    def read(self, table: Table, causes: Sequence[str | int] = ()) -> tuple[np.ndarray, np.ndarray | None]:
        """`y`, and the case weights if there are any. Causes are spelt as in `causes`, a fitted model's."""
        self._check(table)
        fields: dict[str, Any] = {}
        if self.event:
            fields["event"] = event_flags(table, self.event, self.event_value)
        if self.state:
            fields = self.read_moves(table, causes, fields.get("event"))
        elif self.cause:
            fields["cause"] = self.read_causes(table, causes)
            fields.setdefault("event", fields["cause"].astype(bool))
        if self.subject:
            fields["subject"] = (subject_ids if self.state else read_subjects)(table, self.subject)
        roles = {
            "time": self.time or self.end,
            "entry": self.entry,
            "upper": self.upper,
            "cutoff": self.cutoff,
        }
        named = {role: name for role, name in roles.items() if name}
        if self.start:
            fields |= self._durations(table, self.start, named, fields.get("event", fields.get("cause")))
        else:
            fields |= {role: table.numbers(name, missing=role == "upper") for role, name in named.items()}
        weights = table.case_weights(self.weight)
        with table.located(**roles, event=self.event, cause=",".join(self.cause)):
            return outcome(**fields), weights

    def read_events(self, table: Table) -> np.ndarray:
        """Which rows had the event. Without a column that says so, all did."""
        return event_flags(table, self.event, self.event_value) if self.event else np.ones(len(table), bool)

    def _check(self, table: Table) -> None:
        self._check_pairs(*_NEEDS)
        columns = f"{table.source} has {listing(table.names, 20)}."
        if bool(self.time) == bool(self.start):
            raise InputError(
                f"Give either {option('time')}, or {option('start')} and {option('end')} for columns of "
                f"dates. {columns}"
            )
        if self.state and not (self.event or self.cause):
            raise InputError(
                f"With {option('state')}, name the column of states entered with {option('cause')}, or of "
                f"recurrent events with {option('event')}. For a panel of statuses, name its dates with "
                f"{option('period')}. {columns}"
            )
        if not (self.event or self.cause or self.upper):
            raise InputError(
                f"Say which rows had the event, with {option('event')}, {option('cause')} or "
                f"{option('upper')}. {columns}"
            )

    def _check_pairs(self, *keys: str) -> None:
        given = self.given()
        for key in keys:
            if key in given and _NEEDS[key] not in given:
                raise InputError(f"{option(key)} needs {option(_NEEDS[key])}. Give both or neither.")

    def _indicators(self, table: Table) -> dict[str, str]:
        """Each cause's indicator column; nothing if there is one column of causes."""
        if len(self.cause) == 1 and (self.cause[0] in table or "=" not in self.cause[0]):
            return {}
        pairs = [
            (item, item) if item in table or "=" not in item else item.split("=", 1) for item in self.cause
        ]
        indicators = {label.strip(): name.strip() for label, name in pairs}
        if (
            len(indicators) < len(pairs)
            or {"", "0"} & set(indicators)
            or any(map(means_censored, indicators))
        ):
            raise InputError(
                f"{option('cause')} must give each cause a name of its own, as in default=D,prepaid=R."
            )
        return indicators

    def read_causes(self, table: Table, known: Sequence[str | int]) -> np.ndarray:
        if indicators := self._indicators(table):
            if self.censored_value:
                raise InputError(
                    f"{option('censored_value')} is for one column of causes, not indicators. Leave it out."
                )
            codes = np.zeros(len(table), int)
            for code, name in enumerate(indicators.values(), 1):
                happened = event_flags(table, name, (), "Write 1 where this cause happened and 0 elsewhere.")
                table.refuse(
                    happened & (codes > 0), name, "gives a second cause", "Keep the first to happen."
                )
                codes[happened] = code
            return np.array(["", *indicators])[codes]
        name = self.cause[0]
        labels = table.labels(name, [str(label) for label in known])
        levels = list(labels.cat.categories)
        censored = _among(levels, ("0", *self.censored_value)) | np.array(
            [*map(means_censored, levels)], bool
        )
        if not self.censored_value:
            _refuse_doubtful_causes(table, name, [level for level in levels if level not in map(str, known)])
        # A later table may lack a status. In training, a misspelt one would turn censoring into a cause.
        absent = [
            value for value in self.censored_value if value != "0" and not _among(levels, [value]).any()
        ]
        if absent and not (known and (censored.any() or _among(levels, list(map(str, known))).all())):
            raise InputError(
                f"{table.source}: column {name!r} holds {listing(levels)}, but not "
                f"{option('censored_value')} {listing(absent)}. Name only values that it holds."
            )
        names = ["" if is_censored else level for level, is_censored in zip(levels, censored, strict=True)]
        if sum(map(bool, names)) > MAX_CAUSES:
            raise InputError(
                f"{table.source}: column {name!r} has {len(levels)} causes; the limit is {MAX_CAUSES}. "
                "Group them."
            )
        if not censored.any() and labels.notna().all() and not self.censored_value and not known:
            warn(
                f"No row is censored: each of {listing(levels)} in column {name!r} counts as a cause. If "
                f"one means that nothing has happened yet, name it with {option('censored_value')}."
            )
        causes = np.array([*names, ""])
        numbered = all(re.fullmatch(r"(-?[1-9][0-9]{0,8})?", label) for label in names)
        if numbered and not any(isinstance(label, str) for label in known):
            causes = np.array([int(label or 0) for label in causes])
        return causes[labels.cat.codes]

    def read_moves(
        self, table: Table, known: Sequence[str | int], event: np.ndarray | None
    ) -> dict[str, np.ndarray]:
        """The `state`, `cause` and `event` of a table of stays."""
        assert self.state
        during = read_states(table, self.state, known)
        if not self.cause:
            assert event is not None
            return {"state": during, "cause": np.where(event, during, ""), "event": event}
        name, states = self.cause[0], pd.unique(during).tolist()
        if self._indicators(table):
            entered = self.read_causes(table, known)
            return {"state": during, "cause": entered, "event": entered != "" if event is None else event}
        labels = table.labels(name, [*states, *map(str, known)])
        levels, codes = list(labels.cat.categories), labels.cat.codes.to_numpy()
        blank = np.array([level == "0" or means_censored(level) for level in levels], bool)
        is_state = np.isin(levels, states)
        censored = _among(levels, self.censored_value) | (blank & ~is_state)
        if not (self.censored_value or event is not None):
            _refuse_doubtful_causes(
                table, name, [one for one in levels if one not in map(str, (*states, *known))]
            )
            if (blank & is_state).any() and not (censored.any() or np.any(codes < 0)):
                raise InputError(
                    f"{table.source}: column {name!r} holds {listing(np.array(levels)[blank])}, which may "
                    "be that state or a censoring. If it is a censoring, name it with "
                    f"{option('censored_value')}. If not, say which rows end in a move with "
                    f"{option('event')}."
                )
        absent = [
            value for value in self.censored_value if value != "0" and not _among(levels, [value]).any()
        ]
        if absent and not known:
            raise InputError(
                f"{table.source}: column {name!r} holds {listing(levels)}, but not "
                f"{option('censored_value')} {listing(absent)}. Name only values that it holds."
            )
        entered = np.where([*censored, True], "", [*levels, ""])[codes]
        if event is None:
            return {"state": during, "cause": entered, "event": entered != ""}
        table.refuse(event & (entered == ""), name, "names no state for an event", "Give the state entered.")
        return {"state": during, "cause": np.where(event, entered, ""), "event": event}

    def last_states(self, table: Table, known: Sequence[str | int]) -> np.ndarray:
        """The state that each row leaves its subject in."""
        assert self.state
        if not (self.cause and (self.cause[0] in table or len(self.cause) > 1)):
            return read_states(table, self.state, known)
        event = event_flags(table, self.event, self.event_value) if self.event else None
        moves = self.read_moves(table, known, event)
        return np.where(moves["event"], moves["cause"], moves["state"])

    def _durations(
        self, table: Table, start: str, named: dict[str, str], happened: np.ndarray | None
    ) -> dict[str, np.ndarray]:
        names = [start, *named.values()]
        dates = table.dates(names, self.date_format)
        origin, *others = dates or [table.numbers(name, missing=True) for name in names]
        ends = dict(zip(named, others, strict=True))
        if self.as_of:
            as_of = read_as_of(self.as_of, bool(dates))
            happened = ~np.isnan(ends["upper"]) if happened is None else happened.astype(bool)
            ends["time"] = np.where(np.isnan(ends["time"]) & ~happened, as_of, ends["time"])
        table.refuse(np.isnan(origin), start, "is missing", "Fill it in or remove the row.")
        remedy = f"Fill it in. For rows still under way, give the date of the extract with {option('as_of')}."
        table.refuse(np.isnan(ends["time"]), named["time"], "is missing", remedy)
        table.refuse(ends["time"] < origin, named["time"], f"is before {start!r}", "Correct the dates.")
        if "entry" in ends:  # a row that starts after the study did is seen from its own start
            ends["entry"] = np.maximum(ends["entry"], origin)
        if dates is None and self.unit != "days":
            raise InputError(
                f"{table.source}: {start!r} holds numbers, which keep their unit. Leave out {option('unit')}."
            )
        if dates is None:
            return {role: end - origin for role, end in ends.items()}
        return durations(origin, ends, self.unit)


def read_subjects(table: Table, name: str) -> np.ndarray:
    """A code for each row's subject, in order of first appearance."""
    codes, ids = pd.factorize(table.ids(name))
    if ids.dtype.kind == "O":
        stripped = ids.str.strip()
        codes = np.append(pd.factorize(stripped.where(~stripped.isin(["", "NA", "N/A", "."])))[0], -1)[codes]
    table.refuse(codes < 0, name, "is missing", "Give every row its subject's id.")
    return codes


def subject_ids(table: Table, name: str) -> np.ndarray:
    """Each row's own id, by which a history is told from another and joined to a loan."""
    codes = read_subjects(table, name)
    ids = table.ids(name).iloc[np.unique(codes, return_index=True)[1]].to_numpy()
    return (ids if ids.dtype.kind in "iu" else np.char.strip(ids.astype(str)))[codes]


def read_states(table: Table, name: str, known: Sequence[str | int] = ()) -> np.ndarray:
    """A column of states as text, spelt as in `known`."""
    labels = table.labels(name, [str(label) for label in known])
    table.refuse(labels.isna().to_numpy(), name, "is missing", "Give the state, or remove the row.")
    return np.array(list(labels.cat.categories), str)[labels.cat.codes]


def outcome_labels(model: object) -> Sequence[str | int]:
    """A fitted model's states or causes."""
    return getattr(model, "states_", None) or getattr(model, "causes_", ())


def event_flags(table: Table, name: str, values: Sequence[str], remedy: str | None = None) -> np.ndarray:
    """Which rows of a column hold one of `values`, or without any, 1, true or yes."""
    labels = table.labels(name, values)
    levels, codes = list(labels.cat.categories), labels.cat.codes.to_numpy()
    table.refuse(codes < 0, name, "is missing", "Say whether the event happened, or remove the row.")
    if values:
        happened = _among(levels, values)
        _warn_of_absent(table, name, levels, values, option("event_value"))
        if len(others := [level for level, hit in zip(levels, happened, strict=True) if not hit]) > 1:
            warn(
                f"In column {name!r}, {listing(others)} all count as censored. For competing risks, use "
                f"{option('cause')}."
            )
        return happened[codes]
    if may_flag_censoring(table.find(name)):
        raise InputError(
            f"{table.source}: the name of column {table.find(name)!r} suggests that 1 means censored. Say "
            f"which of {listing(levels)} is the event, as in {option('event_value', 0)} or "
            f"{option('event_value', 1)}."
        )
    meanings = np.array([TRUTHS.get(fold(level), as_number(fold(level))) for level in levels], float)
    remedy = remedy or f"Correct it, or say which value is the event with {option('event_value')}."
    unknown = ~np.isin(meanings, (0, 1))[codes]
    table.refuse(unknown, name, "is not 1/0, true/false or yes/no", f"It holds {listing(levels)}. {remedy}")
    return (meanings == 1)[codes]


def _refuse_doubtful_causes(table: Table, name: str, levels: list[str]) -> None:
    if doubtful := [level for level in levels if may_mean_censored(level)]:
        raise InputError(
            f"{table.source}: column {name!r} holds {listing(doubtful)}, which may mean that nothing has "
            f"happened yet. If so, name it with {option('censored_value')}. If it is a cause, give "
            f"{option('censored_value', 0)}."
        )
    if may_flag_censoring(table.find(name)) and "1" in levels:
        raise InputError(
            f"{table.source}: the name of column {name!r} suggests that 0 is the event, and not a "
            f"censoring. If so, give {option('event')} {name} {option('event_value', 0)}. If not, give "
            f"{option('censored_value', 0)}."
        )


def _among(levels: Sequence[str], values: Sequence[str]) -> np.ndarray:
    def key(text: str) -> str | float:
        return fold(text) if (number := as_number(text.strip())) is None else number

    # An exact spelling wins, so that --keep-case can tell D from d.
    loose = {key(value) for value in values if value not in levels or as_number(value) is not None}
    return np.array([level in values or key(level) in loose for level in levels], bool)


def _warn_of_absent(table: Table, name: str, levels: list[str], values: Sequence[str], flag: str) -> None:
    if absent := [value for value in values if not _among(levels, [value]).any()]:
        warn(f"{table.source}: column {name!r} holds {listing(levels)}, but not {flag} {listing(absent)}.")


def choose_covariates(
    table: Table,
    features: Sequence[str],
    drop: Sequence[str],
    categorical: Sequence[str],
    columns: OutcomeColumns | None = None,
    exclude: Sequence[str] = (),
) -> pd.DataFrame:
    """`features`, or else all but `exclude`, the outcome's `columns` and identifiers; and never `drop`."""
    taken = set(map(table.find, [*exclude, *(columns.names(table) if columns else ())]))
    dropped, labelled = set(map(table.find, drop)), set(map(table.find, categorical))
    names = [name for name in dict.fromkeys(map(table.find, features)) if name not in dropped]
    if columns and (answers := set(names) & set(columns.names(table, answers_only=True))):
        raise InputError(
            f"{option('features')} names {listing(sorted(answers))}, which is the outcome. Leave it out."
        )
    others = [] if features else [name for name in table.names if name not in dropped and name not in taken]
    table.fetch(others)
    for name in others:
        if name not in labelled and table.is_unique_text(name):
            warn(f"Column {name!r} is left out: like an identifier, it has another text in every row.")
        elif _ROW_NAMES.fullmatch(name) and name not in labelled and table.ids(name).is_unique:
            warn(f"Column {name!r} is left out: it has no real name, and seems to number or name the rows.")
        else:
            names.append(name)
    return table.frame(names, categorical, limited=False)


def read_as_of(text: str, dated: bool) -> float:
    value = parse_dates([text], "%Y-%m-%d", option("as_of"))[0] if dated else as_number(text)
    if value is None or not np.isfinite(value):
        raise InputError(f"{option('as_of')} must be {'YYYY-MM-DD' if dated else 'a number'}, not {text!r}.")
    return float(value)
