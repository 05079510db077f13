"""The distribution of `MultilevelFlow`, in which populations share one flow and each then adjusts it.

A population's adjustment, its last stage, is a monotone map of the shared log cumulative hazard u.
The map is u -> level + sum_j exp(w_j) B_j(u). The B_j are smooth ramps that add up to u, less a constant, so
each weight is the slope over one stretch of u, and weights of 0 leave the shared flow as it is.
"""

from __future__ import annotations

import dataclasses

import numpy as np
from scipy import special

from survflow.core._distribution import Distribution

SLOPES = 4
_SHARPNESS = 2.0
_FAR = 700.0


def ramps(u: np.ndarray, knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """B_j(u), which is 0 at the middle knot, and its derivative. Both gain a last axis."""

    def hinges(u: np.ndarray) -> np.ndarray:
        return np.concatenate([u, np.logaddexp(0, _SHARPNESS * (u - knots)) / _SHARPNESS], axis=-1)

    values = hinges(u[..., None]) - hinges(knots[[len(knots) // 2]])
    steps = special.expit(_SHARPNESS * (u[..., None] - knots))
    return -np.diff(values, append=0.0), -np.diff(steps, prepend=1.0, append=0.0)


def log_of(cumulative: np.ndarray) -> np.ndarray:
    return np.log(np.clip(cumulative, np.exp(-_FAR), np.exp(_FAR)))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Staged(Distribution):
    """One cause of the shared flow, passed through each row's map."""

    shared: Distribution
    knots: np.ndarray
    level: np.ndarray  # (rows,): where the middle knot goes
    slopes: np.ndarray  # (rows, SLOPES), positive

    def __len__(self) -> int:
        return len(self.level)

    @property
    def follow_up(self) -> np.ndarray:
        return self.shared.follow_up

    def _take(self, rows: np.ndarray) -> Staged:
        return Staged(self.shared._take(rows), self.knots, self.level[rows], self.slopes[rows])

    def _map(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, slope = (np.einsum("rtj,rj->rt", part, self.slopes) for part in ramps(u, self.knots))
        return self.level[:, None] + value, slope

    def _mapped(self, cumulative: np.ndarray) -> np.ndarray:
        mapped = np.exp(np.minimum(self._map(log_of(cumulative))[0], _FAR))
        return np.where((cumulative > 0) & (cumulative < np.inf), mapped, cumulative)

    def _cumulative_hazard(self, times: np.ndarray) -> np.ndarray:
        return self._mapped(self.shared._cumulative_hazard(times))

    def _log_hazard(self, times: np.ndarray) -> np.ndarray:
        u = log_of(self.shared._cumulative_hazard(times))
        value, slope = self._map(u)
        return self.shared._log_hazard(times) + np.log(slope) + value - u

    def _jump(self, times: np.ndarray) -> np.ndarray:
        after = np.minimum(self.shared._cumulative_hazard(times), np.exp(_FAR))
        return self._mapped(after) - self._mapped(np.maximum(after - self.shared._jump(times), 0.0))

    def _time_at(self, hazards: np.ndarray) -> np.ndarray:
        """Newton's method on the map, falling back on bisection whenever it leaves the bracket."""
        target, middle = log_of(hazards), self.knots[len(self.knots) // 2]
        rise = target - self.level[:, None]
        low, high = middle + np.sort(
            [rise / bound(self.slopes, axis=1, keepdims=True) for bound in (np.min, np.max)], axis=0
        )
        u = (low + high) / 2
        for _ in range(100):
            value, slope = self._map(u)
            if np.all(np.abs(value - target) < 1e-11):
                break
            low, high = np.where(value < target, u, low), np.where(value < target, high, u)
            u = u - (value - target) / slope
            u = np.where((u >= low - 1e-9) & (u <= high + 1e-9), u, (low + high) / 2)
        return self.shared._time_at(
            np.where((hazards > 0) & (hazards < np.inf), np.exp(np.minimum(u, _FAR)), hazards)
        )

    def _nodes(self, after: np.ndarray) -> np.ndarray:
        return self.shared._nodes(after)
