"""A user's table of future covariates, as the projection reads it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from survflow._errors import InputError, listing, suggestion
from survflow.data import as_floats, as_frame, level_text, refuse_rows

_MOST_CHANGES = 4096


def follow_path(
    today: pd.DataFrame, ids: np.ndarray, path: pd.DataFrame | None
) -> tuple[Callable[[np.ndarray, int], pd.DataFrame], np.ndarray]:
    """The `covariates` and `changes` of a `Future`. See `MultiState.predict_process`."""
    if path is None:
        return lambda rows, _: today.iloc[rows], np.empty(0)
    table = as_frame(path)
    if "start" not in table:
        raise InputError('path needs a column "start": the time from today from which each row holds.')
    names = [name for name in table.columns if name not in ("start", "subject")]
    if not names or (unknown := [name for name in names if name not in today]):
        hint = suggestion(unknown[0], today.columns) if names else ""
        raise InputError(
            f"The columns of path, beside start and subject, must be some of {listing(today.columns)}, not "
            f"[{listing(names)}].{hint}"
        )
    starts = as_floats(table["start"], "start")
    refuse_rows((starts < 0) | np.isinf(starts), "start is not a time from today", "Count from 0.", starts)
    owner = np.zeros(len(table), int)
    if "subject" in table:
        owner = pd.Index(list(map(level_text, ids))).get_indexer(list(map(level_text, table["subject"])))
        refuse_rows(
            owner < 0, "path has an unknown subject", "Use the ids in y, or else positions.", table["subject"]
        )
    changes, stretch = np.unique(np.r_[0.0, starts], return_inverse=True)
    if len(changes) > _MOST_CHANGES:
        raise InputError(
            f"path has {len(changes)} distinct starts; the limit is {_MOST_CHANGES}. Round them."
        )
    keys = owner * len(changes) + stretch[1:]
    refuse_rows(
        pd.Index(keys).duplicated(), "path has the same start twice", "Keep one row for each.", starts
    )
    order = np.argsort(keys)

    def covariates(rows: np.ndarray, stretch: int) -> pd.DataFrame:
        own = rows if "subject" in table else np.zeros(len(rows), int)
        place = np.searchsorted(keys[order], own * len(changes) + stretch, side="right") - 1
        begun = (place >= 0) & (owner[order[place]] == own)
        frame = today.iloc[rows].reset_index(drop=True)
        for name in names:
            frame[name] = np.where(begun, table[name].to_numpy()[order[place]], frame[name].to_numpy())
        return frame

    return covariates, changes[1:]
