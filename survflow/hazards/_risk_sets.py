"""Who is at risk at each event time of a Cox model, and each row's share of the risk there."""

from typing import NamedTuple

import numpy as np

from survflow.censoring import still_observed
from survflow.data import Outcome
from survflow.hazards._spans import Prefixes, Spans

_LEAST_TOTAL = 1e-150
_MOST_WINDOWS = 32


class _Lingering(NamedTuple):
    """Rows that stay in the risk sets after their own time, with weight `by_row[i] * by_position[j]`."""

    spans: Spans
    by_row: np.ndarray
    by_position: np.ndarray


class CoxRiskSets:
    """A position is a distinct event time within a stratum. Positions run stratum by stratum.

    Attributes:
        times, stratum: Of each position.
        first, stop: Each row is at risk at the positions from `first` up to, but not including, `stop`.
    """

    def __init__(self, outcome: Outcome, event: np.ndarray, stratum: np.ndarray) -> None:
        distinct = np.unique(outcome.time[event])
        step = len(distinct) + 1
        left = stratum * step + np.searchsorted(distinct, outcome.time, side="right")
        # A row without delayed entry is at risk at time 0 too.
        entered = stratum * step + np.searchsorted(distinct, outcome.entry, side="right") * (
            outcome.entry > 0
        )
        keys = np.unique(left[event])
        self.times, self.stratum = distinct[keys % step - 1], keys // step
        self.first, self.stop = (np.searchsorted(keys, ends, side="right") for ends in (entered, left))
        late, self._reach = self.first.any(), self.stop
        self._spans = Spans(self.first, self.stop, len(keys)) if late else Prefixes(self.stop, len(keys))
        self._lingering: _Lingering | None = None

    def keep_at_risk(
        self, rows: np.ndarray, outcome: Outcome, weights: np.ndarray, stratum: np.ndarray
    ) -> None:
        """Keep `rows`, which had another cause's event, at risk with the weights of Fine and Gray (1999).

        With P the chance of still being observed, a row that ended at T weighs P(t) / P(T) at a later time t.
        That is a row's factor times a time's factor, so no row has to be repeated for each time.
        """
        by_row, by_position = np.zeros(len(rows)), np.ones(len(self.times))
        members = np.argsort(stratum, kind="stable")
        for own in np.split(members, np.flatnonzero(np.diff(stratum[members])) + 1):
            positions = slice(*np.searchsorted(self.stratum, [stratum[own[0]], stratum[own[0]] + 1]))
            observed = still_observed(outcome[own], weights[own])
            by_position[positions] = observed(self.times[positions])
            by_row[own[rows[own]]] = 1 / observed(outcome.time[own[rows[own]]])
        self._reach = np.where(rows, np.searchsorted(self.stratum, stratum, side="right"), self.stop)
        self._lingering = _Lingering(Spans(self.stop, self._reach, len(self.times)), by_row, by_position)

    def at_positions(self, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
        """For each position, the sum of weight times value over the rows at risk."""
        total = self._spans.at_positions(weights, values)
        if extra := self._lingering:
            total += scaled(extra.by_position, extra.spans.at_positions(weights * extra.by_row, values))
        return total

    def over_rows(self, values: np.ndarray) -> np.ndarray:
        """For each row, the sum of the values at the positions where it is at risk."""
        total = self._spans.over_rows(values)
        if extra := self._lingering:
            total += scaled(extra.by_row, extra.spans.over_rows(scaled(extra.by_position, values)))
        return total

    def runs(self) -> tuple[np.ndarray, np.ndarray]:
        """The run of each position and of each row, or -1 for a row that is never at risk.

        A run is a stretch of positions that shares no row with any other: a stratum, or a month of a panel.
        """
        size, present = len(self.times), self.first < self._reach
        opened = np.bincount(self.first[present], minlength=size)
        going_on = np.cumsum(opened - np.bincount(self._reach[present] - 1, minlength=size))
        run = np.r_[0, np.cumsum(going_on[:-1] == 0)]
        return run, np.where(present, run[np.minimum(self.first, size - 1)], -1)


class Shares:
    """Each row's hazard ratio over the total at risk, at each position, for given log hazard ratios.

    The ratios can span more than float64 does, as when -99999 stands for a missing value. So the positions
    are taken in groups, called windows, each scaled by the largest ratio at risk in it. Ordinary data need
    only one window.

    Attributes:
        log_totals: For each position, the logarithm of the weighted sum of the ratios at risk.
        complete: False if the ratios are too far apart even so.
    """

    def __init__(self, sets: CoxRiskSets, weights: np.ndarray, log_ratio: np.ndarray) -> None:
        self._sets, self._weights, self._windows = sets, weights, []
        self.log_totals = np.full(len(sets.times), np.inf)
        pending, involved = np.ones(len(sets.times), bool), log_ratio
        for _ in range(_MOST_WINDOWS):
            top = involved.max()
            ratios = np.exp(involved - top)
            totals = sets.at_positions(weights, ratios)
            done = pending & (totals > _LEAST_TOTAL * weights.max())
            self.log_totals[done] = np.log(totals[done]) + top
            self._windows.append((ratios, done / np.where(done, totals, 1.0)))
            if not (pending := pending & ~done).any():
                break
            involved = np.where(sets.over_rows(1.0 * pending) > 0, log_ratio, -np.inf)
        self.complete = not pending.any()

    def means(self, features: np.ndarray) -> np.ndarray:
        """For each position, the mean of the features of the rows at risk, weighted by their shares."""
        parts = (
            scaled(inverse, self._sets.at_positions(self._weights * ratios, features))
            for ratios, inverse in self._windows
        )
        return sum(parts, next(parts))

    def accrued(self, values: np.ndarray) -> np.ndarray:
        """For each row and unit of its weight, the sum over positions of its share times the value there."""
        parts = (
            scaled(ratios, self._sets.over_rows(scaled(inverse, values))) for ratios, inverse in self._windows
        )
        return sum(parts, next(parts))


def scaled(factors: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each row of a vector or a matrix times its factor."""
    return factors * values if values.ndim == 1 else factors[:, None] * values
