"""Outcomes in named groups, checked once for the tests, the table and the figure."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survflow._errors import InputError, unchecked
from survflow.censoring._counting import RiskSets, continuations, count, rank_rows
from survflow.censoring._marginal import AalenJohansen
from survflow.core import cause_position
from survflow.data import (
    Cause,
    Outcome,
    are_whole,
    as_vector,
    check_subjects,
    check_weights,
    level_text,
    outcome,
    refuse_rows,
    snap_times,
    use_sandwich,
)

MOST_GROUPS = 50


class Tally(NamedTuple):
    """One stratum at its event times. The weights of its events and rows at risk are (times, groups)."""

    cases: np.ndarray
    others: np.ndarray  # events of another cause
    at_risk: np.ndarray
    members: dict[int, tuple[np.ndarray, RiskSets]]  # each group's rows, and their places among the times


@dataclasses.dataclass(frozen=True)
class Groups:
    """The rows that have any weight. A categorical's groups keep its order, and others are sorted."""

    outcome: Outcome
    weights: np.ndarray
    group: np.ndarray  # a position in `labels`
    labels: list[Any]
    stratum: np.ndarray
    cause: Cause  # as the outcome spells it; None for an event of any cause
    cases: np.ndarray  # the rows with an event of that cause
    robust: bool

    @classmethod
    def of(
        cls,
        y: np.ndarray,
        group: Any,
        cause: Cause,
        sample_weight: ArrayLike | None,
        by: str,
        strata: Any = None,
        robust: bool | str = "auto",
    ) -> Groups:
        rows = Outcome.parse(y).allow("entry", "cause", by=by)
        check_subjects(y, None if "logrank" in by or by == "risk_table" else by)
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
        cases = rows.event
        if cause is not None:
            position = cause_position(rows.causes, cause)
            cause, cases = rows.causes[position] if rows.causes else None, rows.cause == position
        robust = use_sandwich(robust, rows, weights)
        return cls(rows[kept], weights[kept], codes, labels, stratum, cause, cases[kept], robust)

    def pair(self, one: int, other: int) -> Groups:
        """Only these two groups."""
        own = np.isin(self.group, (one, other))
        group, labels = (self.group[own] == other) * 1, [self.labels[one], self.labels[other]]
        return Groups(
            self.outcome[own],
            self.weights[own],
            group,
            labels,
            self.stratum[own],
            self.cause,
            self.cases[own],
            self.robust,
        )

    def curves(self) -> list[AalenJohansen]:
        """Each group's estimate. Its cause 1 is `cause`, and is absent if the group has no such event."""
        rows, cause = self.outcome, np.where(self.cases, 1, 2 * self.outcome.event)
        y = outcome(rows.time, entry=rows.entry, cause=cause, subject=rows.subject)
        curves = []
        for own in (self.group == k for k in range(len(self.labels))):
            robust = self.robust and bool(np.ptp(rows.subject[own]))  # one subject has none to differ from
            curves.append(unchecked(AalenJohansen(robust=robust).fit, None, y[own], self.weights[own]))
        return curves

    def censored(self) -> np.ndarray:
        """The rows that end in a censoring, and not in the subject's next row."""
        order, follows = continuations(self.outcome)
        censored = ~self.outcome.event
        censored[order[:-1][follows]] = False
        return censored

    def risk_table(self, times: np.ndarray) -> pd.DataFrame:
        """By group and time, the weight of the rows at risk, and of those that have ended by then."""
        rows, snapped = self.outcome, snap_times(times, np.unique(self.outcome.time))
        ends = {"events": self.cases, "other_events": rows.event & ~self.cases, "censored": self.censored()}
        if self.cause is None:
            del ends["other_events"]
        entered, cells = np.where(rows.entry > 0, rows.entry, -1.0), []
        for time in snapped:
            counted = [
                (entered < time) & (time <= rows.time),
                *(end & (rows.time <= time) for end in ends.values()),
            ]
            cells.append([np.bincount(self.group, self.weights * own, len(self.labels)) for own in counted])
        index = pd.MultiIndex.from_product([self.labels, times], names=["group", "time"])
        table = pd.DataFrame(
            np.transpose(cells, (2, 0, 1)).reshape(len(index), -1), index, ["at_risk", *ends]
        )
        return table.astype(int) if are_whole(self.weights) else table

    def tallies(self) -> Iterator[Tally]:
        order = np.argsort(self.stratum, kind="stable")
        for members in np.split(order, np.flatnonzero(np.diff(self.stratum[order])) + 1):
            times = np.unique(self.outcome.time[members][self.outcome.event[members]])
            cases, others, survivors = np.zeros((3, len(times), len(self.labels)))
            places = {}
            for k in np.unique(self.group[members]):
                own = members[self.group[members] == k]
                sets, weights = rank_rows(self.outcome[own], times), self.weights[own]
                places[k] = own, sets
                cases[:, k] = count(sets, weights * self.cases[own], np)[0]
                others[:, k] = count(sets, weights * ~self.cases[own], np)[0]
                survivors[:, k] = count(sets, weights, np)[1]
            yield Tally(cases, others, cases + others + survivors, places)


def _codes(values: ArrayLike, name: str, kept: np.ndarray) -> tuple[np.ndarray, list[Any]]:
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
