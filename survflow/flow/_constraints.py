"""The settings `monotone` and `linear`: which columns they name, and how those enter the flow.

Such a column is replaced by ramps. A ramp rises with the column over one stretch of its values, and is flat
elsewhere, so any sum of ramps with slopes of one sign is monotone.
"""

from __future__ import annotations

import dataclasses
import itertools
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from survflow._errors import InputError, listing, suggestion, warn
from survflow.core import find_cause
from survflow.data import Covariates, Encoder, Schema, as_frame, level_text
from survflow.storage import saveable

_ROWS_FOR_QUANTILES = 100_000
_FEWEST_PIECES, _MOST_PIECES, _EVENTS_PER_PIECE = 6, 24, 300
_FORMS = 'Write it as {"unemployment": 1, "score": -1}, or by cause, as {"default": {"unemployment": 1}}.'

# 1 or -1, or a categorical column's levels from the lowest hazard up.
Direction: TypeAlias = int | Sequence[str | float]


class Constraint(NamedTuple):
    signs: tuple[int, ...]  # for each cause; 0 for none
    linear: bool
    order: tuple[str, ...] | None  # of a categorical column's levels


@saveable("flow.Ramps")
@dataclasses.dataclass(frozen=True)
class Ramps:
    """Each ramp is `clip(features @ mix + offset, low, high) - mean`, of the encoded features."""

    mix: np.ndarray  # (features, ramps)
    offset: np.ndarray
    low: np.ndarray
    high: np.ndarray
    mean: np.ndarray
    term_of_ramp: tuple[int, ...]
    names: tuple[str, ...]  # of the terms, like the next three
    units: np.ndarray  # how much of the column one unit of its ramps is
    signs: tuple[tuple[int, ...], ...]
    linear: tuple[bool, ...]
    withheld: np.ndarray  # for each feature, whether the rest of the flow must not see it

    def __call__(self, features: np.ndarray) -> np.ndarray:
        return np.clip(features @ self.mix + self.offset, self.low, self.high) - self.mean


def read_constraints(
    monotone: Any, linear: Any, X: Covariates, causes: tuple[str | int, ...]
) -> dict[str, Constraint]:
    """Each constrained column's `Constraint`. Everything wrong with the settings is refused here."""
    frame, count = as_frame(X), max(len(causes), 1)
    columns = {str(name): values for name, values in frame.items()}
    if not isinstance(linear, str | Sequence | np.ndarray | pd.Index | None):
        raise InputError(f'linear must list columns, as in ["unemployment"], not {linear!r}.')
    listed = [] if linear is None else [linear] if isinstance(linear, str) else list(linear)
    found = {_known(name, columns, "linear"): Constraint((0,) * count, True, None) for name in listed}
    for cause, name, given in _entries(monotone, causes):
        name = _known(name, columns, "monotone")
        sign, order = _direction(name, given, columns[name])
        before = found.get(name, Constraint((0,) * count, False, None))
        order = order if sign else before.order
        if before.order and order != before.order:
            if order is None or order[::-1] != before.order:
                raise InputError(f"monotone orders the levels of {name!r} in two ways. Give one order.")
            sign, order = -sign, before.order
        signs = tuple(sign if cause in (None, k) else old for k, old in enumerate(before.signs))
        found[name] = Constraint(signs, before.linear, order)
    return {name: own for name, own in found.items() if own.linear or any(own.signs)}


def learn_ramps(
    constraints: dict[str, Constraint], encoder: Encoder, encoded: np.ndarray, features: int, events: int
) -> Ramps | None:
    """`features` counts those of `encoded` that are not codes."""
    if not constraints:
        return None
    sample = encoded[:: len(encoded) // _ROWS_FOR_QUANTILES + 1, :features].astype(float)
    pieces = int(np.clip(events // _EVENTS_PER_PIECE, _FEWEST_PIECES, _MOST_PIECES))
    terms = [term for name, own in constraints.items() for term in _terms(name, own, encoder, features)]
    ramps = []
    for index, term in enumerate(terms):
        values = sample @ term.mix + term.offset
        knots = np.unique(np.quantile(values, np.linspace(0, 1, pieces + 1), method="lower").round(5))
        # Beyond the data a term goes on at its overall slope, since no row bends those two ramps.
        ends = np.r_[-np.inf, [] if term.linear else knots, np.inf]
        for low, high in itertools.pairwise(ends):
            ramps.append((term.mix, term.offset, low, high, np.clip(values, low, high).mean(), index))
    mix, offset, low, high, mean, owner = (np.array(each) for each in zip(*ramps, strict=True))
    names, _, _, units, signs, linear = zip(*terms, strict=True)
    withheld = np.isin(encoder.source[:features], [encoder.schema.names.index(name) for name in constraints])
    return Ramps(
        mix.T, offset, low, high, mean, tuple(owner.tolist()), names, np.array(units), signs, linear, withheld
    )


def place_unseen_levels(X: Covariates, schema: Schema, orders: dict[str, tuple[str, ...]]) -> Any:
    """A level that is in a monotone order but was not in training stands for the nearest one below it."""
    if not orders:
        return X
    frame = schema.align(X)
    for name, order in orders.items():
        known = [level in (schema.columns[schema.names.index(name)].levels or ()) for level in order]
        nearest = np.maximum.accumulate(np.where(known, np.arange(len(order)), np.argmax(known)))
        moved = {level: order[k] for level, k in zip(order, nearest, strict=True) if level != order[k]}
        values = frame[name].astype(object)
        found = {
            value: moved[level_text(value)]
            for value in values.dropna().unique()
            if level_text(value) in moved
        }
        if found:
            warn(
                f"The levels {listing(found)} of {name!r} were not seen in training. "
                f"They count as {listing(found.values())}."
            )
            frame = frame.assign(**{name: values.map(lambda value, found=found: found.get(value, value))})
    return frame


class _Term(NamedTuple):
    name: str
    mix: np.ndarray
    offset: float
    unit: float
    signs: tuple[int, ...]
    linear: bool


def _terms(name: str, own: Constraint, encoder: Encoder, features: int) -> list[_Term]:
    """A number or an ordered category is one term. Another category is one for each level but the first."""
    position = encoder.schema.names.index(name)
    column, slots = encoder.schema.columns[position], np.flatnonzero(encoder.source[:features] == position)
    values = slots[: len(column.levels or (None,))]
    if not np.isfinite(encoder.scale[values]).any():
        raise InputError(f"Column {name!r} is constant, so it has no effect to constrain. Leave it out.")

    def weighted(label: str, weights: np.ndarray, chosen: np.ndarray, signs: Any, linear: bool) -> _Term:
        """The term for a weighted sum of indicators, in its own units."""
        mix, scale = np.zeros(features), np.where(np.isfinite(encoder.scale), encoder.scale, 0.0)
        mix[chosen] = weights * scale[chosen]
        return _Term(label, mix, float(weights @ encoder.center[chosen]), 1.0, signs, linear)

    free = (0,) * len(own.signs)
    if column.levels is None:
        terms = [
            _Term(
                name, np.eye(1, features, values[0])[0], 0.0, encoder.scale[values[0]], own.signs, own.linear
            )
        ]
    elif own.order is not None:
        if unlisted := [level for level in column.levels if level not in own.order]:
            raise InputError(
                f"monotone does not place the levels {listing(unlisted)} of {name!r}. List them all."
            )
        ranks = np.array([own.order.index(level) for level in column.levels], float)
        unit = max(float(ranks.std()), 1.0)
        terms = [weighted(name, ranks / unit, values, own.signs, own.linear)._replace(unit=unit)]
    else:
        terms, values = [], values[:1]
    indicators = slots[len(values) :]  # of the other levels, and of a missing value
    return terms + [weighted(encoder.names[slot], np.ones(1), slot[None], free, True) for slot in indicators]


def _entries(monotone: Any, causes: tuple[str | int, ...]) -> list[tuple[int | None, Any, Any]]:
    """Each as its cause's position, or None for all causes; its column; and what was given for it."""
    if not isinstance(monotone, Mapping | None):
        raise InputError(f"monotone must be a dict, not {monotone!r}. {_FORMS}")
    entries: list[tuple[int | None, Any, Any]] = []
    for key, given in (monotone or {}).items():
        if not isinstance(given, Mapping):
            entries.insert(0, (None, key, given))  # so that a cause's own sign comes later, and holds
        elif (cause := find_cause(causes, key)) is not None:
            entries += [(cause, name, sign) for name, sign in given.items()]
        else:
            known = f"The causes are {listing(causes)}." if causes else "The outcome has no competing causes."
            raise InputError(f"monotone gives signs for the cause {key!r}. {known} {_FORMS}")
    return entries


def _known(name: object, columns: dict[str, pd.Series], setting: str) -> str:
    """A position names a column of an array, whose columns are x0, x1, ..."""
    if str(name) in columns:
        return str(name)
    if isinstance(name, numbers.Integral) and 0 <= int(name) < len(columns):
        return list(columns)[int(name)]
    hint = suggestion(str(name), columns) or f" It has {listing(columns)}."
    raise InputError(f"{setting} names the column {name!r}, which X does not have.{hint}")


def _direction(name: str, given: object, values: pd.Series) -> tuple[int, tuple[str, ...] | None]:
    """A sign, and for a categorical column the order of levels that it applies to."""
    categorical = isinstance(values.dtype, pd.CategoricalDtype)
    is_text = categorical or pd.api.types.infer_dtype(values, skipna=True) in (
        "string",
        "mixed",
        "mixed-integer",
    )
    if isinstance(given, list | tuple | np.ndarray):
        order = tuple(level_text(level) for level in given)
        if not is_text or len(set(order)) < len(order):
            raise InputError(
                f"A list in monotone orders the distinct levels of a category. Give {name!r} 1 or -1."
            )
        return 1, order
    if isinstance(given, bool) or not isinstance(given, numbers.Real) or given not in (1, 0, -1):
        raise InputError(f"monotone gives {name!r} the sign {given!r}. Use 1 for a rising hazard, or -1.")
    if not is_text or given == 0:
        return int(given), None  # type: ignore[call-overload]
    if not (categorical and values.cat.ordered):
        raise InputError(
            f"The levels of {name!r} have no order for monotone to follow. Make it an ordered categorical, "
            f"or list its levels from the lowest hazard to the highest: {{{name!r}: [...]}}."
        )
    return int(given), tuple(level_text(level) for level in values.cat.categories)  # type: ignore[call-overload]
