"""The reverse stress test: the smallest shock to named covariates that reaches a given loss."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from survflow._errors import InputError, listing, unchecked
from survflow.core import AnyModel, SurvivalModel
from survflow.data import as_floats, check_number
from survflow.risk._book import Book, column
from survflow.risk._cautions import flag_extrapolation
from survflow.risk._remembered import book_for
from survflow.risk._scenario import Scenario, path_of
from survflow.risk._shocks import ShockedBook, covariate
from survflow.risk._term_structure import TermStructure, baseline_structure, pools

_FARTHEST = 16.0  # the longest shock that is tried, in units of the covariates' scales
_MOST_TURNS = 20
_DIFFERENCE = 0.1  # the step of finite differences: wide enough to span the jumps in a forest's predictions


@dataclasses.dataclass(frozen=True)
class ReverseStress:
    """What `reverse_stress` returns: the shock that it found, and the expected loss with and without it.

    Attributes:
        scenario: Its `shift` is the shock, in the covariates' own units. `stress` can run it.
        scales: The unit in which each covariate's shift is measured.
        distance: The Euclidean length of the shifts, each divided by its scale.
        loss: The expected loss under the shock.
        baseline_loss: The expected loss without it.
        horizon: The time up to which both are summed.
    """

    scenario: Scenario
    scales: dict[str, float]
    distance: float
    loss: float
    baseline_loss: float
    horizon: float

    def table(self) -> pd.DataFrame:
        """A row for each `covariate`, with its `shift`, and that over its scale as `standard shift`."""
        table = pd.DataFrame(self.scenario.shift.items(), columns=["covariate", "shift"])
        table["standard shift"] = table["shift"] / table["covariate"].map(self.scales)
        return table


def reverse_stress(
    model: AnyModel,
    book: Book,
    covariates: str | Sequence[str] | Mapping[str, float],
    loss: float,
    horizon: float,
    *,
    factor_quantile: float | None = None,
    periods: int = 12,
) -> ReverseStress:
    """The shortest shift of `covariates`, the same for every loan, that raises the expected loss to `loss`.

    The search follows the gradient of the loss, by automatic differentiation for a flow and by differences
    for other models, so the shock is the smallest among its neighbours.

    Args:
        model: Any fitted survival model, or a Pipeline or a search that ends in one.
        book: The loans.
        covariates: Names, or a dict of the scale to measure each one's shift in. By default that is its
            standard deviation in the training data, or in the book if the model keeps none, as in a Pipeline.
        loss: The expected loss to reach.
        horizon: The time by which to reach it, counted from today in the model's unit.
        factor_quantile: Takes the expected loss with the systematic factor held at this quantile. For a
            large book on one Gaussian factor, that is the value at risk at that level.
        periods: The number of steps of time, as in `simulate`.

    Returns:
        The shock, as a scenario that `stress` can run, with its length and its loss.

    Example:
        >>> reverse_stress(model, book, ["score", "unemployment"], loss=1e6, horizon=24).table()
    """
    target, horizon = check_number(loss, "loss"), check_number(horizon, "horizon")
    book = book_for(model, book)
    if factor_quantile is None:  # the expected loss does not depend on the correlation
        book = dataclasses.replace(book, correlation=0.0)
    baseline = baseline_structure(model, book, horizon, periods)
    model = baseline.model
    surface = _ShiftedLoss(book, baseline, _scales(model, book, covariates), factor_quantile)
    origin = np.zeros(len(surface.scales))
    if surface.loss(origin) >= target:
        raise InputError(
            f"The book's expected loss is {surface.loss(origin):.6g} with no shock, which already reaches "
            f"{target:.6g}. Give a larger loss."
        )
    point = _nearest(surface, target)
    flag_extrapolation([baseline, surface.structure(point)])
    distance = float(np.linalg.norm(point))
    return ReverseStress(
        surface.scenario(point), surface.scales, distance, surface.loss(point), surface.loss(origin), horizon
    )


class _ShiftedLoss:
    """The expected loss as a function of the shifts, each in units of its scale."""

    def __init__(
        self, book: Book, baseline: TermStructure, scales: dict[str, float], quantile: float | None
    ) -> None:
        self.model, self.book, self.baseline = baseline.model, book, baseline
        self.scales, self.quantile = scales, quantile
        pool = next(pools(book, [baseline], with_annual=False))
        self.pool = dataclasses.replace(pool, copula=pool.copula.pin(quantile))
        self.visited: dict[tuple[float, ...], float] = {}

    def scenario(self, point: np.ndarray) -> Scenario:
        shift = {
            name: float(step * scale) for (name, scale), step in zip(self.scales.items(), point, strict=True)
        }
        return Scenario("reverse stress", shift=shift, factor_quantile=self.quantile)

    def structure(self, point: np.ndarray) -> TermStructure:
        scenario = self.scenario(point)
        loans = ShockedBook.make(self.model, self.book, self.pool.schedule, scenario)
        return dataclasses.replace(self.baseline, scenario=scenario, loans=loans)

    def loss(self, point: np.ndarray) -> float:
        if tuple(point) not in self.visited:
            pool = dataclasses.replace(self.pool, forecast=self.structure(point).whole_forecast(None)[0])
            self.visited[tuple(point)] = float(pool.expected()[1][:, -1].sum())
        return self.visited[tuple(point)]

    def gradient(self, point: np.ndarray) -> np.ndarray:
        if not (hasattr(self.model, "cumulative_hazard_gradient") and self.baseline.loans.is_plain):
            steps = _DIFFERENCE * np.eye(len(point))
            return np.array([self.loss(point + step) - self.loss(point - step) for step in steps]) / (
                2 * _DIFFERENCE
            )
        names, schedule = self.model.schema_.names, self.pool.schedule
        X, ends = self.structure(point).loans.covariates(0.0), schedule.held(schedule.times)
        times = self.baseline.loans.ages[:, None] + np.c_[np.zeros(len(ends)), ends]
        d, columns = (
            unchecked(self.model.predict_distribution, X),
            [names.index(name) for name in self.scales],
        )
        hazards = np.array([part.cumulative_hazard(times, warn=False) for part in d.cause_specific()])
        slopes = np.array(
            [
                unchecked(self.model.cumulative_hazard_gradient, X, times, cause)[:, :, columns]
                for cause in d.causes or [None]
            ]
        )
        # The rest of the chain, from hazards to money, is smooth float64 arithmetic: differences will do.
        nudges = 1e-5 * np.moveaxis(slopes * list(self.scales.values()), -1, 0)
        return (
            np.array([self._loss_of(hazards + nudge) - self._loss_of(hazards - nudge) for nudge in nudges])
            / 2e-5
        )

    def _loss_of(self, hazards: np.ndarray) -> float:
        """From each cause's cumulative hazard, today and at the end of each step."""
        pool, rises = self.pool, np.maximum(np.diff(hazards), 0.0)
        own, total = rises[self.baseline.causes.position], rises.sum(axis=0)
        falls = np.exp(total - np.cumsum(total, axis=1)) * -np.expm1(-total)
        probability = np.minimum(np.cumsum(falls * own / np.maximum(total, 1e-300), axis=1), 1.0)
        within = np.diff(pool.copula.given_pin(probability), prepend=0.0)
        within[self.baseline.loans.defaulted] = 0.0  # no shock moves their loss
        return float(np.sum(within * pool.forecast.exposure, axis=1) @ pool.severity.mean)


def _nearest(surface: _ShiftedLoss, target: float) -> np.ndarray:
    """The shortest shock that loses `target`.

    There the gradient of the loss points along the shock, so the search turns the shock toward the gradient
    until the two agree.
    """
    direction = _unit(surface.gradient(np.zeros(len(surface.scales))))
    if not direction.any():
        raise InputError(f"The loss does not respond to {listing(surface.scales)}. Name other covariates.")

    def gap(direction: np.ndarray, radius: float) -> float:
        return surface.loss(radius * direction) / target - 1

    radius, turn = _first_crossing(functools.partial(gap, direction), 1.0), 1.0
    toward = None
    for _ in range(_MOST_TURNS if len(direction) > 1 else 0):
        reach = min(radius, _FARTHEST)
        toward = _unit(surface.gradient(reach * direction)) if toward is None else toward
        if turn * np.linalg.norm(toward - direction) < 2e-3:
            break
        trial = _unit(direction + turn * (toward - direction))
        if gap(trial, reach) > min(gap(direction, reach), 0.0):
            direction, radius, toward = trial, _first_crossing(functools.partial(gap, trial), reach), None
        else:
            turn /= 2
    if np.isinf(radius):
        raise InputError(
            f"No shock to {listing(surface.scales)} within {_FARTHEST:g} standard deviations was found that "
            f"loses {target:.6g}; the most was {max(surface.visited.values()):.6g}. "
            "Give a smaller loss, or name more covariates."
        )
    return radius * direction


def _first_crossing(gap: Callable[[float], float], guess: float) -> float:
    low, high = 0.0, guess
    while gap(high) < 0:
        if high >= _FARTHEST:
            return np.inf
        low, high = high, min(2 * high, _FARTHEST)
    root = optimize.brentq(gap, low, high, xtol=1e-9, rtol=1e-5)
    # A loss that jumps, as a forest's does, must be taken on its far side.
    return next(radius for radius in (root, root * (1 + 3e-5) + 3e-9, high) if gap(radius) >= -1e-6)


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / (np.linalg.norm(vector) or 1.0)


def _scales(
    model: SurvivalModel, book: Book, covariates: str | Sequence[str] | Mapping[str, float]
) -> dict[str, float]:
    named = covariates if isinstance(covariates, Mapping) else dict.fromkeys(path_of(covariates))
    given: dict[str, Any] = {covariate(model, book, name).name: scale for name, scale in named.items()}
    if not given:
        raise InputError("Name at least one covariate to shock.")
    for name, scale in given.items():
        if covariate(model, book, name).levels is not None:
            raise InputError(f"{name!r} holds labels, which have no smallest shock. Name numeric covariates.")
        if scale is None:
            if hasattr(model, "encoder_") and name in model.encoder_.names:
                scale = model.encoder_.scale[model.encoder_.names.index(name)]
            else:
                scale = np.nanstd(as_floats(column(book, name), name, missing=True))
            if not 0 < scale < np.inf:
                raise InputError(
                    f"{name!r} does not vary, so its shock has no scale. Give it one, or leave it out."
                )
        given[name] = check_number(scale, f"The scale of {name!r}")
    return given
