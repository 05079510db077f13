"""Warnings about covariates that should probably not be in a model."""

import numpy as np
import pandas as pd

from survflow._errors import warn


def screen(X: pd.DataFrame, y: np.ndarray | None = None) -> None:
    """Warn of columns that look like identifiers."""
    for name, values in X.items():
        if values.dtype.kind == "O" and len(values) >= 20 and values.is_unique:
            warn(f"Column {name!r} looks like an identifier. Leave it out with --drop.")
