"""The response whose gradient is estimated, and its weights, from plain numbers or a censored outcome."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from survflow._errors import InputError, listing, warn
from survflow.censoring import ipcw_weights
from survflow.data import (
    Covariates,
    Outcome,
    as_floats,
    as_frame,
    check_number,
    check_weights,
    is_outcome,
    refuse_rows,
)


class Target(NamedTuple):
    response: np.ndarray
    weights: np.ndarray
    cases: np.ndarray  # the case weights alone, without those for censoring
    horizon: float | None


def check_balance(features: np.ndarray, names: Sequence[str], weights: np.ndarray, cases: np.ndarray) -> None:
    """Censoring weights should average 1 everywhere. A trend in them turns into a false gradient."""
    if weights is cases:
        return
    excess = weights / weights.sum() - cases / cases.sum()
    trend, noise = np.abs(excess @ features), np.sqrt(np.einsum("i,ij,ij->j", excess**2, features, features))
    spread = np.sqrt(np.einsum("i,ij,ij->j", cases / cases.sum(), features, features))
    if tilted := [names[j] for j in np.flatnonzero((trend > 5 * noise) & (trend > 0.1 * spread)).tolist()]:
        warn(
            f"The censoring weights do not balance {listing(tilted)}: some of its values "
            "are not followed for long enough, so its gradient partly shows the follow-up. "
            "Set an earlier horizon."
        )


def read_target(
    X: Covariates,
    y: ArrayLike,
    sample_weight: ArrayLike | None,
    censoring: Any,
    horizon: Any,
    log_time: bool,
    by: str,
) -> Target:
    if y is None:
        raise InputError(f"{by} requires y to be passed, but the target y is None.")
    rows = len(as_frame(X))
    cases = check_weights(sample_weight, rows) if rows else np.ones(0)
    if not is_outcome(y):
        for name, setting in {
            "censoring": censoring,
            "horizon": horizon,
            "log_time": log_time or None,
        }.items():
            if setting not in (None, "auto"):
                raise InputError(
                    f"{name} is set, but y is plain numbers. Unset it, or build y with outcome()."
                )
        response = as_floats(y, "y", rows)
        refuse_rows(np.isinf(response), "y is infinite", "Give a finite value, or remove the row.")
        return Target(response, cases, cases, None)

    outcome = Outcome.parse(y, rows).allow(by=by).require_events(cases)
    if horizon == "auto":
        horizon = float(np.quantile(outcome.time[cases > 0], 0.9)) or None
    time = np.minimum(outcome.time, np.inf if horizon is None else check_number(horizon, "horizon"))
    weights = cases
    if not outcome.event.all():
        weights = cases * ipcw_weights(X, y, censoring, horizon=horizon, sample_weight=sample_weight)
    if log_time:
        first = np.min(time[time > 0], initial=time.max() or 1.0)
        time = np.log(np.maximum(time, first / 2))
    return Target(time, weights, cases, horizon)
