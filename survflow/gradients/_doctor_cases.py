"""Made-up arguments with which `survflow doctor` checks the search for neighbours and the lasso on them.

In each case, `card` asks for the sizes that a GPU would get.
"""

from typing import Any

import numpy as np

from survflow.core import nearest
from survflow.gradients._kernels import gather_moments, local_lasso, screen
from survflow.runtime import Call, Kernel, cohort


def neighbours(generator: np.random.Generator, card: bool) -> Call:
    points = cohort(generator, card)[0]

    def distances(table: Any, at: Any) -> Any:  # rounding may swap two neighbours, but not their distances
        return nearest(table, len(points), at, k=16, norm="max")[0]

    return distances, (points.T, points[: 256 if card else 128])


def lasso(generator: np.random.Generator, card: bool) -> Call:
    offsets = generator.normal(size=(8192 if card else 256, 64, 8))
    y = offsets[..., 0] - offsets[..., 1] + generator.normal(0, 0.3, offsets.shape[:2])
    return local_lasso, (offsets, y, np.ones(y.shape), np.array(0.05))


def screening(generator: np.random.Generator, card: bool) -> Call:
    table, rows = generator.normal(size=(512, 4096 if card else 512)), 1024 if card else 64
    members = generator.random((rows, len(table))).argsort(axis=1)[:, :64]
    columns = np.tile(np.arange(32), (rows, 1))

    def covariances(data: Any, columns: Any, slopes: Any) -> Any:
        """Rounding may swap two columns, but not the covariances that rank them while the slopes are 0."""
        chosen, outside = screen(*data, columns, slopes, width=32)
        return abs(gather_moments(*data, chosen).cross), outside

    data = (table, members, table[members, 0] + table[members, -1], np.full(members.shape, 1 / 64))
    return covariances, (data, columns, np.zeros(columns.shape))


DOCTOR_CASES = {
    "neighbours": Kernel(neighbours),
    "local_lasso": Kernel(lasso),
    "screening": Kernel(screening),
}
