"""The censored, truncated likelihood, written once: for NumPy in evaluation and for JAX in training."""

from __future__ import annotations

from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:  # these import pandas, which survflow.nn must not need
    from survflow.core._distribution import Distribution
    from survflow.core._observations import Observations

_LOG_ZERO = -1e4  # stands for log 0, whose gradient would be NaN


def log_likelihood(
    hazards: Callable[[Any], tuple[Any, Any]], observed: Observations, xp: ModuleType, ordinary: Any = 1.0
) -> Any:
    """The log-likelihood of each row, with `xp` either `numpy` or `jax.numpy`.

    `hazards` takes positive, finite times of shape (points, rows), and returns the log cumulative hazard and
    the log hazard of each cause, both (causes, points, rows). Where a time is 0 or inf it is asked for the
    `ordinary` time instead, at which its gradients must be finite.

    Rows may span several axes. Causes share an interval in proportion to their rise in cumulative hazard.
    """
    ends = {name: getattr(observed, name) for name in ("lower", "upper", "entry", "cutoff")}
    ends = {name: times for name, times in ends.items() if times is not None}
    times = xp.stack(list(ends.values()))
    inside = (times > 0) & (times < xp.inf)
    log_cumulative, log_hazard = hazards(xp.where(inside, times, ordinary))
    log_cumulative = xp.maximum(xp.where(times > 0, log_cumulative, _LOG_ZERO), _LOG_ZERO)
    at = {name: log_cumulative[:, index] for index, name in enumerate(ends)}
    own = (xp.arange(len(log_hazard)).reshape(-1, *[1] * observed.cause.ndim) == observed.cause) | (
        observed.cause < 0
    )

    start = at.get("entry", _LOG_ZERO)
    survived = _log_rise(start, at["lower"], xp) if "entry" in at else at["lower"]
    result = observed.offset - xp.sum(_capped_exp(survived, xp), axis=0)
    result = result + xp.where(observed.exact, _log_sum(log_hazard[:, 0], own, xp), 0.0)
    if "upper" in at:
        rise = _log_rise(at["lower"], at["upper"], xp)
        total = _log_sum(rise, True, xp)
        within = _log_event_probability(total, xp) + (_log_sum(rise, own, xp) - total)
        result = result + xp.where(observed.upper < xp.inf, within, 0.0)
    if "cutoff" in at:
        visible = _log_event_probability(_log_sum(_log_rise(start, at["cutoff"], xp), True, xp), xp)
        result = result - xp.where(observed.cutoff < xp.inf, visible, 0.0)
    return result


def distribution_log_likelihood(distribution: Distribution, observed: Observations) -> np.ndarray:
    """The same likelihood for any `Distribution`, in float64."""

    def hazards(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        parts = distribution.cause_specific()
        cumulative = [part.cumulative_hazard(times.T, warn=False).T for part in parts]
        log_hazard = [part._blockwise(lambda d, t: d._log_hazard(t), times[:1].T).T for part in parts]
        return np.log(np.clip(cumulative, 1e-300, 1e300)), np.array(log_hazard)

    return log_likelihood(hazards, observed, np)


def _capped_exp(value: Any, xp: ModuleType) -> Any:
    """exp, continued by its tangent where it would soon overflow, so that the gradient still points back."""
    cap = 30.0 if value.dtype == xp.float32 else 600.0
    return xp.exp(xp.minimum(value, cap)) * (1 + xp.where(value > cap, value - cap, 0.0))


def _log_rise(log_from: Any, log_to: Any, xp: ModuleType) -> Any:
    """log(to - from), with a floor where the two are equal."""
    gap = log_from - log_to
    rises = gap < -1e-12
    return log_to + xp.where(rises, xp.log(-xp.expm1(xp.where(rises, gap, -1.0))), -40.0)


def _log_sum(logs: Any, chosen: Any, xp: ModuleType) -> Any:
    """The log of the sum over the chosen causes."""
    if len(logs) == 1:
        return logs[0]
    logs = xp.where(chosen, xp.maximum(logs, _LOG_ZERO), 2 * _LOG_ZERO)
    top = xp.max(logs, axis=0)
    return top + xp.log(xp.sum(xp.exp(logs - top), axis=0))


def _log_event_probability(log_rise: Any, xp: ModuleType) -> Any:
    """log(1 - exp(-rise)), which is the log of the rise itself when that is tiny."""
    return xp.where(log_rise < -30, log_rise, xp.log(-xp.expm1(-xp.exp(xp.clip(log_rise, -30, 6)))))
