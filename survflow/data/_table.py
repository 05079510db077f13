"""A file's cells, read column by column as the caller needs them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd

from survflow._errors import InputError, listing, suggestion
from survflow.data._checks import RowError, as_floats
from survflow.data._schema import Schema


class Table:
    """Columns are found whatever their case and spacing. Errors name the file, the column and the row."""

    def __init__(self, source: str, cells: pd.DataFrame, rows: np.ndarray) -> None:
        self.source, self.names, self._cells, self._rows = source, list(cells.columns), cells, rows

    def __len__(self) -> int:
        return len(self._rows)

    def __contains__(self, name: str) -> bool:
        return any(name.casefold() == known.casefold() for known in self.names)

    def find(self, name: str) -> str:
        """The file's own spelling of a column's name."""
        if name not in self:
            hint = suggestion(name, self.names) or f" It has {listing(self.names)}."
            raise InputError(f"{self.source} has no column {name!r}.{hint}")
        return name if name in self.names else next(n for n in self.names if n.casefold() == name.casefold())

    def numbers(self, name: str, *, missing: bool = False) -> np.ndarray:
        """A column as float64. An empty cell is an error unless `missing` is set."""
        with self.located():
            return as_floats(self._cells[self.find(name)], f"Column {name!r}", missing=missing)

    def ids(self, name: str) -> pd.Series:
        """A column exactly as written, to carry through to the output."""
        return self._cells[self.find(name)]

    def labels(self, name: str) -> pd.Series:
        """A column as a categorical of text."""
        return self.ids(name).astype("category")

    def frame(self, names: Iterable[str] | None = None, categorical: Iterable[str] = ()) -> pd.DataFrame:
        """Columns as numbers, or as labels if they are text or named in `categorical`."""
        labelled = {self.find(name) for name in categorical}
        labelled |= {n for n in self.names if pd.to_numeric(self._cells[n], errors="coerce").isna().all()}
        columns = {
            name: self.labels(name) if self.find(name) in labelled else self.numbers(name, missing=True)
            for name in (self.names if names is None else names)
        }
        return pd.DataFrame(columns, index=range(len(self)))

    def frame_for(self, schema: Schema) -> pd.DataFrame:
        """A fitted model's covariates, each read as the kind that the model knows."""
        return self.frame(schema.names, [c.name for c in schema.columns if c.levels is not None])

    @contextmanager
    def located(self, **columns: str | None) -> Iterator[None]:
        """Make an error about a row name this file's row, and an argument's column, as in exposure="EAD"."""
        try:
            yield
        except RowError as error:
            named = [f"{name!r}" for role, name in columns.items() if name and role in error.problem.split()]
            place = f"row {self._rows[error.row]}" + (f", column {' and '.join(named)}" if named else "")
            raise InputError(f"{self.source}: {error.at(place)}") from None
