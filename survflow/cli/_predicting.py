"""What `predict` and `sample` share: from a model and a table to a distribution for each row or subject."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from survflow._errors import ExtrapolationWarning, InputError, listing, warn
from survflow.cli._inputs import load_model
from survflow.cli._options import FileOptions, Positional

if TYPE_CHECKING:
    import pandas as pd

    from survflow.core._distribution import Distribution

_MARGIN = 0.1  # of a covariate's training range: new data nearly always reach a little beyond it


class PredictionOptions(FileOptions):
    model: Positional[Path]
    """A model file written by `survflow fit`."""
    data: Positional[Path]
    """A table with the model's covariates."""
    id: tuple[str, ...] = ()
    """Columns to carry through to the output, unchanged."""
    age: str | None = None
    """The column of times that rows have already survived. All times then count from there."""
    path: str | None = None
    """For covariates that change: the column of times from which each row holds. One --id is one path."""
    out: Path | None = None
    """The table to write: .csv, .tsv, .csv.gz, .parquet or .xlsx. By default, CSV on stdout."""


def read_distribution(options: PredictionOptions) -> tuple[Distribution, pd.DataFrame]:
    """The distributions, and the --id columns with a row for each."""
    import numpy as np
    import pandas as pd

    from survflow.data._columns import read_subjects
    from survflow.data._write import table_format

    if options.out:
        table_format(options.out)
    model, table = load_model(options.model), options.read(options.data)
    X = table.frame_for(model.schema_)
    warn_of_new_ranges(model, X)
    ids = pd.DataFrame({table.find(name): table.ids(name) for name in options.id}, index=X.index)
    ages = table.numbers(options.age) if options.age else None
    with table.located(start=options.path, t=options.age):
        if options.path:
            subjects = np.zeros(len(table), int)
            for name in options.id:
                subjects = pd.factorize(subjects * len(table) + read_subjects(table, name))[0]
            distribution = model.predict_path(X, table.numbers(options.path), subjects)
            firsts = np.unique(subjects, return_index=True)[1]
            if options.age and ages is not None:
                remedy = "Give every row of a path the same age."
                table.refuse(ages != ages[firsts][subjects], options.age, "changes along a path", remedy)
                ages = ages[firsts]
            ids, table.rows = ids.iloc[firsts].reset_index(drop=True), table.rows[firsts]
        else:
            distribution = model.predict_distribution(X)
        return distribution if ages is None else distribution.given_survival(ages), ids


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
