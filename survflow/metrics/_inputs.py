"""The rows to score and the predictions for them, checked once for all metrics."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from survflow._errors import InputError, listing, unchecked
from survflow.core import (
    AnyModel,
    Distribution,
    as_model,
    cause_position,
    checked_shape,
    warn_of_extrapolation,
)
from survflow.data import Cause, Covariates, Outcome, as_floats, check_weights, refuse_rows, snap_times

# Where a metric's censoring weights come from. `brier_score` describes each form.
Censoring: TypeAlias = BaseEstimator | Distribution | np.ndarray | Callable[..., ArrayLike] | None


@dataclasses.dataclass(frozen=True)
class Cohort:
    """Outcomes, their case weights, and which events are of the cause being scored."""

    outcome: Outcome
    weights: np.ndarray
    cause: Cause  # None for the first event of any cause
    cases: np.ndarray

    @classmethod
    def of(cls, y: np.ndarray, cause: Cause, sample_weight: ArrayLike | None, by: str) -> Cohort:
        outcome = Outcome.parse(y)
        if refused := outcome.kinds & {"upper", "cutoff"}:
            raise InputError(
                f"{by} cannot handle intervals or right truncation ({', '.join(sorted(refused))}). "
                "Score such data with log_likelihood or d_calibration."
            )
        cases = outcome.event if cause is None else outcome.cause == cause_position(outcome.causes, cause)
        return cls(outcome, check_weights(sample_weight, len(outcome)), cause, cases)

    def __len__(self) -> int:
        return len(self.outcome)

    def snapped(self, times: ArrayLike) -> np.ndarray:
        """`times`, with each that is an entry or exit time but for round-off set to it exactly."""
        return snap_times(times, np.union1d(self.outcome.time, self.outcome.entry))

    def entered(self, times: np.ndarray) -> np.ndarray:
        """Whether each row had come under observation before each time: (rows, times)."""
        entry = self.outcome.entry[:, None]
        return (entry < times) | (entry == 0)

    def survival(self, survival: Any, times: np.ndarray, given_entry: bool) -> np.ndarray:
        """Each row's predicted chance of escaping the event from its entry to each time."""
        if isinstance(survival, Distribution):
            entry = self.outcome.entry * (not given_entry)
            warn_of_extrapolation(check_distribution(survival, len(self)), [times.max()])
            return event_free(survival, times, self.cause, entry)
        if "entry" in self.outcome.kinds and not given_entry:
            raise InputError(
                "With delayed entry, predictions must be conditional on surviving to each row's entry. Pass "
                "the model's predict_distribution(X), or given_entry=True if this matrix already is."
            )
        return as_probabilities(survival, len(self), len(times))


def event_free(distribution: Distribution, times: np.ndarray, cause: Cause, entry: np.ndarray) -> np.ndarray:
    """One minus the incidence of `cause` by each time, given survival to `entry`."""
    result, late = np.empty((len(distribution), len(times))), entry > 0
    result[~late] = distribution[~late].incidence(times, cause, warn=False)
    if late.any():
        remaining = distribution.given_survival(entry)[late]
        result[late] = remaining.incidence(np.maximum(times - entry[late, None], 0.0), cause, warn=False)
    return np.clip(1 - result, 0.0, 1.0)


def overall_risk(model: AnyModel, X: Covariates) -> np.ndarray:
    """A risk that ranks all rows. A stratified model's `predict` leaves the strata's baselines out."""
    if getattr(model, "strata_columns_", None):
        return -unchecked(model.predict_distribution, X).mean(model.follow_up_, warn=False)
    return unchecked(model.predict, X)


def cause_risk(distribution: Distribution, cause: Cause, horizon: float | None) -> np.ndarray:
    """A number to rank rows by: the incidence of `cause` by `horizon`, or without one its own hazard.

    The second suits the rows of a panel, which are too short for other causes to come first.
    """
    if horizon is not None:
        return distribution.incidence([horizon], cause, warn=False)[:, 0]
    own = distribution.cause_specific()[cause_position(distribution.causes, cause)]
    return own.cumulative_hazard([distribution.follow_up.max()], warn=False)[:, 0]


def covariates(X: Covariates, y: np.ndarray) -> Any:
    """`X`, or a table with no columns for a model that takes none."""
    return np.empty((len(Outcome.parse(y)), 0)) if X is None else X


def distribution_of(model: AnyModel, X: Covariates) -> Distribution:
    return unchecked(as_model(model, X).predict_distribution, X)


def check_distribution(distribution: Any, rows: int) -> Distribution:
    if not isinstance(distribution, Distribution):
        raise InputError(
            f"This metric needs the model's predict_distribution(X), not a {type(distribution).__name__}."
        )
    if len(distribution) != rows:
        raise InputError(f"The distribution has {len(distribution)} rows, but y has {rows}. Match them.")
    return distribution


def as_times(times: ArrayLike, name: str = "times") -> np.ndarray:
    grid = as_floats(np.atleast_1d(times), name)
    if len(grid) == 0 or not np.all((grid >= 0) & np.isfinite(grid)):
        raise InputError(f"{name} must hold finite times of 0 or more, not [{listing(grid)}].")
    return grid


def as_matrix(values: ArrayLike, name: str, rows: int, columns: int) -> np.ndarray:
    """One number for each row and time. A vector serves for a single time."""
    shape = checked_shape(values, name)
    if shape != (rows, columns) and (shape, columns) != ((rows,), 1):
        raise InputError(
            f"{name} has shape {shape}, but there are {rows} rows and {columns} times. Give a "
            f"({rows}, {columns}) matrix, or the model's predict_distribution(X)."
        )
    matrix = as_floats(np.ravel(values), name, missing=True).reshape(rows, columns)
    refuse_rows(np.isnan(matrix).any(axis=1), f"{name} is missing", "Give a prediction for every row.")
    return matrix


def as_probabilities(values: Any, rows: int, columns: int) -> np.ndarray:
    matrix = as_matrix(values, "survival", rows, columns)
    outside = np.any(np.abs(matrix - 0.5) > 0.5 + 1e-6, axis=1)
    refuse_rows(outside, "survival is outside [0, 1]", "Give probabilities, not risks or hazards.")
    return np.clip(matrix, 0.0, 1.0, out=matrix)
