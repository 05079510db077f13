"""Inverse-probability-of-censoring weights."""

import numpy as np
from numpy.typing import ArrayLike

from survflow._errors import warn
from survflow.censoring._models import CensoringModel, TimeModel
from survflow.data import (
    Covariates,
    as_floats,
    by_label,
    check_number,
    check_weights,
    refuse_rows,
    snap_times,
)

_FEW_EFFECTIVE = 0.1  # of the rows with a weight


@by_label("X", "y", "sample_weight")
def ipcw_weights(
    X: Covariates | None,
    y: ArrayLike,
    model: TimeModel | None = None,
    leave_one_out: bool = True,
    *,
    horizon: float | None = None,
    floor: float = 0.0,
    drop_last_jump: bool = True,
    sample_weight: ArrayLike | None = None,
) -> np.ndarray:
    """Inverse-probability-of-censoring weights, with which the rows seen in full stand for all rows.

    A row with an event weighs one over its chance of staying uncensored until just before its time. A
    censored row weighs 0.

    A narrow kernel can give a late event a huge leave-one-out weight. So `Beran("cv")` tries 1, 1.7 and 3
    times its bandwidth, and takes the first at which no weight exceeds both sqrt(n) and twice Kaplan-Meier's
    largest; or else 5 times, which is Ausset's fixed choice. With a kernel, `drop_last_jump` also omits a
    jump whose odds exceed both 100 and the number of rows.

    Args:
        X: The covariates, (rows, columns), or None.
        y: (rows,) From `survflow.outcome`.
        model: A survival estimator, a clone of which is fitted to the censoring times, or a known function
            `f(times, X)` that gives the chance of staying uncensored past one time for each row. By default
            `Beran()`, or `KaplanMeier()` if `X` is None.
        leave_one_out: Whether each row's weight comes from the other subjects alone: exactly for
            `KaplanMeier`, `Beran` and `KNNBeran`, and by five-fold cross-fitting for any other estimator.
        horizon: Weigh min(time, horizon) instead: a row followed that far counts as seen in full.
        floor: The least chance to divide by, so that no weight exceeds 1 / floor.
        drop_last_jump: Whether a product-limit curve stops short of the jump that would take it to 0.
        sample_weight: (rows,) Case weights for the fit of `model`. They do not multiply the result.

    Returns:
        The weights, (rows,).

    Example:
        >>> sf.censoring.ipcw_weights(None, sf.outcome([1, 2, 3], [1, 0, 1]), leave_one_out=False)
        array([1., 0., 2.])
    """
    censoring = CensoringModel(model, X, y, sample_weight, drop_last_jump=drop_last_jump)
    observed = censoring.outcome
    end = np.inf if horizon is None else check_number(horizon, "horizon")
    end = float(snap_times(end, np.unique(observed.time)))
    complete = np.flatnonzero(observed.event | (observed.time >= end))
    if len(complete) == 0:
        observed.require_events()
    times = np.minimum(observed.time[complete], end)[:, None]
    survival = np.ones(len(observed))
    uncensored = censoring.own_survival(times, left=True, leave_one_out=leave_one_out, rows=complete)
    survival[complete] = uncensored[:, 0]
    weights = np.zeros(len(observed))
    weights[complete] = 1 / floored(survival[:, None], floor, observed.time)[complete, 0]
    if (size := effective_sample_size(weights)) < _FEW_EFFECTIVE * len(complete):
        warn(
            f"A few censoring weights dominate: the effective sample size is {size:.1f} for {len(complete)} "
            f"weighted rows, and the largest weight is {weights.max() / weights.sum():.0%} of the total. "
            "Set a horizon or a floor, or smooth the censoring model more."
        )
    return weights


@by_label("X", "y", "sample_weight")
def ipcw_status(
    X: Covariates | None,
    y: np.ndarray,
    times: ArrayLike,
    censoring: TimeModel | None = None,
    *,
    floor: float = 0.0,
    leave_one_out: bool = True,
    sample_weight: ArrayLike | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Whether each row survived each of `times`, and its weight: what `brier_loss` and `binomial_loss` take.

    A survivor weighs one over its chance of staying uncensored past that time. A row whose event has come
    weighs as in `ipcw_weights`, and a row that has been censored weighs 0.

    Args:
        X: The covariates, (rows, columns), or None.
        y: (rows,) From `survflow.outcome`.
        times: (times,) Shared by all rows.
        censoring: The model of the censoring time, as `model` in `ipcw_weights`.
        floor: The least chance of staying uncensored to divide by, so that no weight exceeds 1 / floor.
        leave_one_out: Whether each row's chances come from models fitted to the other subjects alone.
        sample_weight: (rows,) Case weights for fitting that model. They do not multiply the result.

    Returns:
        The booleans and the weights, each (rows, times).
    """
    model, grid = CensoringModel(censoring, X, y, sample_weight), as_floats(np.atleast_1d(times), "times")
    observed = model.outcome.allow("cause", by="ipcw_status")
    grid = snap_times(grid, np.unique(observed.time))
    survived = observed.time[:, None] > grid
    asked = np.column_stack([observed.time, np.broadcast_to(grid, survived.shape)])
    found = model.own_survival(asked, left=np.arange(len(grid) + 1) == 0, leave_one_out=leave_one_out)
    known = survived | observed.event[:, None]
    survival = np.where(known, np.where(survived, found[:, 1:], found[:, :1]), 1.0)
    return survived, known / floored(survival, floor, observed.time)


def floored(survival: np.ndarray, floor: float, times: np.ndarray) -> np.ndarray:
    """A matrix of chances of staying uncensored, raised to `floor`. A chance of 0 is refused."""
    survival = np.maximum(survival, check_number(floor, "floor", 0, 1, "[]"))
    refuse_rows(
        np.any(survival == 0, axis=1),
        "The censoring model gives no chance of staying uncensored until the time",
        "Set a floor or a horizon, or smooth the model more.",
        times,
    )
    return survival


def effective_sample_size(weights: ArrayLike) -> float:
    """How many equally weighted rows would give a mean as precise as these weights do.

    Args:
        weights: (rows,) Of 0 or more.

    Returns:
        Kish's effective sample size, (sum w)^2 / sum w^2.
    """
    checked = check_weights(weights, np.size(weights))
    shares = checked / checked.max()
    return float(shares.sum() ** 2 / np.sum(shares**2))
