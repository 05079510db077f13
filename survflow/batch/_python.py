"""The commands `predict` and `sample` as functions."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from typing import TypeVar, get_origin

import numpy as np
import pandas as pd
import pydantic
from sklearn.utils.validation import check_is_fitted

from survflow._errors import InputError
from survflow.batch._blocks import Output
from survflow.batch._fields import PredictFields, RowFields, SampleFields
from survflow.batch._pieces import Source
from survflow.batch._predict import predictions_for
from survflow.batch._sample import samples_for
from survflow.core import AnyModel, SurvivalModel, as_model
from survflow.io import FILE_SETTINGS, write_blocks
from survflow.multistate import MultiState
from survflow.storage import FilePath

Fields = TypeVar("Fields", bound=RowFields)
Setting = str | float | bool | os.PathLike[str] | Sequence[str | float] | None


def predict(
    model: AnyModel, source: FilePath | pd.DataFrame, out: FilePath | None = None, **settings: Setting
) -> pd.DataFrame | None:
    """Each row's curves and median, as `survflow predict` gives them.

    A model that was fitted on a panel finds each row's age and macro values as that panel had them.

    Args:
        model: A fitted survival model, or a `MultiState`.
        source: A DataFrame, a file, or a folder or pattern of Parquet files.
        out: A file to write instead, in blocks, so that Parquet may be larger than memory.
        settings: The command's other flags, such as times, quantiles, band, id, age, path or sheet.

    Returns:
        A row for each subject, or None with `out`.

    Example:
        >>> sf.batch.predict(model, X, times=[12, 24])
    """
    return _run(predictions_for, PredictFields, model, source, out, settings)


def sample(
    model: AnyModel, source: FilePath | pd.DataFrame, out: FilePath | None = None, **settings: Setting
) -> pd.DataFrame | None:
    """Draws of each row's time and cause, or of its history, as `survflow sample` gives them.

    Args:
        model, source, out: As for `predict`.
        settings: The command's other flags, such as n, seed, horizon, id or age.

    Returns:
        A row for each draw or stay, or None with `out`.
    """
    return _run(samples_for, SampleFields, model, source, out, settings)


def _run(
    work: Callable[[Fields, SurvivalModel | MultiState, Source, tuple[int, int]], Output],
    fields: type[Fields],
    model: AnyModel,
    source: FilePath | pd.DataFrame,
    out: FilePath | None,
    settings: dict[str, Setting],
) -> pd.DataFrame | None:
    given: dict[str, object] = {key: value for key, value in settings.items() if value is not None}
    reading = {key: given.pop(key) for key in FILE_SETTINGS if key in given}
    for key, field in fields.model_fields.items():
        if key in given and get_origin(field.annotation) is tuple:
            given[key] = np.atleast_1d(np.asarray(given[key], object)).tolist()
    try:
        options = fields.model_validate(given)
    except pydantic.ValidationError as error:
        problem = error.errors()[0]
        raise InputError(f"{problem['loc'][0]} cannot be used: {problem['msg']}.") from None
    if not isinstance(model, MultiState):
        model = as_model(model, None if isinstance(source, str | os.PathLike) else source)
    check_is_fitted(model)
    blocks = work(options, model, Source(source, reading), (0, 1)).blocks
    if out is None:
        return pd.concat(blocks, ignore_index=True)
    write_blocks(blocks, out)
    return None
