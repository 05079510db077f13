"""In-sample forecasting of claims that are not yet known (Hiabu, Mammen, Martínez-Miranda and Nielsen, 2021).

A delay is only seen if it is short enough. Read backwards, that right truncation is a delayed entry, and the
hazard of one step back is the logarithm of its development factor. Smooth backfitting splits that hazard
into a factor for the delay and one for the origin period; the chain ladder is the case without the second.
"""

import dataclasses
import itertools
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from survflow._errors import InputError, warn
from survflow.data import check_choice, check_number
from survflow.hazards import Axis, backfit_table
from survflow.reserving._chain_ladder import development_factors, step_totals
from survflow.reserving._triangle import RunOff, check_triangle, develop

_DELAY_BANDWIDTHS = (0.0, 0.1, 0.3)
_ORIGIN_SHARES = (np.inf, 1 / 4, 1 / 10)
_PRIOR = 1e-7  # made-up events that keep every factor finite, as a share of the real ones
_LEAST_ORIGINS = 3


@dataclasses.dataclass(frozen=True, repr=False)
class ClaimForecast(RunOff):
    """The factor from development period j to j + 1 is exp(origin_factor[i] * delay_hazard[j]) in row i.

    Attributes:
        delay_hazard: The logarithm of each development factor at a typical origin, of shape (periods - 1,).
        origin_factor: Of shape (origins,). It is above 1 where claims come later than usual.
        bandwidth, pilot: The settings that were used.
    """

    delay_hazard: np.ndarray
    origin_factor: np.ndarray
    bandwidth: tuple[float, float]
    pilot: str


class _Setting(NamedTuple):
    pilot: str
    delay: float
    origin: float


def forecast_claims(
    triangle: ArrayLike,
    *,
    bandwidth: tuple[float, float] | Literal["cv"] = "cv",
    pilot: Literal["cv", "constant", "linear"] = "cv",
) -> ClaimForecast:
    """Complete a cumulative triangle, letting the speed of development drift with the origin period.

    The logarithm of each development factor is split into a smooth factor for the delay and one for the
    origin period (Hiabu, Mammen, Martínez-Miranda and Nielsen, 2021).

    With time reversed, the triangle's right truncation is delayed entry, and the hazard over a step is
    log(factor of origin i at step j) = origin_factor[i] * delay_hazard[j]. The newest origin takes the factor
    of the one before. "cv" tries 18 candidates, the chain ladder among them, from three earlier valuation
    dates; unlike folds of claims, that works for amounts too.

    Args:
        triangle: Totals so far, of shape (origin periods, development periods), as for `chain_ladder`. The
            oldest origin comes first.
        bandwidth: Gaussian bandwidths (in the logarithm of the delay, in origin periods), or "cv" for
            the pair that best forecasts the latest diagonals from the earlier ones.
        pilot: Whether the smoother is local "constant" or local "linear", or "cv" to choose likewise.
            "constant" with the bandwidths (0, inf) is the chain ladder.

    Returns:
        The `reserve`, its parts `by_origin` and `by_period`, the `completed` triangle, the `ultimate` totals,
        and the fitted `delay_hazard` and `origin_factor`.

    Example:
        >>> forecast_claims(triangle).reserve, chain_ladder(triangle).reserve
    """
    check_choice(pilot, "pilot", ("cv", "constant", "linear"))
    values = check_triangle(triangle)
    if np.any(values < 0) or np.any(development_factors(values) < 1):
        raise InputError(
            "triangle has a negative value or a column that falls on the whole, which no hazard can "
            "describe. Use chain_ladder."
        )
    if np.any(np.diff(np.isnan(values).sum(axis=1)) < 0):
        warn(
            "A row of triangle has developed further than the one above it, but the forecast takes the rows "
            "to be in the order of time. Put the oldest origin first, as as_triangle does."
        )
    pilots = ("constant", "linear") if pilot == "cv" else (pilot,)
    settings = [_Setting(name, *pair) for name in pilots for pair in _bandwidths(bandwidth, len(values))]
    best = settings[int(np.argmin(_back_test(values, settings)))] if len(settings) > 1 else settings[0]
    hazard, factor, converged = _fit(values, best)
    if not converged:
        warn("The backfitting of the triangle did not converge. Use a larger bandwidth for the origin.")
    completed = _complete(values, hazard, factor)
    return ClaimForecast(completed, ~np.isnan(values), hazard, factor, (best.delay, best.origin), best.pilot)


def _bandwidths(setting: Any, origins: int) -> list[tuple[float, float]]:
    if isinstance(setting, str) and setting == "cv":
        return list(itertools.product(_DELAY_BANDWIDTHS, [share * origins for share in _ORIGIN_SHARES]))
    if np.shape(setting) != (2,):
        raise InputError(f'bandwidth must be "cv" or a pair (delay, origin), not {setting!r}.')
    delay, origin = (check_number(value, "A bandwidth", ends="[]") for value in setting)
    return [(delay, origin)]


def _fit(values: np.ndarray, setting: _Setting) -> tuple[np.ndarray, np.ndarray, bool]:
    before, after = step_totals(values)
    # A step up from nothing has an infinite hazard, and says nothing about the others.
    taken = ~np.isnan(values[:, 1:]) & (before > 0)
    events = np.where(taken, np.diff(values, axis=1), 0.0)
    if not events.sum() > 0:
        return np.zeros(len(before)), np.ones(len(values)), True
    # A claim is at risk for part of the step in which it came. This part makes events / exposure exactly the
    # log of the column's development factor, however coarse the periods.
    growth = np.maximum(np.divide(after, before, out=np.ones(len(after)), where=before > 0) - 1, 1e-6)
    exposure = np.where(taken, values[:, :-1] + events * (1 / np.log1p(growth) - 1 / growth), 0.0)
    axes = [_axis(np.log1p(np.arange(len(before)))).weights(setting.delay, "gaussian")]
    axes += [_axis(np.arange(len(values), dtype=float)).weights(setting.origin, "gaussian")]
    (hazard, factor), convergence = backfit_table(
        events.T,
        exposure.T,
        axes,
        linear=setting.pilot == "linear",
        prior=_PRIOR * events.sum(),
        support=taken.T,
    )
    # The newest origin has taken no step yet, and borrows from the one before it.
    informed = np.flatnonzero(exposure.any(axis=1))
    factor = np.interp(np.arange(len(values)), informed, factor[informed])
    return np.exp(hazard + factor.mean()), np.exp(factor - factor.mean()), convergence.converged


def _axis(nodes: np.ndarray) -> Axis:
    return Axis(nodes, np.gradient(nodes) if len(nodes) > 1 else np.ones(1), np.ones(len(nodes)))


def _complete(values: np.ndarray, hazard: np.ndarray, factor: np.ndarray) -> np.ndarray:
    return develop(values, np.exp(np.outer(factor, hazard)))


def _back_test(values: np.ndarray, settings: list[_Setting]) -> np.ndarray:
    """Each setting's Pearson statistic on the latest diagonals, forecast from three earlier dates."""
    losses, ages = np.zeros(len(settings)), np.sum(~np.isnan(values), axis=1)
    # Rows that have run off reached their last column some periods ago.
    ages += np.cumsum((ages == values.shape[1])[::-1])[::-1] - (ages == values.shape[1])
    for back in np.arange(1, 4) * max(len(values) // 12, 1):
        if np.sum(ages > back) < _LEAST_ORIGINS:
            break
        later = values[ages > back, : ages.max() - back]
        earlier = np.where(np.arange(later.shape[1]) < ages[ages > back, None] - back, later, np.nan)
        held = (np.isnan(earlier) & ~np.isnan(later))[:, 1:]
        with np.errstate(over="ignore", invalid="ignore"):  # a setting that overflows gets an infinite loss
            fits = [_complete(earlier, *_fit(earlier, setting)[:2]) for setting in settings]
            forecasts, actual = np.diff(fits, axis=2)[:, held], np.diff(later, axis=1)[held]
            if np.any(actual):
                variance = np.nanmedian(forecasts, axis=0) + 0.1 * np.abs(actual).mean()
                losses += np.nan_to_num(np.sum((forecasts - actual) ** 2 / variance, axis=1), nan=np.inf)
    return losses
