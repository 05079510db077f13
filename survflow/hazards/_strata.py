"""The strata of a Cox model: the columns that name them, and which stratum each row is in."""

from __future__ import annotations

import dataclasses
import numbers
from typing import Any

import numpy as np
import pandas as pd

from survflow._errors import InputError, listing, suggestion
from survflow.data import Column, Outcome, Schema, level_text, refuse_rows

_MOST_FRACTIONS = 50
_FEW_STRATA = 100  # for which a loop is quicker than pandas


def strata_schema(setting: Any, frame: pd.DataFrame, labels: tuple[str, ...]) -> Schema:
    """The columns that the `strata` setting names. Each is read as levels, however many.

    A number is one of the table's own column `labels` if it can be, and otherwise a position.
    """
    names, columns = list(frame.columns), {}
    for given in setting if isinstance(setting, list | tuple | np.ndarray | pd.Index) else [setting]:
        given = labels.index(str(given)) if str(given) in labels else given
        by_position = isinstance(given, numbers.Integral) and str(given) not in names
        name = names[given] if by_position and 0 <= given < len(names) else str(given)
        if name not in names:
            hint = suggestion(name, names) or f" Its columns are [{listing(names)}]."
            raise InputError(f"strata names {given!r}, but X has no such column.{hint}")
        distinct = frame[name].dropna().unique()
        if frame[name].dtype.kind == "f" and len(distinct) > _MOST_FRACTIONS and np.any(distinct % 1):
            raise InputError(
                f"strata names {name!r}, which is continuous: it has {len(distinct):,} distinct values, and "
                f"the limit for fractions is {_MOST_FRACTIONS}. Cut it into bands, or make it a covariate."
            )
        levels = dict.fromkeys(map(level_text, distinct))
        columns[name] = Column(name, tuple(level for level in levels if level))
    return Schema(tuple(columns.values()), True)


def strata_codes(schema: Schema, frame: pd.DataFrame) -> np.ndarray:
    """The level of each row in each column of the strata: (rows, columns)."""
    codes = schema.codes(frame)
    refuse_rows(np.isnan(codes).any(axis=1), "The stratum is missing", "Give every row one.")
    return codes.astype(int)


def refuse_lone_rows(stratum: np.ndarray, names: list[str]) -> None:
    """A row that is alone in its stratum says nothing about the coefficients."""
    alone = (np.bincount(stratum) == 1)[stratum]
    if np.count_nonzero(alone) > max(len(stratum) / 2, _MOST_FRACTIONS):
        raise InputError(
            f"The strata of {listing(names)} leave {np.count_nonzero(alone):,} of the {len(stratum):,} rows "
            "alone in theirs, with none to be compared with; the limit is half. Cut a number into bands, or "
            "make it a covariate."
        )


def find_strata(known: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """The position of each row of `codes` among the rows of `known`."""
    found = pd.MultiIndex.from_arrays(known.T).get_indexer(pd.MultiIndex.from_arrays(codes.T))
    refuse_rows(
        found < 0,
        "The stratum was not seen in training",
        "It has no baseline hazard: merge it with another, or make the column a covariate.",
    )
    return found


def running_sums(values: np.ndarray, edges: np.ndarray, largest: bool = False) -> np.ndarray:
    """Cumulative sums, or with `largest` maxima, that start afresh at each of `edges`."""
    if len(edges) <= _FEW_STRATA:
        accumulate = (np.maximum if largest else np.add).accumulate
        return np.concatenate([accumulate(part) for part in np.split(values, edges[1:-1])])
    groups = pd.Series(values).groupby(np.repeat(np.arange(len(edges) - 1), np.diff(edges)))
    return (groups.cummax() if largest else groups.cumsum()).to_numpy()


def end_to_end(outcome: Outcome, stratum: np.ndarray) -> Outcome:
    """The outcome with its strata one after another in time, so that no risk set holds two."""
    if not stratum.any():
        return outcome
    places = np.unique(np.r_[outcome.time, outcome.entry], return_inverse=True)[1].reshape(2, -1) + 1.0
    start = stratum * (places.max() + 1)
    return dataclasses.replace(outcome, time=start + places[0], entry=start + places[1] * (outcome.entry > 0))
