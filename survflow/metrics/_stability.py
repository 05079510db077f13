"""The population stability index: how far the rows now at risk are from those that a model was built on."""

import numpy as np
import pandas as pd

_BINS = 10


def stability_index(
    reference: pd.Series,
    reference_weights: np.ndarray,
    values: pd.Series,
    weights: np.ndarray,
    groups: np.ndarray,
) -> np.ndarray:
    """For each group of `values`, the sum over bins of (p - q) log(p / q), where q is the reference's share.

    Numbers fall into the reference's deciles, and labels into their levels. Missing values are a bin too.
    """
    codes = _bins(reference, values)
    size, split = codes.max() + 1, len(reference)
    before = _shares(np.bincount(codes[:split], reference_weights / reference_weights.mean(), size))
    cells = np.bincount(groups * size + codes[split:], weights / weights.mean(), (groups.max() + 1) * size)
    now = _shares(cells.reshape(-1, size))
    return np.sum((now - before) * np.log(now / before), axis=1)


def _bins(reference: pd.Series, values: pd.Series) -> np.ndarray:
    if reference.dtype.kind not in "biuf" or values.dtype.kind not in "biuf":
        both = np.concatenate([part.to_numpy(object) for part in (reference, values)])
        return pd.factorize(both, use_na_sentinel=False)[0]
    numbers = np.concatenate([part.to_numpy(float, na_value=np.nan) for part in (reference, values)])
    known = numbers[: len(reference)][~np.isnan(numbers[: len(reference)])]
    edges = np.quantile(known, np.arange(1, _BINS) / _BINS, method="inverted_cdf") if len(known) else []
    return pd.factorize(np.where(np.isnan(numbers), -1, np.searchsorted(edges, numbers)))[0]


def _shares(counts: np.ndarray) -> np.ndarray:
    counts = np.maximum(counts, 0.5)  # an empty bin would make the index infinite
    return counts / counts.sum(axis=-1, keepdims=True)
