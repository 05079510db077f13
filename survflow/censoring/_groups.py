"""Outcomes in named groups, checked once for the tests, the table and the figure."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from survflow._errors import InputError, listing
from survflow.censoring._counting import continuations, count, rank_rows
from survflow.censoring._marginal import AalenJohansen
from survflow.data import Outcome, as_vector, check_subjects, check_weights, level_text, outcome, refuse_rows

MOST_GROUPS = 50


@dataclasses.dataclass(frozen=True)
class Groups:
    """The rows that have any weight. A categorical's groups keep its order, and others are sorted."""

    outcome: Outcome
    weights: np.ndarray
    group: np.ndarray  # a position in `labels`
    labels: list[Any]
    stratum: np.ndarray
    cause: Any  # as the outcome spells it; None for an event of any cause
    cases: np.ndarray  # the rows with an event of that cause

    @classmethod
    def of(cls, y: Any, group: Any, cause: Any, sample_weight: Any, by: str, strata: Any = None) -> Groups:
        rows = Outcome.parse(y).allow("entry", "cause", by=by)
        check_subjects(y, None if by == "logrank_test" else by)
        weights = check_weights(sample_weight, len(rows))
        kept = weights > 0
        codes, labels = _codes("All" if group is None else group, "group", kept)
        if len(labels) > MOST_GROUPS:
            raise InputError(
                f"There are {len(labels)} groups; {by} takes {MOST_GROUPS}. Cut a number into bands, merge "
                "groups, or fit a Cox model."
            )
        stratum = np.zeros(kept.sum(), int)
        columns = [values for _, values in strata.items()] if isinstance(strata, pd.DataFrame) else [strata]
        for column in columns if strata is not None else ():
            inner, levels = _codes(column, "strata", kept)
            stratum = pd.factorize(stratum * len(levels) + inner)[0]
        cases, known = rows.event, [str(label) for label in rows.causes]
        if cause is not None:
            if str(cause) not in known:
                hint = f"Use one of {listing(rows.causes)}." if known else "Build y with cause=."
                raise InputError(f"y has no event of the cause {cause!r}. {hint}")
            cause, cases = rows.causes[known.index(str(cause))], rows.cause == known.index(str(cause))
        return cls(rows[kept], weights[kept], codes, labels, stratum, cause, cases[kept])

    def curves(self) -> list[AalenJohansen]:
        """Each group's estimate. Its cause 1 is `cause`, and is absent if the group has no such event."""
        rows, cause = self.outcome, np.where(self.cases, 1, 2 * self.outcome.event)
        y = outcome(rows.time, entry=rows.entry, cause=cause)
        members = (self.group == k for k in range(len(self.labels)))
        return [AalenJohansen().fit(None, y[own], self.weights[own]) for own in members]

    def censored(self) -> np.ndarray:
        """The rows that end in a censoring, and not in the subject's next row."""
        order, follows = continuations(self.outcome)
        censored = ~self.outcome.event
        censored[order[:-1][follows]] = False
        return censored

    def at_risk(self, group: int, times: np.ndarray) -> np.ndarray:
        """The weight of the group's rows that are at risk at each time."""
        rows, weights = self.outcome[self.group == group], self.weights[self.group == group]
        entered = np.where(rows.entry > 0, rows.entry, -1.0)
        return np.array([weights @ ((entered < time) & (time <= rows.time)) for time in times])

    def tallies(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each stratum, the weight of the cases, the other events and those at risk: (times, groups)."""
        order = np.argsort(self.stratum, kind="stable")
        for members in np.split(order, np.flatnonzero(np.diff(self.stratum[order])) + 1):
            times = np.unique(self.outcome.time[members][self.outcome.event[members]])
            cases, others, survivors = np.zeros((3, len(times), len(self.labels)))
            for k in np.unique(self.group[members]):
                own = members[self.group[members] == k]
                sets, weights = rank_rows(self.outcome[own], times), self.weights[own]
                cases[:, k] = count(sets, weights * self.cases[own], np)[0]
                others[:, k] = count(sets, weights * ~self.cases[own], np)[0]
                survivors[:, k] = count(sets, weights, np)[1]
            yield cases, others, cases + others + survivors


def _codes(values: Any, name: str, kept: np.ndarray) -> tuple[np.ndarray, list[Any]]:
    vector = as_vector(values, name, len(kept))
    refuse_rows(pd.isna(vector), f"{name} is missing", "Fill it in, give it a label, or remove the row.")
    codes, found = pd.factorize(vector[kept])
    labels = pd.Index(found).tolist()
    if isinstance(dtype := getattr(values, "dtype", None), pd.CategoricalDtype):
        order = np.argsort(dtype.categories.get_indexer(labels))
    else:
        mixed = any(isinstance(label, str) for label in labels)
        order = np.argsort([level_text(label) for label in labels] if mixed else found)
    return np.argsort(order)[codes], [labels[k] for k in order]
