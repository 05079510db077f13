"""Weibull regression."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import logsumexp

from survflow.core import Distribution, Observations, choose_resolution, combine_causes
from survflow.data import check_number
from survflow.hazards._linear import LinearModel
from survflow.hazards._newton import independent_columns, maximize
from survflow.hazards._weibull_law import WeibullLaw, WeibullLikelihood
from survflow.runtime import saveable


@saveable("hazards.Weibull")
class Weibull(LinearModel):
    """S(t | x) = exp(-(t / scale) ** shape), with log scale = intercept + x @ coef, for each cause.

    Takes every kind of observation, and weights.

    Args:
        alpha: A ridge penalty: alpha / 2 times the sum of the squared standardised log hazard ratios.
        resolution: The step in which times were recorded, or "auto" to find it. None takes them as exact.

    Attributes:
        coef_: Effects on log time in X's own units, as in R's survreg: positive means later. The log hazard
            ratios are `-shape_ * coef_`. One row for each of `causes_` if y names causes.
        coef_names_: The feature of each coefficient, such as "age" or "grade=B".
        standard_errors_: Laid out as `coef_`, from the information matrix.
        intercept_, shape_: One for each cause. R's scale is 1 / `shape_`.
        log_likelihood_: Of the training rows, without the penalty.
    """

    def __init__(self, *, alpha: float = 0.0, resolution: float | str | None = None) -> None:
        self.alpha = alpha
        self.resolution = resolution

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Weibull:
        alpha = check_number(self.alpha, "alpha", ends="[)")
        features, outcome, weights = self._prepare(X, y, sample_weight, "entry", "cutoff", "upper", "cause")
        self.resolution_ = choose_resolution(self.resolution, outcome)
        seen = self._observe(outcome)
        gram = (features.T * weights) @ features + alpha * np.eye(features.shape[1])
        kept = independent_columns(gram, weights.sum(), self.encoder_.names, "Weibull")
        design = np.hstack([features[:, kept], np.ones((len(features), 1))])

        center, start = _start(seen, weights, max(len(outcome.causes), 1), design.shape[1])
        names = [*self.coef_names_[kept], "the intercept", "the shape"]
        if outcome.causes:
            names = [f"{name} ({cause})" for cause in outcome.causes for name in names]
        likelihood = WeibullLikelihood(design, seen, weights, center)
        ridge = np.tile(np.r_[np.full(kept.sum(), alpha), 0.0, 0.0], len(start))
        best = maximize(likelihood.value, likelihood.slopes, start.ravel(), ridge, names, "Weibull")

        table = best.point.reshape(start.shape)
        self.shapes_ = np.exp(table[:, -1])
        self.log_scales_ = center - table[:, -2] / self.shapes_
        self.slopes_ = np.zeros((len(table), len(kept)))
        self.slopes_[:, kept] = table[:, :-2]
        errors = np.full(self.slopes_.shape, np.inf)
        errors[:, kept] = _time_scale_errors(table, best.covariance)
        coef = 0.0 - self.slopes_ / self.shapes_[:, None] / self.encoder_.scale
        self.coef_, self.shape_ = self._by_cause(coef), self._by_cause(self.shapes_)
        self.intercept_ = self._by_cause(self.log_scales_ - coef @ self.encoder_.center)
        self.standard_errors_ = self._by_cause(self._in_own_units(errors))
        self.log_likelihood_ = best.value
        return self

    def predict_distribution(self, X: Any) -> Distribution:
        parts = [
            WeibullLaw(log_scale - ratios / shape, float(shape), self.follow_up_)
            for ratios, log_scale, shape in zip(
                self._log_ratios(X), self.log_scales_, self.shapes_, strict=True
            )
        ]
        return combine_causes(parts, self.causes_)


def _start(seen: Observations, weights: np.ndarray, causes: int, width: int) -> tuple[float, np.ndarray]:
    """A typical log time, and a point with no effects whose expected events equal those seen."""
    times = seen.lower
    if seen.upper is not None:
        times = np.where(np.isfinite(seen.upper), (seen.lower + seen.upper) / 2, seen.lower)
    timed = times > 0
    logs = np.log(times[timed])
    center = np.average(logs, weights=weights[timed])
    spread = np.sqrt(np.average((logs - center) ** 2, weights=weights[timed]))
    shape = 1 / np.clip(spread, 0.2, 20.0)
    events = np.bincount(seen.cause[seen.cause >= 0], weights[seen.cause >= 0], causes)
    start = np.zeros((causes, width + 1))
    start[:, -2] = np.log(events) - logsumexp(shape * (logs - center), b=weights[timed])
    start[:, -1] = np.log(shape)
    return float(center), start


def _time_scale_errors(table: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Standard errors of slope / shape, by the delta method."""
    positions = np.arange(table.size).reshape(table.shape)
    slope, shape, values = positions[:, :-2], positions[:, -1:], table[:, :-2]
    variance = covariance[slope, slope] - 2 * values * covariance[slope, shape]
    variance += values**2 * covariance[shape, shape]
    return np.sqrt(np.abs(variance)) * np.exp(-table[:, -1:])
