"""Growing a tree, for every estimator here. What the tree estimates is left to a `Criterion`."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np

from survflow.data import Schema, Seed
from survflow.storage import saveable
from survflow.trees._compile import SCAN, SUMMARISE, callback
from survflow.trees._growth_kernels import NODE, RankedColumns, Scratch, descend, grow_nodes

_WORK_ROWS = 10


@dataclasses.dataclass(frozen=True)
class Criterion:
    """Two functions that numba can compile, and the responses they read.

    Both start with (y, weights, rows, setting, work). `rows` are the node's, sorted by the first column of
    `y`, and `work` is ten rows of scratch that last from a node's summary through its scans.

    `summarise(..., value, scores)` writes the node's estimate and, for each row, a score whose mean orders
    the levels of a categorical column. It returns the node's loss; exactly 0 means that nothing is left to
    explain.

    `scan(..., order, gains)` replaces each 0 in `gains` by the merit of cutting `rows[order]` after that
    position. The other cuts hold -inf, and are not allowed.
    """

    summarise: Callable[..., float]
    scan: Callable[..., None]
    y: np.ndarray  # (rows, columns)
    setting: np.ndarray
    n_values: int = 1
    # (positions in y, one value for each) -> the loss of each row. Pruning needs it.
    row_loss: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None

    def overall_value(self, weights: np.ndarray) -> np.ndarray:
        """The estimate from all rows together."""
        tree, _ = Grower(Schema((), False), np.empty((len(weights), 0)), self, Limits(1)).grow(weights)
        return tree.values[0]


@saveable("trees.Tree")
@dataclasses.dataclass(frozen=True, eq=False)
class Tree:
    """A grown tree. Nodes are numbered breadth first."""

    nodes: np.ndarray  # of dtype NODE
    values: np.ndarray  # (nodes, n_values)
    levels: np.ndarray

    @property
    def leaves(self) -> np.ndarray:
        """The leaves from left to right."""
        found = np.flatnonzero(self.nodes["left"] == 0)
        return found[np.argsort(self.nodes["start"][found])]

    def descend(self, codes: np.ndarray) -> np.ndarray:
        """The node of each row's leaf."""
        found = np.empty(len(codes), np.int64)
        descend(self.nodes, self.levels, np.ascontiguousarray(codes), found)
        return found

    def leaf_numbers(self, codes: np.ndarray) -> np.ndarray:
        """Each row's leaf, counted from 0 on the left."""
        return np.searchsorted(self.nodes["start"][self.leaves], self.nodes["start"][self.descend(codes)])

    def predict(self, codes: np.ndarray) -> np.ndarray:
        return self.values[self.descend(codes)]


@dataclasses.dataclass(frozen=True)
class Limits:
    min_leaf: int
    max_depth: int | None = None
    max_features: int | None = None


class Grower:
    """Ranks the covariates once, and then grows trees on any weighting of their rows.

    `guidance` holds, for each row and column, a number of 0 or more. A node draws its candidate columns with
    odds equal to their sums over its rows.
    """

    def __init__(
        self,
        schema: Schema,
        codes: np.ndarray,
        criterion: Criterion,
        limits: Limits,
        guidance: np.ndarray | None = None,
    ) -> None:
        self.covariates = _ranked(schema, codes)
        self.criterion, self.limits = criterion, limits
        self._guidance = np.empty((0, 0)) if guidance is None else np.ascontiguousarray(guidance, float)
        self._by_response = np.argsort(criterion.y[:, 0], kind="stable")
        self._callbacks = callback(criterion.summarise, SUMMARISE), callback(criterion.scan, SCAN)

    def grow(self, weights: np.ndarray, seed: Seed = 0) -> tuple[Tree, np.ndarray]:
        """A tree on the rows of positive weight, and those rows as its nodes' start and stop count them."""
        rows = self._by_response[weights[self._by_response] > 0]
        size, limits, criterion = len(rows), self.limits, self.criterion
        nodes = np.zeros(2 * (size // limits.min_leaf) + 1, NODE)
        values = np.zeros((len(nodes), criterion.n_values))
        # Only the smaller side of a split lists its levels, and a row is on it at most log2(size) times.
        levels = np.empty(size * size.bit_length() if self.covariates.categorical.any() else 0)
        n_nodes, n_levels = grow_nodes(
            *self._callbacks,
            criterion.setting,
            self.covariates,
            criterion.y,
            np.require(weights, float, ["C", "W"]),
            self._guidance,
            (limits.min_leaf, limits.max_depth or size, limits.max_features or len(self.covariates.ranks)),
            np.random.default_rng(seed),
            self._scratch(size),
            rows,
            nodes,
            values,
            levels,
        )
        return Tree(nodes[:n_nodes].copy(), values[:n_nodes].copy(), levels[:n_levels].copy()), rows

    def _scratch(self, size: int) -> Scratch:
        covariates = self.covariates
        n_levels = int(covariates.missing_rank[covariates.categorical].max(initial=0)) + 1
        keys, order, best_order, spare = np.empty((4, size), np.int64)
        return Scratch(
            keys=keys,
            order=order,
            best_order=best_order,
            spare=spare,
            counts=np.empty(max(257, n_levels), np.int64),
            gains=np.empty(size),
            scores=np.empty(size),
            level_sums=np.zeros((2, n_levels)),
            features=np.arange(len(covariates.ranks)),
            odds=np.empty(self._guidance.shape[1]),
            work=np.empty((_WORK_ROWS, max(size, self.criterion.y.shape[1]) + 2)),
        )


def _ranked(schema: Schema, codes: np.ndarray) -> RankedColumns:
    ranks = np.empty(codes.shape[::-1], np.int32)
    missing_rank = np.empty(len(ranks), np.int64)
    for index, values in enumerate(codes.T):
        distinct, ranks[index] = np.unique(values, return_inverse=True)  # NaN comes last, once
        missing_rank[index] = np.count_nonzero(~np.isnan(distinct))
    categorical = np.array([column.levels is not None for column in schema.columns], bool)
    return RankedColumns(np.ascontiguousarray(codes), ranks, missing_rank, categorical)
