"""Anderson's (1965) acceleration, which extrapolates from the last steps of a fixed-point iteration."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from survflow.storage import saveable

_MEMORY = 30
_LONGEST_LEAP = 5.0


@saveable("hazards.Convergence")
class Convergence(NamedTuple):
    converged: bool
    sweeps: int
    change: float  # the most that a log factor moved in the last sweep


def iterate(
    step: Callable[[np.ndarray], tuple[np.ndarray, float]], start: np.ndarray, tol: float, most: int
) -> tuple[np.ndarray, Convergence]:
    """Repeat `step` until it moves no coordinate by `tol`, or `most` times.

    `step` returns the next point, and the objective at the given one. An extrapolation that lowers the
    objective is undone. Without extrapolation, backfitting needs thousands of sweeps when many covariates are
    correlated.
    """
    point, safe, height, change = start, start, -np.inf, np.inf
    images: list[np.ndarray] = []
    moves: list[np.ndarray] = []
    for sweeps in range(1, most + 1):
        image, objective = step(point)
        if point is not safe and not objective >= height - 1e-11 * abs(height):
            point = safe
            del images[: -len(images) // 2], moves[: -len(moves) // 2]
            continue
        safe, height, change = image, objective, float(np.abs(image - point).max())
        if not change >= tol:
            return image, Convergence(change < tol, sweeps, change)
        images, moves = [*images[-_MEMORY:], image], [*moves[-_MEMORY:], image - point]
        point = image
        if len(moves) > 1:
            changes = np.diff(moves, axis=0)
            sizes = np.linalg.norm(changes, axis=1) + 1e-300
            changes /= sizes[:, None]
            mix = np.linalg.solve(changes @ changes.T + 1e-10 * np.eye(len(sizes)), changes @ moves[-1])
            leap = (mix / sizes) @ np.diff(images, axis=0)
            point = image - leap / max(1.0, np.abs(leap).max() / _LONGEST_LEAP)
    return safe, Convergence(False, most, change)
