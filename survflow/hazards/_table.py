"""Smooth backfitting on a full table of events and exposures, with a dimension for each axis.

Local linear smoothing needs this table. The "pilot" is the smoothed hazard of the whole table, to which the
product of factors is then fitted.
"""

import functools
from collections.abc import Sequence

import numpy as np

from survflow.hazards._fixed_point import Convergence, iterate

Weights = tuple[np.ndarray, np.ndarray]  # as from `Axis.weights`

_LEAST_SHARE = 0.1  # a local linear rate can be negative; it is kept above this share of the local constant
_RIDGE = 1e-6


def local_constant(table: np.ndarray, axes: Sequence[Weights], powers: Sequence[int] = ()) -> np.ndarray:
    """The table smoothed along each axis, times the offset along each of the axes in `powers`."""
    for j, (shared, offsets) in enumerate(axes):
        table = np.moveaxis(np.tensordot(shared * offsets ** powers.count(j), table, (1, j)), 0, j)
    return table


def local_linear(
    events: np.ndarray, exposure: np.ndarray, axes: Sequence[Weights]
) -> tuple[np.ndarray, np.ndarray]:
    """Smoothed events and exposure whose ratio is the local linear hazard (Nielsen, 1998)."""
    sloped = [j for j, (_, offsets) in enumerate(axes) if offsets.any()]
    total, counted = local_constant(exposure, axes), local_constant(events, axes)
    if not sloped:
        return counted, total
    scale = np.where(total > 0, total, 1.0)[..., None]
    first = np.stack([local_constant(exposure, axes, [j]) for j in sloped], axis=-1)
    second = np.array([[local_constant(exposure, axes, [i, j]) for i in sloped] for j in sloped])
    second = np.moveaxis(second, (0, 1), (-2, -1)) / scale[..., None] + _RIDGE * np.eye(len(sloped))
    tilt = np.linalg.solve(second, (first / scale)[..., None])[..., 0]
    leaning = np.stack([local_constant(events, axes, [j]) for j in sloped], axis=-1)
    return counted - np.sum(tilt * leaning, axis=-1), np.maximum(total - np.sum(tilt * first, axis=-1), 0.0)


def backfit_table(
    events: np.ndarray,
    exposure: np.ndarray,
    axes: Sequence[Weights],
    *,
    linear: bool,
    prior: float,
    support: np.ndarray | bool = True,
    tol: float = 1e-8,
    most: int = 1000,
) -> tuple[list[np.ndarray], Convergence]:
    """The log factors of the multiplicative table nearest to the pilot, within `support`.

    The first axis is time, whose log factor is -inf where nothing happens. `prior` pseudo-events in each
    kernel window pull the other axes toward their means.
    """
    counted, total = local_constant(events, axes), local_constant(exposure, axes)
    least = np.maximum(counted, 0.0) / np.where(total > 0, total, 1.0) * _LEAST_SHARE
    if linear:
        counted, total = local_linear(events, exposure, axes)
    counted, total = counted * support, total * support
    margins = [np.maximum(_margin(counted, j), _margin(least * total, j)) for j in range(total.ndim)]
    margins = [margin * (margins[0].sum() / (margin.sum() or 1.0)) for margin in margins]
    active, cuts = (margins[0] > 0) & (_margin(total, 0) > 0), np.cumsum(total.shape)[:-1]
    total = total * active.reshape(-1, *[1] * (total.ndim - 1))

    priors = [prior * np.diag(shared) for shared, _ in axes]

    def step(point: np.ndarray) -> tuple[np.ndarray, float]:
        logs = np.split(point.copy(), cuts)
        objective = np.concatenate(margins) @ point - _others(total, logs, 0) @ np.exp(logs[0])
        logs[0][active] = np.log(margins[0][active] / _others(total, logs, 0)[active])
        for j in range(1, total.ndim):
            mean = np.average(np.exp(logs[j]), weights=priors[j])
            objective += priors[j] @ (logs[j] - np.log(mean))
            logs[j] = np.log((margins[j] + priors[j]) / (_others(total, logs, j) + priors[j] / mean))
        return np.concatenate(logs), objective

    point, convergence = iterate(step, np.zeros(sum(total.shape)), tol, most)
    baseline, *factors = np.split(point, cuts)
    return [np.where(active, baseline, -np.inf), *factors], convergence


def _margin(table: np.ndarray, axis: int) -> np.ndarray:
    return table.sum(axis=tuple(j for j in range(table.ndim) if j != axis))


def _others(table: np.ndarray, logs: list[np.ndarray], axis: int) -> np.ndarray:
    """The table summed over every other axis, weighted by that axis's factor."""
    factors = [np.exp(log) for j, log in enumerate(logs) if j != axis]
    return functools.reduce(np.matmul, factors[::-1], np.moveaxis(table, axis, 0))
