"""The flow's time axis: its scale, and its point masses, the times at which events pile up."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from survflow.core import Observations
from survflow.data import Outcome
from survflow.nn import MASS_WIDTH, Timeline
from survflow.storage import saveable

_LEAST_MASS_SHARE, _LEAST_MASS_COUNT, _MASS_CONTRAST = 0.03, 8, 4.0
_MOST_SPREADS = 5.0


@saveable("flow.TimeScale")
class TimeScale(NamedTuple):
    """Standardised log time is `log(time / unit) / spread`."""

    unit: Any
    spread: Any
    masses: Any  # times with a probability of their own

    @classmethod
    def learn(cls, observed: Observations, weights: np.ndarray, masses: np.ndarray) -> TimeScale:
        times, event = typical_times(observed), observed.cause >= 0
        middles = times[event]
        center = np.average(np.log(middles), weights=weights[event])
        within = (1 - observed.lower[event] / middles) ** 2 / 3  # the variance of log time in an interval
        variance = np.average((np.log(middles) - center) ** 2 + within, weights=weights[event])
        # A few events say little about the spread, and those on masses nothing, so 1 counts as one more.
        on_masses = 0 if observed.upper is None else np.isin(observed.upper[event], masses).sum()
        variance += 1 / (1 + len(middles) - on_masses) ** 2
        # Where events bunch, the axis must still reach the rows that outlast them.
        late = np.log(max(np.quantile(times, 0.99), middles.min())) - center
        spread = max(np.sqrt(variance), late / _MOST_SPREADS)
        return cls(float(np.exp(center)), float(spread), masses)

    def standardise(self, times: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return (np.log(times) - np.log(self.unit)) / self.spread

    def in_own_unit(self, members: int) -> Timeline:
        """The timeline for rescaled times. Its arrays end with the axes (members, 1)."""
        each = np.ones((members, 1))
        return Timeline(each, self.spread * each, np.multiply.outer(self.masses / self.unit, each))

    def rescale(self, observed: Observations) -> Observations:
        """The observations in units of `unit`, where float32 holds them."""
        ends = {name: getattr(observed, name) for name in ("lower", "upper", "entry", "cutoff")}
        return observed._replace(
            **{name: _within_float32(t / self.unit) for name, t in ends.items() if t is not None}
        )


def typical_times(observed: Observations) -> np.ndarray:
    """One time for each row: the middle of its interval, if it has one."""
    if observed.upper is None:
        return observed.lower
    return np.where(np.isfinite(observed.upper), (observed.lower + observed.upper) / 2, observed.lower)


def find_masses(
    outcome: Outcome, counts: np.ndarray, first_time: float, resolution: float | None
) -> np.ndarray:
    """Event times that hold a real share of the events, and far more than the periods beside them."""
    recorded = outcome.event & (outcome.upper == outcome.time)
    times, position = np.unique(
        np.maximum(outcome.time[recorded], resolution or first_time), return_inverse=True
    )
    tied = np.bincount(position, counts[recorded])
    beside = np.zeros(len(times))
    if resolution is not None and len(times) > 1:
        adjacent = np.diff(times) < 1.5 * resolution
        beside = np.maximum(np.r_[0, tied[:-1] * adjacent], np.r_[tied[1:] * adjacent, 0])
    heavy = tied >= max(_LEAST_MASS_COUNT, _LEAST_MASS_SHARE * counts[outcome.event].sum())
    return times[heavy & (tied > _MASS_CONTRAST * beside)]


def is_on_mass(outcome: Outcome, masses: np.ndarray) -> np.ndarray:
    return outcome.event & (outcome.upper == outcome.time) & np.isin(outcome.time, masses)


def widen_masses(outcome: Outcome, masses: np.ndarray, resolution: float | None) -> Outcome:
    """Score an event on a mass as a short interval that ends there, since it has no density."""
    width = np.maximum(MASS_WIDTH * outcome.time, resolution or 0.0)
    start = np.maximum(outcome.time - width, outcome.entry)
    return dataclasses.replace(outcome, time=np.where(is_on_mass(outcome, masses), start, outcome.time))


def snap_to_masses(observed: Observations, masses: np.ndarray, resolution: float | None) -> Observations:
    """Keep a mass out of the next period, whose start may have been rounded to just before it."""
    lower = observed.lower
    for mass in masses if resolution else ():
        lower = np.where(np.abs(lower - mass) < 0.05 * (resolution or 0.0), mass, lower)
    return observed._replace(lower=lower)


def _within_float32(times: np.ndarray) -> np.ndarray:
    return np.where((times > 0) & np.isfinite(times), np.clip(times, 1e-37, 1e37), times)
