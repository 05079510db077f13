"""What the Cox and Weibull estimators share."""

import abc
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from sklearn.utils.validation import check_is_fitted

from survflow._errors import InputError
from survflow.core import Uncertain
from survflow.data import Encoder, Outcome, check_number
from survflow.hazards._causes import require_every_cause
from survflow.hazards._summary import Summary, ratio_columns

_MOST_FEATURES = 5_000
_LARGEST_EXPONENT = 300.0
_FAR_MEAN = 30.0  # see `_set_offsets`


class LinearModel(Uncertain):
    """A model whose log hazard for each cause moves by `features @ slopes_[cause]`."""

    slopes_: np.ndarray  # (causes, features), for standardised features
    robust = False  # for a model that was pickled before this setting existed

    def summary(self, level: float = 0.95) -> Summary:
        """The table of coefficients, with the likelihood-ratio test that all of them are 0.

        Args:
            level: The coverage of the hazard ratios' intervals.

        Returns:
            A DataFrame indexed by feature, or by cause and feature, with `coef`, `standard_error`,
            `hazard_ratio`, its bounds `lower` and `upper`, `z` and the two-sided `p_value`. Its `tests` holds
            the tests of the whole model, which are also printed beneath it.
        """
        check_is_fitted(self, "slopes_")
        level = check_number(level, "level", 0, 1)
        coef, errors = np.ravel(self.coef_), np.ravel(self.standard_errors_)
        z = coef / np.maximum(errors, 1e-300)
        index = pd.Index(self.coef_names_, name="feature")
        if self.causes_:
            index = pd.MultiIndex.from_product([self.causes_, index], names=["cause", "feature"])
        columns = {"coef": coef, "standard_error": errors, **self._ratios(level)}
        table = Summary({**columns, "z": z, "p_value": 2 * special.ndtr(-np.abs(z))}, index)
        table.attrs = {"tests": getattr(self, "tests_", {}), "notes": self._notes()}
        if not hasattr(self, "tests_"):
            table.attrs["notes"].append("The release that saved this model kept no likelihood-ratio test.")
        return table

    @property
    def covariance_(self) -> np.ndarray:
        """The covariance of `coef_`: (features, features), or one such matrix for each cause."""
        self._require_covariance()
        covariance = self._coef_covariance() / self.encoder_.scale / self.encoder_.scale[:, None]
        cause, feature = np.nonzero(np.isinf(np.reshape(self.standard_errors_, self.slopes_.shape)))
        covariance[cause, feature, feature] = np.inf
        return self._by_cause(covariance)

    @abc.abstractmethod
    def _coef_covariance(self) -> np.ndarray:
        """(causes, features, features), for standardised features."""

    def _ratios(self, level: float) -> dict[str, np.ndarray]:
        return ratio_columns(np.ravel(self.coef_), np.ravel(self.standard_errors_), level)

    def _notes(self) -> list[str]:
        if self.robust:
            return ["Standard errors are robust. The likelihood-ratio test takes the rows as independent."]
        return []

    def _prepare(self, X: Any, y: Any, sample_weight: Any, *kinds: str) -> tuple[Any, Outcome, np.ndarray]:
        """Check the data and the shared settings. X becomes a table, even if it is None."""
        check_number(self.alpha, "alpha", ends="[)")
        if not isinstance(self.robust, bool | np.bool_):
            raise InputError(f"robust must be True or False, not {self.robust!r}.")
        outcome, weights = self._start_fit(X, y, sample_weight, *kinds)
        require_every_cause(outcome, weights)
        return np.empty((len(outcome), 0)) if X is None else X, outcome, weights

    def _learn_features(self, table: Any, weights: np.ndarray) -> np.ndarray:
        self.encoder_ = Encoder.learn(table, weights, drop_first=True)
        if (width := len(self.encoder_.names)) > _MOST_FEATURES:
            raise InputError(
                f"X expands to {width} features; {type(self).__name__} takes {_MOST_FEATURES}. Select some."
            )
        self._remember_columns(self.encoder_.schema)
        self.coef_names_ = np.array(self.encoder_.names, object)
        return self.encoder_.transform(table)

    def _features(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "slopes_")
        return self.encoder_.transform(X)

    def _set_offsets(self, log_ratios: np.ndarray) -> None:
        """Choose where each cause's baseline is kept, from some events' `log_ratios`, (rows, causes).

        That is at a log hazard ratio of 0, which is the training mean, unless an outlier has pulled that mean
        so far from the typical event that the baseline could overflow there.
        """
        middle = np.median(log_ratios, axis=0)
        self.offsets_ = np.where(np.abs(middle) > _FAR_MEAN, middle, 0.0)

    def _log_ratios(self, features: np.ndarray, shifts: Any = 0.0) -> np.ndarray:
        """Each row's log hazard ratio to the saved baseline, plus `shifts`: (causes, rows)."""
        ratios = features @ self.slopes_.T - getattr(self, "offsets_", 0.0)
        return np.clip(ratios.T + shifts, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)

    def _by_cause(self, values: np.ndarray) -> Any:
        """Drop the axis of causes if the outcome named none."""
        return values if self.causes_ else values[0]

    def _errors(self, covariance: np.ndarray, kept: np.ndarray) -> np.ndarray:
        """Standard errors in X's units, (causes, features). They are infinite for features not `kept`."""
        errors = np.sqrt(np.abs(np.diagonal(covariance, axis1=1, axis2=2))) / self.encoder_.scale
        return np.where(kept & np.isfinite(self.encoder_.scale), errors, np.inf)

    def _require_covariance(self) -> None:
        check_is_fitted(self, "slopes_")
        if not hasattr(self, "parameter_covariance_"):
            raise InputError(
                f"This {type(self).__name__} model was saved by an earlier release, which kept no covariance "
                "of the coefficients. Fit it again to get one, and with it bands and posterior draws."
            )
