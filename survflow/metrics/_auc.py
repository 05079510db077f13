"""The cumulative/dynamic AUC."""

from typing import Any

import jax
import numpy as np

from survflow._errors import InputError
from survflow.core import Distribution
from survflow.data import as_floats
from survflow.metrics._inputs import Cohort, as_matrix, as_times
from survflow.metrics._weighting import Weighting
from survflow.metrics.kernels import auc_pairs
from survflow.runtime import bucket


def dynamic_auc(
    y: Any,
    risk: Any,
    times: Any,
    censoring: Any = None,
    *,
    X: Any = None,
    cause: Any = None,
    sample_weight: Any = None,
) -> Any:
    """The chance that a row with the event by a time has a higher risk than one without it.

    `risk` is one value a row, a matrix with a column for each time, or a `Distribution`. One time gives a
    float, and a list of them an array.
    """
    cohort = Cohort.of(y, cause, sample_weight, "dynamic_auc")
    areas, _ = _areas(cohort, risk, as_times(times), Weighting(cohort, censoring, X))
    return areas if np.ndim(times) else float(areas[0])


def integrated_auc(
    y: Any,
    risk: Any,
    times: Any,
    censoring: Any = None,
    *,
    X: Any = None,
    cause: Any = None,
    sample_weight: Any = None,
) -> float:
    """The mean of `dynamic_auc`, each time weighted by the events since the one before."""
    cohort, grid = Cohort.of(y, cause, sample_weight, "integrated_auc"), as_times(times)
    areas, events = _areas(cohort, risk, grid, Weighting(cohort, censoring, X))
    order = np.argsort(grid)
    return float(np.average(areas[order], weights=np.diff(np.maximum.accumulate(events[order]), prepend=0)))


class Ranking:
    """Rows in order of risk, sorted once for any weights."""

    def __init__(self, risk: np.ndarray) -> None:
        self.order, self.spare = np.argsort(risk), (0, bucket(len(risk), 1024) - len(risk))
        ordered = risk[self.order]
        self.ties = [
            np.pad(np.searchsorted(ordered, ordered, side), self.spare) for side in ("left", "right")
        ]

    def auc(self, failed: np.ndarray, spared: np.ndarray, time: float) -> float:
        if not (failed.any() and spared.any()):
            lacking = "is known to be free of the event" if failed.any() else "has had the event"
            raise InputError(f"The AUC at time {time:g} is undefined: no row {lacking}. Leave that time out.")
        with jax.enable_x64():
            agree = auc_pairs(
                *(np.pad(part[self.order], self.spare) for part in (failed, spared)), *self.ties
            )
        return float(agree) / float(failed.sum() * spared.sum())


def _areas(
    cohort: Cohort, risk: Any, times: np.ndarray, weighting: Weighting
) -> tuple[np.ndarray, np.ndarray]:
    """The AUC at each time, and the weight of the events by then."""
    status = weighting.status(times)
    if isinstance(risk, Distribution):
        risks = -cohort.survival(risk, times, given_entry=False)
    elif np.ndim(risk) == 2:
        risks = as_matrix(risk, "risk", len(cohort), len(times))
    else:
        risks = as_floats(risk, "risk", len(cohort))[:, None]
    areas = np.empty(len(times))
    for j, time in enumerate(times):
        if j < risks.shape[1]:
            ranking = Ranking(risks[:, j])
        areas[j] = ranking.auc(
            cohort.weights * status.failed[:, j], cohort.weights * status.spared[:, j], time
        )
    return areas, cohort.weights @ status.failed
