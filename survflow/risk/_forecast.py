"""From a model's distributions to each name's chance of default in each step, and what it would cost."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from survflow._errors import InputError, listing
from survflow.core import Distribution, cause_index, cause_parts, has_jumps
from survflow.data import refuse_rows
from survflow.risk._schedule import Schedule, with_times
from survflow.risk._shocks import ShockedBook

Predict = Callable[[pd.DataFrame], list[Distribution]]  # one distribution, or one for each of several fits

_LEAST_STEPS = 24  # along a path, however few the result has
_FIRST_STEP_CUTS = np.array([1 / 64, 1 / 16, 1 / 4])  # a new loan's hazard may start at 0 or at infinity
_NUDGE = 1 + 1e-15  # age + (jump - age) can round to just before the jump
_MOST_HAZARD = 1e6  # stands for infinity, and keeps differences finite


class Forecast(NamedTuple):
    """Both are (names, steps), after any leading axis of fits."""

    probability: np.ndarray  # of default by the end of each step
    exposure: np.ndarray  # the mean discounted exposure of a default within the step

    def marginal(self) -> np.ndarray:
        """The probability of default within each step."""
        return np.diff(self.probability, prepend=0.0)


def default_cause(d: Distribution, cause: Any) -> Any:
    """The label of the cause that loses money, or None if the model has only one kind of event."""
    if cause is None:
        if len(d.causes) <= 1:
            return None
        named = [label for label in d.causes if str(label).lower() == "default"]
        if not named:
            raise InputError(
                f"The model has the causes {listing(d.causes)}. Say which is default, with cause."
            )
        return named[0]
    return None if not d.causes and str(cause) == "1" else d.causes[cause_index(d, cause)]


def forecast_of(
    d: Distribution, cause: Any, schedule: Schedule, year: float | None = None
) -> tuple[Forecast, np.ndarray | None]:
    """For times to default `d`, counted from today. With `year`, also the chance of default within it.

    It asks one question, since with competing risks each costs an integration.
    """
    jumps = not schedule.is_constant and has_jumps(d)
    edges = np.r_[0.0, schedule.times] if jumps else _edges(schedule.times)
    nodes = schedule.held(schedule.times) if schedule.is_constant else schedule.nodes(edges, jumps)
    asked = nodes if year is None else np.c_[nodes, np.full(len(nodes), year)]
    incidence = np.clip(d.incidence(asked, cause), 0, 1)
    annual = None if year is None else incidence[:, -1].copy()
    incidence = np.maximum.accumulate(incidence[:, : nodes.shape[1]], axis=1)
    if schedule.is_constant:
        return Forecast(incidence, np.broadcast_to(schedule.balance[:, None], incidence.shape)), annual
    costs = schedule.costs(edges, jumps)
    chances = np.diff(incidence, prepend=0.0).reshape(costs.shape)
    return _by_step(schedule, edges, chances.sum(axis=-1), np.einsum("ijk,ijk->ij", chances, costs)), annual


def forecast_along(
    predict: Predict, cause: Any, loans: ShockedBook, lgd: Callable[[float], np.ndarray] | None = None
) -> Forecast:
    """For covariates and hazards that change with time, under each fit: (fits, names, steps).

    The model is asked once for each stretch of unchanged covariates, and only about the times within it. The
    cost is then linear in the length of the path. The exposure is multiplied by any `lgd(time)`, (names,).
    """
    schedule = loans.schedule
    edges = _edges(with_times(_split(schedule.times, _LEAST_STEPS), loans.changes))
    middles = (edges[:-1] + edges[1:]) / 2
    cuts = [0, *np.searchsorted(middles, loans.covariate_changes), len(middles)]
    jumps, results = None, None
    for first, end in itertools.pairwise(np.unique(cuts)):
        running = schedule.maturity > edges[first]
        if not running.any():
            break
        rows = slice(None) if running.all() else np.flatnonzero(running)
        live, span = loans[rows], edges[first : end + 1]
        fits = predict(live.covariates(middles[first], edges[first]))
        if results is None or jumps is None:
            jumps = has_jumps(fits[0])
            results = np.zeros((2, len(fits), len(schedule), len(middles)))
            alive = np.ones((len(fits), len(schedule)))
        nodes, costs = live.schedule.nodes(span, jumps), live.schedule.costs(span, jumps)
        times = np.c_[np.full(len(nodes), span[0]), nodes]
        ages = (live.ages[:, None] + times) * np.where(times > 0, _NUDGE, 1.0)
        factors = live.hazard_factors(fits[0], cause, middles[first:end])
        own = 0 if cause is None else cause_index(fits[0], cause)
        for fit, d in enumerate(fits):
            rises = [_rises(part, ages, first == 0).reshape(costs.shape) for part in cause_parts(d)]
            if factors is not None:
                rises = [rise * factor[:, :, None] for rise, factor in zip(rises, factors, strict=True)]
            chances, survival = _chances(rises[own], functools.reduce(np.add, rises), jumps)
            chances *= alive[fit, rows, None, None]
            results[0, fit, rows, first:end] = functools.reduce(np.add, np.moveaxis(chances, -1, 0))
            results[1, fit, rows, first:end] = np.einsum("ijk,ijk->ij", chances, costs)
            alive[fit, rows] *= survival
    assert results is not None
    if lgd is not None:
        starts = np.r_[0.0, loans.lgd_changes]
        for first, end in itertools.pairwise(
            np.unique(np.r_[np.searchsorted(middles, starts), len(middles)])
        ):
            results[1, :, :, first:end] *= lgd(middles[first])[:, None]
    forecast = _by_step(schedule, edges, *results)
    if (
        schedule.is_constant and lgd is None
    ):  # without rounding, which would cost the simulation a column a step
        return forecast._replace(exposure=np.broadcast_to(schedule.balance[:, None], forecast.exposure.shape))
    return forecast


def _edges(ends: np.ndarray) -> np.ndarray:
    return np.r_[0.0, ends[0] * _FIRST_STEP_CUTS, ends]


def _split(ends: np.ndarray, least: int) -> np.ndarray:
    """Cut every step evenly, into as many parts as make `least` steps in all."""
    parts = -(-least // len(ends))
    return (ends[:, None] - np.diff(ends, prepend=0.0)[:, None] * np.arange(parts)[::-1] / parts).ravel()


def _rises(part: Distribution, ages: np.ndarray, from_today: bool) -> np.ndarray:
    cumulative = part.cumulative_hazard(ages)
    if from_today:
        problem = "The model gives no chance of surviving to age"
        refuse_rows(np.isinf(cumulative[:, 0]), problem, "Correct it, or remove the loan.", ages[:, 0])
    return np.maximum(np.diff(np.minimum(cumulative, _MOST_HAZARD)), 0.0)


def _chances(own: np.ndarray, total: np.ndarray, jumps: bool) -> tuple[np.ndarray, np.ndarray]:
    """From the rise in default's cumulative hazard and in that of all causes, (names, steps, pieces): the
    chance of default in each piece, and that of no event in any."""
    spent = np.cumsum(total.reshape(len(total), -1), axis=1)
    falls = np.exp(total - spent.reshape(total.shape)) * -np.expm1(-total)
    if own is total:
        return falls, np.exp(-spent[:, -1])
    chances = falls * (own / np.maximum(total, 1e-300))
    if not jumps:
        # Sharing a fall by the causes' rises is exact at a jump, and of second order on a smooth curve.
        # Comparing two halves with their whole step removes that order (Richardson's extrapolation).
        halves, fall, rise, of_all = (each[..., 0] + each[..., 1] for each in (chances, falls, own, total))
        better = np.minimum((4 * halves - fall * (rise / np.maximum(of_all, 1e-300))) / 3, fall)
        chances *= (np.maximum(better, 0.0) / np.maximum(halves, 1e-300))[..., None]
    return chances, np.exp(-spent[:, -1])


def _by_step(schedule: Schedule, edges: np.ndarray, chances: np.ndarray, losses: np.ndarray) -> Forecast:
    """Sum the chances and the expected losses between `edges` into the schedule's steps."""
    firsts = np.searchsorted(edges, np.r_[0.0, schedule.times[:-1]])
    chances, losses = (np.add.reduceat(values, firsts, axis=-1) for values in (chances, losses))
    exposure = np.divide(losses, chances, out=np.zeros_like(losses), where=chances > 0)
    return Forecast(np.minimum(np.cumsum(chances, axis=-1), 1.0), exposure)
