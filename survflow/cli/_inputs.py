"""From a command's options to a model, an outcome and covariates."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from survflow._errors import InputError, listing, warn
from survflow.cli._options import FeatureOptions, OutcomeOptions

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

    from survflow.io import Table


def load_model(path: Path) -> Any:
    """A saved model that answers with a `Distribution`."""
    from survflow.runtime import load

    model = load(path)
    if not hasattr(model, "predict_distribution"):
        raise InputError(
            f"{path} holds a {type(model).__name__}, which is not a survival model. "
            "Give a file written by `survflow fit`."
        )
    return model


def read_outcome(
    table: Table, options: OutcomeOptions, model: Any = None
) -> tuple[np.ndarray, np.ndarray | None]:
    """`y`, and the case weights if there are any."""
    from survflow.data import check_subjects

    y, weights = options.columns(model).read(table, getattr(model, "causes_", ()))
    check_subjects(y)
    return y, weights


def read_covariates(
    table: Table, options: FeatureOptions, exclude: Iterable[str | None] = (), y: np.ndarray | None = None
) -> pd.DataFrame:
    """The covariates to fit on: --features, or all but --drop, `exclude` and the outcome's columns.

    It warns of identifiers and, given `y`, of columns that give the outcome away.
    """
    from survflow.data import check_subjects, screen

    taken = [name for name in exclude if name]
    if isinstance(options, OutcomeOptions):
        taken += options.columns().names(table)
    dropped, used = {table.find(name) for name in options.drop}, {table.find(name) for name in taken}
    names = [name for name in dict.fromkeys(map(table.find, options.features)) if name not in dropped]
    if isinstance(options, OutcomeOptions):
        columns = options.columns()
        if answers := set(names) & set(columns.names(table, answers_only=True)):
            raise InputError(
                f"--features names {listing(sorted(answers))}, which is the outcome. Leave it out."
            )
    if not options.features:
        labelled = {table.find(name) for name in options.categorical}
        for name in table.names:
            if name in dropped or name in used:
                continue
            if name not in labelled and table.is_unique_text(name):
                warn(f"Column {name!r} is left out: like an identifier, it has another text in every row.")
            else:
                names.append(name)
    X = table.frame(names, options.categorical, limited=False)
    screen(X, y)
    if y is not None:
        check_subjects(y)
    return X
