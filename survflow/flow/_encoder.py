"""Covariates as the flow takes them: a column with many levels stays one column, of codes."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection

import numpy as np

from survflow._errors import warn
from survflow.data import Covariates, Encoder, Schema, as_frame
from survflow.storage import saveable

_MOST_INDICATORS = 16
MOST_LEVELS = 2**24 - 2  # float32 holds every code exactly


@saveable("flow.CodingEncoder")
@dataclasses.dataclass(frozen=True)
class CodingEncoder(Encoder):
    """The features of `dense`, then a code for each of the `coded` columns.

    Codes count from 1 in order of frequency, and "missing" is a level. One unknown in training gets 0.
    """

    dense: Encoder
    coded: Schema
    codes: tuple[np.ndarray, ...]  # for each coded column, those of its levels, of missing, and 0

    @classmethod
    def of(
        cls, schema: Schema, dense: Encoder, coded: Schema, codes: tuple[np.ndarray, ...]
    ) -> CodingEncoder:
        is_coded = np.isin(schema.names, coded.names)
        flagged = np.zeros(len(is_coded), bool)
        flagged[~is_coded] = dense.flagged
        return cls(
            schema=schema,
            drop_first=False,
            flagged=flagged,
            names=(*dense.names, *coded.names),
            source=np.r_[np.flatnonzero(~is_coded)[dense.source], np.flatnonzero(is_coded)],
            center=np.r_[dense.center, np.zeros(len(codes))],
            scale=np.r_[dense.scale, np.ones(len(codes))],
            dense=dense,
            coded=coded,
            codes=codes,
        )

    def transform(self, X: Covariates, dtype: type = np.float64) -> np.ndarray:
        frame = self.schema.align(X)
        features: np.ndarray = np.empty((len(frame), len(self.names)), dtype)
        features[:, : len(self.dense.names)] = self.dense.transform(frame, dtype)
        for index, (found, codes) in enumerate(zip(self.coded.codes(frame).T, self.codes, strict=True)):
            if codes[-2] == 0 and np.isnan(found).any():
                warn(
                    f"Column {self.coded.names[index]!r} has missing values, but had none in training. "
                    "Those rows are treated as having an unknown level."
                )
            features[:, len(self.dense.names) + index] = codes[np.nan_to_num(found, nan=-2).astype(int)]
        return features


def learn_encoder(X: Covariates, weights: np.ndarray, uncoded: Collection[str] = ()) -> Encoder:
    """A plain `Encoder`, unless a column outside `uncoded` has too many levels for an indicator each."""
    frame, schema = as_frame(X), Schema.learn(X, most_levels=MOST_LEVELS)
    is_coded = np.array([len(column.levels or ()) > _MOST_INDICATORS for column in schema.columns], bool)
    is_coded &= ~np.isin(schema.names, list(uncoded))
    if not is_coded.any():
        return Encoder.learn(X, weights)
    dense, positions = Encoder.learn(frame.loc[:, ~is_coded], weights), np.flatnonzero(is_coded)
    coded = Schema(tuple(schema.columns[position] for position in positions), named=True)
    codes = tuple(
        _by_frequency(Schema((column,), named=True).codes(frame)[:, 0], len(column.levels or ()), weights)
        for column in coded.columns
    )
    return CodingEncoder.of(schema, dense, coded, codes)


def coded_columns(encoder: Encoder) -> int:
    """How many of its last features are codes."""
    return len(encoder.codes) if isinstance(encoder, CodingEncoder) else 0


def _by_frequency(found: np.ndarray, levels: int, weights: np.ndarray) -> np.ndarray:
    totals = np.bincount(np.nan_to_num(found, nan=levels).astype(int), weights, levels + 2)
    codes = np.empty(levels + 2, np.int32)
    codes[np.argsort(-totals, kind="stable")] = np.arange(1, levels + 3)
    return np.where(totals > 0, codes, 0)
