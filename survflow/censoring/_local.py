"""Kernel-weighted curves on the host: blocks of queries, empty neighbourhoods, and the `Distribution`."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from survflow._errors import warn
from survflow.censoring._beran_pass import (
    Queries,
    Records,
    Variant,
    arrange,
    for_card,
    local_hazards,
    nearest_squared,
)
from survflow.core import CERTAIN, DeferredSteps, Distribution, Steps
from survflow.runtime import bind, bucket, map_blocks, on_accelerator, row_slices
from survflow.storage import saveable

_QUERIES = 1008  # in one block; at a power of two, a chunk's rows would fight for the same cache lines
_CURVE_CELLS = 1 << 22
_MOST_HAZARD = 69.0  # the pass caps the odds at 1e30
_FAINT = 1e-8  # a Gaussian neighbourhood lighter than this is rescaled before float32 loses it
_SMALL = 4096  # rows
_CENTRAL = 256.0  # squared bandwidths from the centre, within which a matrix product keeps five digits


@saveable("censoring.Sample")
@dataclasses.dataclass(frozen=True)
class Sample:
    """The training rows of a local estimate. All weights are positive."""

    points: np.ndarray
    time: np.ndarray
    event: np.ndarray
    entry: np.ndarray
    weight: np.ndarray
    subject: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Smoother:
    """A sample and the kernel that weighs it. `product` and `drop_last` are as in `Variant`."""

    sample: Sample
    kernel: str
    product: bool = True
    drop_last: bool = False

    @functools.cached_property
    def times(self) -> np.ndarray:
        return np.unique(self.sample.time[self.sample.event])

    def queries(self, points: np.ndarray, bandwidth: Any, without: int | np.ndarray = -1) -> Queries:
        rows = len(points)
        precision = np.broadcast_to(np.maximum(bandwidth, 1e-9) ** -2.0, rows)
        left_out = np.broadcast_to(without, rows).astype(np.int32)
        return Queries(points, precision, np.zeros(rows), left_out, np.full(rows, len(self.times), np.int32))

    def hazard_at(self, queries: Queries, times: np.ndarray) -> np.ndarray:
        """Minus the log survival at one time for each query."""
        jumps = np.searchsorted(self.times, times, side="right").astype(np.int32)
        order, hazard = np.argsort(jumps, kind="stable"), np.empty(len(jumps))  # like times go together
        hazard[order] = self._estimate(_select(queries._replace(jumps=jumps), order), curves=False)
        return np.where(hazard > _MOST_HAZARD, _MOST_HAZARD if self.drop_last else CERTAIN, hazard)

    def steps(self, queries: Queries) -> Steps:
        jumps = self._estimate(queries, curves=True)
        curves = np.cumsum(np.minimum(jumps, CERTAIN), axis=1, dtype=np.float64)
        if self.drop_last:
            np.minimum(curves, _MOST_HAZARD, out=curves)
        return Steps.of(self.times, curves, float(self.sample.time.max()))

    def distribution(self, queries: Queries) -> Distribution:
        small = len(queries.points) * len(self.times) <= _CURVE_CELLS
        return self.steps(queries) if small else LocalSteps(self, queries)

    @functools.cached_property
    def _arranged(self) -> tuple[Records, np.ndarray]:
        return arrange(**vars(self.sample))

    def _variant(self, queries: Queries, curves: bool) -> Variant:
        sample = self.sample
        reach = max(np.sum(points**2, axis=1).max(initial=0.0) for points in (sample.points, queries.points))
        # A small sample takes no shortcut, since each costs a compilation.
        large = len(sample.time) > _SMALL
        return Variant(
            self.kernel,
            self.product,
            self.drop_last,
            curves,
            entries=bool(np.any(sample.entry > 0)),
            ties=not large or len(self.times) < int(sample.event.sum()),
            central=bool(large and reach * queries.precision.max(initial=0.0) < _CENTRAL),
            # Its loops have no known length, which would make a GPU report to the host at every step.
            skip=large and not curves and not on_accelerator(),
        )

    def _estimate(self, queries: Queries, *, curves: bool) -> np.ndarray:
        variant = self._variant(queries, curves)
        # Subtracting entries, and telling the k-th neighbour from the next, take more digits than float32's.
        wide = variant.entries or self.kernel == "uniform"
        with jax.enable_x64(True) if wide else contextlib.nullcontext():
            records, closing = self._arranged
            most = min(_QUERIES, bucket(_CURVE_CELLS // records.jump.size, 32)) if curves else _QUERIES
            size = min(most, bucket(len(queries.points), 256))
            widest = size if curves else max(size, len(queries.points))  # a card's blocks of queries grow
            records = jax.device_put(for_card(records, bucket(widest)) if on_accelerator() else records)
            kernel = bind(local_hazards, variant, records, threads=False)

            def block(*fields: Any) -> tuple[Any, Any]:
                result, mass = kernel(Queries(*fields))
                return np.asarray(result)[:, closing] if curves else result, mass

            result, mass = map_blocks(block, *queries, size=size, card_size=0 if curves else 64 * _QUERIES)
            if self.kernel == "gaussian" and np.any(faint := mass < _FAINT):
                far = _select(queries, faint)
                nearest = map_blocks(
                    lambda *fields: nearest_squared(records, Queries(*fields)), *far, size=size
                )
                result[faint], mass[faint] = map_blocks(block, *far._replace(nearest=nearest), size=size)
            if np.any(empty := mass <= 0):
                warn(
                    f"{empty.sum()} of {len(empty)} rows have no training row within the bandwidth, and get "
                    "the estimate that ignores the covariates. Widen the bandwidth."
                )
                everyone = _select(queries, empty)._replace(precision=np.zeros(empty.sum()))
                result[empty] = map_blocks(block, *everyone, size=size)[0]
        return result


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LocalSteps(DeferredSteps):
    """The curve of each query."""

    smoother: Smoother
    queries: Queries
    _rows_at_once = 1 << 20  # the pass makes blocks of its own, and gains by seeing every row's time

    def __len__(self) -> int:
        return len(self.queries.points)

    @property
    def follow_up(self) -> np.ndarray:
        return np.full(len(self), self.smoother.sample.time.max())

    def _take(self, rows: np.ndarray) -> LocalSteps:
        return LocalSteps(self.smoother, _select(self.queries, rows))

    def _blocks(self) -> Iterator[tuple[slice, Steps]]:
        for rows in row_slices(len(self), bucket(_CURVE_CELLS // len(self.smoother.times), 32)):
            yield rows, self.smoother.steps(_select(self.queries, rows))

    def _cumulative_hazard(self, times: np.ndarray) -> np.ndarray:
        if times.shape[1] == 1:
            return self.smoother.hazard_at(self.queries, np.broadcast_to(times[:, 0], len(self)))[:, None]
        return super()._cumulative_hazard(times)

    def _nodes(self, after: np.ndarray) -> np.ndarray:
        return self.smoother.times[None]


def _select(queries: Queries, rows: Any) -> Queries:
    return Queries(*(field[rows] for field in queries))
