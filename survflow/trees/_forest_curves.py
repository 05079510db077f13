"""A survival forest's curves, worked out for a block of rows at a time."""

from __future__ import annotations

import dataclasses

import numpy as np
import scipy.sparse

from survflow.core._distribution import Distribution
from survflow.core._steps import Steps
from survflow.runtime._blocks import row_slices

_BLOCK_CELLS = 1 << 21


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ForestCurves(Distribution):
    """Step curves kept as each row's leaves, since a table of rows by times can outgrow memory."""

    times: np.ndarray
    jumps: scipy.sparse.csr_array  # (nodes of all trees, times)
    leaves: np.ndarray  # (rows, trees)
    counted: np.ndarray  # (rows, trees): the trees that each row's mean is over
    last_seen: float

    def __len__(self) -> int:
        return len(self.leaves)

    @property
    def follow_up(self) -> np.ndarray:
        return np.full(len(self), self.last_seen)

    def _take(self, rows: np.ndarray) -> ForestCurves:
        return dataclasses.replace(self, leaves=self.leaves[rows], counted=self.counted[rows])

    def _steps(self, rows: slice) -> Steps:
        counted = self.counted[rows]
        trees = counted.sum(axis=1)
        shares = scipy.sparse.csr_array(
            (np.repeat(1 / trees, trees), self.leaves[rows][counted], np.r_[0, np.cumsum(trees)]),
            (len(counted), self.jumps.shape[0]),
        )
        return Steps.of(self.times, np.cumsum((shares @ self.jumps).toarray(), axis=1), self.last_seen)

    def _as_steps(self, method: str, values: np.ndarray) -> np.ndarray:
        result = np.empty((len(self), values.shape[1]))
        for rows in row_slices(len(self), _BLOCK_CELLS // (len(self.times) + self.leaves.shape[1])):
            result[rows] = getattr(self._steps(rows), method)(values if len(values) == 1 else values[rows])
        return result

    def _cumulative_hazard(self, times: np.ndarray) -> np.ndarray:
        return self._as_steps("_cumulative_hazard", times)

    def _log_hazard(self, times: np.ndarray) -> np.ndarray:
        return self._as_steps("_log_hazard", times)

    def _jump(self, times: np.ndarray) -> np.ndarray:
        return self._as_steps("_jump", times)

    def _time_at(self, hazards: np.ndarray) -> np.ndarray:
        return self._as_steps("_time_at", hazards)

    def _area(self, horizon: np.ndarray) -> np.ndarray:
        return self._as_steps("_area", horizon)

    def _nodes(self, after: np.ndarray) -> np.ndarray:
        return np.broadcast_to(self.times, (len(self), len(self.times)))
