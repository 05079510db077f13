"""Any regressor, on censored data."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted, has_fit_parameter

from survflow._errors import InputError
from survflow.censoring._doubly_robust import doubly_robust_targets
from survflow.censoring._models import TimeModel
from survflow.censoring._weights import effective_sample_size, ipcw_weights
from survflow.core import Estimator, predicting, weight_route
from survflow.data import (
    Covariates,
    Outcome,
    Schema,
    as_floats,
    as_frame,
    by_label,
    check_weights,
    refuse_rows,
    snap_times,
    take_rows,
)
from survflow.storage import saveable


@saveable("censoring.IPCWRegressor")
class IPCWRegressor(RegressorMixin, Estimator):
    """Fits `estimator` to the rows seen in full, each weighted to stand for the censored rows like it.

    Args:
        estimator: A regressor whose `fit` takes `sample_weight`, or a pipeline that ends in one.
        censoring: The model of the censoring time, as `model` in `ipcw_weights`.
        horizon: With one, the prediction is of min(time, horizon).
        floor, leave_one_out: As in `ipcw_weights`.
        event_model: A model of the event time, which makes the fit doubly robust. `estimator` is then
            fitted to a corrected response of every row, and must be one that minimises squared error.

    Attributes:
        estimator_: The fitted clone.
        weights_: The weight of each training row.
        effective_sample_size_: The `effective_sample_size` of those weights.

    Example:
        >>> from sklearn.linear_model import Ridge
        >>> model = sf.censoring.IPCWRegressor(Ridge(), sf.censoring.KaplanMeier(), horizon=36)
        >>> model.fit(X[["credit_score", "loan_to_value"]], y).predict(X)
    """

    def __init__(
        self,
        estimator: BaseEstimator,
        censoring: TimeModel | None = None,
        *,
        horizon: float | None = None,
        floor: float = 0.0,
        leave_one_out: bool = True,
        event_model: TimeModel | None = None,
    ) -> None:
        self.estimator = estimator
        self.censoring = censoring
        self.horizon = horizon
        self.floor = floor
        self.leave_one_out = leave_one_out
        self.event_model = event_model

    def fit(
        self,
        X: Covariates,
        y: np.ndarray,
        sample_weight: ArrayLike | None = None,
        *,
        amount: ArrayLike | None = None,
    ) -> Self:
        """Learn the time, or an amount that is known only once the event has happened.

        Args:
            X: The covariates, (rows, columns).
            y: (rows,) From `survflow.outcome`.
            sample_weight: (rows,) Case weights of 0 or more.
            amount: (rows,) A number to learn in place of the time, such as the cost of a claim. It may be
                missing for a censored row. With a horizon, it counts as 0 unless the event came by then.

        Returns:
            The model itself.
        """
        keyword, schema = _weight_keyword(self.estimator), Schema.learn(X)
        if self.event_model is None:
            target, weights = self._weighted(X, y, sample_weight, amount)
        else:
            target, weights = self._corrected(X, y, sample_weight, amount)
        rows = np.flatnonzero(weights > 0)
        self.estimator_ = clone(self.estimator).fit(
            take_rows(X, rows), target[rows], **{keyword: weights[rows]}
        )
        self.weights_, self.effective_sample_size_ = weights, effective_sample_size(weights)
        self._remember_columns(schema)
        return self

    @predicting
    def predict(self, X: Covariates) -> np.ndarray:
        """The time or the amount that `fit` learnt.

        Args:
            X: The covariates, (rows, columns).

        Returns:
            The predictions, (rows,).
        """
        check_is_fitted(self)
        columns = self.schema_.align(X)
        return self.estimator_.predict(columns if self.schema_.named else columns.to_numpy())

    @by_label("X", "y", "sample_weight", "amount")
    def score(
        self,
        X: Covariates,
        y: np.ndarray,
        sample_weight: ArrayLike | None = None,
        *,
        amount: ArrayLike | None = None,
    ) -> float:
        """R squared, with censoring weights fitted to these rows.

        Args:
            X: The covariates, (rows, columns).
            y: (rows,) From `survflow.outcome`.
            sample_weight: (rows,) Case weights of 0 or more.
            amount: (rows,) A number to score in place of the time, such as the cost of a claim. It may be
                missing for a censored row. With a horizon, it counts as 0 unless the event came by then.

        Returns:
            1 for perfect predictions, and 0 for the weighted mean.
        """
        predicted = self.predict(X)
        target, weights = self._weighted(self.schema_.align(X), y, sample_weight, amount)
        return float(
            r2_score(target[weights > 0], predicted[weights > 0], sample_weight=weights[weights > 0])
        )

    def _weighted(
        self, X: Covariates, y: np.ndarray, sample_weight: ArrayLike | None, amount: ArrayLike | None
    ) -> tuple[np.ndarray, np.ndarray]:
        observed = Outcome.parse(y, len(as_frame(X))).allow("cause", by="IPCWRegressor")
        cases = check_weights(sample_weight, len(observed))
        observed.require_events(cases)
        weights = cases * ipcw_weights(X, y, self.censoring, **self._settings(), sample_weight=sample_weight)
        if amount is None:
            return np.minimum(observed.time, self.horizon or np.inf), weights
        amounts = as_floats(amount, "amount", len(observed), missing=True)
        if self.horizon is not None:
            end = snap_times(self.horizon, np.unique(observed.time))
            amounts = np.where(observed.event & (observed.time <= end), amounts, 0.0)
        unknown = ~np.isfinite(amounts) & (weights > 0)
        refuse_rows(unknown, "amount is missing or infinite", "Give it for every row whose event happened.")
        return amounts, weights

    def _corrected(
        self, X: Covariates, y: np.ndarray, sample_weight: ArrayLike | None, amount: ArrayLike | None
    ) -> tuple[np.ndarray, np.ndarray]:
        if amount is not None:
            raise InputError("event_model describes the time, not an amount. Leave out one of the two.")
        for name, value in self.estimator.get_params().items():
            if name.rpartition("__")[2] in ("loss", "criterion") and value in _NOT_SQUARED:
                raise InputError(
                    f"With event_model the estimator must minimise squared error, but its {name} is "
                    f"{value!r}. Change that, or minimise doubly_robust_loss yourself."
                )
        targets, shares = doubly_robust_targets(
            X, y, self.event_model, self.censoring, **self._settings(), sample_weight=sample_weight
        )
        return np.sum(targets * shares, axis=1), check_weights(sample_weight, len(targets))

    def _settings(self) -> dict[str, Any]:
        return {"horizon": self.horizon, "floor": self.floor, "leave_one_out": self.leave_one_out}


_NOT_SQUARED = ("absolute", "absolute_error", "epsilon_insensitive", "huber", "pinball", "quantile")


def _weight_keyword(model: BaseEstimator) -> str:
    keyword, estimator = weight_route(model)
    if isinstance(estimator, type) or not has_fit_parameter(estimator, "sample_weight"):
        raise InputError(
            f"IPCWRegressor needs a regressor whose fit takes sample_weight, which {estimator!r} is not. "
            "Use one that does, such as Ridge() or survflow.censoring.NeuralRegressor()."
        )
    return keyword
