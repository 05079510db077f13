"""Starting a fit from a fitted flow: its weights and encoding, with room for levels that it has not seen."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection
from types import SimpleNamespace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from survflow._errors import InputError, listing, warn
from survflow.data import Column, Covariates, Encoder, Schema, as_frame, has_names
from survflow.flow._constraints import Ramps
from survflow.flow._encoder import MOST_LEVELS, CodingEncoder
from survflow.flow._inputs import Inputs
from survflow.flow.prediction._ensemble import Ensemble
from survflow.flow.training._architecture import build_time_map
from survflow.nn import Conditioner, Levels, Member, Network, Perceptron
from survflow.runtime import bucket

REMEDY = "Fit a new model, or set warm_start=False."
_FAR_RANGES = 5.0  # a column whose median has left its range by so many widths has another unit


class WarmStart(NamedTuple):
    encoder: Encoder
    ensemble: Ensemble
    causes: tuple[str | int, ...]
    resolution: float | None
    penalty: float

    @property
    def first_member(self) -> Member:
        return jax.tree.map(
            lambda leaf: leaf[0] if eqx.is_inexact_array(leaf) else leaf, self.ensemble.members
        )

    def check_settings(self, settings: SimpleNamespace, ramps: Ramps | None) -> None:
        """Refuse settings that ask for other weights than these. `ramps` are those that they ask for."""
        own, time_map, had = (
            self.first_member.conditioner,
            self.first_member.time_map,
            self.ensemble.inputs.ramps,
        )
        asked = build_time_map(settings, 1, time_map.masses, time_map.has_shifts, np.random.default_rng(0))
        built_in = isinstance(own.network, Network | Perceptron)
        same = {
            "base, basis, stages or cure": len({jax.tree.structure(asked), jax.tree.structure(time_map)})
            == 1,
            "members": settings.members in (None, len(self.ensemble.parameters)),
            "network": built_in if settings.network is None else type(settings.network) is type(own.network),
            "hidden": not built_in or settings.hidden in (None, tuple(map(len, own.network.biases))),
            "monotone or linear": _terms(ramps) == _terms(had),
        }
        if changed := [name for name, is_same in same.items() if not is_same]:
            raise InputError(f"A warm start keeps the flow's design, but {changed[0]} has changed. {REMEDY}")

    def extended(self, X: Covariates, fixed: Collection[str]) -> WarmStart:
        """For the table `X`, whose new levels start with no effect. `fixed` columns get no new features."""
        old, frame = self.encoder, as_frame(X)
        schema = _merged(old.schema, frame)
        if not isinstance(old, CodingEncoder):
            encoder, added = _with_indicators(old, schema, frame, fixed)
            return self._replace(encoder=encoder, ensemble=_widened(self.ensemble, added, ()))
        dense, added = _with_indicators(old.dense, schema, frame, fixed)
        columns = {column.name: column for column in (*schema.columns, *dense.schema.columns)}
        coded = Schema(tuple(columns[name] for name in old.coded.names), named=True)
        codes = tuple(_with_codes(own, column) for own, column in zip(old.codes, coded.columns, strict=True))
        schema = dataclasses.replace(schema, columns=tuple(columns.values()))
        encoder = CodingEncoder.of(schema, dense, coded, codes)
        return self._replace(encoder=encoder, ensemble=_widened(self.ensemble, added, codes))


def _terms(ramps: Ramps | None) -> set[object]:
    return set() if ramps is None else set(zip(ramps.names, ramps.signs, ramps.linear, strict=True))


def same_columns(schema: Schema, X: Covariates) -> pd.DataFrame:
    """`X` in the order of `schema`. A column that only one of them has is refused."""
    if schema.named and has_names(X):
        given = [str(name) for name in as_frame(X).columns]
        faults = [
            f"{verb} {listing(names)}"
            for verb, names in (
                ("has the new column", [name for name in given if name not in schema.names]),
                ("lacks the column", [name for name in schema.names if name not in given]),
            )
            if names
        ]
        if faults:
            raise InputError(f"A warm start needs the same columns, but X {' and '.join(faults)}. {REMEDY}")
    return schema.align(X)


def _merged(schema: Schema, frame: pd.DataFrame) -> Schema:
    """The levels and ranges of both tables. New levels come last."""
    columns = []
    for old, (_, values) in zip(schema.columns, frame.items(), strict=True):
        values = values if old.levels is None else values.astype("category")
        (new,) = Schema.learn(values.to_frame(), most_levels=MOST_LEVELS).columns
        if old.levels is not None:
            known = {level.casefold() for level in old.levels}
            unseen = [level for level in new.levels or () if level.casefold() not in known]
            if len(unseen) == len(new.levels or ()) > 1:
                warn(f"Column {old.name!r} has none of the earlier fit's levels, only {listing(unseen)}.")
            columns.append(Column(old.name, (*old.levels, *unseen)))
        elif new.levels is not None:
            raise InputError(f"Column {old.name!r} held numbers, and now holds labels. {REMEDY}")
        else:
            _check_unit(old, pd.to_numeric(values).astype(float).median())
            low, lowest = np.fmin([old.low, old.lowest], [new.low, new.lowest]).tolist()
            high, highest = np.fmax([old.high, old.highest], [new.high, new.highest]).tolist()
            columns.append(Column(old.name, None, low, high, lowest, highest))
    return dataclasses.replace(schema, columns=tuple(columns))


def _check_unit(column: Column, median: float) -> None:
    if max(column.low - median, median - column.high) > _FAR_RANGES * (column.high - column.low) > 0:
        raise InputError(
            f"Column {column.name!r} ran from {column.low:g} to {column.high:g}, and its median is now "
            f"{median:g}. Check its unit. {REMEDY}"
        )


def _with_indicators(
    old: Encoder, merged: Schema, frame: pd.DataFrame, fixed: Collection[str]
) -> tuple[Encoder, np.ndarray]:
    """With one for each new level and newly missing column; and the features that those go before."""
    found, flagged = {column.name: column for column in merged.columns}, old.flagged.copy()
    columns, places, names, source = [], [], [], []
    for index, column in enumerate(old.schema.columns):
        is_fixed = column.name in fixed
        columns.append(column if is_fixed and column.levels is not None else found[column.name])
        labels = list((columns[-1].levels or ())[len(column.levels or ()) :])
        end = np.searchsorted(old.source, index, side="right") - int(flagged[index])
        if not (is_fixed or flagged[index]) and frame[column.name].isna().any():
            labels, flagged[index] = [*labels, "missing"], True
        places += [end] * len(labels)
        source += [index] * len(labels)
        names += [f"{column.name}={label}" for label in labels]
    added = np.array(places, int)
    encoder = dataclasses.replace(
        old,
        schema=dataclasses.replace(old.schema, columns=tuple(columns)),
        flagged=flagged,
        names=tuple(np.insert(np.array(old.names, object), added, names)),
        source=np.insert(old.source, added, source),
        center=np.insert(old.center, added, 0.0),
        scale=np.insert(old.scale, added, 0.5),  # an indicator's two inputs lie 2 apart
    )
    return encoder, added


def _with_codes(codes: np.ndarray, column: Column) -> np.ndarray:
    """Each level that has no code, and "missing" if it has none, gets the next."""
    longer = np.insert(codes, -2, np.zeros(len(column.levels or ()) + 2 - len(codes), codes.dtype))
    unknown = np.flatnonzero(longer[:-1] == 0)
    longer[unknown] = codes.max() + 1 + np.arange(len(unknown))
    return longer


def _widened(ensemble: Ensemble, added: np.ndarray, codes: tuple[np.ndarray, ...]) -> Ensemble:
    inputs, own = ensemble.inputs, ensemble.members.conditioner
    if len(added):
        inputs = _widened_inputs(inputs, added)
        own = _widened_conditioner(own, added, inputs.padded_width)
    if own.levels is not None:
        own = dataclasses.replace(own, levels=_longer_levels(own.levels, codes))
    return dataclasses.replace(ensemble, inputs=inputs, members=Member(own, ensemble.members.time_map))


def _widened_inputs(inputs: Inputs, added: np.ndarray) -> Inputs:
    terms: dict[str, Any] = {
        name: tuple(
            dataclasses.replace(term, feature=term.feature + int(np.sum(added <= term.feature)))
            for term in getattr(inputs, name)
        )
        for name in ("scores", "bends", "rankings")
    }
    ramps = inputs.ramps and dataclasses.replace(
        inputs.ramps,
        mix=np.insert(inputs.ramps.mix, added, 0.0, axis=0),
        withheld=np.insert(inputs.ramps.withheld, added, False),
    )
    gain = np.insert(inputs.gain, added, 1.0)
    return dataclasses.replace(inputs, gain=gain, ramps=ramps, **terms)


def _widened_conditioner(own: Conditioner, added: np.ndarray, width: int) -> Conditioner:
    before, network, head = own.score.shape[1], own.network, own.head

    def widened(weights: np.ndarray, linear: int = before) -> np.ndarray:
        """Of (members, inputs, ...), whose first inputs are the `linear` ones and their padding."""
        first = np.insert(weights[:, :linear], added, 0.0, axis=1)
        padding = np.zeros((len(weights), width, *weights.shape[2:]), weights.dtype)
        return np.concatenate([np.hstack([first, padding])[:, :width], weights[:, linear:]], axis=1)

    if isinstance(network, Network):
        layers = (widened(np.asarray(network.weights[0]), network.plain), *network.weights[1:])
        scales = widened(np.asarray(network.scales), network.plain)
        network = dataclasses.replace(network, scales=scales, weights=layers, plain=width)
    elif network.weights:
        network = Perceptron((widened(network.weights[0]), *network.weights[1:]), network.biases)
    else:
        head = widened(np.asarray(head))
    effects = own.effects and dataclasses.replace(
        own.effects, strength=widened(np.asarray(own.effects.strength))
    )
    score, skip = widened(np.asarray(own.score)), widened(np.asarray(own.skip))
    return dataclasses.replace(
        own, score=score, skip=skip, head=head, network=network, inputs=width, effects=effects
    )


def _longer_levels(levels: Levels, codes: tuple[np.ndarray, ...]) -> Levels:
    sizes = tuple(
        max(bucket(int(own.max()) + 1), size) for own, size in zip(codes, levels.sizes, strict=True)
    )
    ends = np.repeat(np.cumsum(levels.sizes), np.subtract(sizes, levels.sizes))
    return dataclasses.replace(levels, effects=np.insert(levels.effects, ends, 0.0, axis=1), sizes=sizes)
