"""Which mixtures of a row and its background to evaluate, and the Shapley values that follow from them.

A mixture takes some columns from the row and the others from one background row. Mixtures are numbered, so
that any stretch of them can be built without holding them all.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import comb

_LEAST_PAIRS = 8
_CALIBRATION = 1 << 19  # the most predictions to spend on `calibrate`


class EverySubset:
    """Each subset of the columns with each background row, which is exact."""

    def __init__(self, columns: int, background: int) -> None:
        self.size, self._background = background << columns, background
        self._subsets = np.arange(1 << columns)[:, None] >> np.arange(columns) & 1 == 1
        others = self._subsets.sum(axis=1, keepdims=True) - self._subsets
        self._weights = np.where(self._subsets, 1, -1) / (columns * comb(columns - 1, others))

    def mixtures(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which columns come from the row, (mixtures, columns), and which background row gives the rest."""
        return self._subsets[numbers // self._background], numbers % self._background

    def values(self, risks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From (rows, mixtures) to the Shapley values and their standard errors, each (rows, columns)."""
        worth = risks.reshape(len(risks), -1, self._background).mean(axis=2)
        values = (worth - worth[:, :1]) @ self._weights
        return values, np.zeros(values.shape)


class RandomOrders:
    """Sampled Shapley values, from "walks" that turn a background row into the row a column at a time.

    Walks come in pairs: a random order of the columns and its reverse. Together the two are exact for effects
    that involve at most two columns.
    """

    def __init__(self, columns: int, background_risks: np.ndarray, evaluations: int, seed: int) -> None:
        generator, count = np.random.default_rng(seed), len(background_risks)
        pairs = max(evaluations // (2 * columns + 2), _LEAST_PAIRS)
        pairs -= pairs % count if pairs > count else 0
        self._risks, self._origins = background_risks, _evenly(background_risks, pairs)
        ranks = generator.permuted(np.tile(np.arange(columns), (pairs, 1)), axis=1)
        self._ranks = np.stack([ranks, columns - 1 - ranks], axis=1).reshape(-1, columns)
        self.size = 2 * pairs * (columns + 1)
        self._offsets, self._offset_variance = np.zeros((pairs, columns)), np.zeros(columns)

    def mixtures(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        walk, step = np.divmod(numbers, self._ranks.shape[1] + 1)
        return self._ranks[walk] < step[:, None], self._origins[walk // 2]

    def calibrate(self, risks_of: Callable[[np.ndarray], np.ndarray]) -> None:
        """Estimate each walk's bias, so that `values` can subtract it.

        The contributions of the background's own rows average 0. So whatever a walk gives on average to many
        background rows is a bias of that walk, which it would add to every row that is explained. `risks_of`
        evaluates the walks to the background rows at given positions.
        """
        count, pairs = min(len(self._risks), _CALIBRATION // self.size), len(self._origins)
        if count > pairs:
            gains = self._gains(risks_of(_evenly(self._risks, count)))
            self._offsets = gains.mean(axis=0)
            self._offset_variance = gains.mean(axis=1).var(axis=0) * (1 / count - 1 / len(self._risks))

    def values(self, risks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gains, starts = self._gains(risks), self._risks[self._origins]
        # The walks start from a sample, so they miss the background's mean risk by a little. That is shared
        # among the columns as their gains move with the starting risk, and the values then add up exactly.
        spread, shares = starts - starts.mean(), np.full((len(risks), gains.shape[2]), 1 / gains.shape[2])
        if spread.std() > 1e-9 * starts.mean():
            shares = -np.einsum("rpc,p->rc", gains, spread) / (spread @ spread)
        missed = starts + self._offsets.sum(axis=1) - self._risks.mean()
        gains += shares[:, None] * missed[:, None] - self._offsets
        return gains.mean(axis=1), np.sqrt(gains.var(axis=1, ddof=2) / len(starts) + self._offset_variance)

    def _gains(self, risks: np.ndarray) -> np.ndarray:
        """What each column adds to the risk in each pair of walks: (rows, pairs, columns)."""
        walks = risks.reshape(len(risks), len(self._ranks), -1)
        gains = np.take_along_axis(np.diff(walks, axis=2), self._ranks[None], axis=2)
        return (gains[:, 0::2] + gains[:, 1::2]) / 2


def _evenly(risks: np.ndarray, count: int) -> np.ndarray:
    """Rows at even steps in order of risk, so that a few stand for all."""
    return np.argsort(risks, kind="stable")[(2 * np.arange(count) + 1) * len(risks) // (2 * count)]
