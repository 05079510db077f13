"""The Weibull distribution, and its likelihood in the regression's parameters."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np
from scipy import special

from survflow.core import Distribution, Observations, log_likelihood
from survflow.runtime import row_slices

_BLOCK_ROWS = 8192
_STEP = 1e-4
# Beyond this a finite difference could overflow, and the times are as good as constant.
_LARGEST_LOG_SHAPE = 11.0


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class WeibullLaw(Distribution):
    """The cumulative hazard is (t / scale) ** shape."""

    log_scale: np.ndarray  # (rows,)
    shape: float
    last_seen: float

    def __len__(self) -> int:
        return len(self.log_scale)

    @property
    def follow_up(self) -> np.ndarray:
        return np.full(len(self), self.last_seen)

    def _take(self, rows: np.ndarray) -> WeibullLaw:
        return dataclasses.replace(self, log_scale=self.log_scale[rows])

    def _cumulative_hazard(self, times: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", over="ignore"):
            return np.exp(self.shape * (np.log(times) - self.log_scale[:, None]))

    def _log_hazard(self, times: np.ndarray) -> np.ndarray:
        return (
            np.log(self.shape) + special.xlogy(self.shape - 1, times) - self.shape * self.log_scale[:, None]
        )

    def _time_at(self, hazards: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", over="ignore"):
            return np.exp(self.log_scale[:, None] + np.log(hazards) / self.shape)

    def _area(self, horizon: np.ndarray) -> np.ndarray:
        spent, power = self._cumulative_hazard(horizon), 1 / self.shape
        with np.errstate(divide="ignore", over="ignore"):
            log_mean = self.log_scale[:, None] + special.gammaln(1 + power)
            area = np.exp(log_mean + np.log(special.gammainc(power, spent)))
        # Where the incomplete gamma function could underflow, its series is exact.
        small = np.minimum(spent, 1.0)
        return np.where(spent < 1, horizon * np.exp(-small) * special.hyp1f1(1, 1 + power, small), area)


class WeibullLikelihood:
    """The likelihood when log H(t) = features @ slopes + shape * (log t - center), for each cause.

    The center may differ by row, which makes an offset.

    A point holds, cause by cause, the slopes and then the log shape. A row's likelihood depends on two
    numbers a cause, so central differences in those and the chain rule give all derivatives to about eight
    digits, in float64 and with nothing to compile.
    """

    def __init__(
        self, features: np.ndarray, observed: Observations, weights: np.ndarray, center: np.ndarray | float
    ) -> None:
        self.features, self.observed, self.weights, self.center = (
            features,
            observed,
            weights,
            np.broadcast_to(center, len(weights)),
        )
        self.coupled = observed.upper is not None or observed.cutoff is not None

    def value(self, point: np.ndarray) -> float:
        if point.reshape(-1, self.features.shape[1] + 1)[:, -1].max() > _LARGEST_LOG_SHAPE:
            return -np.inf
        with np.errstate(all="ignore"):
            total = sum(
                self.weights[rows] @ self._rows(at, rows, observed)
                for rows, at, observed in self._blocks(point)
            )
        return float(total) if np.isfinite(total) else -np.inf

    def slopes(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient, and minus the Hessian."""
        gradient, information = np.zeros(len(point)), np.zeros((len(point), len(point)))
        for rows, at, observed in self._blocks(point):
            weights, count = self.weights[rows], len(at)
            designs = [self.features[rows], np.ones((len(weights), 1))] * (count // 2)
            edges = np.cumsum([0, *(design.shape[1] for design in designs)])
            spans = [slice(*pair) for pair in itertools.pairwise(edges)]
            moves, middle, bends = _STEP * np.eye(count)[:, :, None], self._rows(at, rows, observed), []
            for i in range(count):
                up, down = (
                    self._rows(at + moves[i], rows, observed),
                    self._rows(at - moves[i], rows, observed),
                )
                gradient[spans[i]] += (weights * (up - down) / (2 * _STEP)) @ designs[i]
                bends.append(up + down - 2 * middle)
            for i, j in itertools.combinations_with_replacement(range(count), 2):
                if i == j:
                    bend = bends[i]
                elif self.coupled or i // 2 == j // 2:
                    move = moves[i] + moves[j]
                    both = (
                        self._rows(at + move, rows, observed)
                        + self._rows(at - move, rows, observed)
                        - 2 * middle
                    )
                    bend = (both - bends[i] - bends[j]) / 2
                else:
                    continue
                information[spans[i], spans[j]] -= (designs[i].T * (weights * bend / _STEP**2)) @ designs[j]
        return gradient, np.triu(information) + np.triu(information, 1).T

    def scores(self, point: np.ndarray) -> np.ndarray:
        """Each row's gradient, for a unit of weight: (rows, parameters)."""
        blocks = []
        for rows, at, observed in self._blocks(point):
            moves = _STEP * np.eye(len(at))[:, :, None]
            rises = [
                (self._rows(at + move, rows, observed) - self._rows(at - move, rows, observed))[:, None]
                for move in moves
            ]
            designs = [self.features[rows], np.ones((1, 1))] * (len(at) // 2)
            blocks.append(np.hstack([rise * design for rise, design in zip(rises, designs, strict=True)]))
        return np.vstack(blocks) / (2 * _STEP)

    def _blocks(self, point: np.ndarray) -> Iterator[tuple[slice, np.ndarray, Observations]]:
        """Rows, their (level, log shape) for each cause, and their observations."""
        table = point.reshape(-1, self.features.shape[1] + 1)
        for rows in row_slices(len(self.weights), _BLOCK_ROWS):
            at = np.empty((2 * len(table), rows.stop - rows.start))
            at[0::2], at[1::2] = table[:, :-1] @ self.features[rows].T, table[:, -1:]
            yield rows, at, Observations(*(None if field is None else field[rows] for field in self.observed))

    def _rows(self, at: np.ndarray, rows: slice, observed: Observations) -> np.ndarray:
        level, log_shape = at[0::2, None], at[1::2, None]

        def hazards(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            log_times = np.log(times)
            log_cumulative = level + np.exp(log_shape) * (log_times - self.center[rows])
            return log_cumulative, log_cumulative[:, :1] + log_shape - log_times[:1]

        return log_likelihood(hazards, observed, np)
