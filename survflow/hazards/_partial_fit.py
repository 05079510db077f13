"""Fitting a Cox model's coefficients for one cause, and their residuals."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import xlogy

from survflow.data import Outcome
from survflow.hazards._covariance import influences
from survflow.hazards._frailty import Frailty, fit_frailty
from survflow.hazards._newton import (
    independent_columns,
    maximize,
    outlier_weights,
    typical_sizes,
    warn_of_drift,
)
from survflow.hazards._partial_likelihood import Jumps, PartialLikelihood


class PartialFit(NamedTuple):
    """For standardised features. Those that are not `kept` have zeros throughout."""

    kept: np.ndarray
    slopes: np.ndarray
    inverse: np.ndarray  # of the information
    covariance: np.ndarray  # `inverse`, or the robust covariance
    converged: bool
    value: float
    null_value: float
    degrees: float  # the degrees of freedom, which a ridge penalty lowers
    times: np.ndarray  # of the baseline's jumps
    stratum: np.ndarray
    jumps: Jumps
    influence: np.ndarray | None  # of each subject on the slopes, if errors are robust
    log_ratio: np.ndarray  # of each row, as the likelihood takes it
    frailty: Frailty | None


def fit_partial(
    likelihood: PartialLikelihood,
    features: np.ndarray,
    outcome: Outcome,
    names: np.ndarray,
    title: str,
    alpha: float,
    robust: bool,
    frailty: bool,
) -> PartialFit:
    """Fit by Newton's method. Warnings about undetermined coefficients call the model `title`."""
    (used, centers), events = likelihood.centered(features), likelihood.deaths.sum()
    units = typical_sizes(used, likelihood.failed)
    used /= units
    ridge, tamed = alpha / units**2, np.log(outlier_weights(used))
    gradient, information = likelihood.slopes(used, tamed)
    kept = independent_columns(information + np.diag(ridge), events, names.tolist(), title)
    if not kept.all():
        used = used[:, kept]
    both = np.ix_(kept, kept)

    def slopes_at(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        known = not point.any() and not tamed.any()
        return (gradient[kept], information[both]) if known else likelihood.slopes(used, used @ point)

    best = maximize(
        lambda point: likelihood.value(used @ point), slopes_at, np.zeros(kept.sum()), ridge[kept], events
    )
    warn_of_drift(best, names[kept].tolist(), title)
    log_ratio, null_value = used @ best.point, likelihood.value(np.zeros(len(used)))
    shared = None
    if frailty:
        shared, best = fit_frailty(likelihood, used, outcome.subject, ridge[kept], best)
        log_ratio = used @ best.point + shared.log_sizes[outcome.subject]
        null_value = fit_frailty(likelihood, used[:, :0], outcome.subject, ridge[:0])[1].value
    slopes, inverse = np.zeros(len(kept)), np.zeros((len(kept), len(kept)))
    slopes[kept], inverse[both] = best.point / units[kept], best.covariance / np.outer(units, units)[both]
    influence = None
    if robust:
        scores, weights = likelihood.scores(used, log_ratio), likelihood.subject_weights(outcome.subject)
        influence = influences(inverse[kept] * units[kept, None], scores, weights, outcome.subject)

    jumps = likelihood.jumps(used, log_ratio)
    log_sizes = jumps.log_sizes - centers @ slopes
    centers[:, kept] += jumps.means * units[kept]
    return PartialFit(
        kept=kept,
        slopes=slopes,
        inverse=inverse,
        covariance=inverse if influence is None else influence.T @ influence,
        converged=not best.adrift.any(),
        value=best.value,
        null_value=null_value,
        degrees=float(kept.sum() - alpha * np.trace(inverse)),
        times=likelihood.sets.times,
        stratum=likelihood.sets.stratum,
        jumps=Jumps(log_sizes, jumps.events, centers),
        influence=influence,
        log_ratio=log_ratio,
        frailty=shared,
    )


class RowsAtRisk(NamedTuple):
    """Some rows in the risk sets of one cause. `slopes` are for their standardised features."""

    likelihood: PartialLikelihood
    features: np.ndarray  # standardised, and centered within the risk sets
    outcome: Outcome
    cause: int  # a position in the model's causes
    event: np.ndarray

    def martingale(self, slopes: np.ndarray, as_deviance: bool) -> np.ndarray:
        expected = self.likelihood.expected(self.features @ slopes)
        surplus = self.event - expected
        if not as_deviance:
            return surplus
        return np.sign(surplus) * np.sqrt(2 * np.abs(surplus + xlogy(self.event, expected)))

    def schoenfeld(self, slopes: np.ndarray) -> pd.DataFrame:
        """A row for each event, by stratum and time."""
        likelihood = self.likelihood
        order = np.argsort(likelihood.position, kind="stable")
        found = likelihood.schoenfeld(self.features, self.features @ slopes)[order]
        return pd.DataFrame(found, pd.Index(likelihood.sets.times[likelihood.position[order]], name="time"))

    def as_coefficients(self, slopes: np.ndarray, inverse: np.ndarray, events: float) -> pd.DataFrame:
        """Scaled Schoenfeld residuals, from the `inverse` of the information that so many `events` gave."""
        found = self.schoenfeld(slopes)
        return pd.DataFrame(slopes + events * found.to_numpy() @ inverse, found.index)

    def inverse_information(self, slopes: np.ndarray, kept: np.ndarray, alpha: float) -> np.ndarray:
        """0 for the features that are not `kept`."""
        information = self.likelihood.slopes(self.features[:, kept], self.features @ slopes)[1]
        inverse = np.zeros((len(kept), len(kept)))
        inverse[np.ix_(kept, kept)] = np.linalg.pinv(information + alpha * np.eye(kept.sum()), hermitian=True)
        return inverse
