"""Sampled paths of the economy, and their file."""

from __future__ import annotations

import dataclasses
import os

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special, stats

from survflow._errors import InputError, listing, warn
from survflow.data import Table, as_dated_table, dated_table, name_key
from survflow.io import open_table, write_table
from survflow.scenarios._history import History, Source
from survflow.storage import FilePath

PATH, PAST = "Path", "history"  # the file's first column, and its value in the rows of the past


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ScenarioPaths:
    """Equally likely futures of the economy, from `ScenarioGenerator.sample`. `paths[rows]` selects some.

    `stress` and `expected_credit_loss` take them in place of scenarios.

    Attributes:
        values: (n, periods, series), in the history's own units, where 5.6% is 0.056.
            Value k holds during period k from today.
    """

    values: np.ndarray
    _history: History

    @property
    def columns(self) -> list[str]:
        """The names of the series, in the history's order."""
        return list(self._history.columns)

    @property
    def dates(self) -> list[str | int]:
        """The label of each period, such as "2024Q1"."""
        return self._history.labels(np.arange(1, self.values.shape[1] + 1))

    @property
    def history(self) -> pd.DataFrame:
        """The table that the paths go on from, indexed by date."""
        return self._history.frame()

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: int | slice | ArrayLike) -> ScenarioPaths:
        return ScenarioPaths(self.values[np.atleast_1d(np.arange(len(self))[rows])], self._history)  # type: ignore[index]

    def __repr__(self) -> str:
        return f"<{len(self)} paths of {len(self.columns)} series, {self.dates[0]} to {self.dates[-1]}>"

    def to_frame(self, with_history: bool = False) -> pd.DataFrame:
        """A row for each path and period, with the columns "Path", counted from 1, "Date" and the series.

        With `with_history`, the rows of the past come first, and their "Path" says "history". That is
        the file's form, in which a series keeps any percent sign that its history had.
        """
        n, periods, count = self.values.shape
        frame = pd.DataFrame(self.values.reshape(-1, count), columns=self.columns)
        frame.insert(0, "Date", np.tile(np.array(self.dates, object), n))
        frame.insert(0, PATH, np.repeat(np.arange(1, n + 1), periods))
        if not with_history:
            return frame
        past = self.history.reset_index().assign(**{PATH: PAST})[frame.columns]
        return self._history.signed(pd.concat([past, frame.astype({PATH: str})], ignore_index=True))

    def save(self, path: FilePath) -> None:
        """Write the history and the paths to the table `path`, which `read` and `--scenarios` take."""
        write_table(self.to_frame(with_history=True), path)

    @classmethod
    def read(cls, source: FilePath | pd.DataFrame | Table) -> ScenarioPaths:
        """Open `source`, a table as `save` and `survflow scenarios` write it."""
        if isinstance(source, str | os.PathLike):
            source = open_table(source)
        table, date, dates, _ = dated_table(
            source if isinstance(source, Table) else as_dated_table(source, "the paths")
        )
        names = table.ids(PATH).astype(str).str.strip().str.casefold()
        past, columns = (
            (names == PAST).to_numpy(),
            [name for name in table.names if name not in (date, table.find(PATH))],
        )
        if past.sum() < 2 or past.all():
            raise InputError(
                f'{table.source} needs rows whose {PATH} is "{PAST}", and then the paths. Write it with '
                "survflow scenarios, or ScenarioPaths.save."
            )
        history, future = (
            History.read(table.take(np.flatnonzero(past)), columns),
            table.take(np.flatnonzero(~past)),
        )
        path, period = (
            pd.factorize(names[~past])[0],
            dates.months[~past] // (history.months or 1) - history.last - 1,
        )
        shape = path.max() + 1, period.max() + 1, len(columns)
        repeated = pd.MultiIndex.from_arrays([path, period]).duplicated()
        future.refuse(
            repeated | (period < 0), date, "repeats a period", "Keep one row for each path and period."
        )
        if len(path) != shape[0] * shape[1]:
            raise InputError(f"Some paths in {table.source} lack a period. Give each the same {shape[1]}.")
        values = np.empty(shape)
        values[path, period] = np.column_stack([future.numbers(name) for name in columns])
        return cls(values, history)

    def severity(self, table: FilePath | pd.DataFrame | Table) -> pd.DataFrame:
        """How severe a dated table, such as a supervisor's, is among these paths, over the periods of both.

        Args:
            table: One scenario, with some of the series.

        Returns:
            A row for each series: the table's `peak` or trough, whichever is rarer, its `direction`, and the
            `share` of the paths that go as far. The last row, "together", has the share of the paths whose
            series, each averaged over time, lie as far from the centre jointly.
        """
        given = self.of_table(table)
        used = np.flatnonzero(np.isfinite(given).any(axis=0))
        rows, means = {}, []
        for series in used:
            known = np.isfinite(given[:, series])
            own, paths = given[known, series], self.values[:, : len(given), series][:, known]
            high = own.max(), "up", np.mean(paths.max(axis=1) >= own.max())
            low = own.min(), "down", np.mean(paths.min(axis=1) <= own.min())
            rows[self.columns[series]] = min(high, low, key=lambda each: each[2])
            means.append(np.r_[own.mean(), paths.mean(axis=1)])
        scores = special.ndtri(stats.rankdata(means, axis=1) / (len(self) + 2)).T
        distances = np.sum(scores @ np.linalg.pinv(scores.T @ scores) * scores, axis=1)
        rows["together"] = np.nan, "", np.mean(distances[1:] >= distances[0])
        return pd.DataFrame.from_dict(rows, orient="index", columns=["peak", "direction", "share"])

    def of_table(self, table: FilePath | pd.DataFrame | Table) -> np.ndarray:
        """The dated `table` on these paths' axes, (periods, series), with NaN where it has no value."""
        return shared_series(table, self._history)[: self.values.shape[1]]


def shared_series(source: Source, history: History, date_format: str | None = None) -> np.ndarray:
    """A dated table's values after the history, for the series that both have: (periods, the history's)."""
    table = History.read(source, None, date_format)
    keys = set(map(name_key, history.columns))
    if not (kept := [place for place, name in enumerate(table.columns) if name_key(name) in keys]):
        history.position(table.columns[0])
    others = [name for name in table.columns if name_key(name) not in keys]
    if others and len(kept) < len(keys):  # else none of them can be a misspelling
        warn(f"The history has no series {listing(others, 4)}, so the table's values of those are not used.")
    return table.only(kept).ahead_of(history)
