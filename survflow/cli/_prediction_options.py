"""The options that `predict` and `sample` share."""

from pathlib import Path
from typing import Literal

from survflow.cli._job import DividedOptions
from survflow.cli._options import FileOptions, TablePath
from survflow.cli._section import Positional


class PredictionOptions(FileOptions, DividedOptions):
    model: Positional[Path]
    """A model file written by `survflow fit`."""
    data: Positional[Path]
    """A table with the model's covariates, or a folder or pattern of Parquet files."""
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
