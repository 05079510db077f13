"""The rounds of a back-test. In each, one fitted model forecasts a run of periods.

There is a single round, unless the model is refitted at cut-offs.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from survflow._errors import InputError, listing
from survflow.core import as_model, deal_folds, final_step, fit_copy
from survflow.data import Outcome, as_frame, warn_of_new_ranges
from survflow.metrics._challenger import logistic_hazard
from survflow.metrics._expected import Expected, events_of
from survflow.metrics._forecasts import FOLDS, Rows
from survflow.metrics._groups import Groups
from survflow.metrics._stability import stability_index

_MOST_REFERENCE_ROWS = 50_000
_EARLY_SHARE = 0.2  # of the rows, whose periods are the reference for stability if there are no training rows


@dataclasses.dataclass(frozen=True)
class Round:
    model: Any
    positions: np.ndarray  # of the rows that it forecasts
    rows: Rows
    train: Rows | None
    reference: Rows  # the population that later ones are compared with
    fitted_until: Any = None

    def forecast(self, cause: Any, periods: Groups, seed: int, notes: list[str]) -> pd.DataFrame:
        """By row: event, chance, mean, variance, challenger (its chance), stability and extrapolated."""
        outcome, distribution = Outcome.parse(self.rows.y), self.model.predict_distribution(self.rows.X)
        events, expected = events_of(outcome, distribution, cause), Expected.of(distribution, outcome, cause)
        reference = Outcome.parse(self.reference.y)
        before = Expected.of(self.model.predict_distribution(self.reference.X), reference, cause).chance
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


def one_round(model: Any, rows: Rows, periods: Groups, train: Rows | None, seed: int) -> Round:
    positions = np.flatnonzero(rows.weights > 0)
    last_early = np.quantile(periods.codes[positions], _EARLY_SHARE, method="inverted_cdf")
    reference = train or rows[np.flatnonzero(periods.codes <= last_early)]
    return Round(as_model(model, rows.X), positions, rows[positions], train, _sample(reference, seed))


def rolling_rounds(model: Any, rows: Rows, periods: Groups, cutoffs: Sequence[Any], seed: int) -> list[Round]:
    """A copy of `model` is fitted up to each cut-off, and forecasts the periods up to the next."""
    ends, rounds = sorted({_position(periods.labels, cutoff) for cutoff in cutoffs}), []
    for end, following in itertools.pairwise([*ends, len(periods.labels) - 1]):
        positions = np.flatnonzero((periods.codes > end) & (periods.codes <= following) & (rows.weights > 0))
        if not len(positions):
            raise InputError(f"No period follows the cut-off {periods.labels[end]}. Leave it out.")
        train = rows[np.flatnonzero(periods.codes <= end)]
        try:
            fitted = fit_copy(model, train.X, train.y, None if np.all(train.weights == 1) else train.weights)
        except InputError as error:
            raise InputError(f"The refit up to {periods.labels[end]} failed. {error}") from error
        rounds.append(
            Round(fitted, positions, rows[positions], train, _sample(train, seed), periods.labels[end])
        )
    return rounds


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
