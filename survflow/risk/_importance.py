"""Importance sampling: how far to shift the factors, by the cross-entropy method on short trial runs."""

import dataclasses

import numpy as np

from survflow.risk._draws import Draws
from survflow.risk._measures import WeightedDraws
from survflow.risk._pool import Pool

_PILOT_DRAWS = 2048
_MOST_PILOTS = 8


def find_shift(pool: Pool, level: float, seed: int) -> np.ndarray:
    """The mean of the factors, given a loss beyond the value at risk at `level` and the last horizon."""
    pool = dataclasses.replace(pool, others=())
    shift = np.zeros(pool.copula.dimensions)
    for pilot in range(1, _MOST_PILOTS + 1):
        draws = Draws.make(pool.copula, _PILOT_DRAWS, [seed, pilot], shift, 1)
        losses = pool.losses(draws)[:, -1]
        aim, reach = WeightedDraws(losses, draws.weights).quantile(level), np.quantile(losses, 0.9)
        weights = draws.weights * ((losses >= min(aim, reach)) & (losses > 0))
        if not weights.any():
            break
        weights /= weights.sum()
        mean = weights @ draws.normals
        # Shifting a factor that does not matter only adds noise to the weights.
        shift = np.where(np.abs(mean) > 3 * np.linalg.norm(weights), mean, 0.0)
        if aim <= reach and pilot > 1:
            break
    return shift
