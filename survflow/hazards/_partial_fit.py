"""Maximising one cause's partial likelihood."""

from typing import NamedTuple

import numpy as np

from survflow.data import Outcome
from survflow.hazards._covariance import sandwich, warn_of_clusters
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


def fit_partial(
    likelihood: PartialLikelihood,
    features: np.ndarray,
    outcome: Outcome,
    names: np.ndarray,
    title: str,
    alpha: float,
    robust: bool,
    counts: bool,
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
    log_ratio, weights = used @ best.point, likelihood.weights
    if counts:  # a subject of weight w stands for w independent ones
        sizes = np.maximum(np.bincount(outcome.subject), 1)
        weights = weights / np.sqrt(np.bincount(outcome.subject, weights) / sizes)[outcome.subject]

    def robust_covariance() -> np.ndarray:
        return sandwich(best.covariance, likelihood.scores(used, log_ratio), weights, outcome.subject)

    event = np.zeros(len(outcome), bool)
    event[likelihood.failed] = True
    if not robust and not best.adrift.any():
        warn_of_clusters(outcome, event, best.covariance, robust_covariance, names[kept])
    slopes, inverse, covariance = np.zeros(len(kept)), *np.zeros((2, len(kept), len(kept)))
    slopes[kept], inverse[both] = best.point, best.covariance
    covariance[both] = robust_covariance() if robust else best.covariance

    jumps = likelihood.jumps(used, log_ratio)
    log_sizes, spread = jumps.log_sizes - centers @ (slopes / units), 1.0
    centers[:, kept] += jumps.means * units[kept]
    if robust:  # how much more the subjects' numbers of events vary than independent counts would
        surplus = np.bincount(outcome.subject, weights * (event - likelihood.expected(log_ratio)))
        spread = max(surplus @ surplus / events, 1e-6 * weights.mean())
    return PartialFit(
        kept=kept,
        slopes=slopes / units,
        inverse=inverse / np.outer(units, units),
        covariance=covariance / np.outer(units, units),
        converged=not best.adrift.any(),
        value=best.value,
        null_value=likelihood.value(np.zeros(len(used))),
        degrees=float(kept.sum() - ridge @ np.diag(inverse)),
        times=likelihood.sets.times,
        stratum=likelihood.sets.stratum,
        jumps=Jumps(log_sizes, jumps.events / spread, centers),
    )
