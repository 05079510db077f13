"""Sums over ranges of positions, such as the event times at which each row is at risk."""

import numpy as np
import pandas as pd
import scipy.sparse


class Spans:
    """Row i covers the positions from `first[i]` up to, but not including, `stop[i]`.

    A running sum that adds a row at one end and subtracts it at the other loses the small rows that come
    after large ones. Here nothing is subtracted: each span is cut into the aligned blocks of 1, 2, 4, ...
    positions of a segment tree. Spans that become equal on the way up are merged, so that the work is
    linear in the rows when few of their starts differ, as with strata, or when there are few positions.
    """

    def __init__(self, first: np.ndarray, stop: np.ndarray, size: int) -> None:
        self._span, first, stop = _distinct(first, stop)
        self._count = len(first)
        # Each level's matrix takes its spans to the blocks at their odd ends, and then to the next level.
        self._levels: list[tuple[int, scipy.sparse.csc_array]] = []
        while not self._levels or np.any(first < stop):
            used = np.column_stack([first % 2 == 1, stop % 2 == 1, first < stop])
            inner, above, beyond = _distinct((first + 1) // 2, stop // 2)
            targets = np.column_stack([first, stop - 1, size + inner])[used].astype(np.int32)
            starts = np.r_[0, np.cumsum(used.sum(axis=1))].astype(np.int32)
            shape = (size + len(above), len(first))
            self._levels.append(
                (size, scipy.sparse.csc_array((np.ones(len(targets)), targets, starts), shape))
            )
            first, stop, size = above, beyond, (size + 1) // 2

    def at_positions(self, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
        """For each position, the sum of weight times value over the rows that cover it."""
        values, blocks = gather(weights, self._span, self._count, values), []
        for size, matrix in self._levels:
            values = matrix @ values
            blocks.append(values[:size])
            values = values[size:]
        total = blocks.pop()
        for finer in reversed(blocks):
            finer[0::2] += total
            finer[1::2] += total[: len(finer) // 2]
            total = finer
        return total

    def over_rows(self, values: np.ndarray) -> np.ndarray:
        """For each row, the sum of the values at the positions that it covers."""
        blocks = [values]
        for _ in self._levels[1:]:
            pairs = blocks[-1][0::2].copy()
            pairs[: len(blocks[-1]) // 2] += blocks[-1][1::2]
            blocks.append(pairs)
        total = np.zeros((1, *values.shape[1:]))
        for (_, matrix), block in zip(reversed(self._levels), reversed(blocks), strict=True):
            total = matrix.T @ np.concatenate([block, total])
        return total[self._span]


class Prefixes:
    """As `Spans`, for rows that all start at position 0: a running sum then has nothing to subtract."""

    def __init__(self, stop: np.ndarray, size: int) -> None:
        self._stop, self._size = stop, size

    def at_positions(self, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.cumsum(gather(weights, self._stop, self._size + 1, values)[:0:-1], axis=0)[::-1]

    def over_rows(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate([np.zeros_like(values[:1]), np.cumsum(values, axis=0)])[self._stop]


def gather(weights: np.ndarray, groups: np.ndarray, count: int, values: np.ndarray) -> np.ndarray:
    """For each of `count` groups, the sum of weight times value over its rows."""
    if values.ndim == 1:
        return np.bincount(groups, weights * values, count)
    return (
        scipy.sparse.csc_array((weights, groups, np.arange(len(groups) + 1)), (count, len(groups))) @ values
    )


def _distinct(first: np.ndarray, stop: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each span's number among the distinct ones, and their ends. All empty spans are (0, 0)."""
    numbers, keys = pd.factorize(np.where(first < stop, first.astype(np.int64) << 32 | stop, 0))
    return numbers, keys >> 32, keys & 0xFFFFFFFF
