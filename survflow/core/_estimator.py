"""What every estimator shares, and what every survival model adds to it."""

import abc
import functools
from collections.abc import Collection
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from survflow._errors import listing, warn
from survflow.core._concordance import harrell_concordance
from survflow.core._derived import follow_paths
from survflow.core._distribution import Distribution
from survflow.core._guards import fitting, predicting
from survflow.core._likelihood import distribution_log_likelihood
from survflow.core._observations import Observations, observe
from survflow.data import (
    Covariates,
    Encoder,
    Outcome,
    Schema,
    as_floats,
    as_frame,
    by_label,
    check_choice,
    check_weights,
)
from survflow.storage import FilePath, save_model

_MOST_UNIQUE_TIMES = 10_000
_MANY_LABELS = 100


class Estimator(BaseEstimator):
    """A scikit-learn estimator that takes tables as they come, and saves to a model file."""

    schema_: Schema
    _reads_covariates: ClassVar[bool] = True
    _event_is_final: ClassVar[bool] = False  # whether a subject's rows must end with its first event

    def __init_subclass__(cls, **settings: Any) -> None:
        super().__init_subclass__(**settings)
        # These two are all that a user's own model defines, so it gets the checks without asking.
        for name, guard in (("fit", fitting), ("predict_distribution", predicting)):
            if name in vars(cls):
                setattr(cls, name, guard(vars(cls)[name]))

    def save(self, path: FilePath) -> None:
        """Write the fitted model to one file, which `survflow.load` opens.

        Args:
            path: The file to write. It appears whole or not at all.
        """
        check_is_fitted(self)
        save_model(self, path)
        if many := [name for name, own in self.saved_labels().items() if len(own) > _MANY_LABELS]:
            warn(f"{path} holds every label of {listing(many)}. If they name people, guard it as the data.")

    def saved_labels(self) -> dict[str, tuple[str, ...]]:
        """The labels that a saved model holds as plain text, for each categorical column."""
        check_is_fitted(self)
        columns = self.schema_.columns if hasattr(self, "schema_") else ()
        return {column.name: column.levels for column in columns if column.levels}

    def _covariates_read(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The columns of a training table that a fit will use."""
        return frame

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
        tags.input_tags.sparse = tags.target_tags.required = True
        return tags


class SurvivalModel(Estimator, abc.ABC):
    """An estimator that answers with a `Distribution`.

    A subclass defines `fit`, which begins with `start_fit`, and `predict_distribution`. The other methods
    follow from those, and the model then works with the metrics, the plots and the stress tests.

    Attributes:
        follow_up_: The last time in the training data.
        causes_: The sorted labels of the competing causes; empty if the outcome named none.
        unique_times_: The distinct times in the training data, thinned to about 10,000.
    """

    _needs_events: ClassVar[bool] = True

    @abc.abstractmethod
    def fit(self, X: Covariates, y: np.ndarray, sample_weight: ArrayLike | None = None) -> "SurvivalModel":
        """Learn from a table and its outcome.

        Args:
            X: The covariates, (rows, columns). Text and categorical columns are labels.
            y: (rows,) From `survflow.outcome`.
            sample_weight: (rows,) Case weights of 0 or more.

        Returns:
            The model itself.
        """

    @abc.abstractmethod
    def predict_distribution(self, X: Covariates) -> Distribution:
        """The distribution of the time to the event, for each row of `X`.

        Args:
            X: The covariates, (rows, columns). Columns with names are found by name.

        Returns:
            A `Distribution` with a row for each row of `X`.
        """

    def start_fit(
        self,
        X: Covariates | None,
        y: np.ndarray,
        sample_weight: ArrayLike | None = None,
        *,
        supports: Collection[str] = (),
    ) -> tuple[Outcome, np.ndarray]:
        """The first step of your own model's `fit`: check the data, and record what the other methods need.

        It also learns `encoder_`. `encoder_.transform(X)` is any table as a complete, standardised matrix,
        with an indicator for each level but the first, and `encoder_.names` names its columns.

        Args:
            X: The covariates, (rows, columns), or None if the model takes none.
            y: (rows,) From `survflow.outcome`.
            sample_weight: (rows,) Case weights of 0 or more.
            supports: Which of "entry", "upper", "cutoff" and "cause" the model can fit. An outcome that needs
                another of them is refused.

        Returns:
            The outcome and the weights. The outcome has the arrays `time`, `event`, `entry` (0 if none was
            given), `upper` (inf if censored), `cutoff` (inf without one) and `cause` (a position in
            `causes_`, or -1 if censored), each (rows,).
        """
        kinds = [supports] if isinstance(supports, str) else list(supports)
        for kind in kinds:
            check_choice(kind, "supports", ("entry", "upper", "cutoff", "cause"))
        outcome, weights = self._start_fit(X, y, sample_weight, *kinds)
        self.encoder_ = Encoder.learn(
            np.empty((len(outcome), 0)) if X is None else X, weights, drop_first=True
        )
        self._remember_columns(self.encoder_.schema)
        return outcome, weights

    def predict(self, X: Covariates) -> np.ndarray:
        """A risk for each row, higher for earlier events: minus the mean time within the follow-up.

        Args:
            X: The covariates, (rows, columns).

        Returns:
            The risks, (rows,).
        """
        return -self.predict_distribution(X).mean(self.follow_up_, warn=False)

    @by_label("X", "y", "sample_weight")
    def score(self, X: Covariates, y: np.ndarray, sample_weight: ArrayLike | None = None) -> float:
        """Harrell's concordance of `predict`, for the first event of any cause.

        A Fine-Gray model is scored on its own cause, as `metrics.concordance` does with `cause`.

        Args:
            X: The covariates, (rows, columns).
            y: (rows,) From `survflow.outcome`.
            sample_weight: (rows,) A pair of rows counts by the product of their weights.

        Returns:
            The share of comparable pairs that are ranked rightly: 0.5 by chance, and 1 at best.
        """
        risk = self.predict(X)
        outcome = Outcome.parse(y, len(risk)).allow("entry", "cause", by="score")
        return harrell_concordance(
            self._ranked_outcome(outcome), risk, check_weights(sample_weight, len(risk))
        )

    def predict_survival_function(
        self, X: Covariates, return_array: bool = False, times: ArrayLike | None = None
    ) -> np.ndarray:
        """The survival curves, in the form that scikit-survival's tools take.

        Args:
            X: The covariates, (rows, columns).
            return_array: Whether to give the values at `times`, rather than functions.
            times: (times,) By default `unique_times_`.

        Returns:
            A function of time for each row, (rows,), or with `return_array` their values, (rows, times).
        """
        return self._curves("survival", X, return_array, times)

    def predict_cumulative_hazard_function(
        self, X: Covariates, return_array: bool = False, times: ArrayLike | None = None
    ) -> np.ndarray:
        """The cumulative hazards, in the form that scikit-survival's tools take.

        Args:
            X: The covariates, (rows, columns).
            return_array: Whether to give the values at `times`, rather than functions.
            times: (times,) By default `unique_times_`.

        Returns:
            A function of time for each row, (rows,), or with `return_array` their values, (rows, times).
        """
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

    @by_label("X", "y")
    def log_likelihood(self, X: Covariates, y: np.ndarray) -> np.ndarray:
        """The log-likelihood of each row. Exact times count by their density, in the unit of `y`.

        Args:
            X: The covariates, (rows, columns).
            y: (rows,) From `survflow.outcome`, with any kind of censoring or truncation.

        Returns:
            The log-likelihoods, (rows,).
        """
        distribution = self.predict_distribution(X)
        # A user's own model may list its causes in another order than `causes_`.
        outcome = Outcome.parse(y, len(distribution)).with_causes(distribution.causes or self.causes_)
        return distribution_log_likelihood(distribution, self._observe(outcome))

    def _ranked_outcome(self, outcome: Outcome) -> Outcome:
        """The outcome whose events `predict` puts in order."""
        return outcome

    def _observe(self, outcome: Outcome) -> Observations:
        return observe(outcome, self._first_time(), getattr(self, "resolution_", None))

    def _first_time(self) -> float:
        positive = self.unique_times_[self.unique_times_ > 0]
        return float(positive[0]) if len(positive) else 1.0

    def _start_fit(
        self, X: Covariates, y: Any, sample_weight: ArrayLike | None, *kinds: str
    ) -> tuple[Outcome, np.ndarray]:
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

    def _curves(self, name: str, X: Covariates, return_array: bool, times: Any) -> np.ndarray:
        distribution = self.predict_distribution(X)
        grid = self.unique_times_ if times is None else as_floats(np.atleast_1d(times), "times")
        if return_array:
            return getattr(distribution, name)(grid, warn=times is not None)
        curves = (Curve(distribution[row], name, grid) for row in range(len(distribution)))
        return np.fromiter(curves, object, len(distribution))


class Curve:
    """One row's curve, as scikit-survival's tools take it. `x` and `y` tabulate it; a call asks the model."""

    domain = (0.0, np.inf)

    def __init__(self, distribution: Distribution, method: str, x: np.ndarray) -> None:
        self._evaluate, self.x = getattr(distribution, method), x

    @functools.cached_property
    def y(self) -> np.ndarray:
        return self._evaluate(self.x, warn=False)[0]

    def __call__(self, times: ArrayLike) -> np.ndarray:
        return self._evaluate(np.ravel(times)).reshape(np.shape(times))[()]
