"""The covariate values at which a table or a figure shows a conditional tail."""

import numpy as np
import pandas as pd

from survflow._errors import quietly
from survflow.extremes._conditional import ConditionalTail

_CURVE_POINTS, _TYPICAL_ROWS, _CANDIDATE_ROWS = 41, 5, 500


def curve_rows(model: ConditionalTail, X: pd.DataFrame) -> pd.DataFrame | None:
    """Even steps over the middle 90% of the one numeric covariate. None if the covariates are otherwise."""
    if X.shape[1] != 1 or model.schema_.columns[0].levels is not None or not X.notna().any(axis=None):
        return None
    low, high = np.nanquantile(X, [0.05, 0.95])
    return pd.DataFrame({X.columns[0]: np.linspace(low, high, _CURVE_POINTS)})


def typical_rows(model: ConditionalTail, X: pd.DataFrame) -> pd.DataFrame:
    """A few rows to show the estimates at: along the one covariate, or from lighter tails to heavier."""
    if (curve := curve_rows(model, X)) is not None:
        return curve[:: (_CURVE_POINTS - 1) // (_TYPICAL_ROWS - 1)].reset_index(drop=True)
    rows = X.iloc[np.linspace(0, len(X) - 1, _CANDIDATE_ROWS).astype(int)].drop_duplicates()
    with quietly():
        order = np.argsort(model.tail_index(rows))
    places = np.unique((np.linspace(0.1, 0.9, _TYPICAL_ROWS) * len(rows)).astype(int))
    return rows.iloc[order[places]].reset_index(drop=True)
