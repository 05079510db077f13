"""How `evaluate` scores a set of rows: at which times, and with which censoring weights."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from survflow._errors import InputError
from survflow.censoring import continued_rows, effective_sample_size
from survflow.data import Cause, Covariates, Outcome, check_choice, check_number, snap_times
from survflow.metrics._dependence import (
    censoring_dependence,
    cox_censoring,
    left_out_text,
    p_text,
    with_entry,
    without_many_levels,
)
from survflow.metrics._forecasts import Rows
from survflow.metrics._inputs import Censoring, Cohort, as_times
from survflow.metrics._weighting import Status, Weighting

_DEPENDENT = 0.01  # the p-value below which censoring is taken to depend on the covariates
_LEAST_CHANCE = 0.05  # of being followed to a time, for a row to count then under conditional weights
_GRID_POINTS = 50


@dataclasses.dataclass(frozen=True)
class ScoringPlan:
    notes: list[str]
    cohort: Cohort | None = None  # None if the rows allow only a likelihood
    status: Status | None = None  # None if they allow no censoring weights
    times: np.ndarray = dataclasses.field(default_factory=lambda: np.empty(0))  # the grid and the horizon
    integrated: np.ndarray | None = None  # which of `times` are the grid
    column: int = 0  # and which is the horizon
    censoring: str | None = None
    p_value: float | None = None

    @property
    def at_horizon(self) -> Status | None:
        return None if self.status is None else Status(*(part[:, self.column].copy() for part in self.status))


def plan_scoring(
    rows: Rows, times: Any, horizon: float | None, cause: Cause, censoring: Any, X: Covariates | None = None
) -> ScoringPlan:
    """`X` is the table for the user's censoring model, if that is not the rows' own."""
    outcome, automatic = Outcome.parse(rows.y), isinstance(censoring, str)
    if automatic:
        check_choice(censoring, "censoring, unless a model,", ("auto",))
    asked = times is not None or horizon is not None or not automatic
    if outcome.kinds & {"upper", "cutoff"}:
        return _without_weights("Intervals and right truncation", None, asked or cause is not None)
    cohort = Cohort.of(rows.y, cause, rows.weights, "evaluate")
    if continued_rows(outcome):
        return _without_weights("Rows that continue one another", cohort, asked)

    encodable, left_out = without_many_levels(rows.X)
    p_value = censoring_dependence(encodable, rows.y, sample_weight=rows.weights)
    if X is None:
        X = encodable if automatic else rows.X
    weighting, name, notes = _choose_weights(cohort, X, censoring, p_value)
    if left_out:
        also = " or modelled on" if automatic else ""
        notes.append(f"Censoring was not tested against{also} {left_out_text(left_out)}.")
    grid = _default_grid(cohort) if times is None else np.unique(cohort.snapped(as_times(times)))
    middle = grid[len(grid) // 2] if horizon is None else check_number(horizon, "horizon", ends="[)")
    middle = float(cohort.snapped(snap_times(middle, grid)))
    every = np.union1d(grid, middle)
    column = int(np.searchsorted(every, middle))
    status = weighting.status(every, 0.0 if weighting.marginal else _LEAST_CHANCE)
    if lost := int(np.sum(cohort.entered(every[-1:])[:, 0] & ~status.counted[:, -1])):
        notes.append(
            f"A row counts at a time only if it had over a {_LEAST_CHANCE:.0%} chance of being followed that "
            f"far. At time {every[-1]:.5g}, {lost:,} of {len(cohort):,} rows do not."
        )
    if np.any(known := rows.weights * (status.failed + status.spared)[:, -1]):
        notes.append(
            f"The effective sample size at time {every[-1]:.5g} is {effective_sample_size(known):,.0f}."
        )
    span = f"means over the times {grid[0]:.5g} to {grid[-1]:.5g}" if len(grid) > 1 else f"at {grid[0]:.5g}"
    notes.insert(0, f"The Brier and binomial scores are {span}. The horizon is {middle:.5g}.")
    return ScoringPlan(notes, cohort, status, every, np.isin(every, grid), column, name, p_value)


def _without_weights(what: str, cohort: Cohort | None, asked: bool) -> ScoringPlan:
    note = f"{what} allow no censoring weights, so there is no Brier score, AUC or calibration at a horizon."
    if asked:
        raise InputError(f"{note} Leave out the times, horizon, censoring model and cause to score.")
    return ScoringPlan([note], cohort)


def _choose_weights(
    cohort: Cohort, X: Covariates, censoring: Censoring, p_value: float
) -> tuple[Weighting, str, list[str]]:
    dependent = p_value < _DEPENDENT
    if isinstance(censoring, str) or hasattr(censoring, "fit"):
        X = with_entry(X, cohort.outcome)
    test = p_text(p_value)
    sources = "the covariates or the entry time" if "entry" in cohort.outcome.kinds else "the covariates"
    finding = f"Censoring {'depends' if dependent else 'shows no dependence'} on {sources} ({test})."
    if isinstance(censoring, str) and dependent:
        weighting, name = Weighting(cohort, *cox_censoring(X)), "Cox"
    else:
        censoring = None if isinstance(censoring, str) else censoring
        weighting = Weighting(cohort, censoring, None if isinstance(censoring, np.ndarray | None) else X)
        name = type(censoring).__name__ if hasattr(censoring, "fit") else "known"
        name = "Kaplan-Meier" if weighting.marginal else name
    caution = ", which can then favour the worse model" if dependent and weighting.marginal else ""
    return weighting, name, [f"{finding} The scores use {name} censoring weights{caution}."]


def _default_grid(cohort: Cohort) -> np.ndarray:
    """Even steps from the 5% to the 90% point of the times, or the times there if they are fewer."""
    rows = cohort.outcome[cohort.weights > 0]
    times = rows.time[(rows.entry < rows.time) | (rows.entry == 0)]
    if len(times) == 0:
        raise InputError("Every row leaves as it enters, so none can be scored. Check the entry times.")
    low, high = np.quantile(times, [0.05, 0.9], method="inverted_cdf")
    distinct = np.unique(times[(times >= low) & (times <= high)])
    return distinct if len(distinct) <= _GRID_POINTS else np.linspace(low, high, _GRID_POINTS)
