"""Asking any model about tables that are made up from the rows of a real one."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from survflow._errors import InputError, SurvflowWarning, listing, suggestion
from survflow.core import Distribution, as_model, warn_of_extrapolation
from survflow.data import Column, Schema, as_frame, level_text, warn_of_new_ranges


class Probe:
    """A model and the rows `X`, as `frame`: the model's own columns, in its order.

    Made-up rows repeat whatever is odd in the real ones, so only the real ones may raise warnings.
    """

    def __init__(self, model: Any, X: Any, cause: Any) -> None:
        self.model, self.cause = as_model(model, X), cause
        self.schema: Schema = getattr(self.model, "schema_", None) or Schema.learn(X)
        self.frame = self.aligned(X, "X")
        if not self.schema.columns:
            raise InputError(f"A {type(self.model).__name__} without covariates has nothing to explain.")
        self._is_array = not hasattr(X, "columns") and not hasattr(X, "name")
        own_labels = isinstance(X, pd.DataFrame) and not hasattr(self.model, "schema_")
        self._labels = X.columns if own_labels else self.frame.columns

    def aligned(self, X: Any, name: str) -> pd.DataFrame:
        if len(as_frame(X)) == 0:
            raise InputError(f"{name} has no rows. Give at least one.")
        return self.schema.align(X)

    def real(self, frame: pd.DataFrame, time: float | None = None) -> Distribution:
        """The prediction, with the warnings that the user would get for it."""
        distribution = self.model.predict_distribution(self._as_given(frame))
        if hasattr(self.model, "schema_"):
            warn_of_new_ranges(self.schema, frame)
        if time is not None:
            warn_of_extrapolation(distribution, [time], self.cause)
        return distribution

    def made_up(self, frame: pd.DataFrame) -> Distribution:
        with warnings.catch_warnings(action="ignore", category=SurvflowWarning):
            return self.model.predict_distribution(self._as_given(frame))

    def draws(self, frame: pd.DataFrame) -> list[Distribution]:
        """The prediction under each posterior draw, or an `InputError` that says why there are none."""
        if not hasattr(self.model, "posterior_distributions"):
            raise InputError(f"A {type(self.model).__name__} has no posterior_distributions.")
        with warnings.catch_warnings(action="ignore", category=SurvflowWarning):
            return self.model.posterior_distributions(self._as_given(frame))

    def column(self, given: Any) -> Column:
        """By name, by a label that is a number, or by position."""
        names = self.schema.names
        if str(given) in names:
            return self.schema.columns[names.index(str(given))]
        if str(given) in self.schema.labels:
            return self.schema.columns[self.schema.labels.index(str(given))]
        if isinstance(given, numbers.Integral) and 0 <= int(given) < len(names):
            return self.schema.columns[int(given)]
        hint = suggestion(str(given), names) or f" Its columns are {listing(names, 20)}."
        raise InputError(f"The model has no column {given!r}.{hint}")

    def checked(self, setting: Mapping[Any, Any]) -> dict[str, Any]:
        """Values by column name. A model would take a misspelt level for an unknown one, and answer."""
        found = {}
        for given, value in setting.items():
            column = self.column(given)
            if np.ndim(value):
                raise InputError(f"Give {column.name!r} one value for all rows, not {np.size(value)}.")
            if column.levels is None and not (isinstance(value, numbers.Real | np.bool_) or pd.isna(value)):
                raise InputError(f"Column {column.name!r} holds numbers, but is set to {value!r}.")
            known = [level.casefold() for level in column.levels or ()]
            if known and not pd.isna(value) and level_text(value).casefold() not in known:
                levels = listing(column.levels or ())
                raise InputError(f"Column {column.name!r} has no level {value!r}. Use one of {levels}.")
            found[column.name] = np.nan if pd.isna(value) else value
        return found

    def _as_given(self, frame: pd.DataFrame) -> Any:
        return frame.to_numpy() if self._is_array else frame.set_axis(self._labels, axis=1)


def with_values(frame: pd.DataFrame, setting: Mapping[str, Any]) -> pd.DataFrame:
    changed = frame.copy(deep=False)
    for name, value in setting.items():
        changed[name] = value
    return changed
