"""Pairing the rows of several inputs by their pandas labels."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import numpy as np
import pandas as pd

from survflow._errors import InputError, warn

P = ParamSpec("P")
R = TypeVar("R")


class Labelled:
    """A result with a row for each row of a table, which pairs with other inputs by that table's labels."""

    _row_labels: pd.Index | None = None


class _LabelledArray(np.ndarray):
    """The owner of an outcome's memory. The outcome is a plain view of it, whose slices have no labels."""

    labels: pd.Index
    sample: bytes  # to notice that the rows were sorted in place


def with_labels(value: R, labels: pd.Index | None) -> R:
    """An outcome or a `Labelled` result as standing for these rows of a table."""
    if labels is not None and isinstance(value, np.ndarray):
        owner = _LabelledArray(value.shape, value.dtype)
        owner[:], owner.labels, owner.sample = value, labels, _sample(value)
        return cast("R", owner.view(np.ndarray))
    if labels is not None and isinstance(value, Labelled):
        object.__setattr__(value, "_row_labels", labels)  # it may be a frozen dataclass
    return value


def labels_of(value: object) -> pd.Index | None:
    """The row labels of a pandas object, or those from `with_labels`."""
    if isinstance(value, pd.Series | pd.DataFrame):
        return value.index
    if isinstance(value, np.ndarray) and isinstance(owner := value.base, _LabelledArray):
        return owner.labels if owner.sample == _sample(value) else None
    return value._row_labels if isinstance(value, Labelled) else None


def in_same_order(**inputs: Any) -> tuple[Any, ...]:
    """The inputs, each in the order of the first that has the same row labels. The keywords name them.

    Anything else passes unchanged, and so pairs by position: None, a number, a name, an array, or a Series
    with other labels. The labels 0, 1, 2, ... may be ids or mere positions, so another order of those is
    refused, or warned of if one side is an outcome or a distribution.
    """
    leaders: dict[str, pd.Index] = {}  # the first input with each set of labels
    for name, value in inputs.items():
        if (labels := labels_of(value)) is None:
            continue
        leader = next((other for other, order in leaders.items() if _same_labels(labels, order)), None)
        if leader is None:
            leaders[name] = labels
        elif labels.equals(order := leaders[leader]):
            continue
        elif labels.is_unique and not _counts_rows(labels) and not _counts_rows(order):
            rows = labels.get_indexer(order)
            inputs[name] = value.iloc[rows] if _is_pandas(value) else with_labels(value[rows], order)
        else:
            _object_to_order(leader, name, refuse=_is_pandas(value) and _is_pandas(inputs[leader]))
            # A slice has no labels, so the calls that follow have nothing to say again.
            inputs |= {key: inputs[key][:] for key in (leader, name) if not _is_pandas(inputs[key])}
    return tuple(inputs.values())


def by_label(*names: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """A decorator that puts these arguments, which hold one value a row, through `in_same_order`."""

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        signature = inspect.signature(function)
        if unknown := set(names) - set(signature.parameters):
            raise TypeError(f"{function.__qualname__} has no argument {sorted(unknown)}.")

        @functools.wraps(function)
        def paired(*arguments: P.args, **settings: P.kwargs) -> R:
            if sum(labels_of(value) is not None for value in (*arguments, *settings.values())) < 2:
                return function(*arguments, **settings)
            call = signature.bind(*arguments, **settings)
            given = {name: call.arguments[name] for name in names if name in call.arguments}
            call.arguments.update(zip(given, in_same_order(**given), strict=True))
            return function(*call.args, **call.kwargs)

        return paired

    return decorate


def _object_to_order(first: str, second: str, refuse: bool) -> None:
    if refuse:
        raise InputError(
            f"{first} and {second} have the same index labels in different orders, so it is unclear which "
            "rows belong together. Put them in one order, or pass .to_numpy() to pair them by position."
        )
    warn(
        f"{first} and {second} come from tables with the same index labels in different orders, and were "
        "paired by position. If that is wrong, put them in one order. If it is right, reset the index."
    )


def _same_labels(first: pd.Index, second: pd.Index) -> bool:
    if len(first) != len(second) or first.nlevels != second.nlevels:
        return False
    if first.equals(second):
        return True
    codes = first.append(second).factorize(use_na_sentinel=False)[0]
    return np.array_equal(np.bincount(codes[: len(first)]), np.bincount(codes[len(first) :]))


def _counts_rows(labels: pd.Index) -> bool:
    """Whether these are the labels that pandas gives a table that has none."""
    return labels.name is None and labels.equals(pd.RangeIndex(len(labels)))


def _is_pandas(value: object) -> bool:
    return isinstance(value, pd.Series | pd.DataFrame)


def _sample(rows: np.ndarray) -> bytes:
    return rows[:: len(rows) // 64 + 1].tobytes()
