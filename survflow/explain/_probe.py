"""Asking any model about tables that are made up from the rows of a real one."""

from __future__ import annotations

import contextlib
import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from survflow._errors import InputError, listing, quietly, suggestion, unchecked, warn
from survflow.core import Distribution, as_model, warn_of_extrapolation
from survflow.data import (
    Column,
    Covariates,
    RowError,
    Schema,
    as_frame,
    level_text,
    warn_of_new_ranges,
)
from survflow.explain._ages import from_age


class Probe:
    """A model and the rows `X`, as `frame`: the model's own columns, in its order.

    Made-up rows repeat whatever is odd in the real ones, so only the real ones may raise warnings.
    """

    def __init__(self, model: Any, X: Any, cause: Any, age: str | None) -> None:
        self.model, self.cause = as_model(from_age(model, X, age), X), cause
        self.schema: Schema = getattr(self.model, "schema_", None) or Schema.learn(X)
        self.frame = self.aligned(X, "X")
        if not self.schema.columns:
            raise InputError(f"A {type(self.model).__name__} without covariates has nothing to explain.")
        self._is_array = not hasattr(X, "columns") and not hasattr(X, "name")
        own_labels = isinstance(X, pd.DataFrame) and not hasattr(self.model, "schema_")
        self._labels = X.columns if own_labels else self.frame.columns
        self._levels: dict[str, dict[str, Any]] = {}
        self.strata = [name for name in getattr(self.model, "strata_columns_", ()) if name in self.frame]

    def aligned(self, X: Covariates, name: str) -> pd.DataFrame:
        if len(as_frame(X)) == 0:
            raise InputError(f"{name} has no rows. Give at least one.")
        return self.schema.align(X)

    def real(self, frame: pd.DataFrame, time: float | None = None) -> Distribution:
        """The prediction, with the warnings that the user would get for it."""
        distribution = unchecked(self.model.predict_distribution, self._as_given(frame))
        if hasattr(self.model, "schema_"):
            warn_of_new_ranges(self.schema, frame)
        if time is not None:
            warn_of_extrapolation(distribution, [time], self.cause)
        return distribution

    def made_up(self, frame: pd.DataFrame) -> Distribution:
        with quietly(), self.naming_rows():
            return unchecked(self.model.predict_distribution, self._as_given(frame))

    def draws(self, frame: pd.DataFrame) -> list[Distribution]:
        """The prediction under each posterior draw, or an `InputError` that says why there are none."""
        if not hasattr(self.model, "posterior_distributions"):
            raise InputError(f"A {type(self.model).__name__} has no posterior_distributions.")
        with quietly(), self.naming_rows():
            return unchecked(self.model.posterior_distributions, self._as_given(frame))

    @contextlib.contextmanager
    def naming_rows(self) -> Iterator[None]:
        """Keep an error about a made-up row from citing its number, which is not that of a row of `X`."""
        try:
            yield
        except RowError as error:
            with quietly():  # if X itself is at fault, this raises the error with the right row
                unchecked(self.model.predict_distribution, self._as_given(self.frame))
            raise InputError(error.at("a row that the explanation made up from those of X")) from None

    def possible(self, settings: Sequence[Mapping[str, Any]]) -> np.ndarray:
        """The rows that every setting leaves in a stratum which the model knows."""
        kept = np.ones(len(self.frame), bool)
        if len(self.strata) < 2 or not hasattr(self.model, "strata_names_"):
            return kept
        schema = Schema(tuple(map(self.column, self.strata)), True)
        known = pd.MultiIndex.from_arrays(self.model.strata_.T)
        for setting in settings:
            if setting.keys() & self.strata:
                with quietly():
                    kept &= pd.MultiIndex.from_arrays(schema.codes(with_values(self.frame, setting)).T).isin(
                        known
                    )
        if not kept.all():
            with quietly():  # a fault in X itself is told first, with its own row
                unchecked(self.model.predict_distribution, self._as_given(self.frame))
        if not kept.any():
            raise InputError(
                f"No row stays in a known stratum under all these values of {listing(self.strata)}. Compare "
                "values that occur together with the other columns' values."
            )
        if not kept.all():
            warn(
                f"The mean is over the {kept.sum():,} of {len(kept):,} rows that stay in a known stratum: "
                f"some combinations of {listing(self.strata)} never occurred in training."
            )
        return kept

    def column(self, given: object) -> Column:
        """By name, by a label that is a number, or by position."""
        names = self.schema.names
        if str(given) in names:
            return self.schema.columns[names.index(str(given))]
        if str(given) in self.schema.labels:
            return self.schema.columns[self.schema.labels.index(str(given))]
        if (
            isinstance(given, numbers.Integral)
            and not isinstance(given, bool)
            and 0 <= int(given) < len(names)
        ):
            return self.schema.columns[int(given)]
        hint = suggestion(str(given), names) or f" Its columns are {listing(names, 20)}."
        raise InputError(f"The model has no column {given!r}.{hint}")

    def checked(self, setting: Mapping[Any, Any]) -> dict[str, Any]:
        """Values by column name, each written as `X` would write it."""
        found = {}
        for given, value in setting.items():
            column = self.column(given)
            if column.name in found:
                raise InputError(f"Column {column.name!r} is set twice, once as {given!r}. Keep one.")
            if np.ndim(value):
                raise InputError(f"Give {column.name!r} one value for all rows, not {np.size(value)}.")
            if pd.isna(value):
                value = np.nan
            elif column.levels is not None:
                value = self._level(column, value)
            elif not isinstance(value, numbers.Real | np.bool_) or math.isinf(value):
                raise InputError(
                    f"Column {column.name!r} holds numbers, but is set to {value!r}. Give a finite number."
                )
            found[column.name] = value
        return found

    def _level(self, column: Column, value: object) -> Any:
        """The level that `value` names.

        To a pipeline or a user's own model, "3" is not 3 and "c" is not "C". It would take such a value, or a
        misspelt one, for an unknown level, and answer.
        """
        if column.name not in self._levels:
            self._levels[column.name] = _levels_by_text(column, self.frame[column.name])
        levels, text = self._levels[column.name], level_text(value)
        for key in (text, text.casefold()):
            if key in levels:
                return levels[key]
        if hasattr(self.model, "schema_"):
            known = listing(column.levels or ())
            raise InputError(f"Column {column.name!r} has no level {value!r}. Use one of {known}.")
        warn(
            f"No row of X has the level {value!r} in column {column.name!r}, and a "
            f"{type(self.model).__name__} does not say which levels it knows. Check the spelling."
        )
        return value

    def _as_given(self, frame: pd.DataFrame) -> Any:
        return frame.to_numpy() if self._is_array else frame.set_axis(self._labels, axis=1)


def with_values(frame: pd.DataFrame, setting: Mapping[str, Any]) -> pd.DataFrame:
    """A column keeps its type if that holds the value, since a pipeline may rely on the type."""
    changed = frame.copy(deep=False)
    for name, value in setting.items():
        changed[name] = value
        if _holds(frame[name].dtype, value):
            changed[name] = changed[name].astype(frame[name].dtype)
    return changed


def _holds(dtype: Any, value: object) -> bool:
    if isinstance(dtype, pd.CategoricalDtype):
        return pd.isna(value) or value in dtype.categories
    if dtype.kind in "iu" and isinstance(value, numbers.Real):
        limits = np.iinfo(getattr(dtype, "numpy_dtype", dtype))
        return float(value).is_integer() and limits.min <= float(value) <= limits.max
    return dtype.kind == "b" and value in (0, 1)


def _levels_by_text(column: Column, values: pd.Series) -> dict[str, Any]:
    """Each level as `values` write it, by its text, and by that in lower case unless it is another level."""
    levels: dict[str, Any] = {level: level for level in column.levels or ()}
    written = values.cat.categories if isinstance(values.dtype, pd.CategoricalDtype) else values.unique()
    levels |= {text: own for own in written.tolist() if (text := level_text(own)) in levels}
    return {text.casefold(): own for text, own in levels.items()} | levels
