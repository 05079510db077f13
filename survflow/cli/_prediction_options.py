"""The options that `predict` and `sample` share."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import pydantic

from survflow._errors import InputError
from survflow.cli._job import DividedOptions
from survflow.cli._options import FileOptions, TablePath
from survflow.cli._section import Positional

if TYPE_CHECKING:
    from survflow.data import Macro


class SeasonedOptions(FileOptions):
    """Rows that have already survived for a time"""

    age: str | None = None
    """The column of times survived, or 0. The output's times count from there. A fit to a panel knows it."""
    today: Annotated[str, pydantic.BeforeValidator(str)] | None = None
    """For a model fitted on a panel, the rows' date. By default, each row's own."""
    history: Path | None = None
    """For such a model, a newer macro table than the one that it holds."""

    def macro(self, model: object) -> Macro | None:
        from survflow.data import macro_covariates, macro_of, remembered_panel
        from survflow.io import open_table

        if (self.today or self.history) and remembered_panel(model) is None:
            raise InputError("--today and --history are for a model fitted on a panel. Leave them out.")
        if self.history is None and not macro_covariates(model):
            return None
        return macro_of(model, open_table, None if self.history is None else open_table(self.history))


class PredictionOptions(SeasonedOptions, DividedOptions):
    model: Positional[Path]
    """A model file written by `survflow fit`."""
    data: Positional[Path]
    """A table with the model's covariates, or a folder or pattern of Parquet files."""
    id: tuple[str, ...] = ()
    """Columns to carry through to the output, unchanged."""
    state: str | None = None
    """For a model of states, the column of today's states, or one for all. Each row is then a subject."""
    path: str | None = None
    """For covariates that change: the column of times from which each row holds. One --id is one path."""
    path_clock: Literal["age", "today"] | None = None
    """What the --path times count from: the model's time 0, as --age does (the default), or today."""
    out: TablePath | None = None
    """The table to write: .csv, .tsv, .csv.gz, .parquet or .xlsx. By default, CSV on stdout."""
