"""The hot kernels, each with made-up arguments: small ones, or with `card` the blocks that a GPU gets."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from survflow.censoring import _counting, _surrogate
from survflow.censoring._sweep import Plan, Queries, arrange, sweep
from survflow.core._concordance import weight_below
from survflow.core._neighbours import nearest
from survflow.data._outcome import outcome
from survflow.doctor import _flow_cases
from survflow.extremes import _hill
from survflow.gradients._kernels import local_lasso
from survflow.hazards import _sweep as backfitting
from survflow.metrics.kernels import brier_terms
from survflow.risk._kernels import Tile, column_sums

Call = tuple[Callable[..., Any], tuple[Any, ...]]


class Kernel(NamedTuple):
    build: Callable[[np.random.Generator, bool], Call]
    tolerance: float = 1e-4  # of the error, as a share of the result's largest value
    wide: bool = False  # whether survflow always runs it in float64


def _cohort(generator: np.random.Generator, card: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rows = 65536 if card else 4096
    return generator.normal(size=(rows, 8)), generator.exponential(size=rows), generator.random(rows) < 0.6


def _beran(generator: np.random.Generator, card: bool) -> Call:
    points, time, event = _cohort(generator, card)
    records = arrange(points, time, event, 0 * time, np.ones(len(time)), np.arange(len(time)))[0]
    size = 1008 * (64 if card else 1)
    own, jumps = np.arange(size, dtype=np.int32), np.full(size, len(time) // 3, np.int32)
    queries = Queries(points[:size], np.full(size, 0.5), np.zeros(size), own, jumps)
    plan = Plan("gaussian", entries=False, ties=False, central=True)
    return functools.partial(sweep, plan), (records, queries)


def _bandwidths(generator: np.random.Generator, card: bool) -> Call:
    points, time, _ = _cohort(generator, card)
    ids, size = np.arange(len(time)), 512 if card else 64
    table = (points.T, ids, np.ones(len(time)), time - 1, np.geomspace(0.1, 2, 15))
    kernel = functools.partial(_surrogate.kernel_regression, kernel="gaussian")
    return kernel, (*table, points[:size], ids[:size])


def _kaplan_meier(generator: np.random.Generator, card: bool) -> Call:
    _, time, event = _cohort(generator, card)
    return _counting.kaplan_meier, (_counting.risk_sets(outcome(time, event)), 0.5 + time)


def _defaults(generator: np.random.Generator, card: bool) -> Call:
    names, draws = 1024, 1 << 17 if card else 8192
    pair, sector = np.arange(names, dtype=np.uint32) // 2, np.zeros(names, np.int32)
    threshold, amount = generator.normal(-1, 0.2, (names, 1)), generator.uniform(1, 2, (names, 1))
    tile = Tile(pair, sector, np.full(names, 0.3), threshold, amount, None)
    keys, factors = generator.integers(2**32, size=(2, 2), dtype=np.uint32), generator.normal(size=(draws, 1))
    return column_sums, (keys, tile, np.arange(draws, dtype=np.uint32), factors, np.ones(draws))


def _neighbours(generator: np.random.Generator, card: bool) -> Call:
    points = _cohort(generator, card)[0]

    def distances(table: Any, at: Any) -> Any:  # rounding may swap two neighbours, but not their distances
        return nearest(table, len(points), at, k=16, norm="max")[0]

    return distances, (points.T, points[: 256 if card else 128])


def _lasso(generator: np.random.Generator, card: bool) -> Call:
    offsets = generator.normal(size=(8192 if card else 256, 64, 8))
    y = offsets[..., 0] - offsets[..., 1] + generator.normal(0, 0.3, offsets.shape[:2])
    return local_lasso, (offsets, y, np.ones(y.shape), np.array(0.05))


def _tail_index(generator: np.random.Generator, card: bool) -> Call:
    points, time, event = _cohort(generator, card)
    ranked, size = _hill.rank(points, np.exp(time), event, np.ones(len(time)))[0], 512 if card else 128
    kernel = functools.partial(_hill.hill, kernel="gaussian")
    return kernel, (ranked, np.array([200, 400]), np.zeros(2), points[:size], np.full(size, 0.2))


def _backfitting(generator: np.random.Generator, card: bool) -> Call:
    rows, axes, places = len(_cohort(generator, card)[1]), 8, 64
    cells, depths = generator.integers(places, size=rows), generator.random(rows)
    data = backfitting.Rows(
        generator.integers(places, size=(axes, rows)),
        np.array([0 * cells, cells]),
        np.array([0 * depths, depths]),
        np.ones(places),
        np.ones(rows),
    )
    shared = np.exp(-(np.subtract.outer(np.arange(places), np.arange(places)) ** 2) / 50)
    time = backfitting.Smooth(shared / shared.sum(axis=0), np.full(places, rows / 100), np.full(places, 0.1))
    columns = backfitting.Smooth(*(np.stack([field] * axes) for field in time))
    return backfitting.sweep, (data, time, columns, np.full(places, -4.0), generator.random((axes, places)))


def _concordance(generator: np.random.Generator, card: bool) -> Call:
    weight = _cohort(generator, card)[1]
    rank = generator.permutation(len(weight))
    return weight_below, (rank, weight, np.arange(len(weight)), rank)


def _brier(generator: np.random.Generator, card: bool) -> Call:
    return brier_terms, tuple(generator.random((3, 1 << 21 if card else 1 << 15)))


KERNELS = {
    "flow_training": Kernel(_flow_cases.training),
    "flow_held_out": Kernel(_flow_cases.held_out),
    "flow_curves": Kernel(_flow_cases.curves),
    "flow_gradient": Kernel(_flow_cases.gradient),
    "flow_sampling": Kernel(_flow_cases.sampling),
    "beran": Kernel(_beran),
    "bandwidths": Kernel(_bandwidths),
    "kaplan_meier": Kernel(_kaplan_meier),
    # A name whose uniform is within rounding of its threshold defaults in one precision only.
    "defaults": Kernel(_defaults, tolerance=1e-2),
    "neighbours": Kernel(_neighbours),
    "local_lasso": Kernel(_lasso),
    "tail_index": Kernel(_tail_index),
    "backfitting": Kernel(_backfitting, tolerance=1e-9, wide=True),
    "concordance": Kernel(_concordance, tolerance=1e-9, wide=True),
    "brier": Kernel(_brier, tolerance=1e-9, wide=True),
}
