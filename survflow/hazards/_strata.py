"""The strata of a Cox model: the columns that name them, and a step curve for each."""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from survflow._errors import InputError, listing, suggestion
from survflow.core import Competing, DeferredSteps, Distribution, Steps
from survflow.data import Column, Schema, level_text, refuse_rows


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
        levels = dict.fromkeys(map(level_text, frame[name].dropna().unique()))
        columns[name] = Column(name, tuple(level for level in levels if level))
    return Schema(tuple(columns.values()), True)


def strata_codes(schema: Schema, frame: pd.DataFrame) -> np.ndarray:
    """The level of each row in each column of the strata: (rows, columns)."""
    codes = schema.codes(frame)
    refuse_rows(np.isnan(codes).any(axis=1), "The stratum is missing", "Give every row one.")
    return codes.astype(int)


def find_strata(known: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """The position of each row of `codes` among the rows of `known`."""
    found = pd.MultiIndex.from_arrays(known.T).get_indexer(pd.MultiIndex.from_arrays(codes.T))
    refuse_rows(
        found < 0,
        "The stratum was not seen in training",
        "It has no baseline hazard: merge it with another, or make the column a covariate.",
    )
    return found


def running_sums(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Cumulative sums that start afresh at each of `edges`."""
    if len(edges) == 2:
        return np.cumsum(values)
    return pd.Series(values).groupby(np.repeat(np.arange(len(edges) - 1), np.diff(edges))).cumsum().to_numpy()


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class StratifiedSteps(DeferredSteps):
    """Row i has `multiplier[i]` times the cumulative hazard of its stratum, which has its own jump times."""

    times: np.ndarray  # (jumps,): stratum s has those from edges[s] to edges[s + 1]
    curves: np.ndarray  # (jumps,)
    edges: np.ndarray  # (strata + 1,)
    last_seen: np.ndarray  # (strata,)
    stratum: np.ndarray  # (rows,)
    multiplier: np.ndarray  # (rows,)

    def __len__(self) -> int:
        return len(self.stratum)

    @property
    def follow_up(self) -> np.ndarray:
        return self.last_seen[self.stratum]

    def _take(self, rows: np.ndarray) -> StratifiedSteps:
        return dataclasses.replace(self, stratum=self.stratum[rows], multiplier=self.multiplier[rows])

    def _blocks(self) -> Iterator[tuple[Any, Steps]]:
        order = np.argsort(self.stratum, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(self.stratum[order])) + 1) if len(self) else ():
            stratum, shared = self.stratum[rows[0]], np.zeros(len(rows), int)
            own = slice(*self.edges[stratum : stratum + 2])
            end = self.last_seen[stratum]
            yield rows, Steps(self.times[own], self.curves[None, own], shared, self.multiplier[rows], end)

    def _jump_times(self) -> np.ndarray:
        return np.unique(self.times)

    def _nodes(self, after: np.ndarray) -> np.ndarray:
        steps = np.minimum(np.arange(np.diff(self.edges).max()), np.diff(self.edges)[self.stratum, None] - 1)
        return self.times[self.edges[self.stratum, None] + steps]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Subdistribution(StratifiedSteps, Competing):
    """The time to an event of one cause, which is infinite if another cause comes first."""

    labels: tuple[Any, ...]

    def given_survival(self, t: Any) -> Distribution:
        return super().given_survival(t) if np.any(self._per_row(t, "t") > 0) else self

    def _map_causes(self, change: Callable[[Distribution, int], Distribution]) -> Distribution:
        raise InputError(
            "A Fine-Gray model does not know who is still free of the other causes, so it cannot condition "
            "on an age, follow a path or scale a hazard. Fit without fine_gray, which gives each cause a "
            "hazard of its own."
        )
