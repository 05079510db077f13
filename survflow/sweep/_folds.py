"""The folds of a sweep: which rows train, and which are scored."""

from __future__ import annotations

import copy
import hashlib
import itertools
import numbers
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn import model_selection

from survflow._errors import InputError
from survflow.data import Outcome, check_integer, in_same_order, labels_of
from survflow.metrics import Rows

_HOLDOUT_PARTS = 5
_STRATIFIED = (
    model_selection.StratifiedKFold,
    model_selection.StratifiedGroupKFold,
    model_selection.StratifiedShuffleSplit,
    model_selection.RepeatedStratifiedKFold,
)
_KINDS = "folds must be a number, a scikit-learn splitter, or (train, test) pairs of row positions"


class Splitter(Protocol):
    def split(self, X: Any, y: Any, groups: Any) -> Iterable[tuple[ArrayLike, ArrayLike]]: ...


Folds = int | Splitter | Iterable[tuple[ArrayLike, ArrayLike]]


class Split(NamedTuple):
    train: np.ndarray
    test: np.ndarray


def make_splits(folds: Any, rows: Rows, seed: int) -> tuple[list[Split], int | str]:
    """The splits, and what stands for them in a study's design."""
    outcome = Outcome.parse(rows.y)
    if isinstance(folds, numbers.Number | str):
        count = check_integer(folds, "folds")
        fold = assign_folds(outcome, count if count > 1 else _HOLDOUT_PARTS, seed)
        return [Split(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(count)], count
    if hasattr(folds, "split") and not isinstance(folds, type):
        folds = _ask(folds, rows, outcome, seed)
    if not isinstance(folds, Iterable):
        raise InputError(f"{_KINDS}, not {folds!r}.")
    splits = [_checked(pair, number, rows.X, outcome) for number, pair in enumerate(folds, 1)]
    if not splits:
        raise InputError("folds holds no pair. A generator serves only once, so make a list of it.")
    digest = hashlib.sha256()
    for positions in itertools.chain(*splits):
        digest.update(np.r_[len(positions), positions].astype("<i8").data)
    return splits, digest.hexdigest()


def out_of_time(period: pd.Categorical, cutoffs: Sequence[Any]) -> list[Split]:
    """Each split trains on the rows up to a cut-off, and scores the periods up to the next."""
    ends = sorted({period.categories.get_loc(cutoff) for cutoff in cutoffs})
    if ends[-1] == period.codes.max():
        raise InputError(f"No period follows the cut-off {period.categories[ends[-1]]}. Leave it out.")
    return [
        Split(
            np.flatnonzero(period.codes <= end), np.flatnonzero((period.codes > end) & (period.codes <= last))
        )
        for end, last in itertools.pairwise([*ends, period.codes.max()])
    ]


def assign_folds(outcome: Outcome, folds: int, seed: int) -> np.ndarray:
    """A fold for each row: whole subjects, with like shares of each cause and of the censored.

    A saved study goes on with the folds that it began with, so this assignment must never change.
    """
    endings = np.full(outcome.subject.max() + 1, -1)
    np.maximum.at(endings, outcome.subject, outcome.cause)
    if outcome.has_states:  # a history has many moves, so only having any is balanced
        endings = np.minimum(endings, 0)
    if (rarest := np.bincount(endings[endings >= 0]).min()) < folds:
        raise InputError(f"Only {rarest} subjects have the rarest event: too few to split {folds} ways.")
    fold = np.empty(len(endings), int)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # a fold may well have no censored row
        splitter = model_selection.StratifiedKFold(folds, shuffle=True, random_state=seed % 2**32)
        for index, (_, held) in enumerate(splitter.split(endings, endings)):
            fold[held] = index
    return fold[outcome.subject]


def _ask(splitter: Any, rows: Rows, outcome: Outcome, seed: int) -> list[Any]:
    """Its strata are the causes, and its groups the subjects."""
    if getattr(splitter, "random_state", 0) is None:  # or no two runs could share a study
        splitter = copy.copy(splitter)
        splitter.random_state = seed % 2**32
    y = outcome.cause if isinstance(splitter, _STRATIFIED) else rows.y
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The groups parameter is ignored")
        try:
            return list(splitter.split(rows.X, y, outcome.subject))
        except ValueError as error:
            raise InputError(f"{type(splitter).__name__} cannot split these rows: {error}") from None


def _in_order_of(X: Any, part: Any, subject: str) -> np.ndarray:
    """A mask pairs with X by its labels, as every Series does."""
    if isinstance(part, pd.Series) and pd.api.types.is_bool_dtype(part):
        return np.asarray(in_same_order(X=X, folds=part)[1])
    labels = labels_of(X)
    is_index = isinstance(part, pd.Index) and not pd.api.types.is_bool_dtype(part)
    if is_index and labels is not None and not labels.equals(pd.RangeIndex(len(labels))):
        raise InputError(
            f"{subject} are a pandas Index, which could hold the labels of X or positions. Give a mask, as "
            "X.index.isin(labels) is, or an array of positions."
        )
    return np.asarray(part)


def _checked(pair: Any, number: int, X: Any, outcome: Outcome) -> Split:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError(f"{_KINDS}, but item {number} is no pair.")
    parts, count = [], len(outcome)
    for name, part in zip(("training", "test"), pair, strict=True):
        given = _in_order_of(X, part, f"The {name} rows of fold {number}")
        rows = np.flatnonzero(given) if given.dtype == bool and given.shape == (count,) else given
        if rows.ndim != 1 or (
            len(rows) and (rows.dtype.kind not in "iu" or rows.min() < 0 or rows.max() >= count)
        ):
            raise InputError(
                f"The {name} rows of fold {number} must be positions from 0 to {count - 1}, or a mask."
            )
        if not len(rows):
            raise InputError(f"Fold {number} has no {name} rows. Leave it out.")
        parts.append(rows)
    split = Split(*parts)
    if shared := np.isin(split.test, split.train).sum():
        raise InputError(f"Fold {number} is scored on {shared:,} rows that it trains on. Keep the two apart.")
    if not outcome.event[split.train].any():
        raise InputError(f"The training rows of fold {number} have no event. Give it more rows.")
    return split
