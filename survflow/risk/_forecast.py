"""From a model's distributions to each name's chance of default in each step of time, and its cost.

A "fit" is one set of the model's parameters: the fitted ones, or a draw from their posterior.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from survflow._errors import InputError, listing
from survflow.core import (
    Distribution,
    add_ages,
    cause_hazards,
    cause_position,
    extrapolated,
    find_cause,
    hazard_rises,
    mean_survival,
    piece_chances,
)
from survflow.data import Cause, level_text, refuse_rows
from survflow.risk._schedule import Schedule, with_times
from survflow.risk._shocks import ShockedBook

# From some rows, their covariates and ages to each fit's cumulative hazards there: (causes, names, ages).
Ask = Callable[[slice | np.ndarray, pd.DataFrame, np.ndarray], Iterable[np.ndarray]]

_LEAST_STEPS = 24  # along a path, however few the result has. Sampled paths have more noise, and take half
_FIRST_STEP_CUTS = np.array([1 / 64, 1 / 16, 1 / 4])  # a new loan's hazard may start at 0 or at infinity


class Forecast(NamedTuple):
    """Both are (names, steps), after any leading axis of fits."""

    probability: np.ndarray  # of default by the end of each step
    exposure: np.ndarray  # the mean discounted exposure of a default within the step


class Causes(NamedTuple):
    """What all of a model's distributions have in common."""

    example: Distribution
    default: Cause  # as `default_cause` gives it
    position: int  # of default among the causes
    jumps: bool

    @classmethod
    def of(cls, d: Distribution, cause: Cause) -> Causes:
        default = default_cause(d, cause)
        return cls(d, default, 0 if default is None else cause_position(d.causes, default), d.has_jumps)


def default_cause(d: Distribution, cause: Cause) -> Cause:
    """The label of the cause that loses money, or None if the model has only one kind of event."""
    if cause is None or (not d.causes and str(cause) == "1"):
        return default_label(d.causes, None)
    return d.causes[cause_position(d.causes, cause)]


def default_label(causes: Sequence[Cause], cause: Cause) -> Cause:
    """The same from the labels of a model's causes."""
    if len(causes) <= 1:
        return None
    wanted = "default" if cause is None else level_text(cause)
    if (position := find_cause(causes, wanted)) is None:
        position = find_cause([level_text(label).lower() for label in causes], wanted.lower())
    if position is None:
        raise InputError(f"The model has the causes {listing(causes)}. Say which is default, with cause.")
    return causes[position]


def forecast_of(
    d: Distribution, cause: Cause, schedule: Schedule, year: float | None = None
) -> tuple[Forecast, np.ndarray | None]:
    """For times to default `d`, counted from today. With `year`, also the chance of default within it.

    It asks one question, since with competing risks each costs an integration.
    """
    jumps = not schedule.is_constant and d.has_jumps
    edges = np.r_[0.0, schedule.times] if jumps else _edges(schedule.times)
    nodes = schedule.held(schedule.times) if schedule.is_constant else schedule.nodes(edges, jumps)
    asked = nodes if year is None else np.c_[nodes, np.full(len(nodes), year)]
    incidence = np.clip(d.incidence(asked, cause, warn=False), 0, 1)
    annual = None if year is None else incidence[:, -1].copy()
    incidence = np.maximum.accumulate(incidence[:, : nodes.shape[1]], axis=1)
    if schedule.is_constant:
        return Forecast(incidence, np.broadcast_to(schedule.balance[:, None], incidence.shape)), annual
    costs = schedule.costs(edges, jumps)
    chances = np.diff(incidence, prepend=0.0).reshape(costs.shape)
    return _by_step(schedule, edges, chances.sum(axis=-1), np.einsum("ijk,ijk->ij", chances, costs)), annual


def forecast_along(
    ask: Ask, fits: int, kind: Causes, loans: ShockedBook, lgd: Callable[[float], np.ndarray] | None = None
) -> tuple[Forecast, np.ndarray]:
    """For covariates and hazards that change with time, under each fit: (fits, names, steps).

    The model is asked once for each stretch of unchanged covariates, and only about the times within it. The
    cost is then linear in the length of the path. The exposure is multiplied by any `lgd(time)`, (names,).
    The second result is the chance of an end of any cause within each step.
    """
    schedule = loans.schedule
    least = _LEAST_STEPS if loans.paths is None else _LEAST_STEPS // 2
    edges = _edges(with_times(_split(schedule.times, least), loans.changes))
    middles = (edges[:-1] + edges[1:]) / 2
    chances, losses, ends = np.zeros((3, fits, len(schedule), len(middles)))
    alive = np.ones((fits, len(schedule)))
    for steps in _stretches(middles, loans.covariate_changes):
        span = edges[steps.start : steps.stop + 1]
        if not (running := schedule.maturity > span[0]).any():
            break
        rows = slice(None) if running.all() else np.flatnonzero(running)
        live = loans[rows]
        nodes, costs = live.schedule.nodes(span, kind.jumps), live.schedule.costs(span, kind.jumps)
        times = np.c_[np.full(len(nodes), span[0]), nodes]
        ages = add_ages(live.ages[:, None], times)
        factors = live.hazard_factors(kind.example, kind.default, middles[steps])
        for fit, hazards in enumerate(ask(rows, live.covariates(middles[steps.start], span[0]), ages)):
            if steps.start == 0:
                spent = np.isinf(hazards[:, :, 0].max(axis=0))
                problem = "The model gives no chance of surviving to age"
                refuse_rows(spent, problem, "Correct it, or remove the loan.", live.ages)
            rises = hazard_rises(hazards[..., :-1], hazards[..., 1:]).reshape(-1, *costs.shape)
            if factors is not None:
                rises *= factors[..., None]
            pieces, survival = _chances(rises, kind)
            pieces *= alive[fit, rows, None, None]
            chances[fit, rows, steps] = functools.reduce(np.add, np.moveaxis(pieces, -1, 0))
            losses[fit, rows, steps] = np.einsum("ijk,ijk->ij", pieces, costs)
            ends[fit, rows, steps] = -np.diff(survival, prepend=1.0) * alive[fit, rows, None]
            alive[fit, rows] *= survival[:, -1]
    if lgd is not None:
        for steps in _stretches(middles, loans.lgd_changes):
            losses[:, :, steps] *= lgd(middles[steps.start])[:, None]
    forecast = _by_step(schedule, edges, chances, losses)
    if schedule.is_constant and lgd is None:
        # Rounding would make the exposure vary, which costs the simulation a column for each step.
        forecast = forecast._replace(
            exposure=np.broadcast_to(schedule.balance[:, None], forecast.exposure.shape)
        )
    return forecast, np.add.reduceat(ends, np.searchsorted(edges, np.r_[0.0, schedule.times[:-1]]), axis=-1)


def _stretches(middles: np.ndarray, changes: np.ndarray) -> Iterator[slice]:
    """The runs of steps, given by their middles, between one of `changes` and the next."""
    cuts = np.unique(np.r_[0, np.searchsorted(middles, changes), len(middles)])
    return itertools.starmap(slice, itertools.pairwise(cuts))


def _edges(ends: np.ndarray) -> np.ndarray:
    return np.r_[0.0, ends[0] * _FIRST_STEP_CUTS, ends]


def _split(ends: np.ndarray, least: int) -> np.ndarray:
    """Cut every step evenly, into as many parts as make `least` steps in all."""
    parts = -(-least // len(ends))
    return (ends[:, None] - np.diff(ends, prepend=0.0)[:, None] * np.arange(parts)[::-1] / parts).ravel()


def _chances(rises: np.ndarray, kind: Causes) -> tuple[np.ndarray, np.ndarray]:
    """The chance of default in each piece of each step, and that of no event by the end of each.

    `rises` are those of the cumulative hazards: (causes, names, steps, pieces).
    """
    own, total = rises[kind.position], rises.sum(axis=0)
    flat = piece_chances(own.reshape(len(own), -1), total.reshape(len(own), -1))
    chances, before, after = (each.reshape(own.shape) for each in flat)
    before, after = before[..., 0], after[..., -1]
    if len(rises) > 1 and not kind.jumps:
        halves, rise, of_all = (each[..., 0] + each[..., 1] for each in (chances, own, total))
        mean = mean_survival(before, after, of_all)
        better = np.minimum(extrapolated(halves, rise * mean), of_all * mean)
        chances *= (better / np.maximum(halves, 1e-300))[..., None]
    return chances, after


def _by_step(schedule: Schedule, edges: np.ndarray, chances: np.ndarray, losses: np.ndarray) -> Forecast:
    """Sum the chances and the expected losses between `edges` into the schedule's steps."""
    firsts = np.searchsorted(edges, np.r_[0.0, schedule.times[:-1]])
    chances, losses = (np.add.reduceat(values, firsts, axis=-1) for values in (chances, losses))
    exposure = np.divide(losses, chances, out=np.zeros_like(losses), where=chances > 0)
    return Forecast(np.minimum(np.cumsum(chances, axis=-1), 1.0), exposure)


def continued_hazards(d: Distribution, ages: np.ndarray) -> np.ndarray:
    """Each cause's cumulative hazard, (causes, rows, ages), where one that is flat for ever is continued.

    From its last event it rises at its mean rate over the late follow-up, which starts halfway between the
    first event and the last.
    """
    hazards, follow_up = cause_hazards(d, ages), d.follow_up[:, None]
    if not np.isfinite(follow_up).all():
        return hazards
    for own, part in zip(hazards, d.cause_specific(), strict=True):
        total, later = np.hsplit(part.cumulative_hazard(np.c_[follow_up, 2 * follow_up + 1], warn=False), 2)
        flat = (total == later) & (total > 0) & np.isfinite(total)
        if flat.any():
            ends = part.inverse_cumulative_hazard(np.where(flat, total, 0.0) * [1e-12, 1.0])
            first, last = np.hsplit(np.minimum(ends, follow_up), 2)
            start = np.where(first < last, (first + last) / 2, 0.0)
            rate = (total - part.cumulative_hazard(start, warn=False)) / np.maximum(follow_up - start, 1e-300)
            own += np.where(flat, rate, 0.0) * np.maximum(ages - last, 0.0)
    return hazards
