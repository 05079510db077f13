"""A survival forest's curves, worked out for a block of rows at a time."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import numpy as np
import scipy.sparse

from survflow.core import DeferredSteps, Steps
from survflow.runtime import row_slices

_BLOCK_CELLS = 1 << 21


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ForestCurves(DeferredSteps):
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

    def _blocks(self) -> Iterator[tuple[slice, Steps]]:
        for rows in row_slices(len(self), _BLOCK_CELLS // (len(self.times) + self.leaves.shape[1])):
            yield rows, self._steps(rows)

    def _nodes(self, after: np.ndarray) -> np.ndarray:
        return self.times[None]
