"""Choosing the solver's steps and the table's knots that leave some probe rows within a tolerance."""

import bisect
import dataclasses
import functools
import itertools

import jax
import numpy as np

from survflow._errors import warn
from survflow.nn._solve import Solver
from survflow.nn._table import KNOTS_PER_CALL, Cubic, apply_shifts
from survflow.nn._tabulating import TabulatedFlow

_TOLERANCE = 2.5e-5  # in survival, for the solver and again for the table
_TAIL_WEIGHT = 0.01  # keeps the relative error of tiny probabilities below the tolerance over this
_STEPS = (3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96)
_CANDIDATES = 384
_AMPLE_KNOTS, _EARLY_WEIGHT = 48, 1e-3


def choose_steps(flow: TabulatedFlow, probes: np.ndarray) -> int:
    """The fewest fixed steps, between the flow's first and last knots."""

    @functools.cache
    def solved(steps: int) -> np.ndarray:
        solver = Solver(np.int32(steps), adjoint="scan")
        return _curves(dataclasses.replace(flow, solver=solver, knots=_candidates(flow)[5::6]), probes)[0]

    for steps in _STEPS:
        if (error := _errors(solved(steps), solved(2 * steps)).max()) <= _TOLERANCE:
            break
    else:
        warn(f"The fitted flow is very sharp: its survival is only solved to {error:.0e}.")
    return steps


def choose_knots(flow: TabulatedFlow, probes: np.ndarray, since: float = -np.inf) -> np.ndarray:
    """Add knots where interpolation is worst, until it is good enough and they fill whole calls.

    Once the knots are ample, errors before the standardised log time `since` count little.
    """
    candidates = _candidates(flow)
    values, slopes = _curves(dataclasses.replace(flow, knots=candidates), probes)
    values = np.maximum.accumulate(values, axis=1)
    chosen = np.linspace(0, _CANDIDATES - 1, KNOTS_PER_CALL // 2).round().astype(int).tolist()
    errors = np.full(_CANDIDATES, -1.0)

    def measure(first: int, last: int) -> None:
        left, right = ((candidates[at], values[:, [at]], slopes[:, [at]]) for at in (first, last))
        cubic = Cubic.through(left, right)
        inside = slice(first + 1, last)
        errors[inside], errors[[first, last]] = (
            _errors(cubic.at(candidates[inside])[0], values[:, inside]),
            -1.0,
        )

    for pair in itertools.pairwise(chosen):
        measure(*pair)
    weights = np.where(np.r_[candidates[1:], np.inf] < since, _EARLY_WEIGHT, 1.0)
    while True:
        counted = errors * weights if len(chosen) >= _AMPLE_KNOTS else errors
        if counted.max() <= _TOLERANCE and len(chosen) % KNOTS_PER_CALL == 0:
            return candidates[chosen]
        worst = int(counted.argmax())
        place = bisect.bisect(chosen, worst)
        chosen.insert(place, worst)
        measure(chosen[place - 1], worst)
        measure(worst, chosen[place + 1])


def _candidates(flow: TabulatedFlow) -> np.ndarray:
    first, last = np.arcsinh(flow.knots[[0, -1]])
    return np.sinh(np.linspace(first, last, _CANDIDATES))  # densest at the typical time


def _curves(flow: TabulatedFlow, probes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Log cumulative hazards and their slopes, with a row for each probe and cause."""
    found = apply_shifts(
        jax.tree.map(lambda each: np.moveaxis(each, 0, -1).astype(float), flow.tabulate(probes))
    )
    values, slopes = (each.swapaxes(1, 2).reshape(-1, len(flow.knots)) for each in found[:2])
    return values.clip(max=600), slopes


def _errors(values: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The worst row's error in survival at each knot, from log cumulative hazards."""
    cumulative = np.exp(truth)
    relevant = (truth > -20) & (cumulative < 20)
    weight = np.maximum(cumulative * np.exp(-cumulative), _TAIL_WEIGHT * relevant)
    return np.max(np.abs(values - truth) * weight, axis=0)
