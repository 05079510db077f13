"""A scenario applied to a book."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from survflow._errors import ExtrapolationWarning, InputError, listing, suggestion, warn
from survflow.core import Distribution, ScaledHazard, along_path, cause_index, cause_parts, map_causes
from survflow.data import Column, RowError, Schema, as_floats, check_number, level_text, name_key
from survflow.risk._book import Book, column, remaining_life
from survflow.risk._pool import Pool
from survflow.risk._scenario import Scenario, Shock, path_of

_NO_HAZARD = 1e-12  # stands for a multiplier of 0, which a distribution could not invert


def stressed_pool(model: Any, book: Book, baseline: Pool, scenario: Scenario) -> Pool:
    """The pool under `scenario`. Shocks start today: the ages survived so far are taken as given."""
    try:
        shocks = [(shock, _select(model, book, shock.where)) for shock in scenario._parts]
        starts = sorted({0.0, *(time for shock, _ in shocks for time in shock.times)})
        tables = [shocked_table(model, book, shocks, start) for start in starts]
        lives = [
            baseline.members[0] if table is book.table else remaining_life(model, book, table)
            for table in tables
        ]
        pieces = [
            _scale_hazards(d, baseline.cause, shocks, start) for d, start in zip(lives, starts, strict=True)
        ]
        copula = baseline.copula.pin(scenario.factor_quantile)
    except RowError:
        raise
    except InputError as error:
        raise InputError(f"Scenario {scenario.name!r}: {error}") from None
    _flag_covariates(model, book, scenario, tables)
    severity = baseline.severity
    for shock, rows in shocks:
        if shock._moves_lgd:
            severity = severity.changed(rows, functools.partial(_change_lgd, shock))
    if not any(shock._moves_defaults for shock in scenario._parts):
        return baseline.varied(severity, copula)
    d = pieces[0] if len(pieces) == 1 else along_path(pieces, np.tile(starts, (len(baseline), 1)))
    return dataclasses.replace(baseline, members=(d,), severity=severity, copula=copula)


def shocked_table(
    model: Any, book: Book, shocks: list[tuple[Shock, np.ndarray]], time: float
) -> pd.DataFrame:
    """The covariates from `time` on: the book's own table if nothing changes them."""
    table = book.table
    for shock, rows in shocks:
        for key in ("set", "scale", "shift"):
            for name, path in getattr(shock, key).items():
                known, value = covariate(model, book, name), _value_at(shock, path, time)
                if value is not None:
                    table = table.copy(deep=False)
                    table[known.name] = _changed(known, table[known.name], rows, key, value)
    return table


def covariate(model: Any, book: Book, name: str) -> Column:
    """What the model knows of a column that is to be shocked."""
    schema = model.schema_ if hasattr(model, "schema_") else Schema.learn(column(book, name).to_frame())
    alike = [known for known in schema.columns if name_key(known.name) == name_key(str(name))]
    found = [known for known in alike if known.name == name] or alike
    if len(found) != 1:
        hint = suggestion(name, schema.names) or f" Its covariates are [{listing(schema.names, 20)}]."
        raise InputError(f"The model does not use {name!r}, so a shock to it would change nothing.{hint}")
    column(book, found[0].name)
    return found[0]


def _value_at(shock: Shock, path: Any, time: float) -> Any:
    step, values = int(np.searchsorted(shock.times, time, side="right")) - 1, path_of(path)
    return None if step < 0 else values[min(step, len(values) - 1)]


def _changed(known: Column, values: pd.Series, rows: np.ndarray, key: str, value: Any) -> np.ndarray:
    if known.levels is not None:
        if key != "set":
            raise InputError(f"{known.name!r} holds labels, which {key} cannot change. Use set.")
        text = level_text(value)
        if text.casefold() not in map(str.casefold, known.levels):
            hint = suggestion(text, known.levels) or f" Use one of {listing(known.levels)}."
            raise InputError(f"The model never saw the level {text!r} of {known.name!r}.{hint}")
        return np.where(rows, text, values.to_numpy(object))
    numbers = as_floats(values, f"Column {known.name!r}", missing=True)
    value = (
        float(value) if isinstance(value, bool) else check_number(value, f"{key} of {known.name!r}", -np.inf)
    )
    return np.where(rows, {"set": value, "scale": numbers * value, "shift": numbers + value}[key], numbers)


def _select(model: Any, book: Book, where: Mapping[str, Any]) -> np.ndarray:
    rows = np.ones(len(book.table), bool)
    for name, wanted in where.items():
        values = column(book, name)
        if isinstance(wanted, Mapping):
            if not wanted or set(wanted) - {"min", "max"}:
                raise InputError(f"A range of {name!r} takes min, max or both, not [{listing(wanted)}].")
            bounds = {
                end: check_number(bound, f"{end} of {name!r}", -np.inf, ends="[]")
                for end, bound in wanted.items()
            }
            numbers = as_floats(values, f"Column {name!r}", missing=True)
            rows &= (numbers >= bounds.get("min", -np.inf)) & (numbers <= bounds.get("max", np.inf))
        else:
            known = _levels(model, name)
            rows &= np.any([_equal(values, name, value, known) for value in path_of(wanted)], axis=0)
    if not rows.any():
        raise InputError("where matches no loan. Widen it.")
    return rows


def _levels(model: Any, name: str) -> set[str]:
    columns = model.schema_.columns if hasattr(model, "schema_") else ()
    named = [known for known in columns if name_key(known.name) == name_key(str(name))]
    return {level.casefold() for known in named for level in known.levels or ()}


def _equal(values: pd.Series, name: str, value: Any, known: set[str]) -> np.ndarray:
    """A label that no loan has is taken for a slip, unless it is `known`: one file serves many books."""
    if values.dtype.kind in "biuf" and not isinstance(value, str):
        return (values == value).to_numpy(bool, na_value=False)
    texts, text = values.astype(object).map(level_text, na_action="ignore").fillna(""), level_text(value)
    for found in (texts == text, texts.str.casefold() == text.casefold()):
        if found.any():
            return found.to_numpy()
    if text.casefold() in known:
        return np.zeros(len(values), bool)
    hint = suggestion(text, texts.unique()) or f" It holds {listing(texts.unique())}."
    raise InputError(f"No loan has {text!r} in {name!r}.{hint}")


def _scale_hazards(
    d: Distribution, default: Any, shocks: list[tuple[Shock, np.ndarray]], time: float
) -> Distribution:
    factors = np.ones((len(cause_parts(d)), len(d)))
    for shock, rows in shocks:
        for cause, path in shock._hazards.items():
            cause = default if cause is None else cause
            index, factor = 0 if cause is None else cause_index(d, cause), _value_at(shock, path, time)
            if factor is not None:
                factors[index, rows] *= max(factor, _NO_HAZARD)
    return map_causes(d, lambda part, k: part if np.all(factors[k] == 1) else ScaledHazard(part, factors[k]))


def _change_lgd(shock: Shock, lgd: np.ndarray) -> np.ndarray:
    lgd = lgd if shock.lgd is None else np.full_like(lgd, shock.lgd)
    return lgd * (1.0 if shock.lgd_scale is None else shock.lgd_scale) + (shock.lgd_shift or 0.0)


def _flag_covariates(model: Any, book: Book, scenario: Scenario, tables: list[pd.DataFrame]) -> None:
    """Say where a shock leaves the training range, and where a missing value escapes it."""
    for name in dict.fromkeys(
        name for shock in scenario._parts for name in (*shock.set, *shock.scale, *shock.shift)
    ):
        known = covariate(model, book, name)
        if known.levels is not None:
            continue
        before, *after = (as_floats(table[known.name], name, missing=True) for table in (book.table, *tables))
        outside = [(values != before) & ((values < known.low) | (values > known.high)) for values in after]
        if count := int(np.any(outside, axis=0).sum()):
            warn(
                f"Scenario {scenario.name!r} takes {name!r} outside its training range ({known.low:g} to "
                f"{known.high:g}) for {count} of {len(before)} loans, so the model extrapolates.",
                ExtrapolationWarning,
            )
        if count := int(np.isnan(after[-1]).sum()):
            warn(f"{name!r} is missing for {count} of {len(before)} loans, which the shock cannot move.")
