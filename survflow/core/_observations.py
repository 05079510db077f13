"""An outcome restated as the intervals and exact times that a likelihood scores."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from survflow._errors import InputError
from survflow.core._numerics import narrow_as_exact
from survflow.data import Outcome, check_number


class Observations(NamedTuple):
    """One value a row in each array. A field that no row needs is None, and costs no evaluation."""

    lower: Any  # the exact time, the censoring time, or the start of the interval
    upper: Any  # the end of the interval; inf for exact and censored rows
    entry: Any
    cutoff: Any
    cause: Any  # -1 if no cause was seen
    exact: Any
    offset: Any  # a constant added to the log-likelihood


def observe(outcome: Outcome, first_time: float, resolution: float | None = None) -> Observations:
    """Apply the rules for recorded times.

    With a `resolution`, an event recorded at t lies in (t - resolution, t], and its probability is divided
    by the resolution so that it compares with a density. An event at 0 lies in (0, first_time], or in the
    first period. A row censored before a cutoff has its event between the two.
    """
    lower, upper = outcome.time, np.minimum(outcome.upper, outcome.cutoff)
    recorded = outcome.event & (lower == upper)
    upper = np.where(recorded & (upper == 0), np.minimum(resolution or first_time, outcome.cutoff), upper)
    offset = np.zeros(len(outcome))
    if resolution is not None:
        start = np.where(upper < resolution * 1.001, 0.0, upper - resolution)
        lower = np.where(recorded, np.maximum(start, outcome.entry), lower)
        offset[recorded] = -np.log(resolution)
    lower, upper, exact, log_width = narrow_as_exact(lower, upper, np)
    return Observations(
        lower=lower,
        upper=upper if np.isfinite(upper).any() else None,
        entry=outcome.entry if "entry" in outcome.kinds else None,
        cutoff=outcome.cutoff if "cutoff" in outcome.kinds else None,
        cause=outcome.cause,
        exact=exact,
        offset=offset + log_width,
    )


def choose_resolution(setting: object, outcome: Outcome) -> float | None:
    """The `resolution` setting as a number. "auto" finds the step of tied times on an even grid."""
    if setting is None:
        return None
    if isinstance(setting, str):
        if setting != "auto":
            raise InputError(f'resolution must be "auto", None or a positive number, not {setting!r}.')
        return _lattice_step(outcome.time[outcome.event & (outcome.upper == outcome.time)])
    return check_number(setting, "resolution")


def _lattice_step(times: np.ndarray) -> float | None:
    distinct, counts = np.unique(times[times > 0], return_counts=True)
    if len(distinct) == 0 or counts.max() == 1:
        return None
    gaps = np.diff(distinct, prepend=0.0)
    # The commonest small gap, so that a stray half day among whole days does not hide the grid.
    common = np.minimum(counts, np.r_[counts[0], counts[:-1]])
    rough = np.quantile(gaps, 0.1, method="inverted_cdf", weights=common)
    step = np.mean(gaps[np.abs(gaps / rough - 1) < 0.2])
    multiples = np.round(gaps / step)
    regular = (multiples >= 1) & (np.abs(gaps / step - multiples) < 0.05)
    if len(distinct) < 3 or np.average(regular, weights=common) < 0.9:
        return None
    return float(gaps[regular].sum() / multiples[regular].sum())
