"""Warnings about covariates that should probably not be in a model."""

import re

import numpy as np
import pandas as pd

from survflow._errors import warn
from survflow.runtime import releasing

_MOST_ROWS = 20_000
_LEAST_ROWS = 20
_MOST_GROUPS = 20
_SURPRISE = 30.0  # minus the log of the chance that a group has one outcome throughout by luck
_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|uuid|key)$)|[a-z]I[dD]$")


def screen(X: pd.DataFrame, y: np.ndarray | None = None) -> None:
    """Warn of columns that look like identifiers and, given `y`, of columns that give the outcome away."""
    if len(X) < _LEAST_ROWS:
        return
    rows = np.sort(np.random.default_rng(0).choice(len(X), min(len(X), _MOST_ROWS), replace=False))
    seen = None if y is None else _Seen(y[rows])
    for name, column in releasing(X.items()):
        is_label = isinstance(column.dtype, pd.CategoricalDtype)
        values = (column.cat.codes.where(column.notna()) if is_label else column).to_numpy(float)[rows]
        if _is_identifier(str(name), values, is_label, len(X)):
            warn(f"Column {name!r} looks like an identifier. If it is one, leave it out with --drop.")
        elif seen and (how := seen.given_away_by(values, is_label)):
            warn(
                f"Column {name!r} may give the outcome away: {how}. "
                "If it was not known at the start, leave it out with --drop."
            )


def _is_identifier(name: str, values: np.ndarray, is_label: bool, rows: int) -> bool:
    if not np.all(np.isfinite(values)) or np.any(values != np.round(values)):
        return False
    share = len(np.unique(values)) / len(values)
    if is_label or _ID_NAME.search(name):
        return share > (0.9 if not _ID_NAME.search(name) else 0.1)
    return share == 1 and (np.ptp(values) < 2 * rows or bool(np.all(np.diff(values) > 0)))


class _Seen:
    """The outcome, in the forms that covariates are held against."""

    def __init__(self, y: np.ndarray) -> None:
        self.time, self.event = y["time"], y["event"]
        self.time_ranks = _ranks(self.time)
        self.has_many_times = len(np.unique(self.time)) > 10
        self.endings = {"the event": self.event}
        if "cause" in (y.dtype.names or ()):
            causes = np.unique(y["cause"][self.event]).tolist()
            self.endings |= {f"the cause {cause!r}": y["cause"] == cause for cause in causes}

    def given_away_by(self, values: np.ndarray, is_label: bool) -> str | None:
        known = ~np.isnan(values)
        levels, groups = np.unique(values, return_inverse=True)
        if not is_label and len(levels) > _MOST_GROUPS:
            groups = np.where(known, values != 0, 2)  # an amount lost is zero or empty without a loss
        sizes = np.bincount(groups)
        for ending, happened in self.endings.items():
            if 0 < (rate := happened.mean()) < 1:
                hits = np.bincount(groups, happened)
                if np.any((hits == sizes) & (-sizes * np.log(rate) > _SURPRISE)):
                    return f"some of its values always come with {ending}"
                if np.any((hits == 0) & (-sizes * np.log1p(-rate) > _SURPRISE)):
                    return f"some of its values never come with {ending}"
        if is_label or known.sum() < _LEAST_ROWS or len(levels) < 3:
            return None
        if self.has_many_times and np.mean(values == self.time) > 0.5:
            return "it mostly equals the time"
        ranks, event = _ranks(values[known]), self.event[known]
        if abs(_correlation(ranks, self.time_ranks[known])) > 0.97:
            return "it puts the rows in the order of their times"
        if min(event.sum(), (~event).sum()) >= _LEAST_ROWS:
            area = (ranks[event].mean() - (event.sum() + 1) / 2) / (~event).sum()  # under the ROC curve
            if abs(area - 0.5) > 0.49:
                return "it separates events from censored rows"
        return None


def _ranks(values: np.ndarray) -> np.ndarray:
    _, positions, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - (counts - 1) / 2)[positions]


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.corrcoef(first, second)[0, 1]) if np.ptp(first) and np.ptp(second) else 0.0
