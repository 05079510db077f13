"""Lower bounds on the time that hold at a stated rate, however wrong the model."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from survflow._errors import warn
from survflow.censoring import CensoringModel
from survflow.core import AnyModel, Estimator, as_model, final_step, predicting
from survflow.data import Covariates, Outcome, check_number, check_weights, snap_times
from survflow.metrics._dependence import cox_censoring, left_out_text, without_many_levels
from survflow.metrics._inputs import Censoring, distribution_of
from survflow.storage import saveable


@saveable("metrics.ConformalLowerBound")
class ConformalLowerBound(Estimator):
    """A time that a share `coverage` of new rows will reach without the event, by split conformal prediction.

    The bound is the same quantile of every row's predicted distribution: the highest one that the calibration
    rows fall short of rarely enough, counting each event by its censoring weight.

    Args:
        model: A survival model, fitted on other rows than those given to `fit`. It is not refitted.
        coverage: The share of new rows that should reach their bound without the event.
        censoring: The model of the censoring times, as in `ipcw_weights`. By default, a Cox model, which
            leaves out any column of over 200 levels, with a warning.
        horizon: No bound exceeds it. By default, the last time of the calibration rows.

    Attributes:
        level_: The probability whose quantile is the bound; 1 - coverage for a calibrated model.

    Example:
        >>> bound = ConformalLowerBound(model, coverage=0.9).fit(X_held_out, y_held_out)
        >>> bound.predict(X_new)
    """

    _reads_covariates = False  # only the model does, and its columns were checked when it was fitted

    def __init__(
        self,
        model: AnyModel,
        coverage: float = 0.9,
        *,
        censoring: Censoring = None,
        horizon: float | None = None,
    ) -> None:
        self.model = model
        self.coverage = coverage
        self.censoring = censoring
        self.horizon = horizon

    def __sklearn_clone__(self) -> ConformalLowerBound:
        """The model stays fitted."""
        censoring = clone(self.censoring, safe=False)
        return type(self)(self.model, self.coverage, censoring=censoring, horizon=self.horizon)

    def fit(
        self, X: Covariates | None, y: np.ndarray, sample_weight: ArrayLike | None = None
    ) -> ConformalLowerBound:
        """Find the quantile that the calibration rows fall short of rarely enough.

        Args:
            X: The covariates of rows that the model was not fitted on: (rows, columns).
            y: The outcome, from `survflow.outcome`: (rows,).
            sample_weight: Frequencies, (rows,): a weight of 2 is the row twice.

        Returns:
            The estimator itself.
        """
        miss = 1 - check_number(self.coverage, "coverage", 0, 1)
        distribution = distribution_of(self.model, X)
        outcome = Outcome.parse(y, len(distribution)).allow("cause", by="ConformalLowerBound")
        weights = check_weights(sample_weight, len(outcome))
        outcome.require_events(weights)
        if schema := getattr(as_model(self.model, X), "schema_", None):
            self._remember_columns(schema)
        last = float(outcome.time[weights > 0].max())
        horizon = last if self.horizon is None else check_number(self.horizon, "horizon")
        horizon = float(snap_times(horizon, np.unique(outcome.time)))
        self.horizon_ = check_number(horizon, "horizon", 0, last, "(]")
        early = np.flatnonzero(outcome.event & (outcome.time < self.horizon_) & (weights > 0))
        scores, missed = np.empty(0), np.empty(0)
        if len(early):
            times = outcome.time[early, None]
            scores = distribution[early].cumulative_hazard(times, warn=False)[:, 0]
            censoring = CensoringModel(*self._censoring(X), outcome, weights)
            chance = censoring.own_survival(times, left=True, rows=early)[:, 0]
            missed = np.cumsum((weights[early] / np.maximum(chance, 1e-100))[np.argsort(scores)])
        # A new row counts as one more, which makes the rate exact when nothing is censored.
        allowed = np.searchsorted(missed, miss * (weights.sum() + 1) * (1 + 1e-12), side="right")
        enough = miss * (weights.sum() + 1) >= missed[-1:].sum() + 1
        self.hazard_ = np.inf if enough else float(np.r_[0.0, np.sort(scores)][allowed])
        self.level_ = float(-np.expm1(-self.hazard_))
        if self.hazard_ == 0:
            warn(
                f"{len(outcome)} calibration rows support no bound above 0 at a coverage of "
                f"{self.coverage:g}. Give more rows, or lower the coverage."
            )
        return self

    def _censoring(self, X: Covariates) -> tuple[Any, Any]:
        if self.censoring is not None or X is None:
            return self.censoring, X
        # Columns that the model ignores, such as an id, stay out of the default.
        final, X = final_step(self.model, X)
        schema = getattr(final, "schema_", None)
        X, left_out = without_many_levels(schema.align(X) if schema and schema.columns else X)
        if left_out:
            warn(
                f"The censoring model leaves out {left_out_text(left_out)}. "
                "If censoring depends on them, give a model of your own as censoring=."
            )
        return cox_censoring(X)

    @predicting
    def predict(self, X: Covariates) -> np.ndarray:
        """A lower bound on each row's time to the event.

        Args:
            X: The covariates: (rows, columns).

        Returns:
            For each row, a time L such that T >= L with probability `coverage`, on average over rows:
            (rows,).
        """
        check_is_fitted(self)
        distribution = distribution_of(self.model, X)
        times = distribution.inverse_cumulative_hazard(np.array([[self.hazard_]]))
        return np.minimum(times[:, 0], self.horizon_)
