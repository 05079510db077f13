"""Cox's proportional hazards model."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import logsumexp
from sklearn.utils.validation import check_is_fitted

from survflow.core import Distribution, Steps, combine_causes
from survflow.data import check_choice, check_number
from survflow.hazards._linear import LinearModel
from survflow.hazards._newton import independent_columns, maximize
from survflow.hazards._partial_likelihood import PartialLikelihood
from survflow.runtime import saveable


@saveable("hazards.Cox")
class Cox(LinearModel):
    """Proportional hazards with a free baseline. Takes entry times, weights and competing causes.

    Args:
        ties: "efron" or "breslow", for the partial likelihood and the baseline alike.
        alpha: A ridge penalty: alpha / 2 times the sum of the squared standardised coefficients.

    Attributes:
        coef_: Log hazard ratios in X's own units; one row for each of `causes_` if y names causes.
        coef_names_: The feature of each coefficient, such as "age" or "grade=B".
        standard_errors_: Laid out as `coef_`, from the information matrix.
        log_partial_likelihood_: Summed over causes, without the penalty.
    """

    def __init__(self, ties: str = "efron", *, alpha: float = 0.0) -> None:
        self.ties = ties
        self.alpha = alpha

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Cox:
        check_choice(self.ties, "ties", ("efron", "breslow"))
        check_number(self.alpha, "alpha", ends="[)")
        features, outcome, weights = self._prepare(X, y, sample_weight, "entry", "cause")
        # Rows in time order make every gather and scatter run through memory once.
        order = np.argsort(outcome.time)
        features, outcome, weights = features[order], outcome[order], weights[order]
        shape = (max(len(outcome.causes), 1), features.shape[1])
        slopes, errors = np.zeros(shape), np.zeros(shape)
        self.baseline_times_, self.baseline_curves_, self.log_partial_likelihood_ = [], [], 0.0
        for cause in range(shape[0]):
            likelihood = PartialLikelihood(outcome, cause, weights, self.ties == "efron")
            title = f"Cox, for the cause {outcome.causes[cause]!r}," if outcome.causes else "Cox"
            slopes[cause], errors[cause], value = self._fit_cause(likelihood, features, title)
            self.baseline_times_.append(likelihood.times)
            self.baseline_curves_.append(likelihood.baseline(features @ slopes[cause]))
            self.log_partial_likelihood_ += value
        events = np.bincount(outcome.cause[outcome.event], weights[outcome.event])
        self.event_shares_ = events / events.sum()
        self.slopes_ = slopes
        self.coef_ = self._by_cause(slopes / self.encoder_.scale)
        self.standard_errors_ = self._by_cause(self._in_own_units(errors))
        return self

    def _fit_cause(
        self, likelihood: PartialLikelihood, features: np.ndarray, title: str
    ) -> tuple[np.ndarray, np.ndarray, float]:
        width = features.shape[1]
        gradient, information = likelihood.slopes(features, np.zeros(len(features)))
        gram = information + self.alpha * np.eye(width)
        kept = independent_columns(gram, likelihood.deaths.sum(), self.encoder_.names, title)
        used, at_zero = (
            features if kept.all() else features[:, kept],
            (gradient[kept], information[kept][:, kept]),
        )
        best = maximize(
            lambda point: likelihood.value(used @ point),
            lambda point: likelihood.slopes(used, used @ point) if point.any() else at_zero,
            np.zeros(kept.sum()),
            np.full(kept.sum(), float(self.alpha)),
            self.coef_names_[kept].tolist(),
            title,
        )
        slopes, errors = np.zeros(width), np.full(width, np.inf)
        slopes[kept], errors[kept] = best.point, np.sqrt(np.diag(best.covariance))
        return slopes, errors, best.value

    @property
    def baseline_(self) -> Distribution:
        """The distribution at the training mean of the features, as one row."""
        check_is_fitted(self, "slopes_")
        return self._distribution(np.zeros((len(self.slopes_), 1)))

    def predict_distribution(self, X: Any) -> Distribution:
        return self._distribution(self._log_ratios(X))

    def predict(self, X: Any) -> np.ndarray:
        """The log hazard ratio to the training mean. Causes are averaged by their share of the events."""
        return logsumexp(self._log_ratios(X) + np.log(self.event_shares_)[:, None], axis=0)

    def _distribution(self, log_ratios: np.ndarray) -> Distribution:
        shared = np.zeros(log_ratios.shape[1], int)
        parts = [
            Steps(times, np.minimum(curve, 1e150)[None], shared, np.exp(ratios), self.follow_up_)
            for times, curve, ratios in zip(
                self.baseline_times_, self.baseline_curves_, log_ratios, strict=True
            )
        ]
        return combine_causes(parts, self.causes_)
