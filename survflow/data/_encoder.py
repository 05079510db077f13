"""Covariates as a dense, complete and centred matrix."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import numpy as np

from survflow._errors import InputError, warn
from survflow.data._frames import as_frame
from survflow.data._schema import MAX_COLUMNS, Column, Schema
from survflow.data._types import Covariates
from survflow.runtime import is_mapped, releasing, row_slices, scratch_array
from survflow.storage import saveable

_BLOCK_CELLS = 1 << 22
_FARTHEST = 1e6  # standard deviations; keeps products finite in float32


@saveable("data.Encoder")
@dataclasses.dataclass(frozen=True)
class Encoder:
    """Turns a table into features, each `(value - center) / scale`.

    A numeric column is one feature. A categorical one is an indicator for each level, or for each but the
    first with `drop_first`. A column with missing values in training gains an indicator of them. A missing
    value or an unseen level stands at the training mean. A constant column is a feature of zeros.
    """

    schema: Schema
    drop_first: bool
    flagged: np.ndarray  # for each column, whether it has an indicator of missing values
    names: tuple[str, ...]  # "age", "grade=B", "age=missing"
    source: np.ndarray  # for each feature, the position of its column
    center: np.ndarray
    scale: np.ndarray

    def __post_load__(self) -> None:
        shapes = {np.shape(values) for values in (self.source, self.center, self.scale)}
        if shapes != {(len(self.names),)} or np.shape(self.flagged) != (len(self.schema.columns),):
            raise ValueError("the arrays of its columns have the wrong shapes")

    @classmethod
    def learn(cls, X: Covariates, weights: np.ndarray | None = None, *, drop_first: bool = False) -> Encoder:
        schema = Schema.learn(X)
        width = sum(1 if column.levels is None else len(column.levels) for column in schema.columns)
        if width > MAX_COLUMNS:
            raise InputError(f"X expands to {width} features; the limit is {MAX_COLUMNS}. Group rare levels.")
        frame = as_frame(X)
        weights = np.ones(len(frame)) if weights is None else weights
        flagged = np.zeros(len(schema.columns), bool)
        names, source, moments = [], [], []
        for group in releasing(row_slices(len(schema.columns), _BLOCK_CELLS // len(frame))):
            part = Schema(schema.columns[group], named=False)
            codes = part.codes(frame.iloc[:, group])
            flagged[group] = np.isnan(codes).any(axis=0)
            for index, name, values in _features(part, codes, flagged[group], drop_first):
                names.append(name)
                source.append(group.start + index)
                moments.append(_moments(values, weights))
        center, scale = np.array(moments).reshape(-1, 2).T
        return cls(schema, drop_first, flagged, tuple(names), np.array(source, int), center, scale)

    def transform(self, X: Covariates, dtype: type = np.float64) -> np.ndarray:
        codes = self.schema.codes(X)
        for index in np.flatnonzero(np.isnan(codes).any(axis=0) & ~self.flagged):
            warn(
                f"Column {self.schema.names[index]!r} has missing values, but had none in training. "
                "Those rows stand at the training mean."
            )
        features: np.ndarray = np.empty((len(codes), len(self.names)), dtype)
        for j, (_, _, values) in enumerate(_features(self.schema, codes, self.flagged, self.drop_first)):
            with np.errstate(invalid="ignore"):  # R's NA is a signalling NaN
                standard = (values - self.center[j]) / self.scale[j]
            features[:, j] = np.clip(np.nan_to_num(standard), -_FARTHEST, _FARTHEST)
        return features

    def transform_training(self, X: Covariates, dtype: type) -> np.ndarray:
        """`transform` of the training table, in blocks. If that is mapped from a file, so is the result."""
        frame = as_frame(X)
        shape = (len(frame), len(self.names))
        if shape[0] * shape[1] <= _BLOCK_CELLS:
            return self.transform(frame, dtype)
        mapped = any(is_mapped(values.values) for _, values in frame.items())
        features = (scratch_array if mapped else np.empty)(shape, dtype)
        for rows in releasing(row_slices(len(frame), max(_BLOCK_CELLS // shape[1], 4096))):
            features[rows] = self.transform(frame.iloc[rows], dtype)
        return features


def _features(
    schema: Schema, codes: np.ndarray, flagged: np.ndarray, drop_first: bool
) -> Iterator[tuple[int, str, np.ndarray]]:
    for index, column in enumerate(schema.columns):
        values = codes[:, index]
        for name, feature in _expand(column, values, drop_first):
            yield index, name, feature
        if flagged[index]:
            yield index, f"{column.name}=missing", np.isnan(values).astype(float)


def _expand(column: Column, codes: np.ndarray, drop_first: bool) -> Iterator[tuple[str, np.ndarray]]:
    if column.levels is None:
        yield column.name, codes
        return
    for code in range(int(drop_first), len(column.levels)):
        yield f"{column.name}={column.levels[code]}", np.where(codes >= 0, codes == code, np.nan)


def _moments(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Weighted mean and standard deviation. An infinite scale makes a constant feature zero everywhere."""
    known = ~np.isnan(values) & (weights > 0)
    values, weights = values[known], weights[known]
    if len(values) == 0 or values.min() == values.max():
        return (float(values[0]) if len(values) else 0.0), np.inf
    size = np.abs(values).max()  # so that squares neither overflow nor vanish, in any unit
    mean = np.average(values / size, weights=weights)
    return mean * size, np.sqrt(np.average((values / size - mean) ** 2, weights=weights)) * size


def points_of(encoder: Encoder, X: Covariates, standardize: bool) -> np.ndarray:
    """The features to measure distances in: centred, in standard deviations or in their own units."""
    features = encoder.transform(X)
    if not standardize:
        features *= np.where(np.isinf(encoder.scale), 0.0, encoder.scale)
    return features
