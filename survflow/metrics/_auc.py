"""The cumulative/dynamic AUC."""

from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from survflow._errors import InputError
from survflow.core import Distribution
from survflow.data import Cause, Covariates, as_floats, by_label
from survflow.metrics._inputs import Censoring, Cohort, as_matrix, as_times
from survflow.metrics._weighting import Weighting
from survflow.metrics.kernels import auc_pairs
from survflow.runtime import bucket


@by_label("y", "risk", "censoring", "X", "sample_weight")
def dynamic_auc(
    y: np.ndarray,
    risk: Distribution | ArrayLike,
    times: ArrayLike,
    censoring: Censoring = None,
    *,
    X: Covariates | None = None,
    cause: Cause = None,
    sample_weight: ArrayLike | None = None,
) -> float | np.ndarray:
    """The chance that a row with the event by a time has a higher risk than one without it.

    Args:
        y: The outcome, from `survflow.outcome`: (rows,).
        risk: Higher for an earlier event: (rows,), or (rows, times) if it changes with time, or a
            `Distribution`.
        times: One time, or several: (times,).
        censoring: Where the censoring weights come from, as in `brier_score`. By default, Kaplan-Meier.
        X: The covariates, (rows, columns), if `censoring` needs them.
        cause: The competing cause to score. None scores the first event of any cause.
        sample_weight: Case weights: (rows,).

    Returns:
        A float for one time, and otherwise an array of shape (times,).

    Example:
        >>> dynamic_auc(y_test, model.predict(X_test), [12, 24])
    """
    cohort = Cohort.of(y, cause, sample_weight, "dynamic_auc")
    areas, _ = _areas(cohort, risk, as_times(times), Weighting(cohort, censoring, X))
    return areas if np.ndim(times) else float(areas[0])


@by_label("y", "risk", "censoring", "X", "sample_weight")
def integrated_auc(
    y: np.ndarray,
    risk: Distribution | ArrayLike,
    times: ArrayLike,
    censoring: Censoring = None,
    *,
    X: Covariates | None = None,
    cause: Cause = None,
    sample_weight: ArrayLike | None = None,
) -> float:
    """The mean of `dynamic_auc`, each time weighted by the share of events since the time before.

    Those shares come from Kaplan-Meier's curve of `y`, as in scikit-survival, unless `censoring` is a model
    of these rows' censoring: then they use its weights.

    Args:
        y: The outcome, from `survflow.outcome`: (rows,).
        risk: Higher for an earlier event: (rows,), or (rows, times) if it changes with time, or a
            `Distribution`.
        times: The times to score at: (times,).
        censoring: Where the censoring weights come from, as in `brier_score`. By default, Kaplan-Meier.
        X: The covariates, (rows, columns), if `censoring` needs them.
        cause: The competing cause to score. None scores the first event of any cause.
        sample_weight: Case weights: (rows,).

    Returns:
        The mean AUC.
    """
    cohort, grid = Cohort.of(y, cause, sample_weight, "integrated_auc"), as_times(times)
    weighting = Weighting(cohort, censoring, X)
    areas, events = _areas(cohort, risk, grid, weighting)
    if weighting.external:  # other rows' censoring says nothing of how these rows' events are spread
        events = cohort.weights @ Weighting(cohort).status(cohort.snapped(grid)).failed
    order = np.argsort(grid)
    return float(np.average(areas[order], weights=np.diff(np.maximum.accumulate(events[order]), prepend=0)))


class RiskOrder:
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
    times = cohort.snapped(times)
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
            ranking = RiskOrder(risks[:, j])
        areas[j] = ranking.auc(
            cohort.weights * status.failed[:, j], cohort.weights * status.spared[:, j], time
        )
    return areas, cohort.weights @ status.failed
