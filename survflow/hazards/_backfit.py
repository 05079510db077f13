"""The backfitting equations for one cause: solving them, and choosing their bandwidths.

Backfitting updates one axis's factor at a time while the others are held fixed, and a "sweep" updates each
axis once. Pseudo-events are small made-up counts that keep a factor finite where there are no real events.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from survflow.data import Outcome
from survflow.hazards._axes import Axis, Bandwidth, time_edges
from survflow.hazards._backfit_step import Smooth, SweepRows, exposures, sweep
from survflow.hazards._fixed_point import Convergence, iterate
from survflow.hazards._multiplicative import Factors
from survflow.hazards._table import backfit_table, local_constant, local_linear
from survflow.runtime import bucket, fine_bucket

_PRIOR = 0.5  # pseudo-events in the middle of each kernel window, and at each level
_FLOOR = 0.1  # pseudo-events on the whole time axis
_ROUNDS = 4
_ROUGH = 1e-3  # the tolerance of the fits between which bandwidths are chosen


class Backfit:
    """The rows of one cause, prepared for fits under any bandwidths. Lists of bandwidths have time's first.

    Call the methods under `jax.enable_x64`. Hazards in one table can differ by more than float32 can hold,
    and float64 costs little because a sweep's speed is limited by memory.
    """

    def __init__(
        self, columns: Sequence[Axis], places: np.ndarray, outcome: Outcome, weights: np.ndarray, kernel: str
    ) -> None:
        self.edges, happened = time_edges(outcome), outcome.event
        # An event at 0 came somewhere before the first recorded time, and was at risk until then.
        first = outcome.time[outcome.time > 0].min()
        ends = np.array([outcome.entry, np.where(happened & (outcome.time == 0), first / 2, outcome.time)])
        cells = np.maximum(np.searchsorted(self.edges, ends) - 1, 0).astype(np.int32)
        self._places, self._cells, self._depths = places, cells, ends - self.edges[cells]
        self._happened, self._weights, self._kernel = happened, weights, kernel
        time = Axis.of_time(self.edges, np.bincount(cells[1], weights * happened, len(self.edges) - 1))
        self.axes = [time, *columns]
        unit = min(weights[happened].mean(), 1.0)
        self._prior, self._floor = _PRIOR * unit, _FLOOR * unit
        # Padded sizes: the cells, the places of the widest column, and the rows.
        self._shape = (
            bucket(len(time.nodes), 128),
            bucket(max((len(a.shares) for a in columns), default=1), 64),
        )
        self._rows = fine_bucket(len(weights), 256, 4)
        self._fixed = jax.device_put(
            [
                *(_padded(part, self._rows) for part in (places, cells, self._depths)),
                _padded(time.widths, self._shape[0]),
            ]
        )
        self._point = np.zeros(self._shape[0] + len(columns) * self._shape[1])

    def fit(
        self,
        bandwidths: Sequence[Any],
        linear: bool,
        tol: float,
        most: int,
        weights: np.ndarray | None = None,
    ) -> tuple[Factors, Convergence]:
        """The factors under these bandwidths, in at most `most` sweeps.

        A bootstrap passes its own `weights`. Each such refit starts from the solution for the real weights.
        """
        own = self._weights if weights is None else weights
        if linear:
            (baseline, *found), convergence = self._solve_table(bandwidths, own, tol, most)
            factors = np.array([_padded(log, self._shape[1]) for log in found]).reshape(-1, self._shape[1])
        else:
            time, columns = self._smooths(bandwidths, own)
            point, convergence = self._solve(time, columns, own, tol, most)
            self._point = point if weights is None else self._point
            baseline, factors = self._split(point)
            baseline = np.where(np.asarray(time.events) > 0, baseline, -np.inf)[: len(self.edges) - 1]
        return self._normalised(baseline, factors, own), convergence

    def choose(
        self, given: Sequence[Bandwidth | None], folds: np.ndarray, linear: bool, most: int
    ) -> list[Any]:
        """Fill in the missing bandwidths, in rounds: fit, then cross-validate each axis given the others.

        Given the others, an axis is a one-dimensional table of events and exposures, so that trying a
        bandwidth does not touch the rows.
        """
        free = [j for j, axis in enumerate(self.axes) if given[j] is None and len(axis.nodes) > 2]
        chosen = [self.axes[j].first_guess(self._kernel) if j in free else h for j, h in enumerate(given)]
        parts = [self._weights * (folds == fold) for fold in np.unique(folds)]
        if not free or sum(part[self._happened].any() for part in parts) < 2:
            return chosen
        events = [self._events(part) for part in parts]
        for turn in range(_ROUNDS):
            time, columns = self._smooths(chosen, self._weights)
            self._point, _ = self._solve(time, columns, self._weights, _ROUGH, most)
            found = (exposures(self._with(part), time, columns, *self._split(self._point)) for part in parts)
            exposed = [[baseline, *factors] for baseline, factors in jax.device_get(list(found))]
            before, last = list(chosen), turn == _ROUNDS - 1
            for j in free:
                counts = np.array([fold[j] for fold in events])
                exposure = np.array([fold[j][: counts.shape[1]] for fold in exposed])
                chosen[j] = self._best_bandwidth(j, counts, exposure, linear and last)
            if chosen == before and not linear:
                break
        return chosen

    def _best_bandwidth(self, j: int, events: np.ndarray, exposure: np.ndarray, linear: bool) -> Bandwidth:
        """By the likelihood of each fold (rows of `events` and `exposure`) under the rates of the others."""
        axis, scores = self.axes[j], {}
        others = 1 - np.eye(len(events))
        counted, exposed = (others @ events).T, (others @ exposure).T
        overall = counted.sum(axis=0) / np.maximum(exposed.sum(axis=0), 1e-300)
        for bandwidth in axis.candidates(self._kernel):
            weights = [axis.weights(bandwidth, self._kernel)]
            prior = (self._prior if j else self._floor) * np.diag(weights[0][0])[:, None]
            top, bottom = local_constant(counted, weights), local_constant(exposed, weights)
            rates = (top + prior) / np.where(bottom > 0, bottom + (j > 0) * prior / overall, prior / overall)
            if linear:
                top, bottom = local_linear(counted, exposed, weights)
                rates = np.maximum((top + prior) / (bottom + prior / rates), 0.1 * rates)
            rates *= counted.sum(axis=0) / np.maximum(np.sum(rates * exposed, axis=0), 1e-300)
            scores[bandwidth] = np.sum(events.T * np.log(rates) - exposure.T * rates)
        return max(scores, key=scores.__getitem__)

    def _solve(
        self, time: Smooth, columns: Smooth, weights: np.ndarray, tol: float, most: int
    ) -> tuple[np.ndarray, Convergence]:
        rows = self._with(weights)

        def step(point: np.ndarray) -> tuple[np.ndarray, float]:
            baseline, factors, likelihood = jax.device_get(sweep(rows, time, columns, *self._split(point)))
            return np.r_[baseline, factors.ravel()], float(likelihood)

        return iterate(step, self._point, tol, most)

    def _solve_table(
        self, bandwidths: Sequence[Any], weights: np.ndarray, tol: float, most: int
    ) -> tuple[list[np.ndarray], Convergence]:
        shape = tuple(len(axis.shares) for axis in self.axes)

        def table(end: int, values: np.ndarray) -> np.ndarray:
            flat = np.ravel_multi_index((self._cells[end], *self._places), shape)
            return np.bincount(flat, values, int(np.prod(shape))).reshape(shape)

        present = table(1, weights) - table(0, weights)
        whole = (np.cumsum(present[::-1], axis=0)[::-1] - present).T * self.axes[0].widths
        exposure = whole.T + table(1, weights * self._depths[1]) - table(0, weights * self._depths[0])
        exposure.T[1e-12 * weights.sum() * self.axes[0].widths > exposure.T] = (
            0.0  # rounding, where nobody is
        )
        axes = [axis.weights(h, self._kernel) for axis, h in zip(self.axes, bandwidths, strict=True)]
        events = table(1, weights * self._happened)
        events += self._floor * exposure / exposure.sum()
        return backfit_table(events, exposure, axes, linear=True, prior=self._prior, tol=tol, most=most)

    def _smooths(self, bandwidths: Sequence[Any], weights: np.ndarray) -> tuple[Smooth, Smooth]:
        cells, places = self._shape
        smooths: list[tuple[Any, Any, Any]] = []
        for j, (axis, events) in enumerate(zip(self.axes, self._events(weights), strict=True)):
            size, used = places if j else cells, len(events)
            shared = np.eye(size)
            shared[:used, :used] = axis.weights(bandwidths[j], self._kernel)[0]
            if j == 0:
                # The baseline can vary by orders of magnitude, so its pseudo-events are not placed at its
                # mean rate. They are spread in proportion to the rows at risk.
                present = np.bincount(self._cells[1], minlength=used) - np.bincount(
                    self._cells[0], minlength=used
                )
                present = np.cumsum(present[::-1])[::-1] + np.bincount(self._cells[0], minlength=used)
                padded = events + self._floor * present / present.sum()
                events = padded * (events.sum() / padded.sum())
            prior = _padded(self._prior * np.diag(shared)[:used], size)
            smooths.append((shared, shared @ _padded(events, size), prior))
        shapes = [(-1, places, places), (-1, places), (-1, places)]
        stacked = [np.reshape([one[part] for one in smooths[1:]], shapes[part]) for part in range(3)]
        return Smooth(*jax.device_put(smooths[0])), Smooth(*jax.device_put(stacked))

    def _events(self, weights: np.ndarray) -> list[np.ndarray]:
        rows = np.flatnonzero(self._happened & (weights > 0))
        places = [self._cells[1, rows], *self._places[:, rows]]
        return [
            np.bincount(at, weights[rows], len(axis.shares))
            for axis, at in zip(self.axes, places, strict=True)
        ]

    def _normalised(self, baseline: np.ndarray, factors: np.ndarray, weights: np.ndarray) -> Factors:
        """Centre the log factors, and set the baseline's level so that it expects the events that came."""
        means = [
            log[: len(axis.shares)] @ axis.shares for axis, log in zip(self.axes[1:], factors, strict=True)
        ]
        logs, rates = factors - np.reshape(means, (-1, 1)), np.exp(baseline - baseline.max())
        ratios = np.exp(sum(log[places] for log, places in zip(logs, self._places, strict=True)))
        ends = (
            np.r_[0.0, np.cumsum(rates * np.diff(self.edges))][self._cells]
            + rates[self._cells] * self._depths
        )
        level = weights[self._happened].sum() / np.sum(weights * ratios * (ends[1] - ends[0]))
        return Factors(self.edges, rates * level, logs)

    def _with(self, weights: np.ndarray) -> SweepRows:
        return SweepRows(*self._fixed, jax.device_put(_padded(weights, self._rows)))  # type: ignore[call-arg]

    def _split(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return point[: self._shape[0]], point[self._shape[0] :].reshape(-1, self._shape[1])


def _padded(values: np.ndarray, size: int) -> np.ndarray:
    """Zeros along the last axis: rows without weight, and places without events."""
    return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, size - values.shape[-1])])
