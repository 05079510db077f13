"""What the Cox and Weibull estimators share."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from survflow._errors import InputError
from survflow.core import SurvivalModel
from survflow.data import Encoder, Outcome

MOST_FEATURES = 5_000
_LARGEST_EXPONENT = 300.0


class LinearModel(SurvivalModel):
    """A model whose log hazard for each cause moves by `features @ slopes_[cause]`."""

    slopes_: np.ndarray  # (causes, features), for standardised features

    def _prepare(
        self, X: Any, y: Any, sample_weight: Any, *kinds: str
    ) -> tuple[np.ndarray, Outcome, np.ndarray]:
        """The features, outcomes and weights of the rows that have any weight."""
        outcome, weights = self._start_fit(X, y, sample_weight, *kinds)
        for index, label in enumerate(outcome.causes):
            if not weights[outcome.cause == index].any():
                raise InputError(f"Every event of the cause {label!r} has weight 0. Remove those rows.")
        table = np.empty((len(outcome), 0)) if X is None else X
        self.encoder_ = Encoder.learn(table, weights, drop_first=True)
        if (width := len(self.encoder_.names)) > MOST_FEATURES:
            raise InputError(
                f"X expands to {width} features; {type(self).__name__} takes {MOST_FEATURES}. Select some."
            )
        self._remember_columns(self.encoder_.schema)
        self.coef_names_ = np.array(self.encoder_.names, object)
        features, kept = self.encoder_.transform(table), weights > 0
        return (features, outcome, weights) if kept.all() else (features[kept], outcome[kept], weights[kept])

    def _log_ratios(self, X: Any) -> np.ndarray:
        """Each row's log hazard ratio to the training mean: (causes, rows)."""
        check_is_fitted(self, "slopes_")
        return np.clip(self.slopes_ @ self.encoder_.transform(X).T, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)

    def _by_cause(self, values: np.ndarray) -> Any:
        """Drop the axis of causes if the outcome named none."""
        return values if self.causes_ else values[0]

    def _in_own_units(self, errors: np.ndarray) -> np.ndarray:
        """Standard errors of standardised features in X's units. A constant column has no information."""
        varies = np.isfinite(self.encoder_.scale)
        return np.where(varies, errors / np.where(varies, self.encoder_.scale, 1.0), np.inf)
