"""A table to predict for, in pieces: the rows or paths of each, their distributions, and what to warn of."""

from __future__ import annotations

import collections
import dataclasses
import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from survflow._errors import InputError, option, unchecked, warn
from survflow.batch._fields import AgeFields, RowFields
from survflow.core import Distribution, SurvivalModel, follow_paths
from survflow.data import (
    Macro,
    Table,
    as_of_rows,
    macro_covariates,
    macro_of,
    read_subjects,
    remembered_panel,
    tidy,
)
from survflow.io import Dataset, dataset_table, open_dataset, open_source, open_table
from survflow.runtime import row_slices
from survflow.storage import FilePath

_ROWS_READ_WHOLE = 1 << 16
_AGES_AT_ONCE = 1 << 20


@dataclasses.dataclass(frozen=True)
class Source:
    """A table that is yet to be read, and the settings of `open_table` for it."""

    data: FilePath | pd.DataFrame
    reading: dict[str, Any]

    def read(self) -> Table:
        return open_source(self.data, self.reading, "the table")


def macro_for(model: object, options: AgeFields) -> Macro | None:
    """The macro table from which a model that was fitted on a panel takes covariates."""
    if (options.today or options.history) and remembered_panel(model) is None:
        raise InputError(
            f"{option('today')} and {option('history')} are for a model fitted on a panel. Leave them out."
        )
    if options.history is None and not macro_covariates(model):
        return None
    return macro_of(model, open_table, None if options.history is None else open_table(options.history))


class Subjects:
    """What one table holds for each row or, with a `path`, for each path."""

    def __init__(self, options: RowFields, model: SurvivalModel, table: Table, macro: Macro | None) -> None:
        # Along a path the ages in a panel's columns differ by row, so only `age` can give today's.
        table, ages = as_of_rows(
            table, model, options.age or ("0" if options.path else None), options.today, macro
        )
        self.options, self.model, self.table = options, model, table
        self.X = table.frame_for(model.schema_)
        self.ages = None if options.path and not options.age else ages
        self.starts = table.numbers(options.path) if options.path else None
        self.codes = np.zeros(len(table), int) if options.path else np.arange(len(table))
        for name in options.id if options.path else ():
            self.codes = pd.factorize(self.codes * len(table) + read_subjects(table, name))[0]
        self.order = np.argsort(self.codes, kind="stable")  # the rows, subject by subject
        self.bounds = np.r_[0, np.cumsum(np.bincount(self.codes))]
        self.firsts = self.order[self.bounds[:-1]]
        ids = pd.DataFrame({table.find(name): table.ids(name) for name in options.id}, index=self.X.index)
        # Typed, so that a piece in which a column is empty is written like the others.
        ids = ids.astype({name: "string" for name, kind in ids.dtypes.items() if kind.kind == "O"})
        self.ids = ids.iloc[self.firsts].reset_index(drop=True)
        if options.age and self.ages is not None and self.starts is not None:
            varies = self.ages != self.ages[self.firsts][self.codes]
            table.refuse(
                varies, options.age, "changes along a path", "Give every row of a path the same age."
            )
            if options.path_clock is None:
                _warn_of_past_rows(self.starts, self.ages, self.codes)


@dataclasses.dataclass(frozen=True)
class Piece:
    """Consecutive subjects of a table. `notes` counts what the user should be told of, once all are done."""

    subjects: Subjects
    part: slice
    notes: collections.Counter[Any] = dataclasses.field(default_factory=collections.Counter)

    def __len__(self) -> int:
        return self.part.stop - self.part.start

    def __getitem__(self, part: slice) -> Piece:
        start = self.part.start
        return dataclasses.replace(self, part=slice(start + part.start, start + part.stop))

    @property
    def ids(self) -> pd.DataFrame:
        return self.subjects.ids.iloc[self.part].reset_index(drop=True)

    @property
    def rows(self) -> np.ndarray:
        bounds = self.subjects.bounds
        return self.subjects.order[bounds[self.part.start] : bounds[self.part.stop]]

    @property
    def X(self) -> pd.DataFrame:
        return self.subjects.X.iloc[self.rows]

    def distribution(self) -> Distribution:
        with self.subjects.table.located(self.rows):
            return self.from_today(unchecked(self.subjects.model.predict_distribution, self.X))

    def from_today(self, by_row: Distribution) -> Distribution:
        """From a distribution for each row to one for each subject, along its path and given its age."""
        subjects, options, rows = self.subjects, self.subjects.options, self.rows
        ages, firsts = subjects.ages, subjects.firsts[self.part]
        if subjects.starts is not None:
            today = ages[rows] if options.path_clock == "today" and ages is not None else None
            with subjects.table.located(rows, start=options.path, age=options.age):
                by_row = follow_paths(by_row, subjects.starts[rows], subjects.codes[rows], today)
            if today is not None:
                return by_row
        with subjects.table.located(firsts, t=options.age):
            return by_row if ages is None else by_row.given_survival(ages[firsts])


class WholeTable:
    """A table that is read at once, and then cut into pieces."""

    def __init__(self, options: RowFields, model: SurvivalModel, table: Table) -> None:
        self._subjects = Subjects(options, model, table, macro_for(model, options))
        self.is_seasoned = self._subjects.ages is not None
        self.id_names = list(self._subjects.ids.columns)

    def __len__(self) -> int:
        return len(self._subjects.ids)

    def least_age(self) -> float:
        return 0.0 if self._subjects.ages is None else float(self._subjects.ages.min())

    def pieces(self, parts: Sequence[slice]) -> Iterator[Piece]:
        return (Piece(self._subjects, part) for part in parts)


class StreamedTable:
    """Parquet of which only the columns in use are read, and only a piece at a time."""

    def __init__(self, options: RowFields, model: SurvivalModel, dataset: Dataset, source: Source) -> None:
        self._options, self._model, self._dataset = options, model, dataset
        self._notation = source.reading.get("decimal"), source.reading.get("keep_case", False)
        self._head = next(self._tables([slice(0, 1)], None))
        self.id_names = list(dict.fromkeys(map(self._head.find, options.id)))
        self._macro, panel = macro_for(model, options), remembered_panel(model)
        clocks = (
            (options.age,)
            if panel is None
            else (options.age, panel.age, panel.time, panel.period, panel.origination)
        )
        own = [
            name for name in model.schema_.names if name in self._head or name not in macro_covariates(model)
        ]
        self._used = self._stored(
            [*own, *options.id, *(name for name in clocks if name and name in self._head)]
        )
        self.is_seasoned = self._ages(self._head) is not None

    def __len__(self) -> int:
        return len(self._dataset)

    def least_age(self) -> float:
        parts = list(row_slices(len(self), _AGES_AT_ONCE)) if self.is_seasoned else []
        ages = map(self._ages, self._tables(parts, self._used)) if parts else ()
        return float(min((each.min() for each in ages if each is not None), default=0.0))

    def _ages(self, table: Table) -> np.ndarray | None:
        return as_of_rows(table, self._model, self._options.age, self._options.today, self._macro)[1]

    def pieces(self, parts: Sequence[slice]) -> Iterator[Piece]:
        for table in self._tables(parts, self._used):
            yield Piece(Subjects(self._options, self._model, table, self._macro), slice(0, len(table)))

    def _tables(self, parts: Sequence[slice], names: list[str] | None) -> Iterator[Table]:
        for part, cells in zip(parts, self._dataset.pieces(parts, names), strict=True):
            yield dataset_table(self._dataset, cells, part.start, *self._notation)

    def _stored(self, names: list[str]) -> list[str] | None:
        """The files' own spellings of these columns, or None to read all."""
        spellings = {tidy(name): name for name in self._dataset.schema.names}
        found = list(dict.fromkeys(map(self._head.find, names)))
        return [spellings[name] for name in found] if found and set(found) <= set(spellings) else None


def open_pieces(options: RowFields, model: SurvivalModel, source: Source) -> WholeTable | StreamedTable:
    """The rows of a path may lie anywhere, so a table of paths is read whole."""
    if options.path_clock and not (options.path and options.age):
        raise InputError(
            f"{option('path_clock')} says how {option('path')} stands to {option('age')}. Give both, or "
            "leave it out."
        )
    for_other_formats = source.reading.keys() - {"decimal", "keep_case"}  # `read` refuses them
    if isinstance(source.data, str | os.PathLike) and not (options.path or for_other_formats):
        dataset = open_dataset(source.data)
        if dataset is not None and len(dataset) > _ROWS_READ_WHOLE:
            return StreamedTable(options, model, dataset, source)
    return WholeTable(options, model, source.read())


def _warn_of_past_rows(starts: np.ndarray, ages: np.ndarray, subjects: np.ndarray) -> None:
    """Two rows that have both begun by today suggest a path that was counted from today."""
    if np.any(np.bincount(subjects, starts <= ages) > 1):
        warn(
            f"Some rows of {option('path')} end before {option('age')}, so they have no effect: their times "
            "count from the model's time 0, as the ages do. If they count from today, give "
            f"{option('path_clock', 'today')}. If they are right, give {option('path_clock', 'age')}."
        )
