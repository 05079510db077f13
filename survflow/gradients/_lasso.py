"""Lassos on many neighbourhoods of one table, in blocks, however many columns it has.

With many columns, each lasso is solved on a "working set" of them. Columns outside the set are then screened,
and any that should have a slope are swapped in.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from survflow.gradients._kernels import gather_moments, screen, solve, spreads
from survflow.runtime import CARD_CELLS, bucket, fine_bucket, map_blocks, pad_rows

_SOLVED_AT_ONCE = 64  # columns; a wider table is solved on working sets
_BLOCK_CELLS = 1 << 18
_WIDE_BLOCK_CELLS = 1 << 21
_ROUNDS = 50


class LassoRows:
    """Features, responses and weights, with the features held on the device."""

    def __init__(self, features: np.ndarray, response: np.ndarray, weights: np.ndarray) -> None:
        self.features, self.response, self.weights = features, response, weights
        self.table = jnp.asarray(pad_rows(features, bucket(len(features), 256)))
        self.wide = features.shape[1] > _SOLVED_AT_ONCE


class Planes(NamedTuple):
    """One fitted plane for each neighbourhood, with slopes in that neighbourhood's `columns` only."""

    columns: np.ndarray  # (rows, width)
    slopes: np.ndarray  # (rows, width)
    intercept: np.ndarray  # (rows,)
    solved: np.ndarray  # (rows,)

    def height(self, points: np.ndarray, which: np.ndarray) -> np.ndarray:
        """Each plane at its own rows `which` (rows, any) of `points`."""
        chosen = points[which[:, :, None], self.columns[:, None]]
        return self.intercept[:, None] + np.einsum("rpd,rd->rp", chosen, self.slopes)


class Lassos:
    """The lassos on the neighbourhoods `members` (rows, k), to be solved for one penalty after another."""

    def __init__(self, sample: LassoRows, members: np.ndarray) -> None:
        rows, k = members.shape
        self._sample = sample
        padded = fine_bucket(k, 4, 2)
        self._members = pad_rows(members.astype(np.int32), padded, axis=1)
        self._y = sample.response[self._members]
        self._shares = sample.weights[self._members] * ((np.arange(padded) < k) / k)
        everyone = np.arange(rows)
        if sample.wide:
            start = np.tile(np.arange(_SOLVED_AT_ONCE), (rows, 1))
            self._columns, _ = self._screen(everyone, start, np.zeros(start.shape), _SOLVED_AT_ONCE)
        else:
            self._columns = np.tile(np.arange(sample.features.shape[1]), (rows, 1))
        self._moments = self._gather(everyone)

    def flattening_penalty(self) -> np.ndarray:
        """For each neighbourhood, the least penalty that leaves no slope. Ask before solving."""
        return np.abs(self._moments.cross).max(axis=1)

    def solve(self, alpha: np.ndarray, widest: float = np.inf) -> Planes:
        """Solve with one penalty a row. The working sets stay, as the start for the next penalty.

        If they would have to grow beyond `widest` columns, it gives up, and no row counts as solved.
        """
        slopes, solved = self._solve(slice(None), alpha)
        pending = np.arange(len(alpha) if self._sample.wide else 0)
        for _ in range(_ROUNDS):
            total, width = self._sample.features.shape[1], self._columns.shape[1]
            if len(pending) == 0 or width == total:
                break
            if np.count_nonzero(slopes[pending], axis=1).max() > 0.8 * width:
                pending, width = np.arange(len(alpha)), min(2 * width, total)
            if width > widest:
                solved[:] = False
                break
            columns, outside = self._screen(pending, self._columns[pending], slopes[pending], width)
            if width > self._columns.shape[1]:
                self._columns = columns
                self._moments = self._gather(pending)
                slopes, solved = self._solve(pending, alpha)
                continue
            rounding = 1e-5 * np.abs(self._moments.cross[pending]).max(axis=1)
            missed = outside > alpha[pending] + rounding
            pending = pending[missed]
            if len(pending):
                self._columns[pending] = columns[missed]
                for whole, part in zip(self._moments, self._gather(pending), strict=True):
                    whole[pending] = part
                slopes[pending], solved[pending] = self._solve(pending, alpha)
        else:
            solved[pending] = False
        slopes = slopes.astype(np.float64)
        intercept = self._moments.y_mean - np.sum(slopes * self._moments.x_mean, axis=1)
        return Planes(self._columns.copy(), slopes, intercept, solved)

    def _solve(self, rows: Any, alpha: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size = min(512, _block_rows(_BLOCK_CELLS // 4, self._columns.shape[1] ** 2))
        problems = self._moments.gram[rows], self._moments.cross[rows], alpha[rows]
        return map_blocks(solve, *problems, size=size, card_size=16 * size)

    def _gather(self, rows: np.ndarray) -> Any:
        own = [self._columns[rows]] if self._sample.wide else []
        cells = self._members.shape[1] * self._columns.shape[1]
        size = (
            min(128, _block_rows(_BLOCK_CELLS, cells))
            if own
            else min(1024, _block_rows(2 * _BLOCK_CELLS, cells))
        )
        kernel = functools.partial(gather_moments, self._sample.table)
        return map_blocks(kernel, *self._data(rows), *own, size=size, card_size=CARD_CELLS // cells)

    def _screen(self, rows: np.ndarray, columns: np.ndarray, slopes: np.ndarray, width: int) -> Any:
        table, k = self._sample.table, self._members.shape[1]
        cells = table.shape[1] * (1 if spreads(len(table), k) else k) + k * width
        size = min(64, _block_rows(_WIDE_BLOCK_CELLS, cells))
        kernel = functools.partial(screen, table, width=width)
        return map_blocks(
            kernel, *self._data(rows), columns, slopes, size=size, card_size=CARD_CELLS // cells
        )

    def _data(self, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        return self._members[rows], self._y[rows], self._shares[rows]


def _block_rows(budget: int, cells: int) -> int:
    return bucket(budget // cells)
