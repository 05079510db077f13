"""Small steps that many estimators take with their inputs."""

from typing import Any

import numpy as np

from survflow.data import Encoder, as_frame


def is_outcome(y: Any) -> bool:
    """Whether `y` has fields, rather than being plain numbers."""
    return bool(getattr(getattr(y, "dtype", None), "names", None))


def take_rows(X: Any, rows: np.ndarray) -> Any:
    """Rows by position. An array stays an array, and None stays None."""
    if X is None or isinstance(X, np.ndarray):
        return None if X is None else X[rows]
    return X.iloc[rows] if hasattr(X, "iloc") else as_frame(X).iloc[rows]


def points_of(encoder: Encoder, X: Any, standardize: bool) -> np.ndarray:
    """The features to measure distances in: centred, in standard deviations or in their own units."""
    features = encoder.transform(X)
    if not standardize:
        features *= np.where(np.isinf(encoder.scale), 0.0, encoder.scale)
    return features
