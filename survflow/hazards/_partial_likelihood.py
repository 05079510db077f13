"""Cox's partial likelihood with its derivatives, in time linear in the rows."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from survflow.data import Outcome

_MOST_TERMS = 1 << 21


class _Sums(NamedTuple):
    risk: np.ndarray  # for each row, its weight times its hazard ratio
    at_risk: np.ndarray  # for each event time, the risk of the rows at risk
    left: np.ndarray  # for each term, the share still at risk
    shift: float  # taken from every log hazard ratio, against overflow


class PartialLikelihood:
    """The partial likelihood of one cause.

    Each event time gives one term under Breslow's rule. Under Efron's it gives one for each tied event, and
    each term takes a further equal fraction of the failing rows out of the risk set.
    """

    def __init__(self, outcome: Outcome, cause: int, weights: np.ndarray, efron: bool) -> None:
        self.weights, self.event = weights, outcome.cause == cause
        self.times = np.unique(outcome.time[self.event])
        # A row is at risk at the event times numbered from `first` up to, but not including, `stop`.
        self.stop = np.searchsorted(self.times, outcome.time, side="right")
        self.first = np.zeros_like(self.stop)
        late = outcome.entry > 0
        self.first[late] = np.searchsorted(self.times, outcome.entry[late], side="right")
        self.deaths = self._at_stop(weights * self.event)
        self.term_time, self.fraction, self.term_weight = self._terms(efron)

    def _terms(self, efron: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows = self._at_stop(self.event.astype(float))
        if not efron:
            tied = np.ones(len(rows))
        elif np.all(self.weights == np.round(self.weights)):
            tied = self.deaths  # whole weights are repeated rows
        else:
            tied = rows
        # Huge whole weights get fewer terms, each at the middle of the fractions it stands for.
        counts = np.minimum(tied, np.maximum(rows, _MOST_TERMS // len(rows))).astype(int)
        time = np.repeat(np.arange(len(rows)), counts)
        rank = np.arange(len(time)) - (np.cumsum(counts) - counts)[time]
        return time, (rank + 0.5) / counts[time] - 0.5 / tied[time], (self.deaths / counts)[time]

    def value(self, log_ratio: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            sums = self._sums(log_ratio)
            value = (self.weights * self.event) @ (log_ratio - sums.shift)
            value -= self.deaths @ np.log(sums.at_risk) + self.term_weight @ np.log(sums.left)
        return float(value) if sums.at_risk.min() > 1e-280 else -np.inf

    def slopes(self, features: np.ndarray, log_ratio: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient in the coefficients, and minus the Hessian."""
        sums = self._sums(log_ratio)
        hazard = np.r_[0.0, np.cumsum(self._per_time(1 / sums.left) / sums.at_risk)]
        spared = np.r_[0.0, self._per_time(self.fraction / sums.left) / sums.at_risk]
        expected = sums.risk * (hazard[self.stop] - hazard[self.first] - self.event * spared[self.stop])
        gradient = (self.weights * self.event - expected) @ features

        moves = self._gather(sums.risk, self.stop, features)
        if self.first.any():
            moves -= self._gather(sums.risk, self.first, features)
        means = np.cumsum(moves[::-1], axis=0)[::-1] / sums.at_risk[:, None]
        information = _gram(features, expected) - _gram(means, self._per_time(sums.left**-2))
        if self.fraction.any():
            failing = self._gather(sums.risk * self.event, self.stop, features) / sums.at_risk[:, None]
            cross = means.T @ (failing * self._per_time(self.fraction / sums.left**2)[:, None])
            information += cross + cross.T - _gram(failing, self._per_time((self.fraction / sums.left) ** 2))
        return gradient, information

    def baseline(self, log_ratio: np.ndarray) -> np.ndarray:
        """The cumulative hazard at each event time, for a log hazard ratio of 0."""
        sums = self._sums(log_ratio)
        return np.cumsum(self._per_time(1 / sums.left) / sums.at_risk) * np.exp(-sums.shift)

    def _sums(self, log_ratio: np.ndarray) -> _Sums:
        shift = max(log_ratio.max() - 300.0, 0.0)
        risk = self.weights * np.exp(log_ratio - shift)
        moves = self._at_stop(risk) - np.bincount(self.first, risk, len(self.times) + 1)[1:]
        failing = self._at_stop(risk * self.event)
        at_risk = np.maximum(np.cumsum(moves[::-1])[::-1], failing)
        share = failing / at_risk
        return _Sums(risk, at_risk, 1 - self.fraction * share[self.term_time], shift)

    def _at_stop(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.stop, values, len(self.times) + 1)[1:]

    def _per_time(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.term_time, self.term_weight * values, len(self.times))

    def _gather(self, risk: np.ndarray, position: np.ndarray, features: np.ndarray) -> np.ndarray:
        """The sum of risk times features over the rows at each position but 0."""
        shape = (len(self.times) + 1, len(risk))
        return (scipy.sparse.csc_array((risk, position, np.arange(len(risk) + 1)), shape) @ features)[1:]


def _gram(matrix: np.ndarray, weights: np.ndarray) -> np.ndarray:
    scaled = matrix * np.sqrt(np.maximum(weights, 0.0))[:, None]
    return scaled.T @ scaled
