"""Choosing, once for each fit, the solver's steps and the table's knots that prediction will use."""

import dataclasses
import functools

import numpy as np

from survflow._errors import warn
from survflow.flow.prediction._ensemble import KNOTS_PER_CALL, Ensemble
from survflow.flow.prediction._table import Table

_TOLERANCE = 2.5e-5  # in survival, for the solver and again for the table
_TAIL_WEIGHT = 0.01  # keeps the relative error of tiny probabilities below the tolerance over this
_STEPS = (3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96)
_CANDIDATES = 384
_PROBES = 64


def refine(ensemble: Ensemble, encoded: np.ndarray, generator: np.random.Generator) -> Ensemble:
    """The fewest steps and knots that leave the curves of probe rows within the tolerance.

    Both are then fixed, so a row's prediction does not depend on the rows that share its batch.
    """
    probes = _probes(encoded, generator)
    first, last = np.arcsinh(ensemble.knots[[0, -1]])
    candidates = np.sinh(np.linspace(first, last, _CANDIDATES))  # densest around the typical event time

    @functools.cache
    def coarsely(steps: int) -> np.ndarray:
        return solved(steps, candidates[5::6]).curves.values

    def solved(steps: int, knots: np.ndarray) -> Table:
        tables, _ = dataclasses.replace(ensemble, steps=steps, knots=knots).tables(probes)
        return Table.stacked(tables)

    for steps in _STEPS:
        if (error := _errors(coarsely(steps), coarsely(2 * steps)).max()) <= _TOLERANCE:
            break
    else:
        warn(f"The fitted flow is very sharp: its survival is only solved to {error:.0e}.")
    return dataclasses.replace(ensemble, steps=steps, knots=candidates[_needed(solved(steps, candidates))])


def _needed(fine: Table) -> np.ndarray:
    """Add knots where interpolation is worst, until it is good enough and they fill whole calls."""
    chosen = np.linspace(0, len(fine.knots) - 1, KNOTS_PER_CALL // 2).round().astype(int)
    while True:
        errors = _errors(fine.on_knots(chosen).interpolate(fine.knots[None])[0], fine.curves.values)
        errors[chosen] = -1.0
        if errors.max() <= _TOLERANCE and len(chosen) % KNOTS_PER_CALL == 0:
            return chosen
        chosen = np.union1d(chosen, errors.argmax())


def _errors(values: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The worst row's error in survival at each knot, from log cumulative hazards."""
    cumulative = np.exp(truth)
    relevant = (truth > -20) & (cumulative < 20)
    weight = np.maximum(cumulative * np.exp(-cumulative), _TAIL_WEIGHT * relevant)
    return np.max(np.abs(values - truth) * weight, axis=0)


def _probes(encoded: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """The most unusual rows, some others, and some pushed twice as far from the mean."""
    sample = encoded[generator.integers(len(encoded), size=4096)]
    unusual = sample[np.argsort(-np.abs(sample).sum(axis=1), kind="stable")[: 4 * _PROBES : 16]]
    return np.vstack([unusual, sample[: _PROBES // 2], 2 * sample[-_PROBES // 4 :]])
