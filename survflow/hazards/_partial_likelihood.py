"""Cox's partial likelihood with its derivatives and residuals.

A "position" is a distinct event time within a stratum. A row's "share" at a position is its hazard ratio
divided by the total of the rows at risk there.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from survflow.data import Outcome
from survflow.hazards._risk_sets import CoxRiskSets, Shares, scaled
from survflow.hazards._spans import gather
from survflow.runtime import row_slices

_MOST_TERMS = 1 << 21
_BLOCK_CELLS = 1 << 22


class _Point(NamedTuple):
    """What the likelihood and all its derivatives need, at one set of log hazard ratios."""

    shares: Shares
    own: np.ndarray  # for each event, its share of the risk at its own time, for a unit of weight
    left: np.ndarray  # for each term, the share of the risk that is still there


class Jumps(NamedTuple):
    """The baseline hazard at each position."""

    log_sizes: np.ndarray
    events: np.ndarray  # one over the variance of the logarithm
    means: np.ndarray  # (positions, features): minus the logarithm's gradient in the coefficients


class PartialLikelihood:
    """The partial likelihood of one cause.

    Each event time gives one term under Breslow's rule. Under Efron's it gives one for each tied event, and
    each term takes a further equal fraction of the failing rows out of the risk set.

    Args:
        counts: Whether a whole weight is that many rows, which are then tied with each other.
        stratum: A code for each row. Rows only meet in risk sets within their stratum.
        fine_gray: Whether rows with an event of another cause stay at risk.
        offset: A known part of each row's log hazard ratio, which is added to any that is given.
    """

    def __init__(
        self,
        outcome: Outcome,
        cause: int,
        weights: np.ndarray,
        efron: bool,
        *,
        counts: bool = False,
        stratum: np.ndarray | None = None,
        fine_gray: bool = False,
        offset: np.ndarray | float = 0.0,
    ) -> None:
        self.offset, self.counts = offset, counts
        stratum = np.zeros(len(outcome), int) if stratum is None else stratum
        self.weights, event = weights, (outcome.cause == cause) & (weights > 0)
        self.sets = CoxRiskSets(outcome, event, stratum)
        if fine_gray:
            others = outcome.event & (outcome.cause != cause) & (weights > 0)
            self.sets.keep_at_risk(others, outcome, weights if counts else 1.0 * (weights > 0), stratum)
        self.failed = np.flatnonzero(event)  # the rows with an event, and their positions
        self.position = self.sets.stop[self.failed] - 1
        self.deaths = np.bincount(self.position, weights[self.failed])
        rows = np.bincount(self.position)
        tied = np.ones(len(rows)) if not efron else self.deaths if counts else rows
        # Huge whole weights get fewer terms, each at the middle of the fractions it stands for.
        terms = np.minimum(tied, np.maximum(rows, _MOST_TERMS // len(rows))).astype(int)
        self._term_position = position = np.repeat(np.arange(len(rows)), terms)
        rank = np.arange(len(position)) - (np.cumsum(terms) - terms)[position]
        self._fraction = (rank + 0.5) / terms[position] - 0.5 / tied[position]
        self._term_weight = (self.deaths / terms)[position]

    def centered(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The features less those of a typical event near by, and the features subtracted at each position.

        All rows of a run (see `CoxRiskSets.runs`) are shifted alike, so the likelihood stays as it is. The
        shift removes what would otherwise swamp the differences between rows at risk together: a trend in
        time, a gap between strata, or an outlier's pull on the mean.
        """
        of_position, of_row = self.sets.runs()
        middles = np.searchsorted(of_position, np.arange(of_position[-1] + 1)) + np.bincount(of_position) // 2
        event_at = np.empty(len(of_position), int)
        event_at[self.position] = self.failed
        typical = features[event_at[middles]]
        result = typical[of_row]
        np.subtract(features, result, out=result)
        result[of_row < 0] = 0.0
        return result, typical[of_position]

    def value(self, log_ratio: np.ndarray) -> float:
        point = self._at(log_ratio)
        if not point.shares.complete:
            return -np.inf
        own = (log_ratio + self.offset)[self.failed] - point.shares.log_totals[self.position]
        return float(self.weights[self.failed] @ own - self._term_weight @ np.log(point.left))

    def slopes(
        self, features: np.ndarray, log_ratio: np.ndarray, factors: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradient in the coefficients, and minus the Hessian.

        With `factors`, which are 0 or more, each position's part is multiplied by its own.
        """
        point, factors = self._at(log_ratio), np.ones(len(self.deaths)) if factors is None else factors
        expected = self.weights * self._expected(point, factors)
        surplus = -expected
        surplus[self.failed] += self.weights[self.failed] * factors[self.position]
        means = point.shares.means(features)
        information = _gram(features, expected) - _gram(means, factors * self._terms(point, 0, 2))
        if self._fraction.any():
            failing = self._failing(point, features)
            cross = means.T @ scaled(factors * self._terms(point, 1, 2), failing)
            information += cross + cross.T - _gram(failing, factors * self._terms(point, 2, 2))
        return surplus @ features, information

    def expected(self, log_ratio: np.ndarray) -> np.ndarray:
        """Each row's expected number of events, for a unit of weight."""
        return self._expected(self._at(log_ratio), np.ones(len(self.deaths)))

    def schoenfeld(self, features: np.ndarray, log_ratio: np.ndarray) -> np.ndarray:
        """For each of the `failed` rows, its features less their mean among the rows at risk."""
        point = self._at(log_ratio)
        means = self._mixed(point, point.shares.means(features), self._failing(point, features), 0, 1)
        return features[self.failed] - scaled(1 / self.deaths, means)[self.position]

    def scores(
        self, features: np.ndarray, log_ratio: np.ndarray, factors: np.ndarray | None = None
    ) -> np.ndarray:
        """Each row's influence on the gradient for a unit of weight: Lin and Wei's (1989) score residuals."""
        point, scores = self._at(log_ratio), np.empty(features.shape)
        factors = np.ones(len(self.deaths)) if factors is None else factors
        expected = self._expected(point, factors)
        for columns in row_slices(features.shape[1], _BLOCK_CELLS // len(features)):
            part = np.ascontiguousarray(features[:, columns])
            sums = point, point.shares.means(part), self._failing(point, part)
            block = point.shares.accrued(scaled(factors, self._mixed(*sums, 0, 2))) - scaled(expected, part)
            block[self.failed] += factors[self.position, None] * (
                part[self.failed]
                - scaled(1 / self.deaths, self._mixed(*sums, 0, 1))[self.position]
                - scaled(point.own, self._mixed(*sums, 1, 2)[self.position])
            )
            scores[:, columns] = block
        return scores

    def jump_scores(
        self, log_ratio: np.ndarray, sizes: np.ndarray, block: np.ndarray
    ) -> Iterator[np.ndarray]:
        """For each `block` of positions in turn, each row's influence on the sum of the baseline's `sizes`.

        That is for a unit of weight, and with the coefficients held fixed.
        """
        shares = self._at(log_ratio).shares
        own = (sizes / self.deaths)[self.position]
        for k in range(block.max() + 1):
            scores = -shares.accrued(sizes * (block == k))
            scores[self.failed] += own * (block[self.position] == k)
            yield scores

    def jumps(self, features: np.ndarray, log_ratio: np.ndarray) -> Jumps:
        """The baseline hazard, for a log hazard ratio of 0."""
        point = self._at(log_ratio)
        sizes = self._terms(point, 0, 1)
        means = self._mixed(point, point.shares.means(features), self._failing(point, features), 0, 2)
        events = sizes * (sizes / self._terms(point, 0, 2))
        return Jumps(np.log(sizes) - point.shares.log_totals, events, scaled(1 / sizes, means))

    def subject_weights(self, subject: np.ndarray) -> np.ndarray:
        """The rows' weights in a sandwich. As counts, they make a subject so many independent ones."""
        if not self.counts:
            return self.weights
        means = np.bincount(subject, self.weights) / np.maximum(np.bincount(subject), 1)
        return self.weights / np.sqrt(np.where(means > 0, means, 1.0))[subject]

    def subject_information(
        self, features: np.ndarray, log_ratio: np.ndarray, subject: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """If each subject had a coefficient: their information's diagonal, and that with the features."""
        point, count = self._at(log_ratio), subject.max() + 1
        sums = point, point.shares.means(features), self._failing(point, features)
        expected = self._expected(point, np.ones(len(self.deaths)))
        cross = scaled(expected, features) - point.shares.accrued(self._mixed(*sums, 0, 2))
        cross[self.failed] += scaled(point.own, self._mixed(*sums, 1, 2)[self.position])
        # A subject's total hazard ratio at risk is a step function, which changes as its rows come and go.
        top, size = point.shares.log_totals.max(), len(self.deaths)
        ratios, totals = (
            self.weights * np.exp(log_ratio + self.offset - top),
            np.exp(point.shares.log_totals - top),
        )
        keys = np.tile(subject, 2) * (size + 1) + np.r_[self.sets.first, self.sets.stop]
        keys, steps = np.unique(keys, return_inverse=True)
        owner, place = np.divmod(keys, size + 1)
        level = np.cumsum(np.bincount(steps, np.r_[ratios, -ratios]))
        accrued = np.r_[0.0, np.cumsum(self._terms(point, 0, 2) / totals**2)]
        squares = np.bincount(
            owner[:-1], level[:-1] ** 2 * np.diff(accrued[place]) * (np.diff(owner) == 0), count
        )
        # Efron's rule takes a part of the subject's failing rows out.
        tied, group = np.unique(subject[self.failed] * (size + 1) + self.position, return_inverse=True)
        failing, at = np.bincount(group, self.weights[self.failed] * point.own), tied % (size + 1)
        share = level[np.searchsorted(keys, tied, side="right") - 1] / totals[at]
        less = failing * (2 * share * self._terms(point, 1, 2)[at] - failing * self._terms(point, 2, 2)[at])
        squares -= np.bincount(tied // (size + 1), less, count)
        diagonal = np.bincount(subject, self.weights * expected) - squares
        return np.maximum(diagonal, 0.0), gather(self.weights, subject, count, cross)

    def _at(self, log_ratio: np.ndarray) -> _Point:
        log_ratio = log_ratio + self.offset
        shares = Shares(self.sets, self.weights, log_ratio)
        own = np.exp(log_ratio[self.failed] - shares.log_totals[self.position])
        failing = np.minimum(np.bincount(self.position, self.weights[self.failed] * own), 1.0)
        return _Point(shares, own, 1 - self._fraction * failing[self._term_position])

    def _terms(self, point: _Point, above: int, below: int) -> np.ndarray:
        """For each position, the sum over its terms of weight * fraction**above / left**below."""
        return np.bincount(self._term_position, self._term_weight * self._fraction**above / point.left**below)

    def _mixed(
        self, point: _Point, means: np.ndarray, failing: np.ndarray, above: int, below: int
    ) -> np.ndarray:
        """As `_terms`, with each term times the sum of share times features over the rows left in it."""
        with_all = scaled(self._terms(point, above, below), means)
        return with_all - scaled(self._terms(point, above + 1, below), failing)

    def _failing(self, point: _Point, features: np.ndarray) -> np.ndarray:
        """For each position, the sum of share times features over its events."""
        shares = np.zeros(len(features))
        shares[self.failed] = self.weights[self.failed] * point.own
        return gather(shares, np.maximum(self.sets.stop - 1, 0), len(self.deaths), features)

    def _expected(self, point: _Point, factors: np.ndarray) -> np.ndarray:
        expected = point.shares.accrued(factors * self._terms(point, 0, 1))
        expected[self.failed] -= point.own * (factors * self._terms(point, 1, 1))[self.position]
        return expected


def _gram(matrix: np.ndarray, weights: np.ndarray) -> np.ndarray:
    gram, roots = np.zeros((matrix.shape[1],) * 2), np.sqrt(np.maximum(weights, 0.0))
    for rows in row_slices(len(matrix), _BLOCK_CELLS // max(matrix.shape[1], 1)):
        block = scaled(roots[rows], matrix[rows])
        gram += block.T @ block
    return gram
