"""A sweep of smooth backfitting with made-up arguments."""

# The arguments are NumPy arrays, to be cast later.
# mypy: disable-error-code="arg-type"

import numpy as np

from survflow.doctor._kernel import Call, cohort
from survflow.hazards import _sweep


def backfitting(generator: np.random.Generator, card: bool) -> Call:
    rows, axes, places = len(cohort(generator, card)[1]), 8, 64
    cells, depths = generator.integers(places, size=rows), generator.random(rows)
    data = _sweep.Rows(
        generator.integers(places, size=(axes, rows)),
        np.array([0 * cells, cells]),
        np.array([0 * depths, depths]),
        np.ones(places),
        np.ones(rows),
    )
    shared = np.exp(-(np.subtract.outer(np.arange(places), np.arange(places)) ** 2) / 50)
    time = _sweep.Smooth(shared / shared.sum(axis=0), np.full(places, rows / 100), np.full(places, 0.1))
    columns = _sweep.Smooth(*(np.stack([field] * axes) for field in time))
    return _sweep.sweep, (data, time, columns, np.full(places, -4.0), generator.random((axes, places)))
