"""What the outcome says about each column before training, from the residuals of a model without covariates.

A row's residual is its event, 0 or 1, less the hazard that it was exposed to. Near that model, a log hazard
ratio b for some rows has the log-likelihood `b * residual - b**2 * expected / 2`, summed over them. That is a
normal likelihood, so a column's evidence and a prior's marginal likelihood have closed forms.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp
from scipy.stats import rankdata

from survflow.core import Observations
from survflow.flow._time_scale import typical_times
from survflow.runtime import row_slices

_BIN_VARIANCES = np.array([0.003, 0.01, 0.03, 0.1, 0.3])  # of a bin's log hazard ratio, equally likely
_BLOCK_CELLS = 1 << 21


class Residuals(NamedTuple):
    """Both are weighted, as (halves, causes, rows). Time is halved at the median event."""

    residual: np.ndarray
    expected: np.ndarray

    @classmethod
    def of(cls, observed: Observations, weights: np.ndarray, causes: int) -> Residuals:
        time = typical_times(observed)
        entry = np.zeros(len(time)) if observed.entry is None else observed.entry
        distinct, position = np.unique(np.r_[time, entry], return_inverse=True)
        left, entered = np.split(position, 2)
        gone = np.bincount(left, weights, len(distinct)) - np.bincount(entered, weights, len(distinct))
        at_risk = np.maximum(np.cumsum(gone[::-1])[::-1], 1e-9 * weights.mean())
        happened = observed.cause == np.arange(causes)[:, None]
        cumulative = np.cumsum(
            [np.bincount(left, own * weights, len(distinct)) / at_risk for own in happened], 1
        )
        middle = int(np.median(left[observed.cause >= 0]))
        early = cumulative[:, np.minimum(left, middle)] - cumulative[:, np.minimum(entered, middle)]
        expected = (
            np.stack([early, cumulative[:, left] - cumulative[:, entered] - early]).clip(min=0) * weights
        )
        events = np.stack([happened & (left <= middle), happened & (left > middle)]) * weights
        return cls(events - expected, expected)

    def take(self, rows: np.ndarray) -> Residuals:
        return Residuals(self.residual[..., rows], self.expected[..., rows])

    def of_cause(self, cause: int) -> tuple[np.ndarray, np.ndarray]:
        """The residual and the expected events of each row, over all time."""
        return self.residual[:, cause].sum(axis=0), self.expected[:, cause].sum(axis=0)

    def evidence(self, features: np.ndarray, bins: int, beyond: int = 1) -> np.ndarray:
        """For each feature, the log Bayes factor for a hazard that differs between `bins` of its quantiles.

        It counts only the differences that `beyond` wider bins leave, and takes the best of the causes, each
        over all time or as a contrast of its halves.
        """
        found = np.full(features.shape[1], -np.inf)
        if len(found) == 0:
            return found
        for block in row_slices(features.shape[1], max(_BLOCK_CELLS // len(features), 1)):
            ranks = rankdata(features[:, block], axis=0) - 0.5
            cells = (ranks * bins / len(features)).astype(int) + bins * np.arange(ranks.shape[1])
            for (early, late), expected in zip(
                self.residual.swapaxes(0, 1), self.expected.sum(0), strict=True
            ):
                for residual in (early + late, early - late):
                    found[block] = np.maximum(
                        found[block], _bin_evidence(cells, residual, expected, bins, beyond)
                    )
        return found


def _bin_evidence(
    cells: np.ndarray, residual: np.ndarray, expected: np.ndarray, bins: int, beyond: int
) -> np.ndarray:
    columns = cells.shape[1]
    # Unequal weights make the residuals vary more than counts of events would.
    dispersion = max(residual @ residual / max(expected.sum(), 1e-300), 1.0)
    total, information = (
        np.bincount(cells.ravel(), np.repeat(values / dispersion, columns), bins * columns).reshape(
            columns, beyond, bins // beyond
        )
        for values in (residual, expected)
    )
    wider = np.maximum(information.sum(axis=2, keepdims=True), 1e-300)
    total -= information * total.sum(axis=2, keepdims=True) / wider
    information *= 1 - information / wider
    factors = [log_bayes_factor(total, information, variance).sum(axis=(1, 2)) for variance in _BIN_VARIANCES]
    return logsumexp(factors, axis=0) - np.log(len(factors))


def log_bayes_factor(residual: np.ndarray, information: np.ndarray, variance: float) -> np.ndarray:
    """For a normal effect of this prior `variance`, against none."""
    spread = 1 + variance * information
    return (variance * residual**2 / spread - np.log(spread)) / 2
