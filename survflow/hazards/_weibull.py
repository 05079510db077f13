"""Weibull regression."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp

from survflow._errors import InputError
from survflow.core import Distribution, Observations, choose_resolution, combine_causes
from survflow.data import Covariates, use_sandwich
from survflow.hazards._covariance import influences, normal_draws, rao_scott
from survflow.hazards._linear import LinearModel
from survflow.hazards._newton import (
    independent_columns,
    maximize,
    outlier_weights,
    typical_sizes,
    warn_of_drift,
)
from survflow.hazards._summary import quadratic_form, ratio_columns
from survflow.hazards._weibull_law import WeibullLaw, WeibullLikelihood
from survflow.storage import saveable

_TYPICAL_EVENTS = 2000


@saveable("hazards.Weibull")
class Weibull(LinearModel):
    """S(t | x) = exp(-(t / scale) ** shape), with log scale = intercept + x @ coef, for each cause.

    Takes every kind of observation, and weights.

    Args:
        alpha: A ridge penalty: alpha / 2 times the sum of the squared standardised log hazard ratios.
        resolution: The step in which times were recorded, or "auto" to find it. None takes them as exact.
        robust: Whether errors and bands are sandwich estimates, clustered by the outcome's subject. "auto" is
            True for sampling weights, and for subjects that cluster, recur or overlap.
        formula: The terms, as in R: "age + bs(size, df=4) + arm * sex". By default each column is one.
            An offset is added to log time.

    Attributes:
        coef_: Effects on log time in X's own units, as in R's survreg: positive means later. The log hazard
            ratios are `-shape_ * coef_`. One row for each of `causes_` if y names causes.
        coef_names_: The feature of each coefficient, such as "age" or "grade=B".
        standard_errors_: Laid out as `coef_`.
        intercept_, shape_: One for each cause. R's scale is 1 / `shape_`.
        log_likelihood_: Of the training rows, without the penalty.

    Example:
        >>> weibull = Weibull().fit(X, y)
        >>> print(weibull.summary())
        >>> weibull.predict_distribution(X[:3]).survival([12, 24])
    """

    def __init__(
        self,
        *,
        alpha: float = 0.0,
        resolution: float | str | None = None,
        robust: bool | str = "auto",
        formula: str | None = None,
    ) -> None:
        self.alpha = alpha
        self.resolution = resolution
        self.robust = robust
        self.formula = formula

    def fit(self, X: Covariates | None, y: np.ndarray, sample_weight: ArrayLike | None = None) -> Weibull:
        """Maximise the likelihood of all causes together.

        Args:
            X: The covariates, of shape (rows, columns), or None for one curve for all rows.
            y: An outcome of shape (rows,), of any kind.
            sample_weight: How much each row counts, of shape (rows,).

        Returns:
            The fitted model.
        """
        table, outcome, weights = self._prepare(X, y, sample_weight, "entry", "cutoff", "upper", "cause")
        self.robust_ = use_sandwich(self.robust, outcome, weights)
        (features, offset), strata = self._learn_features(table, weights)
        if strata.columns:
            raise InputError("Only Cox has strata. Take strata() out of the formula, or fit a Cox model.")
        if not (weighed := weights > 0).all():
            features, outcome, weights = features[weighed], outcome[weighed], weights[weighed]
            offset = offset[weighed]
        self.resolution_ = choose_resolution(self.resolution, outcome)
        observed, events = self._observe(outcome), weights @ outcome.event
        # One extreme value, such as -99999 for a missing one, distorts the mean and the standard deviation.
        # So the features are centred and scaled by those of the typical event instead.
        some = np.flatnonzero(outcome.event)[:: outcome.event.sum() // _TYPICAL_EVENTS + 1]
        typical = np.quantile(features[some], 0.5, axis=0, method="lower")
        features -= typical
        units = typical_sizes(features, some)
        features /= units
        ridge = self.alpha / units**2
        kept = independent_columns(
            _scatter(features, weights) + np.diag(ridge), weights.sum(), self.encoder_.names, "Weibull"
        )
        design = np.hstack([features[:, kept], np.ones((len(features), 1))])

        center, start = _start(observed, weights, max(len(outcome.causes), 1), design.shape[1])
        bare = WeibullLikelihood(design[:, -1:], observed, weights, center + offset)
        null = maximize(bare.value, bare.slopes, start[:, -2:].ravel(), np.zeros(2 * len(start)), events)
        if not null.adrift.any():
            start[:, -2:] = null.point.reshape(-1, 2)
        likelihood = WeibullLikelihood(design, observed, weights, center + offset)
        ridge = np.tile(np.r_[ridge[kept], 0.0, 0.0], len(start))
        best = maximize(likelihood.value, likelihood.slopes, start.ravel(), ridge, events)
        names = np.array([*self.coef_names_[kept], "the intercept", "the shape"], object)
        if outcome.causes:
            names = np.array([f"{name} ({cause})" for cause in outcome.causes for name in names], object)
        warn_of_drift(best, names.tolist(), "Weibull")
        covariance = best.covariance
        if self.robust_:
            moves = influences(best.covariance, likelihood.scores(best.point), weights, outcome.subject)
            covariance = moves.T @ moves

        # From here on each cause has standardised slopes, 0 if not kept, then its level and its log shape.
        used, units = np.tile(np.r_[kept, True, True], len(start)), np.tile(np.r_[units, 1, 1], len(start))
        point, self.parameter_covariance_ = np.zeros(len(used)), np.zeros((len(used), len(used)))
        point[used] = best.point / units[used]
        self.parameter_covariance_[np.ix_(used, used)] = covariance / np.outer(units[used], units[used])
        self.typical_features_, self.typical_log_time_ = typical, center
        self._set_coefficients(point.reshape(len(start), -1), kept)
        self.log_likelihood_ = best.value
        degrees = len(start) * kept.sum() - ridge @ np.diag(best.covariance)
        self.tests_ = {"likelihood ratio": (2 * max(best.value - null.value, 0.0), float(degrees))}
        if self.robust_:
            slopes = np.tile(np.r_[kept, False, False], len(start))[used]
            plain, robust = (matrix[np.ix_(slopes, slopes)] for matrix in (best.covariance, covariance))
            self.tests_["likelihood ratio"] = rao_scott(self.tests_["likelihood ratio"][0], plain, robust)
            self.tests_["robust Wald"] = quadratic_form(best.point[slopes], robust)
        return self

    def predict_distribution(self, X: Covariates) -> Distribution:
        """A Weibull distribution for each row of `X`, which has shape (rows, columns)."""
        features, offset = self._features(X)
        return self._distribution(
            self._log_ratios(features), self.log_scales_[:, None] + offset, self.shapes_
        )

    def _set_coefficients(self, table: np.ndarray, kept: np.ndarray) -> None:
        self.slopes_, self.shapes_ = table[:, :-2], np.exp(table[:, -1])
        at_typical = self.slopes_ @ self.typical_features_
        self._set_offsets(at_typical[None])
        self.log_scales_ = self.typical_log_time_ - (table[:, -2] - at_typical + self.offsets_) / self.shapes_
        coef = 0.0 - self.slopes_ / self.shapes_[:, None] / self.encoder_.scale
        self.coef_, self.shape_ = self._by_cause(coef), self._by_cause(self.shapes_)
        at_mean = self.log_scales_ + self.offsets_ / self.shapes_
        at_mean -= self.formula_.mean_offset if self.formula_ else 0.0
        self.intercept_ = self._by_cause(at_mean - coef @ self.encoder_.center)
        self.standard_errors_ = self._by_cause(self._errors(self._coef_covariance(), kept))

    def _distribution(
        self, log_ratios: np.ndarray, log_scales: np.ndarray, shapes: np.ndarray
    ) -> Distribution:
        parts = [
            WeibullLaw(log_scale - ratios / shape, float(shape), self.follow_up_)
            for ratios, log_scale, shape in zip(log_ratios, log_scales, shapes, strict=True)
        ]
        return combine_causes(parts, self.causes_)

    def _posterior(self, X: Covariates, n: int) -> Callable[[slice], Iterator[Distribution]]:
        self._require_covariance()
        (features, offset), center = self._features(X), self.typical_log_time_
        tables = normal_draws(self.parameter_covariance_, n, 0).reshape(n, len(self.slopes_), -1)

        def draws(rows: slice) -> Iterator[Distribution]:
            for shifts in tables:
                moves = shifts[:, :-2] @ (features[rows] - self.typical_features_).T + shifts[:, -2:-1]
                stretch = np.exp(np.clip(shifts[:, -1], -10.0, 10.0))
                log_scales = center + (self.log_scales_ - center) / stretch
                yield self._distribution(
                    self._log_ratios(features[rows], moves),
                    log_scales[:, None] + offset[rows],
                    self.shapes_ * stretch,
                )

        return draws

    def _blocks(self) -> np.ndarray:
        """Each cause's own part of the covariance: (causes, features + 2, features + 2)."""
        causes, width = len(self.slopes_), self.slopes_.shape[1] + 2
        return np.einsum("kikj->kij", self.parameter_covariance_.reshape(causes, width, causes, width))

    def _coef_covariance(self) -> np.ndarray:
        """The covariance of slope / shape, by the delta method."""
        blocks, slopes = self._blocks(), self.slopes_[:, :, None]
        cross = slopes * blocks[:, -1:, :-2]
        covariance = blocks[:, :-2, :-2] - cross - cross.swapaxes(1, 2)
        covariance += slopes * slopes.swapaxes(1, 2) * blocks[:, -1:, -1:]
        return covariance / self.shapes_[:, None, None] ** 2

    def _ratios(self, level: float) -> dict[str, np.ndarray]:
        errors = np.reshape(self.standard_errors_, self.slopes_.shape)
        if self.parameter_covariance_ is not None:
            errors = self._errors(self._blocks()[:, :-2, :-2], np.isfinite(errors))
        else:
            errors = errors * self.shapes_[:, None]
        with np.errstate(over="ignore"):
            time_ratio = np.exp(np.ravel(self.coef_))
        log_ratios = np.ravel(self.slopes_ / self.encoder_.scale)
        return {"time_ratio": time_ratio, **ratio_columns(log_ratios, errors.ravel(), level)}

    def _notes(self) -> list[str]:
        pairs = zip(self.causes_ or [None], np.ravel(self.intercept_), self.shapes_, strict=True)
        notes = [
            f"Intercept {intercept:.4g} and shape {shape:.4g}{'' if cause is None else f' for {cause}'}."
            for cause, intercept, shape in pairs
        ]
        if self.parameter_covariance_ is None:
            notes.append("The hazard ratios' bounds take the shape as known.")
        return [*notes, *super()._notes()]


def _scatter(features: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted sums of squares and products about the mean, with outliers held back."""
    weights = weights * outlier_weights(features)
    sums = weights @ features
    return (features.T * weights) @ features - np.outer(sums, sums) / weights.sum()


def _start(observed: Observations, weights: np.ndarray, causes: int, width: int) -> tuple[float, np.ndarray]:
    """A typical log time, and a point with no effects whose expected events equal those seen."""
    times = observed.lower
    if observed.upper is not None:
        times = np.where(np.isfinite(observed.upper), (observed.lower + observed.upper) / 2, observed.lower)
    timed = times > 0
    logs = np.log(times[timed])
    center = np.average(logs, weights=weights[timed])
    spread = np.sqrt(np.average((logs - center) ** 2, weights=weights[timed]))
    shape = 1 / np.clip(spread, 0.2, 20.0)
    events = np.bincount(observed.cause[observed.cause >= 0], weights[observed.cause >= 0], causes)
    start = np.zeros((causes, width + 1))
    start[:, -2] = np.log(events) - logsumexp(shape * (logs - center), b=weights[timed])
    start[:, -1] = np.log(shape)
    return float(center), start
