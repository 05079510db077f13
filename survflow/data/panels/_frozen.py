"""Forecasts of a year in which each subject's own covariates are frozen, as they are in a provision.

The economy, which is every column that has one value in each period, follows the path that it really took.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Protocol, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survflow._errors import listing, quietly, unchecked
from survflow.storage import saveable

_SAMPLED = 1200  # rows that an event follows within the year, and as many others
_SAFER_SHARE = 0.8
_WRONG = {"all": 1.5, "safer": 2.0}  # the factors by which a rate is badly wrong
_LEAST_MOVE = 0.2  # in the log chance of an event, below which freezing cannot be what is wrong


class Curves(Protocol):
    def given_survival(self, t: ArrayLike, /) -> Curves: ...
    def incidence(self, times: ArrayLike, cause: Hashable = None, /, *, warn: bool) -> np.ndarray: ...


class Predictor(Protocol):
    def predict_distribution(self, X: pd.DataFrame, /) -> Curves: ...


class Forecasts(Protocol):
    """A fitted model's forecasts from the rows of a panel, beside what happened in them."""

    causes: Sequence[Hashable]
    events: list[np.ndarray]  # for each cause, the rows that end in it
    ended: np.ndarray  # the rows after which nothing more can happen

    def frozen(self, paths: PanelPaths, rows: np.ndarray, periods: int) -> np.ndarray:
        """(causes, rows): the mean number of each event within some periods of the start of `rows`."""

    def event_chances(self, X: pd.DataFrame, rows: np.ndarray) -> np.ndarray:
        """The chance of the event that each of `rows` ended in, had its covariates been `X`."""


class FirstEvents:
    """The `Forecasts` of a survival model."""

    def __init__(self, model: Predictor, y: np.ndarray) -> None:
        self._model, self._y, self.ended = model, y, y["event"]
        labels = y["cause"] if "cause" in (y.dtype.names or ()) else None
        self.causes: Sequence[Hashable] = [None] if labels is None else np.unique(labels[y["event"]]).tolist()
        self.events = [y["event"] if cause is None else labels == cause for cause in self.causes]

    def frozen(self, paths: PanelPaths, rows: np.ndarray, periods: int) -> np.ndarray:
        return paths.frozen_chances(self._model, rows, periods, self.causes).sum(axis=2)

    def event_chances(self, X: pd.DataFrame, rows: np.ndarray) -> np.ndarray:
        y = self._y[rows]
        left = unchecked(self._model.predict_distribution, X).given_survival(y["entry"])
        chances = [
            left.incidence((y["time"] - y["entry"])[:, None], cause, warn=False)[:, 0]
            for cause in self.causes
        ]
        return np.select([happened[rows] for happened in self.events], chances)


@saveable("io.FreezingBias")
@dataclasses.dataclass(frozen=True)
class FreezingBias:
    """A cause whose rate over a year is badly wrong when `columns` are frozen."""

    cause: str  # "" if there is only one kind of event
    columns: tuple[str, ...]
    frozen: float
    actual: float
    group: str  # "all" loans, or the "safer" four fifths

    def describe(self) -> str:
        event = f"the rate of {self.cause!r}" if self.cause else "the event's rate"
        among = "" if self.group == "all" else " among the safer four fifths of the subjects"
        return (
            f"Holding {listing(self.columns)} fixed for a year puts {event}{among} at "
            f"{100 * self.frozen:.2g}%, where the training panel had {100 * self.actual:.2g}%."
        )


@dataclasses.dataclass(frozen=True)
class PanelPaths:
    """A panel's rows, linked from each period to the next."""

    X: pd.DataFrame
    entry: np.ndarray
    length: np.ndarray
    period: np.ndarray  # counted from 0
    following: np.ndarray  # the subject's row in the next period, or -1
    economy: pd.DataFrame  # a row for each period

    @classmethod
    def of(
        cls, X: pd.DataFrame, entry: np.ndarray, time: np.ndarray, subject: np.ndarray, period: np.ndarray
    ) -> Self:
        subject = pd.factorize(subject)[0]
        order, following = np.lexsort((period, subject)), np.full(len(X), -1)
        linked = (subject[order[1:]] == subject[order[:-1]]) & (np.diff(period[order]) == 1)
        following[order[:-1][linked]] = order[1:][linked]
        seen, firsts = np.unique(period, return_index=True)
        firsts = firsts[np.maximum(np.searchsorted(seen, np.arange(seen[-1] + 1), side="right") - 1, 0)]
        shared = [name for name in X if not _differ(X[name], slice(None), firsts[period]).any()]
        return cls(X, entry, time - entry, period, following, X[shared].iloc[firsts])

    def changing(self) -> list[str]:
        """The subjects' own covariates that change from one period to the next."""
        rows = np.flatnonzero(self.following >= 0)
        own = self.X.columns.difference(self.economy.columns, sort=False)
        return [name for name in own if _differ(self.X[name], rows, self.following[rows]).any()]

    def ahead(self, rows: np.ndarray, periods: int) -> np.ndarray:
        """(rows, periods): each of `rows` and those that follow it, with -1 once the subject has left."""
        found, following = [rows], np.append(self.following, -1)
        for _ in range(periods - 1):
            found.append(following[found[-1]])
        return np.column_stack(found)

    def covariates(self, rows: np.ndarray, later: int) -> pd.DataFrame:
        """Those of `rows`, with the economy of some periods later."""
        X = self.X.iloc[rows].reset_index(drop=True)
        then = self.economy.iloc[self.period[rows] + later].reset_index(drop=True)
        return pd.DataFrame({name: then.get(name, values) for name, values in X.items()}, X.index)

    def frozen_chances(
        self, model: Predictor, rows: np.ndarray, periods: int, causes: Sequence[Hashable]
    ) -> np.ndarray:
        """(causes, rows, periods): each cause's chance in each period, seen from the start of `rows`."""
        step = float(np.median(self.length))
        chances, alive = np.zeros((len(causes), len(rows), periods)), np.ones(len(rows))
        for k in range(periods):
            with quietly():
                table = self.covariates(rows, k)
                left = unchecked(model.predict_distribution, table).given_survival(
                    self.entry[rows] + k * step
                )
                chances[:, :, k] = [
                    alive * left.incidence([step], cause, warn=False)[:, 0] for cause in causes
                ]
                alive = alive * (1 - left.incidence([step], None, warn=False)[:, 0])
        return chances


def freezing_biases(
    forecasts: Forecasts, paths: PanelPaths, weights: np.ndarray | None, year: int
) -> tuple[FreezingBias, ...]:
    """Set frozen forecasts from a sample of rows against what happened in the next `year` of periods."""
    periods = min(year, int(paths.period.max()) + 1)
    if periods < 2 or not (changing := paths.changing()):
        return ()
    causes, events = forecasts.causes, forecasts.events
    starts, shares = _sample(paths, events, periods)
    shares = shares * (1.0 if weights is None else weights[starts])
    ahead, found = paths.ahead(starts, periods), []
    chances = forecasts.frozen(paths, starts, periods)
    for cause, happened, chance in zip(causes, events, chances, strict=True):
        safer = chance <= np.quantile(chance, _SAFER_SHARE, weights=shares, method="inverted_cdf")
        for group, chosen in (("all", slice(None)), ("safer", safer)):
            rows, share = ahead[chosen], shares[chosen]
            frozen, actual = (
                float(np.average(chance[chosen], weights=share)),
                incidence(rows, share, happened, forecasts.ended),
            )
            count = len(np.unique(rows[(rows >= 0) & happened[rows]]))
            gap = abs(np.log(max(frozen, 1e-12) / max(actual, 1e-12)))
            if count and gap > max(np.log(_WRONG[group]), 3 / np.sqrt(count)):
                if columns := _to_blame(forecasts, paths, ahead, happened, changing):
                    found.append(
                        FreezingBias("" if cause is None else str(cause), columns, frozen, actual, group)
                    )
                break
    return tuple(found)


def _sample(paths: PanelPaths, events: list[np.ndarray], periods: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows with a year ahead of them, and their weights. Each cause is rare, so its rows are a stratum."""
    stratum = np.append(np.select(events, np.arange(1, len(events) + 1), 0), 0)
    for _ in range(periods - 1):
        stratum[:-1] = np.maximum(stratum[:-1], stratum[paths.following])
    possible, generator = paths.period + periods <= paths.period.max() + 1, np.random.default_rng(0)
    pools = [np.flatnonzero(possible & (stratum[:-1] == k)) for k in range(len(events) + 1)]
    drawn = [generator.choice(pool, min(len(pool), _SAMPLED), replace=False) for pool in pools]
    shares = [
        np.full(len(rows), len(pool) / max(len(rows), 1)) for rows, pool in zip(drawn, pools, strict=True)
    ]
    return np.concatenate(drawn), np.concatenate(shares)


def incidence(ahead: np.ndarray, weights: np.ndarray, happened: np.ndarray, ended: np.ndarray) -> float:
    """Aalen and Johansen's estimate over the columns of `ahead`."""
    at_risk = np.maximum(weights @ (ahead >= 0), 1e-300)
    own, any_cause = (weights @ ((ahead >= 0) & flags[ahead]) / at_risk for flags in (happened, ended))
    return float(own @ np.cumprod(np.r_[1.0, 1 - any_cause[:-1]]))


def _to_blame(
    forecasts: Forecasts, paths: PanelPaths, ahead: np.ndarray, happened: np.ndarray, names: list[str]
) -> tuple[str, ...]:
    """The columns whose earlier values would have changed the chance of the events most."""
    ahead = ahead[np.any((ahead >= 0) & happened[ahead], axis=1)]
    start, step = np.nonzero((ahead >= 0) & np.any(forecasts.events, axis=0)[ahead])  # every move on the way
    before, rows = ahead[start, 0], ahead[start, step]

    def log_chances(X: pd.DataFrame) -> np.ndarray:
        with quietly():
            return np.log(np.maximum(forecasts.event_chances(X, rows), 1e-12))

    X = paths.X.iloc[rows]
    fitted = log_chances(X)
    stale = {name: log_chances(X.assign(**{name: paths.X[name].array[before]})) for name in names}
    moves = pd.Series({name: np.abs(logs - fitted).sum() / len(ahead) for name, logs in stale.items()})
    if moves.sum() < _LEAST_MOVE:
        return ()
    return tuple(moves[moves >= moves.max() / 3].sort_values(ascending=False).index)


def _differ(values: pd.Series, rows: np.ndarray | slice, others: np.ndarray) -> np.ndarray:
    codes = values.to_numpy() if values.dtype.kind == "f" else pd.factorize(values)[0]
    first, second = codes[rows], codes[others]
    return (first != second) & ((first == first) | (second == second))
