"""A scenario applied to a book: each loan's covariates, hazards and loss given default at any time."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from survflow._errors import InputError, listing, suggestion
from survflow.core import Distribution, Estimator, cause_position
from survflow.data import Cause, Column, Schema, as_floats, check_number, level_text, name_key
from survflow.multistate import MultiState
from survflow.risk._book import IN_DEFAULT, Book, ages, column, columns_by_label, stages
from survflow.risk._book_terms import period_length
from survflow.risk._sampled import SampledScenario
from survflow.risk._scenario import Scenario, Shock, is_path, path_of
from survflow.risk._schedule import Schedule
from survflow.risk._severity import Severity
from survflow.risk._states import Standing

_KEYS = ("set", "scale", "shift")


@dataclasses.dataclass(frozen=True, eq=False)
class ShockedBook:
    """The loans of a book under a scenario. Shocks start today: the ages survived so far are taken as given.

    `loans[rows]` selects some. Times count from today, in the model's unit.
    """

    table: pd.DataFrame  # today's covariates
    ages: np.ndarray
    schedule: Schedule
    shocks: tuple[tuple[Shock, np.ndarray], ...]  # each with the mask of the loans that it selects
    known: Mapping[str, Column]  # the shocked covariates, by the name that the scenario gives them
    following: tuple[str, ...]  # the covariates that fall with the balance
    period: float  # how often those are brought up to date
    defaulted: np.ndarray  # which loans are in default today
    calibration: np.ndarray | None = None  # a multiplier of each loan's default hazard, at all times
    standing: Standing | None = None  # for a model of states
    paths: np.ndarray | None = (
        None  # of a sampled scenario, the one that each loan is on; None for their mean
    )

    @classmethod
    def make(cls, model: Estimator, book: Book, schedule: Schedule, scenario: Scenario) -> ShockedBook:
        parts = scenario._in_unit(book.year)._parts
        shocks = tuple((shock, _select(model, book, shock.where)) for shock in parts)
        known = {name: covariate(model, book, name) for shock in parts for name in shock._covariates}
        following = tuple(_follower(model, book, name) for name in path_of(book.follows_balance))
        table = _model_columns(model, book, {each.name for each in known.values()})
        if absent := set(following) - set(table.columns):
            raise InputError(f"The book has no column {min(absent)!r}, which follows the balance. Add it.")
        defaulted = stages(book) == IN_DEFAULT
        age = np.where(defaulted, 0.0, ages(book))  # no model gives a chance of having survived a default
        loans = cls(table, age, schedule, shocks, known, following, period_length(book), defaulted)
        if isinstance(model, MultiState):
            loans = dataclasses.replace(loans, standing=Standing.of(model, book))
        for time in loans.shock_times:
            loans[:1].covariates(time)  # so that a mistake is found before any work is done
        return loans

    def __len__(self) -> int:
        return len(self.ages)

    def __getitem__(self, rows: slice | np.ndarray) -> ShockedBook:
        return dataclasses.replace(
            self,
            table=self.table.iloc[rows],
            ages=self.ages[rows],
            schedule=self.schedule[rows],
            shocks=tuple((shock, mask[rows]) for shock, mask in self.shocks),
            defaulted=self.defaulted[rows],
            calibration=None if self.calibration is None else self.calibration[rows],
            standing=None if self.standing is None else self.standing[rows],
            paths=None if self.paths is None else self.paths[rows],
        )

    @property
    def shock_times(self) -> list[float]:
        """Today, and every time that a shock names."""
        return sorted({0.0, *(time for shock, _ in self.shocks for time in shock.times)})

    @property
    def covariate_changes(self) -> np.ndarray:
        """The times between today and the last horizon at which a covariate changes."""
        paths = [(s, path) for s, _ in self.shocks for key in _KEYS for path in getattr(s, key).values()]
        last, changes = self.schedule.times[-1], _changes(paths)
        if self.following:
            changes = np.union1d(changes, self.period * np.arange(1, last / self.period))
        return changes[changes < last]

    @property
    def lgd_changes(self) -> np.ndarray:
        paths = [(s, path) for s, _ in self.shocks for path in s._lgds]
        changes = _changes([(shock, path) for shock, path in paths if is_path(path)])
        return changes[changes < self.schedule.times[-1]]

    @property
    def changes(self) -> np.ndarray:
        """The times after today at which anything changes."""
        hazards = _changes([(shock, path) for shock, _ in self.shocks for path in shock._hazards.values()])
        return np.unique(np.r_[self.covariate_changes, hazards, self.lgd_changes])

    @property
    def is_plain(self) -> bool:
        """Whether the model's own prediction for one table holds up to the last horizon."""
        factors = [
            shock._value_at(path, time)
            for shock, _ in self.shocks
            for path in shock._hazards.values()
            for time in shock.times
            if time < self.schedule.times[-1]
        ]
        changes = len(self.covariate_changes) or len(self.lgd_changes) or set(factors) - {1}
        return not changes and self.calibration is None and self.standing is None and self.paths is None

    def covariates(self, time: float, balance_at: float = 0.0) -> pd.DataFrame:
        """The covariates at `time`, with those that follow the balance as they stand at `balance_at`."""
        changed: dict[str, Any] = {}
        for shock, rows in self.shocks:
            for key in _KEYS:
                for name, path in getattr(shock, key).items():
                    known, value = self.known[name], shock._value_at(path, time)
                    if isinstance(shock, SampledScenario) and self.paths is not None:
                        value = shock.on_paths(key, name, value, time, self.paths)
                    if value is not None:
                        before = changed.get(known.name, self.table.get(known.name))
                        changed[known.name] = _changed(known, before, rows, key, value, bool(shock.where))
        if absent := {known.name for known in self.known.values()} - {*changed, *self.table.columns}:
            raise _absent(min(absent))
        for name in self.following if balance_at else ():
            numbers = as_floats(changed.get(name, self.table.get(name)), f"Column {name!r}", missing=True)
            changed[name] = numbers * self.schedule.share_owed(np.full((1, 1), balance_at))[:, 0]
        table = self.table.copy(deep=False)
        for name, values in changed.items():
            table[name] = values
        return table

    def hazard_factors(self, d: Distribution, default: Cause, times: np.ndarray) -> np.ndarray | None:
        """The multipliers of each of the causes of `d`, (causes, loans, times). None if there are none."""
        if self.calibration is None and not any(shock._hazards for shock, _ in self.shocks):
            return None
        factors = np.ones((len(d.cause_specific()), len(self), len(times)))
        if self.calibration is not None:
            factors[0 if default is None else cause_position(d.causes, default)] *= self.calibration[:, None]
        for shock, rows in self.shocks:
            for cause, path in shock._hazards.items():
                cause = default if cause is None else cause
                steps = [shock._value_at(path, time) for time in times]
                scaled = factors[0 if cause is None else cause_position(d.causes, cause)]
                np.multiply(scaled, [1 if f is None else f for f in steps], out=scaled, where=rows[:, None])
        return factors

    def severity(self, today: Severity, time: float) -> Severity:
        """The loss given default of a default at `time`."""
        for shock, rows in self.shocks:
            if shock._moves_lgd:
                today = today.changed(rows, functools.partial(_change_lgd, shock, time))
        return today

    def mean_severity(self, today: Severity, time: float) -> np.ndarray:
        """The mean of `severity`, on each loan's own path if it has one."""
        shock = self.shocks[0][0]
        if self.paths is None or not (isinstance(shock, SampledScenario) and shock._moves_lgd):
            return self.severity(today, time).mean
        level, scale, shift = (
            unmoved
            if path is None
            else shock.on_paths(key, "lgd", shock._value_at(path, time), time, self.paths)
            for key, path, unmoved in zip(
                _KEYS, shock._lgds, (today.mean, np.ones(1), np.zeros(1)), strict=True
            )
        )
        return np.clip(level * scale + shift, 0, np.where(today.mean <= 1, 1, np.inf))


def covariate(model: Estimator, book: Book, name: str) -> Column:
    """What the model knows of a column that is to be shocked."""
    if not hasattr(model, "schema_"):
        if name not in book.table.columns:
            return Column(name, None)
        return dataclasses.replace(Schema.learn(book.table[[name]]).columns[0], low=np.nan, high=np.nan)
    schema = model.schema_
    name = dict(zip(schema.labels, schema.names, strict=False)).get(level_text(name), name)
    alike = [known for known in schema.columns if name_key(known.name) == name_key(str(name))]
    found = [known for known in alike if known.name == name] or alike
    if len(found) != 1:
        hint = suggestion(str(name), schema.names) or f" Its covariates are [{listing(schema.names, 20)}]."
        raise InputError(f"The model does not use {name!r}, so a shock to it would change nothing.{hint}")
    return found[0]


def _model_columns(model: Estimator, book: Book, shocked: set[str]) -> pd.DataFrame:
    """The model's own columns of the book, if it names them. The book may lack those that are `shocked`."""
    if not hasattr(model, "schema_"):
        return book.table
    names, labels, own = model.schema_.names, model.schema_.labels, columns_by_label(book)
    if labels and set(labels) <= set(own):
        return book.table[[own[label] for label in labels]].set_axis(names, axis=1)
    if names and set(names) <= {*book.table.columns, *shocked}:
        return book.table[[name for name in names if name in book.table.columns]]
    return book.table


def _follower(model: Estimator, book: Book, name: str) -> str:
    try:
        known = covariate(model, book, name)
    except InputError:
        raise InputError(
            f"follows_balance names {name!r}, which the model does not use. Correct it."
        ) from None
    if known.levels is not None:
        raise InputError(f"follows_balance names {name!r}, which holds labels. Name a ratio such as an LTV.")
    return known.name


def _changes(paths: list[tuple[Shock, Any]]) -> np.ndarray:
    """The times after today at which any of these paths takes another value."""
    found = []
    for shock, path in paths:
        values = [None, *(shock._value_at(path, time) for time in shock.times)]
        found += [time for j, time in enumerate(shock.times) if time > 0 and values[j + 1] != values[j]]
    return np.unique(np.array(found, float))


def _changed(known: Column, values: Any, rows: np.ndarray, key: str, value: object, some: bool) -> np.ndarray:
    if values is None:
        if key != "set" or some:
            raise _absent(known.name)
        values = np.full(len(rows), np.nan)
    if known.levels is not None:
        if key != "set":
            raise InputError(f"{known.name!r} holds labels, which {key} cannot change. Use set.")
        text = level_text(value)
        spelt = [level for level in (text, *known.levels) if level.casefold() == text.casefold()]
        if len(spelt) == 1:
            hint = suggestion(text, known.levels) or f" Use one of {listing(known.levels)}."
            raise InputError(f"The model never saw the level {text!r} of {known.name!r}.{hint}")
        return np.where(rows, text if text in known.levels else spelt[1], np.asarray(values, object))
    numbers = as_floats(values, f"Column {known.name!r}", missing=True)
    if not isinstance(value, np.ndarray):
        value = check_number(
            float(value) if isinstance(value, bool) else value, f"{key} of {known.name!r}", -np.inf
        )
    after = value if key == "set" else numbers * value if key == "scale" else numbers + value
    return np.where(rows, after, numbers)


def _absent(name: str) -> InputError:
    return InputError(
        f"The book has no column {name!r}. Add today's values, or have the scenario set it for every loan "
        "from today."
    )


def _select(model: Estimator, book: Book, where: Mapping[str, Any]) -> np.ndarray:
    rows = np.ones(len(book.table), bool)
    for name, wanted in where.items():
        values = column(book, name)
        if isinstance(wanted, Mapping):
            if not wanted or set(wanted) - {"min", "max"}:
                raise InputError(f"A range of {name!r} takes min, max or both, not [{listing(wanted)}].")
            bounds = {
                end: check_number(bound, f"{end} of {name!r}", -np.inf, ends="[]")
                for end, bound in wanted.items()
            }
            numbers = as_floats(values, f"Column {name!r}", missing=True)
            rows &= (numbers >= bounds.get("min", -np.inf)) & (numbers <= bounds.get("max", np.inf))
        else:
            known = _levels(model, name)
            rows &= np.any([_equal(values, name, value, known) for value in path_of(wanted)], axis=0)
    if not rows.any():
        raise InputError("where matches no loan. Widen it.")
    return rows


def _levels(model: Estimator, name: str) -> set[str]:
    columns = model.schema_.columns if hasattr(model, "schema_") else ()
    named = [known for known in columns if name_key(known.name) == name_key(str(name))]
    return {level.casefold() for known in named for level in known.levels or ()}


def _equal(values: pd.Series, name: str, value: object, known: set[str]) -> np.ndarray:
    """A label that no loan has is taken for a slip, unless it is `known`: one file serves many books."""
    if values.dtype.kind in "biuf" and not isinstance(value, str):
        return (values == value).to_numpy(bool, na_value=False)
    codes, distinct = pd.factorize(values)
    texts, text = pd.Series([*map(level_text, distinct), ""], dtype=object), level_text(value)
    for found in (texts == text, texts.str.casefold() == text.casefold()):
        if (rows := found.to_numpy()[codes]).any():
            return rows
    if text.casefold() in known:
        return np.zeros(len(values), bool)
    hint = suggestion(text, texts[:-1]) or f" It holds {listing(texts[:-1])}."
    raise InputError(f"No loan has {text!r} in {name!r}.{hint}")


def _change_lgd(shock: Shock, time: float, lgd: np.ndarray) -> np.ndarray:
    """A single number holds for the whole horizon, whatever the shock's times."""
    level, scale, shift = (shock._value_at(path, time) if is_path(path) else path for path in shock._lgds)
    lgd = lgd if level is None else np.full_like(lgd, level)
    return lgd * (1.0 if scale is None else scale) + (shift or 0.0)
