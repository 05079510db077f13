"""What every estimator shares, and what every survival model adds to it."""

import abc
import functools
import inspect
import os
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from survflow.core._concordance import harrell_concordance
from survflow.core._curve import Curve
from survflow.core._distribution import Distribution
from survflow.core._likelihood import distribution_log_likelihood
from survflow.core._observations import Observations, observe
from survflow.core._paths import follow_paths
from survflow.data import (
    Covariates,
    Outcome,
    Schema,
    as_floats,
    as_frame,
    by_label,
    check_weights,
    labels_of,
    remember_labels,
)
from survflow.runtime import save_model

_MOST_UNIQUE_TIMES = 10_000


def _all_or_nothing(fit: Callable[..., Any]) -> Callable[..., Any]:
    """A fit that fails leaves the estimator unfitted, never with one fit's encoder and another's weights."""

    @functools.wraps(fit)
    def guarded(self: Any, *arguments: Any, **settings: Any) -> Any:
        for name in ("run_", "outcome_columns_"):  # the command line's record of an earlier fit
            vars(self).pop(name, None)
        try:
            return fit(self, *arguments, **settings)
        except BaseException:
            for name in [name for name in vars(self) if name.endswith("_")]:
                delattr(self, name)
            raise

    return guarded


def _pairing_rows(method: Callable[..., Any]) -> Callable[..., Any]:
    """Every argument of `fit` and of the scores holds one value a row."""
    arguments = list(inspect.signature(method).parameters.values())[1:]
    return by_label(*(argument.name for argument in arguments))(method)


def _keeping_labels(predict: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(predict)
    def labelled(self: Any, *arguments: Any, **settings: Any) -> Any:
        X = arguments[0] if arguments else settings.get("X")
        return remember_labels(predict(self, *arguments, **settings), labels_of(X))

    return labelled


class Estimator(BaseEstimator):
    """A scikit-learn estimator that takes tables as they come, and saves to a model file."""

    schema_: Schema

    def __init_subclass__(cls, **settings: Any) -> None:
        super().__init_subclass__(**settings)
        if "fit" in vars(cls):
            cls.fit = _all_or_nothing(_pairing_rows(cls.fit))
        for name in ("score", "log_likelihood"):
            if name in vars(cls):
                setattr(cls, name, _pairing_rows(getattr(cls, name)))
        if "predict_distribution" in vars(cls):
            cls.predict_distribution = _keeping_labels(cls.predict_distribution)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to one file, which `survflow.load` opens."""
        check_is_fitted(self)
        save_model(self, path)

    def _remember_columns(self, schema: Schema) -> None:
        self.schema_ = schema
        self.n_features_in_ = len(schema.columns)
        if schema.named:
            self.feature_names_in_ = np.array(schema.names, object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = tags.input_tags.categorical = True
        tags.target_tags.required = True
        return tags


class SurvivalModel(Estimator, abc.ABC):
    """An estimator that answers with a `Distribution`. Subclasses define `fit` and `predict_distribution`."""

    _needs_events: ClassVar[bool] = True

    @abc.abstractmethod
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "SurvivalModel": ...

    @abc.abstractmethod
    def predict_distribution(self, X: Any) -> Distribution:
        """The distribution of the time to the event, for each row of `X`."""

    def predict(self, X: Any) -> np.ndarray:
        """A risk for each row, higher for earlier events: minus the mean time within the follow-up."""
        return -self.predict_distribution(X).mean(self.follow_up_)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Harrell's concordance of `predict`, for the first event of any cause."""
        risk = self.predict(X)
        outcome = Outcome.parse(y, len(risk)).allow("entry", "cause", by="score")
        return harrell_concordance(outcome, risk, check_weights(sample_weight, len(risk)))

    def predict_survival_function(self, X: Any, return_array: bool = False, times: Any = None) -> np.ndarray:
        """A callable curve for each row, or their values at `times`, which default to `unique_times_`."""
        return self._curves("survival", X, return_array, times)

    def predict_cumulative_hazard_function(
        self, X: Any, return_array: bool = False, times: Any = None
    ) -> np.ndarray:
        """As `predict_survival_function`, for the cumulative hazard."""
        return self._curves("cumulative_hazard", X, return_array, times)

    @by_label("X", "start", "subject", "age")
    def predict_path(
        self, X: Covariates, start: ArrayLike, subject: ArrayLike | None = None, age: ArrayLike | None = None
    ) -> Distribution:
        """The distribution for covariates that change with time, one for each subject as they first appear.

        Each row of `X` holds from its `start` until the subject's next row starts. A subject's first row
        also holds before its start, and the last for ever.

        Args:
            X: The covariates, (rows, columns).
            start: (rows,) The time from which each row holds: from the model's time 0, or with `age` from
                today.
            subject: (rows,) Which path each row belongs to. Without it, all rows are one path.
            age: The time that each row's subject has already survived: a number, or (rows,).

        Returns:
            A distribution for each subject: of the whole time, or with `age` of the time left from today.
        """
        return follow_paths(self.predict_distribution(X), start, subject, age)

    def log_likelihood(self, X: Any, y: Any) -> np.ndarray:
        """The log-likelihood of each row. Exact times count by their density, in the unit of `y`."""
        distribution = self.predict_distribution(X)
        outcome = Outcome.parse(y, len(distribution)).with_causes(self.causes_)
        return distribution_log_likelihood(distribution, self._observe(outcome))

    def _observe(self, outcome: Outcome) -> Observations:
        return observe(outcome, self._first_time(), getattr(self, "resolution_", None))

    def _first_time(self) -> float:
        positive = self.unique_times_[self.unique_times_ > 0]
        return float(positive[0]) if len(positive) else 1.0

    def _start_fit(self, X: Any, y: Any, sample_weight: Any, *kinds: str) -> tuple[Outcome, np.ndarray]:
        """Check the outcome and the weights, refuse all but `kinds`, and record the times and causes seen."""
        outcome = Outcome.parse(y, None if X is None else len(as_frame(X))).allow(
            *kinds, by=type(self).__name__
        )
        weights = check_weights(sample_weight, len(outcome))
        if self._needs_events:
            outcome.require_events(weights)
        seen = outcome[weights > 0]
        times = np.unique(np.r_[seen.time, seen.upper[seen.event]])
        kept = np.linspace(0, len(times) - 1, _MOST_UNIQUE_TIMES).round().astype(int)
        self.unique_times_ = times[np.unique(np.r_[kept, min(1, len(times) - 1)])]
        self.follow_up_ = float(times[-1])
        self.causes_ = outcome.causes
        return outcome, weights

    def _curves(self, name: str, X: Any, return_array: bool, times: Any) -> np.ndarray:
        distribution = self.predict_distribution(X)
        grid = self.unique_times_ if times is None else as_floats(np.atleast_1d(times), "times")
        if return_array:
            return getattr(distribution, name)(grid)
        curves = (Curve(getattr(distribution[row], name), grid) for row in range(len(distribution)))
        return np.fromiter(curves, object, len(distribution))
