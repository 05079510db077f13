"""From a command's options to a model, an outcome and covariates."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from survflow._errors import InputError
from survflow.cli._options import FeatureOptions, OutcomeOptions

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

    from survflow.data import Table

_TABLE_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".xls", ".xlsx", ".xlsm", ".dta", ".sas7bdat", ".xpt")
_MODEL_FIRST = "Give the model file first and the table second: MODEL DATA."


def load_saved(path: Path, remedy: str) -> Any:
    """Whatever `save` wrote to `path`. `remedy` says what to do if that is a table instead."""
    from survflow.storage import load

    try:
        return load(path)
    except InputError:
        if _is_table(path):
            raise InputError(f"{path} is a table, not a model. {remedy}") from None
        raise


def _is_table(path: Path) -> bool:
    from survflow.io import open_dataset

    if path.is_file() and path.name.lower().removesuffix(".gz").endswith(_TABLE_SUFFIXES):
        return True
    try:
        return open_dataset(path) is not None
    except InputError:  # a folder or a pattern with no Parquet in it
        return False


def load_model(path: Path, remedy: str = _MODEL_FIRST, *, states: bool = False) -> Any:
    """A saved model that answers with a `Distribution`, or with `states` also one with a `Process`."""
    model = load_saved(path, remedy)
    if hasattr(model, "predict_process"):
        if not states:
            raise InputError(
                f"{path} holds a model of states, and this command is for the time to one event. Use "
                "backtest, predict, sample, ecl or stress, or fit with --cause instead of --state."
            )
    elif not hasattr(model, "predict_distribution"):
        raise InputError(
            f"{path} holds a {type(model).__name__}, which is not a survival model. "
            "Give a file written by `survflow fit`."
        )
    return model


def read_outcome(
    table: Table, options: OutcomeOptions, model: Any = None
) -> tuple[np.ndarray, np.ndarray | None]:
    """`y`, and the case weights if there are any."""
    from survflow.data import check_subjects, outcome_labels

    y, weights = options.columns(model).read(table, outcome_labels(model))
    check_subjects(y)
    return y, weights


def read_covariates(
    table: Table, options: FeatureOptions, exclude: Iterable[str | None] = (), y: np.ndarray | None = None
) -> pd.DataFrame:
    """The covariates to fit on: --features, or all but --drop, `exclude` and the outcome's columns.

    It warns of identifiers and, given `y`, of columns that give the outcome away.
    """
    from survflow.data import check_subjects, choose_covariates, screen

    columns = options.columns() if isinstance(options, OutcomeOptions) else None
    named = [name for name in exclude if name]
    X = choose_covariates(table, options.features, options.drop, options.categorical, columns, named)
    screen(X, y)
    if y is not None:
        check_subjects(y)
    return X
