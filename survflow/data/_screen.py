"""Warnings about covariates that should probably not be in a model."""

import datetime
import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from survflow._errors import listing, option, warn
from survflow.data._dates import LOOKS_LIKE_DATE
from survflow.data._outcome import Outcome
from survflow.data._schema import MAX_LEVELS
from survflow.runtime import releasing

_MOST_ROWS = 20_000
_RANKED_ROWS = 500  # of the events, and of the censored
_LEAST_ROWS = 20
_MOST_GROUPS = 20
_LEAST_ROWS_A_LEVEL = 5  # on average; thousands of labels with fewer are probably the ids of subjects
_SURPRISE = 30.0  # minus the log of the chance that a group has one outcome throughout by luck
_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|uuid|key)$)|[a-z]I[dD]$")
_NUMBER = re.compile(r"[-+(<>]?\s?[$€£¥]?\s?[-+]?[.,]?\d[\d.,' ]*([eE][-+]?\d+)?\s?[$€£¥%)]?( [a-zA-Z]+)?")
_PERIOD = re.compile(r"\d{4}([-/]\d\d?|[- ]?Q\d)|\d\d?/\d{4}")
_DATE_TYPES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64, pd.Period)


def screen(
    X: pd.DataFrame,
    y: np.ndarray | None = None,
    groups: Collection[str] = (),
) -> None:
    """Warn of numbers or dates held as text, of identifiers and, given `y`, of giveaways of the outcome.

    Args:
        X: The covariates.
        y: Their outcome.
        groups: Columns that are meant to hold ids, such as a model's strata.
    """
    if len(X) < _LEAST_ROWS:
        return
    rows, remedy = np.arange(len(X)), f"leave it out with {option('drop', python='X.drop(columns=...)')}"
    if len(X) > _MOST_ROWS:
        rows = np.sort(np.random.default_rng(0).choice(len(X), _MOST_ROWS, replace=False))
    endings = None if y is None else _Endings(y[rows])
    disguised: dict[str, list[str]] = {}
    for name, column in releasing(X.items()):
        if name in groups or column.dtype.kind in "mMc":
            continue
        values, labels = _numbers_or_codes(column.array if len(rows) == len(X) else column.array[rows])
        chosen = isinstance(column.dtype, pd.CategoricalDtype)
        if labels is not None and not chosen and (advice := _disguise(labels)):
            disguised.setdefault(advice, []).append(name)
        elif _is_identifier(str(name), column, values, labels is not None):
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
    """Advice, if the labels are really dates or numbers. Up to 20, such as ratings, pass as labels."""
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


def _is_identifier(name: str, column: pd.Series, values: np.ndarray, is_label: bool) -> bool:
    """`values` are the numbers or codes of a sample of the column's rows."""
    if is_label and np.nanmax(values, initial=0) >= _MOST_GROUPS:
        # Counted in all rows: in a sample, even a label with ten rows is mostly seen once.
        levels, filled = column.nunique(), column.count()
        if levels > MAX_LEVELS and filled < _LEAST_ROWS_A_LEVEL * levels:
            return True
        if not _ID_NAME.search(name):
            return bool(levels > 0.9 * len(column))
    if not values[0].is_integer() or not np.all(np.isfinite(values)) or np.any(values != np.round(values)):
        return False
    share = len(pd.unique(values)) / len(values)
    if is_label or _ID_NAME.search(name):
        return share > (0.9 if not _ID_NAME.search(name) else 0.1)
    return share == 1 and (np.ptp(values) < 2 * len(column) or bool(np.all(np.diff(values) > 0)))


class _Endings:
    """The outcome, prepared once for finding the columns that give it away."""

    def __init__(self, y: np.ndarray) -> None:
        outcome = Outcome.parse(y)
        self.time, self.event = outcome.time, outcome.event
        self.has_many_times = len(np.unique(self.time)) > 10
        endings = {"the event": self.event}
        endings |= {f"the cause {cause!r}": outcome.cause == k for k, cause in enumerate(outcome.causes)}
        self.endings = {
            name: (rows * 1.0, rows.mean()) for name, rows in endings.items() if 0 < rows.mean() < 1
        }
        # Ranking is the costly step, and a near-perfect order shows in few rows.
        kinds = (np.flatnonzero(self.event), np.flatnonzero(~self.event))
        self.ranked = np.concatenate([rows[:: len(rows) // _RANKED_ROWS + 1] for rows in kinds])
        self.time_ranks = _ranks(self.time[self.ranked])[0]
        self.entry_ranks = _ranks(outcome.entry[self.ranked])[0]

    def given_away_by(self, values: np.ndarray, is_label: bool) -> str | None:
        """How a column seems to tell the outcome, if it does."""
        if (how := self._told_by_value(values, is_label)) or is_label:
            return how
        if self.has_many_times and 2 * np.count_nonzero(values == self.time) > len(values):
            return "it mostly equals the time"
        return self._told_by_order(values[self.ranked])

    def _told_by_value(self, values: np.ndarray, is_label: bool) -> str | None:
        few = is_label or len(pd.unique(values[:200])) <= _MOST_GROUPS
        groups = pd.factorize(values, use_na_sentinel=False)[0] if few else None
        if groups is None or (not is_label and groups.max() >= _MOST_GROUPS):
            if values.all() and not np.isnan(values).any():
                return None
            groups = np.where(np.isnan(values), 2, values != 0)  # an amount lost is 0 or empty without a loss
        sizes = np.bincount(groups)
        for ending, (happened, rate) in self.endings.items():
            hits = np.bincount(groups, happened)
            if np.any((hits == sizes) & (-sizes * np.log(rate) > _SURPRISE)):
                return f"some of its values always come with {ending}"
            if np.any((hits == 0) & (-sizes * np.log1p(-rate) > _SURPRISE)):
                return f"some of its values never come with {ending}"
        return None

    def _told_by_order(self, values: np.ndarray) -> str | None:
        known = ~np.isnan(values)
        (ranks, distinct), event = _ranks(values[known]), self.event[self.ranked][known]
        if len(ranks) < _LEAST_ROWS or distinct < 3:
            return None
        in_order = abs(_correlation(ranks, self.time_ranks[known]))
        # A row's time follows its entry, and so may anything that was known by then.
        if in_order > 0.97 and in_order > abs(_correlation(ranks, self.entry_ranks[known])) + 0.01:
            return "it puts the rows in the order of their times"
        events = np.count_nonzero(event)
        if min(events, censored := len(event) - events) >= _LEAST_ROWS:
            area = (ranks @ event / events - (events + 1) / 2) / censored  # under the ROC curve
            if abs(area - 0.5) > 0.49:
                return "it separates events from censored rows"
        return None


def _ranks(values: np.ndarray) -> tuple[np.ndarray, int]:
    """Ranks from 1, with equal values sharing their mean rank, and the number of distinct values."""
    order = values.argsort()
    ordered, ranks = values[order], np.empty(len(values))
    edges = np.concatenate([[0], np.flatnonzero(ordered[1:] != ordered[:-1]) + 1, [len(values)]])
    ranks[order] = np.repeat((edges[:-1] + edges[1:] + 1) / 2, edges[1:] - edges[:-1])
    return ranks, len(edges) - 1


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Pearson's, or 0 if either is constant. It runs for every column, and `np.corrcoef` is slow to start."""
    first, second = first - first.sum() / len(first), second - second.sum() / len(second)
    spread = np.sqrt((first @ first) * (second @ second))
    return float(first @ second / spread) if spread else 0.0
