"""What `predict` and `sample` share: from a model and a table to a distribution for each row or subject."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from survflow._errors import ExtrapolationWarning, InputError, listing, warn
from survflow.cli._inputs import load_model
from survflow.cli._options import FileOptions, Positional, TablePath

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

    from survflow.core import Distribution

_BLOCK_ROWS = 4096  # few enough for a flow to solve them once, and answer every question from that table
_MARGIN = 0.1  # of a covariate's training range: new data nearly always reach a little beyond it


class PredictionOptions(FileOptions):
    model: Positional[Path]
    """A model file written by `survflow fit`."""
    data: Positional[Path]
    """A table with the model's covariates."""
    id: tuple[str, ...] = ()
    """Columns to carry through to the output, unchanged."""
    age: str | None = None
    """The column of times that rows have already survived. The times of the output then count from there."""
    path: str | None = None
    """For covariates that change: the column of times from which each row holds. One --id is one path."""
    path_clock: Literal["age", "today"] | None = None
    """What the --path times count from: the model's time 0, as --age does (the default), or today."""
    out: TablePath | None = None
    """The table to write: .csv, .tsv, .csv.gz, .parquet or .xlsx. By default, CSV on stdout."""


class Predictions:
    """The rows of a table, or its paths, ready to be predicted block by block."""

    def __init__(self, options: PredictionOptions) -> None:
        import numpy as np
        import pandas as pd

        from survflow.io import read_subjects

        if options.path_clock and not (options.path and options.age):
            raise InputError("--path-clock says how --path stands to --age. Give both, or leave it out.")
        self._options, self._model = options, load_model(options.model)
        self._table = table = options.read(options.data)
        self._X = table.frame_for(self._model.schema_)
        self.ids = pd.DataFrame(
            {table.find(name): table.ids(name) for name in options.id}, index=self._X.index
        )
        self._ages = table.numbers(options.age) if options.age else None
        self._starts = table.numbers(options.path) if options.path else None
        self._subjects = np.zeros(len(table), int) if options.path else np.arange(len(table))
        for name in options.id if options.path else ():
            self._subjects = pd.factorize(self._subjects * len(table) + read_subjects(table, name))[0]
        self._firsts = np.unique(self._subjects, return_index=True)[1]
        self.ids = self.ids.iloc[self._firsts].reset_index(drop=True)
        if options.age and self._ages is not None:
            varies = self._ages != self._ages[self._firsts][self._subjects]
            table.refuse(
                varies, options.age, "changes along a path", "Give every row of a path the same age."
            )
            if self._starts is not None and options.path_clock is None:
                _warn_of_past_rows(self._starts, self._ages, self._subjects)
        with table.located():
            self._model.schema_.codes(self._X)  # to warn of new labels once, rather than for each block
        warn_of_new_ranges(self._model, self._X)
        # The longest that the training data speak for any of the rows.
        self.follow_up = float(self._model.follow_up_ - (0.0 if self._ages is None else self._ages.min()))

    def __len__(self) -> int:
        return len(self.ids)

    def blocks(self, size: int = _BLOCK_ROWS) -> Iterator[tuple[slice, Distribution]]:
        """Positions in `ids`, and their distributions."""
        import numpy as np

        from survflow.runtime import row_slices

        order = np.argsort(self._subjects, kind="stable")
        bounds = np.searchsorted(self._subjects[order], np.arange(len(self) + 1))
        for block in row_slices(len(self), _BLOCK_ROWS):
            rows = order[bounds[block.start] : bounds[block.stop]]
            distribution = self._predict(rows, self._firsts[block])
            for part in row_slices(len(distribution), size):
                yield slice(block.start + part.start, block.start + part.stop), distribution[part]

    def _predict(self, rows: np.ndarray, firsts: np.ndarray) -> Distribution:
        with (
            self._table.located(rows, start=self._options.path, age=self._options.age),
            warnings.catch_warnings(),
        ):
            warnings.filterwarnings("ignore", ".* has levels not seen in training")
            X = self._X.iloc[rows]
            if self._starts is None:
                distribution = self._model.predict_distribution(X)
            elif self._options.path_clock == "today" and self._ages is not None:
                return self._model.predict_path(X, self._starts[rows], self._subjects[rows], self._ages[rows])
            else:
                distribution = self._model.predict_path(X, self._starts[rows], self._subjects[rows])
        with self._table.located(firsts, t=self._options.age):
            return distribution if self._ages is None else distribution.given_survival(self._ages[firsts])


def _warn_of_past_rows(starts: np.ndarray, ages: np.ndarray, subjects: np.ndarray) -> None:
    """Two rows that have both begun by today suggest a path that was counted from today."""
    import numpy as np

    if np.any(np.bincount(subjects, starts <= ages) > 1):
        warn(
            "Some rows of --path end before --age, so they have no effect: --path times count from the "
            "model's time 0, as --age does. If they count from today, give --path-clock today. If they are "
            "right, give --path-clock age."
        )


def refuse_clashes(ids: pd.DataFrame, names: Iterable[str]) -> None:
    if clashes := sorted(set(ids.columns) & set(names)):
        raise InputError(f"--id {listing(clashes)} has the name of a column of the output. Rename it.")


def warn_of_new_ranges(model: Any, X: pd.DataFrame) -> None:
    """Say which numeric covariates lie well outside what the model was fitted on."""
    found = []
    for column in model.schema_.columns:
        if column.levels is None:
            values, margin = X[column.name], _MARGIN * (column.high - column.low)
            if count := int(((values < column.low - margin) | (values > column.high + margin)).sum()):
                found.append(
                    f"{column.name!r} ({column.low:g} to {column.high:g}) in {count} of {len(X)} rows"
                )
    if found:
        more = f" and {len(found) - 5} more" if len(found) > 5 else ""
        warn(
            f"Extrapolating well outside the training range of {', '.join(found[:5])}{more}.",
            ExtrapolationWarning,
        )
