"""Hashes of a table's events, by which a back-test knows the rows that a model was fitted on."""

from __future__ import annotations

import numpy as np
import pandas as pd

from survflow._errors import quietly
from survflow.data._frames import as_frame
from survflow.data._schema import Schema
from survflow.data._types import Covariates

_MOST_EVENTS = 5000


def row_hashes(schema: Schema, X: Covariates, y: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Of the covariates and the times of `rows`, whether or not they ended in an event."""
    with quietly():
        codes = schema.codes(as_frame(X).iloc[rows])
    entry = y["entry"][rows] if "entry" in (y.dtype.names or ()) else np.zeros(len(rows))
    with np.errstate(over="ignore"):
        values = np.nan_to_num(np.c_[codes, entry, y["time"][rows]].astype(np.float32), nan=np.inf) + 0.0
    return pd.util.hash_pandas_object(pd.DataFrame(values), index=False).to_numpy()


def event_hashes(schema: Schema, X: Covariates, y: np.ndarray) -> np.ndarray:
    """Of the events, or of an even sample of them, in order."""
    events = np.flatnonzero(y["event"])
    return np.sort(row_hashes(schema, X, y, events[:: len(events) // _MOST_EVENTS + 1]))
