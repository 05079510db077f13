"""Warnings about covariates that should probably not be in a model."""

import datetime
import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from survflow._errors import listing, warn
from survflow.data._dates import LOOKS_LIKE_DATE
from survflow.data._outcome import Outcome
from survflow.runtime import releasing

_MOST_ROWS = 20_000
_RANKED_ROWS = 500  # of the events, and of the censored
_LEAST_ROWS = 20
_MOST_GROUPS = 20
_SURPRISE = 30.0  # minus the log of the chance that a group has one outcome throughout by luck
_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|uuid|key)$)|[a-z]I[dD]$")
_NUMBER = re.compile(r"[-+(<>]?\s?[$€£¥]?\s?[-+]?[.,]?\d[\d.,' ]*([eE][-+]?\d+)?\s?[$€£¥%)]?( [a-zA-Z]+)?")
_PERIOD = re.compile(r"\d{4}([-/]\d\d?|[- ]?Q\d)|\d\d?/\d{4}")
_DATE_TYPES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64, pd.Period)


def screen(
    X: pd.DataFrame,
    y: np.ndarray | None = None,
    remedy: str = "leave it out with --drop",
    groups: Collection[str] = (),
) -> None:
    """Warn of numbers or dates held as text, of identifiers and, given `y`, of giveaways of the outcome.

    Args:
        remedy: How to leave a column out.
        groups: Columns that are meant to hold ids, such as a model's strata.
    """
    if len(X) < _LEAST_ROWS:
        return
    rows = np.sort(np.random.default_rng(0).choice(len(X), min(len(X), _MOST_ROWS), replace=False))
    endings = None if y is None else _Endings(y[rows])
    disguised: dict[str, list[str]] = {}
    for name, column in releasing(X.items()):
        if name in groups or column.dtype.kind in "mMc":
            continue
        values, labels = _numbers_or_codes(column.array if len(rows) == len(X) else column.array[rows])
        chosen = isinstance(column.dtype, pd.CategoricalDtype)
        if labels is not None and not chosen and (advice := _disguise(labels)):
            disguised.setdefault(advice, []).append(name)
        elif _is_identifier(str(name), values, labels is not None, len(X)):
            warn(f"Column {name!r} looks like an identifier. If it is one, {remedy}.")
        elif endings and (how := endings.given_away_by(values, labels is not None)):
            warn(
                f"Column {name!r} may give the outcome away: {how}. "
                f"If it was not known at the start, {remedy}."
            )
    for advice, names in disguised.items():
        subject = f"Column {names[0]!r} holds" if len(names) == 1 else f"Columns {listing(names)} hold"
        warn(f"{subject} {advice} If they are labels, give them the categorical type.")


def _numbers_or_codes(values: pd.api.extensions.ExtensionArray) -> tuple[np.ndarray, np.ndarray | None]:
    """Floats with NaN for missing, and for a column of labels those that the floats are positions in."""
    if values.dtype.kind in "biuf":
        return values.to_numpy(float, na_value=np.nan), None
    try:
        codes, found = values.factorize()
    except TypeError:  # cells that hold lists, which the fit refuses
        return np.full(len(values), np.nan), None
    labels = np.asarray(found, object)
    is_text = pd.api.types.infer_dtype(labels) not in (
        "integer",
        "floating",
        "mixed-integer-float",
        "decimal",
    )
    if is_text or isinstance(values.dtype, pd.CategoricalDtype):
        return np.where(codes < 0, np.nan, codes), labels
    return np.r_[labels.astype(float), np.nan][codes], None


def _disguise(labels: np.ndarray) -> str | None:
    """What many labels really are, and how to convert them. A few, such as ratings, are true labels."""
    if len(labels) <= _MOST_GROUPS:
        return None
    some = labels[:500]
    texts = [str(label).strip() for label in some]
    levels = "so each distinct one becomes a level of its own"
    if sum(map(_is_date, some)) >= 0.8 * len(some):
        return f"dates or durations, {levels}. Turn them into numbers, such as the days since some date."
    words = [text for text in texts if not _NUMBER.fullmatch(text)]
    if len(words) <= 0.2 * len(some):
        strays = f", beside {listing(words, 3)}" if words else ""
        return f"numbers as text{strays}, {levels}. Convert them with pd.to_numeric or sf.io.read_table."
    return None


def _is_date(label: object) -> bool:
    text = str(label).strip()
    return isinstance(label, _DATE_TYPES) or bool(LOOKS_LIKE_DATE.fullmatch(text) or _PERIOD.fullmatch(text))


def _is_identifier(name: str, values: np.ndarray, is_label: bool, rows: int) -> bool:
    if not np.all(np.isfinite(values)) or np.any(values != np.round(values)):
        return False
    share = len(pd.unique(values)) / len(values)
    if is_label or _ID_NAME.search(name):
        return share > (0.9 if not _ID_NAME.search(name) else 0.1)
    return share == 1 and (np.ptp(values) < 2 * rows or bool(np.all(np.diff(values) > 0)))


class _Endings:
    """The outcome, in the forms that covariates are held against."""

    def __init__(self, y: np.ndarray) -> None:
        outcome = Outcome.parse(y)
        self.time, self.event = outcome.time, outcome.event
        self.has_many_times = len(np.unique(self.time)) > 10
        self.endings = {"the event": self.event}
        self.endings |= {f"the cause {cause!r}": outcome.cause == k for k, cause in enumerate(outcome.causes)}
        # Ranking is the costly step, and a near-perfect order shows in few rows.
        kinds = (np.flatnonzero(self.event), np.flatnonzero(~self.event))
        self.ranked = np.concatenate([rows[:: len(rows) // _RANKED_ROWS + 1] for rows in kinds])
        self.time_ranks, self.entry_ranks = _ranks(self.time[self.ranked]), _ranks(outcome.entry[self.ranked])

    def given_away_by(self, values: np.ndarray, is_label: bool) -> str | None:
        known = ~np.isnan(values)
        few = is_label or len(pd.unique(values[:200])) <= _MOST_GROUPS
        groups = pd.factorize(values, use_na_sentinel=False)[0] if few else None
        if groups is None or (not is_label and groups.max() >= _MOST_GROUPS):
            groups = np.where(known, values != 0, 2)  # an amount lost is zero or empty without a loss
        sizes = np.bincount(groups)
        for ending, happened in self.endings.items():
            if 0 < (rate := happened.mean()) < 1:
                hits = np.bincount(groups, happened)
                if np.any((hits == sizes) & (-sizes * np.log(rate) > _SURPRISE)):
                    return f"some of its values always come with {ending}"
                if np.any((hits == 0) & (-sizes * np.log1p(-rate) > _SURPRISE)):
                    return f"some of its values never come with {ending}"
        if is_label:
            return None
        if self.has_many_times and np.mean(values == self.time) > 0.5:
            return "it mostly equals the time"
        known = known[self.ranked]
        ranks, event = _ranks(values[self.ranked][known]), self.event[self.ranked][known]
        if len(ranks) < _LEAST_ROWS or len(pd.unique(ranks)) < 3:
            return None
        # A row's time follows its entry, and so may anything that was known by then.
        in_order = abs(_correlation(ranks, self.time_ranks[known]))
        if in_order > max(0.97, abs(_correlation(ranks, self.entry_ranks[known])) + 0.01):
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
