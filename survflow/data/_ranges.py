"""Covariates far outside what a model was fitted on.

A column has two limits on each side. Many rows must pass the near one, its margin, to earn a warning. One row
past the far one, its reach, is enough.
"""

import numpy as np

_MARGIN = 0.1  # of the training range: new data nearly always reach a little beyond it
_SHIFTED_SHARE = 0.2  # so many rows beyond the margin cannot be chance, however long the tail
_TAIL_ROWS = 10


def reach(values: np.ndarray) -> tuple[float, float]:
    """The values beyond which even one new row is a surprise. They lie further out where the tail is long."""
    k = min(_TAIL_ROWS, len(values)) - 1
    low, high = float(values.min()), float(values.max())
    near_low, near_high = (float(np.partition(values, place)[place]) for place in (k, -k - 1))
    least = (high - low) / 2
    return low - max(3 * (near_low - low), least), high + max(3 * (high - near_high), least)


def count_far_values(bounds: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """For each column, the rows beyond its margin and the rows beyond its reach: (2, columns).

    Args:
        bounds: (columns, 4) The training range and its reach; NaN for a column of labels.
        codes: (rows, columns)
    """
    counts, (low, high, lowest, highest) = np.zeros((2, len(bounds)), int), bounds.T
    if codes.size == 0:
        return counts
    margin = _MARGIN * (high - low) + 1e-6 * np.maximum(np.abs(low), np.abs(high))
    # A model saved without its reach gets one of a whole range.
    lowest = np.where(np.isnan(lowest), 2 * low - high, lowest)
    highest = np.where(np.isnan(highest), 2 * high - low, highest)
    below, above = low - margin, high + margin
    for j in np.flatnonzero((np.fmin.reduce(codes) < below) | (np.fmax.reduce(codes) > above)):
        far = codes[(codes[:, j] < below[j]) | (codes[:, j] > above[j]), j]
        counts[:, j] = len(far), np.sum((far < lowest[j]) | (far > highest[j]))
    return counts


def are_far(counts: np.ndarray, rows: int) -> np.ndarray:
    """Which columns deserve a warning."""
    return (counts[1] > 0) | (counts[0] >= max(_SHIFTED_SHARE * rows, 1))
