"""Shared gamma frailty, by penalised partial likelihood (Therneau, Grambsch and Pankratz, 2003).

Each subject's hazard is multiplied by exp(w), which is gamma with mean 1 and a variance v. For a given v, the
coefficients and the w that maximise the partial likelihood plus sum(w - exp(w) + 1) / v are those of maximum
likelihood. The marginal likelihood of v is that maximum plus a term in the subjects' numbers of events.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from survflow._errors import InputError, warn
from survflow.data import are_whole
from survflow.hazards._newton import Maximum
from survflow.hazards._partial_likelihood import PartialLikelihood

_LEAST_VARIANCE, _MOST_VARIANCE = 1e-5, 100.0


class Frailty(NamedTuple):
    variance: float
    log_sizes: np.ndarray  # w, for each subject
    gain: float  # in log likelihood, over the model without frailty


class _Penalised:
    """The penalised likelihood. Each maximum starts from the last one."""

    def __init__(
        self,
        likelihood: PartialLikelihood,
        features: np.ndarray,
        subject: np.ndarray,
        ridge: np.ndarray,
        start: Maximum,
    ) -> None:
        self.likelihood, self.features, self.subject, self.ridge = likelihood, features, subject, ridge
        self.slopes, self.log_sizes = start.point, np.zeros(subject.max() + 1)
        self.happened = np.bincount(likelihood.failed, minlength=len(subject))
        self.events = np.bincount(subject, likelihood.weights * self.happened)
        sizes, directions = np.linalg.eigh(start.covariance)
        self.root = directions * np.sqrt(np.abs(sizes))

    @property
    def log_ratio(self) -> np.ndarray:
        return self.features @ self.slopes + self.log_sizes[self.subject]

    def maximize(self, variance: float) -> float:
        """The marginal log likelihood at this variance, on the scale of the partial one."""
        shape, slopes, log_sizes = 1 / variance, self.slopes, self.log_sizes
        units = (shape + self.events) ** -0.5  # in which every curvature is about 1

        def loss(step: np.ndarray) -> tuple[float, np.ndarray]:
            self.slopes = slopes + self.root @ step[: len(slopes)]
            self.log_sizes = np.minimum(log_sizes + units * step[len(slopes) :], 50.0)
            log_ratio, excess = self.log_ratio, np.expm1(self.log_sizes)
            value = self.likelihood.value(log_ratio) + shape * np.sum(self.log_sizes - excess)
            surplus = self.likelihood.weights * (self.happened - self.likelihood.expected(log_ratio))
            of_slopes = (surplus @ self.features - self.ridge * self.slopes) @ self.root
            of_sizes = (np.bincount(self.subject, surplus) - shape * excess) * units
            return self.ridge @ self.slopes**2 / 2 - value, -np.r_[of_slopes, of_sizes]

        start, options = np.zeros(len(slopes) + len(units)), {"ftol": 1e-15, "gtol": 1e-7}
        value = -loss(optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options).x)[0]
        total = shape + self.events
        rest = special.gammaln(total) - special.gammaln(shape) - self.events * (np.log(total) - 1)
        value += self.ridge @ self.slopes**2 / 2
        return float(value + np.sum(rest - shape * np.log1p(self.events / shape)))

    def slope(self, log_variance: float) -> float:
        """The marginal log likelihood's derivative in the variance."""
        self.maximize(np.exp(log_variance))
        shape, w = np.exp(-log_variance), self.log_sizes
        rest = special.digamma(shape + self.events) - special.digamma(shape) - np.log1p(self.events / shape)
        return float(-(shape**2) * np.sum(w - np.expm1(w) + rest))


def check_frailty(robust: bool | str, weights: np.ndarray, sampling: bool, subjects: int) -> None:
    if robust not in ("auto", False):
        raise InputError(
            "frailty has its own errors, and goes with neither robust=True nor fine_gray. Keep one."
        )
    if not are_whole(weights) or (sampling and np.any(weights > 1)):
        raise InputError(
            "frailty takes no sampling weights. Leave it out: the errors are then robust, by subject."
        )
    if not 1 < subjects < np.count_nonzero(weights):
        raise InputError(
            "frailty is shared by the rows of a subject, so it needs several subjects, some with several "
            "rows. Give the outcome its subject (--subject)."
        )


def fit_frailty(
    likelihood: PartialLikelihood,
    features: np.ndarray,
    subject: np.ndarray,
    ridge: np.ndarray,
    plain: Maximum | None = None,
) -> tuple[Frailty, Maximum]:
    """The frailty and the coefficients, starting from the `plain` fit, which only features need."""
    plain = plain or _without_features(likelihood)
    model = _Penalised(likelihood, features, subject, ridge, plain)
    low, high = np.log(0.1), np.log(0.1)
    if model.slope(low) > 0:
        while (high := min(high + 1.5, np.log(_MOST_VARIANCE))) > low and model.slope(high) > 0:
            low = high
    else:
        while (low := max(low - 3, np.log(_LEAST_VARIANCE))) < high and model.slope(low) <= 0:
            high = low
        if low == high:
            return Frailty(0.0, np.zeros(len(model.events)), 0.0), plain
    if low == high:
        warn(
            f"The frailty's variance reached its limit of {_MOST_VARIANCE:g}: a few subjects have the events."
        )
    variance = float(np.exp(low if low == high else optimize.brentq(model.slope, low, high, xtol=1e-6)))
    value = model.maximize(variance)
    # As in R, the variance counts as known, and the information among the w as diagonal.
    diagonal, cross = likelihood.subject_information(features, model.log_ratio, subject)
    diagonal += np.exp(model.log_sizes) / variance
    information = (
        likelihood.slopes(features, model.log_ratio)[1] + np.diag(ridge) - cross.T / diagonal @ cross
    )
    best = Maximum(model.slopes, value, np.linalg.pinv(information, hermitian=True), plain.adrift)
    return Frailty(variance, model.log_sizes, max(value - plain.value, 0.0)), best


def log_frailties(likelihood: PartialLikelihood, subject: np.ndarray, variance: float) -> np.ndarray:
    """Each subject's w, where the likelihood's offset is the whole known log hazard ratio."""
    model = _Penalised(
        likelihood, np.empty((len(subject), 0)), subject, np.empty(0), _without_features(likelihood)
    )
    model.maximize(variance)
    return model.log_sizes


def _without_features(likelihood: PartialLikelihood) -> Maximum:
    value = likelihood.value(np.zeros(len(likelihood.weights)))
    return Maximum(np.empty(0), value, np.empty((0, 0)), np.empty(0, bool))
