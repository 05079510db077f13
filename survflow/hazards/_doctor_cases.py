"""Made-up arguments with which `survflow doctor` checks a sweep of smooth backfitting.

In each case, `card` asks for the sizes that a GPU would get.
"""

# The arguments are NumPy arrays, to be cast later.
# mypy: disable-error-code="arg-type"

import numpy as np

from survflow.hazards import _backfit_step
from survflow.runtime import Call, cohort, in_float64


def backfitting(generator: np.random.Generator, card: bool) -> Call:
    rows, axes, places = len(cohort(generator, card)[1]), 8, 64
    cells, depths = generator.integers(places, size=rows), generator.random(rows)
    data = _backfit_step.SweepRows(
        generator.integers(places, size=(axes, rows)),
        np.array([0 * cells, cells]),
        np.array([0 * depths, depths]),
        np.ones(places),
        np.ones(rows),
    )
    shared = np.exp(-(np.subtract.outer(np.arange(places), np.arange(places)) ** 2) / 50)
    time = _backfit_step.Smooth(
        shared / shared.sum(axis=0), np.full(places, rows / 100), np.full(places, 0.1)
    )
    columns = _backfit_step.Smooth(*(np.stack([field] * axes) for field in time))
    return _backfit_step.sweep, (data, time, columns, np.full(places, -4.0), generator.random((axes, places)))


DOCTOR_CASES = {
    "backfitting": in_float64(backfitting),
}
