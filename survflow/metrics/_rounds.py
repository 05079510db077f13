"""The rounds of a back-test. In each, one fitted model forecasts a run of periods.

There is a single round, unless the model is refitted at cut-offs.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from survflow._errors import InputError, listing, unchecked
from survflow.core import AnyModel, as_model, deal_folds, final_step, fit_copy
from survflow.data import Cause, Outcome, as_frame, warn_of_new_ranges
from survflow.flow import FlowSurvival, Job, fit_together
from survflow.metrics._challenger import logistic_hazard
from survflow.metrics._expected import Expected, events_of
from survflow.metrics._forecasts import FOLDS, Rows
from survflow.metrics._groups import Groups
from survflow.metrics._stability import stability_index

_MOST_REFERENCE_ROWS = 50_000
_EARLY_SHARE = 0.2  # of the rows, whose periods are the reference for stability if there are no training rows


@dataclasses.dataclass(frozen=True)
class Round:
    model: AnyModel
    positions: np.ndarray  # of the rows that it forecasts
    rows: Rows
    train: Rows | None
    reference: Rows  # the population that later ones are compared with
    fitted_until: Any = None

    def forecast(self, cause: Cause, periods: Groups, seed: int, notes: list[str]) -> pd.DataFrame:
        """By row: event, chance, mean, variance, challenger (its chance), stability and extrapolated."""
        outcome, distribution = (
            Outcome.parse(self.rows.y),
            unchecked(self.model.predict_distribution, self.rows.X),
        )
        events, expected = events_of(outcome, distribution, cause), Expected.of(distribution, outcome, cause)
        reference = Outcome.parse(self.reference.y)
        before = Expected.of(
            unchecked(self.model.predict_distribution, self.reference.X), reference, cause
        ).chance
        groups = periods.among(self.positions).codes
        then, now = (pd.Series(chance.astype(np.float32)) for chance in (before, expected.chance))
        try:
            if self.train is None:
                rival = self._cross_fitted(outcome, events, seed)
            else:
                learnt = events_of(Outcome.parse(self.train.y), distribution, cause)
                rival = logistic_hazard(
                    self.model_columns(self.train), learnt, self.model_columns(self.rows), seed
                )
        except InputError as error:
            rival = np.full(len(outcome), np.nan)
            notes.append(f"There is no challenger. {error}")
        columns = {
            "event": events,
            **vars(expected),
            "challenger": rival,
            "stability": stability_index(then, self.reference.weights, now, self.rows.weights, groups)[
                groups
            ],
            "extrapolated": outcome.time > distribution.follow_up * (1 + 1e-9),
        }
        return pd.DataFrame(columns, index=self.positions)

    def warn_of_new_ranges(self) -> None:
        final, X = final_step(self.model, self.rows.X)
        if hasattr(final, "schema_"):
            warn_of_new_ranges(final.schema_, X)

    def model_columns(self, rows: Rows) -> Rows:
        """The rows with only the columns that the model uses, after any transformers."""
        final, X = final_step(self.model, rows.X)
        return dataclasses.replace(
            rows, X=final.schema_.align(X) if hasattr(final, "schema_") else as_frame(X)
        )

    def _cross_fitted(self, outcome: Outcome, events: np.ndarray, seed: int) -> np.ndarray:
        rows, chance = self.model_columns(self.rows), np.empty(len(outcome))
        folds = deal_folds(outcome.subject, FOLDS, seed, strata=events.astype(int))
        for fold in np.unique(folds):
            others, held = np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)
            chance[held] = logistic_hazard(rows[others], events[others], rows[held], seed)
        return chance


def one_round(model: AnyModel, rows: Rows, periods: Groups, train: Rows | None, seed: int) -> Round:
    positions = np.flatnonzero(rows.weights > 0)
    last_early = np.quantile(periods.codes[positions], _EARLY_SHARE, method="inverted_cdf")
    reference = train or rows[np.flatnonzero(periods.codes <= last_early)]
    return Round(as_model(model, rows.X), positions, rows[positions], train, _sample(reference, seed))


def rolling_rounds(
    model: AnyModel, rows: Rows, periods: Groups, cutoffs: Sequence[Any], seed: int
) -> list[Round]:
    """A copy of `model` is fitted up to each cut-off, and forecasts the periods up to the next."""
    ends = sorted({_position(periods.labels, cutoff) for cutoff in cutoffs})
    tested = [
        np.flatnonzero((periods.codes > end) & (periods.codes <= following) & (rows.weights > 0))
        for end, following in itertools.pairwise([*ends, len(periods.labels) - 1])
    ]
    for end, positions in zip(ends, tested, strict=True):
        if not len(positions):
            raise InputError(f"No period follows the cut-off {periods.labels[end]}. Leave it out.")
    trains, rounds = [rows[np.flatnonzero(periods.codes <= end)] for end in ends], {}
    for index, fitted in _refits(model, trains):
        positions, train, until = tested[index], trains[index], periods.labels[ends[index]]
        if isinstance(fitted, InputError):
            raise InputError(f"The refit up to {until} failed. {fitted}") from fitted
        rounds[index] = Round(fitted, positions, rows[positions], train, _sample(train, seed), until)
    return [rounds[index] for index in range(len(ends))]


def _refits(model: AnyModel, trains: list[Rows]) -> Iterator[tuple[int, Any]]:
    """Each one's position, with its fitted model or its error. Flows of one shape train as a population."""
    jobs = [Job(rows.X, rows.y, None if np.all(rows.weights == 1) else rows.weights) for rows in trains]
    if type(model) is FlowSurvival:
        yield from fit_together((clone(model), job) for job in jobs)
        return
    for index, job in enumerate(jobs):
        try:
            yield index, fit_copy(model, *job[:3])
        except InputError as error:
            yield index, error


def joined_rows(rounds: list[Round]) -> Rows:
    """The rows that are scored, round after round."""
    parts = [one.rows for one in rounds]
    if len(parts) == 1:
        return parts[0]
    X = (np.concatenate if isinstance(parts[0].X, np.ndarray) else pd.concat)([part.X for part in parts])
    return Rows(
        X, np.concatenate([part.y for part in parts]), np.concatenate([part.weights for part in parts])
    )


def _position(labels: pd.Index, cutoff: Any) -> int:
    for position, label in enumerate(labels):
        if str(cutoff) in (str(label), str(label).removesuffix(" 00:00:00")) or label == cutoff:
            return position
    raise InputError(
        f"The cut-off {listing([cutoff])} is not a period. Give one from {labels[0]} to {labels[-1]}."
    )


def _sample(rows: Rows, seed: int) -> Rows:
    present = np.flatnonzero(rows.weights > 0)
    return rows[np.sort(np.random.default_rng(seed).permutation(present)[:_MOST_REFERENCE_ROWS])]
