"""What a model, and the baselines beside it, predict for the rows being evaluated."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone

from survflow._errors import InputError, quietly, unchecked
from survflow.censoring import AalenJohansen
from survflow.core import AnyModel, deal_folds
from survflow.data import Cause, Covariates, Outcome, as_frame, check_weights, in_same_order, take_rows
from survflow.hazards import Cox, Weibull
from survflow.metrics._dependence import left_out_text, without_many_levels
from survflow.metrics._inputs import cause_risk, covariates, distribution_of, event_free, overall_risk

FOLDS = 5
# Too weak to change a baseline's score, but it keeps rare levels and collinear columns from breaking the fit.
_RIDGE = 0.1


@dataclasses.dataclass(frozen=True)
class Rows:
    """Covariates, outcomes and case weights."""

    X: Any
    y: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, X: Covariates, y: np.ndarray, sample_weight: ArrayLike | None = None) -> Rows:
        """Checked, and paired by their labels."""
        X, y, sample_weight = in_same_order(X=covariates(X, y), y=y, sample_weight=sample_weight)
        X = X if isinstance(X, np.ndarray | pd.DataFrame | pd.Series) else as_frame(X)
        return cls(X, y, check_weights(sample_weight, len(Outcome.parse(y, len(X)))))

    @classmethod
    def of_training(cls, train: Any) -> Rows | None:
        """From a metric's `train` argument."""
        if train is not None and (not isinstance(train, tuple | list) or len(train) not in (2, 3)):
            raise InputError("train must be a pair (X, y), or (X, y, sample_weight).")
        return None if train is None else cls.of(*train)

    def __getitem__(self, rows: np.ndarray) -> Rows:
        return Rows(take_rows(self.X, rows), self.y[rows], self.weights[rows])

    def without(self, columns: list[str]) -> Rows:
        return Rows(as_frame(self.X).drop(columns=columns), self.y, self.weights)


Predictions = dict[str, np.ndarray]  # "risk", "survival" at the times, and "likelihood" if there is a density


def forecast(model: AnyModel, rows: Rows, times: np.ndarray, cause: Cause, ranked: bool) -> Predictions:
    """What the scores need from a model. `ranked` says whether the rows allow a concordance."""
    distribution, result = distribution_of(model, rows.X), {}
    if len(times):
        result["survival"] = event_free(distribution, times, cause, Outcome.parse(rows.y).entry)
    if ranked and cause is None:
        result["risk"] = overall_risk(model, rows.X) if model.schema_.columns else np.zeros(len(distribution))
    elif ranked:
        result["risk"] = cause_risk(distribution, cause, times[-1] if len(times) else None)
    if not distribution.has_jumps:
        result["likelihood"] = unchecked(model.log_likelihood, rows.X, rows.y)
    return result


def baseline_forecasts(
    rows: Rows,
    train: Rows | None,
    times: np.ndarray,
    cause: Cause,
    ranked: bool,
    resolution: float | None,
    seed: int,
) -> tuple[dict[str, Predictions], list[str]]:
    """The forecasts of the baselines that can be fitted, and a note on each that cannot."""
    outcome = Outcome.parse(rows.y)
    marginal = "Aalen-Johansen" if len(outcome.causes) > 1 else "Kaplan-Meier"
    models = {marginal: AalenJohansen(robust=False), "Cox": Cox(alpha=_RIDGE, robust=False)} if ranked else {}
    models["Weibull"] = Weibull(alpha=_RIDGE, resolution=resolution, robust=False)
    forecasts, notes = {}, []
    if left_out := without_many_levels((train or rows).X)[1]:
        rows, train = rows.without(left_out), train and train.without(left_out)
        notes.append(f"The baselines leave out {left_out_text(left_out)}.")
    for name, model in models.items():
        # One curve for all has nothing to overfit, and folds would only add noise to its ranking.
        splits = [(train or rows, np.arange(len(outcome)))]
        if train is None and name != marginal:
            fold = deal_folds(outcome.subject, FOLDS, seed, strata=outcome.cause)
            if not fold.any():
                notes.append(f"There is no {name} baseline: one subject cannot be cross-fitted.")
                continue
            splits = [(rows[np.flatnonzero(fold != k)], np.flatnonzero(fold == k)) for k in np.unique(fold)]
        try:
            with quietly():  # they would be about a model that the user did not make.
                parts = [
                    forecast(
                        unchecked(clone(model).fit, taught.X, taught.y, taught.weights),
                        rows[held],
                        times,
                        cause,
                        ranked,
                    )
                    for taught, held in splits
                ]
        except InputError as error:
            notes.append(f"There is no {name} baseline. {error}")
            continue
        order = np.argsort(np.concatenate([held for _, held in splits]))
        forecasts[name] = {key: np.concatenate([part[key] for part in parts])[order] for key in parts[0]}
    return forecasts, notes
