"""The random survival forest of Ishwaran, Kogalur, Blackstone and Lauer (2008)."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from survflow.core import DeferredSteps, Distribution, Steps, SurvivalModel, combine_causes
from survflow.data import Covariates, Outcome, Seed
from survflow.runtime import row_slices
from survflow.storage import saveable
from survflow.trees._base import Forest
from survflow.trees._engine import Grower, Tree
from survflow.trees._log_rank_criterion import log_rank_criterion

_BLOCK_CELLS = 1 << 21


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ForestCurves(DeferredSteps):
    """Step curves kept as each row's leaves, since a table of rows by times can outgrow memory."""

    times: np.ndarray
    jumps: scipy.sparse.csr_array  # (nodes of all trees, times)
    leaves: np.ndarray  # (rows, trees)
    counted: np.ndarray  # (rows, trees): the trees that each row's mean is over
    last_seen: float

    def __len__(self) -> int:
        return len(self.leaves)

    @property
    def follow_up(self) -> np.ndarray:
        return np.full(len(self), self.last_seen)

    def _take(self, rows: np.ndarray) -> ForestCurves:
        return dataclasses.replace(self, leaves=self.leaves[rows], counted=self.counted[rows])

    def _steps(self, rows: slice) -> Steps:
        counted = self.counted[rows]
        trees = counted.sum(axis=1)
        shares = scipy.sparse.csr_array(
            (np.repeat(1 / trees, trees), self.leaves[rows][counted], np.r_[0, np.cumsum(trees)]),
            (len(counted), self.jumps.shape[0]),
        )
        return Steps.of(self.times, np.cumsum((shares @ self.jumps).toarray(), axis=1), self.last_seen)

    def _blocks(self) -> Iterator[tuple[slice, Steps]]:
        for rows in row_slices(len(self), _BLOCK_CELLS // (len(self.times) + self.leaves.shape[1])):
            yield rows, self._steps(rows)

    def _nodes(self, after: np.ndarray) -> np.ndarray:
        return self.times[None]


@saveable("trees.LeafHazards")
@dataclasses.dataclass(frozen=True, eq=False)
class LeafHazards:
    """One cause's trees, and the Nelson-Aalen jumps of their leaves as a sparse matrix of nodes by times."""

    trees: list[Tree]
    times: np.ndarray
    jumps: np.ndarray
    columns: np.ndarray
    row_starts: np.ndarray

    def curves(self, codes: np.ndarray, last_seen: float, counted: np.ndarray | None = None) -> ForestCurves:
        """The mean over the trees, or over those `counted` (rows, trees) for each row."""
        first = np.cumsum([0, *(len(tree.nodes) for tree in self.trees)])
        leaves = np.empty((len(codes), len(self.trees)), np.int32)
        for index, tree in enumerate(self.trees):
            leaves[:, index] = first[index] + tree.descend(codes)
        counted = np.ones(leaves.shape, bool) if counted is None else counted
        jumps = scipy.sparse.csr_array(
            (self.jumps, self.columns, self.row_starts), (first[-1], len(self.times))
        )
        return ForestCurves(self.times, jumps, leaves, counted, last_seen)


@saveable("trees.SurvivalForest")
class SurvivalForest(Forest, SurvivalModel):
    """A random survival forest (Ishwaran, Kogalur, Blackstone and Lauer, 2008).

    Each tree is grown on a bootstrap sample and split by the log-rank statistic. A row's cumulative hazard is
    the mean of those in its leaves. It takes right censoring, delayed entry and competing risks, for which
    each cause has its own trees.

    Args:
        n_estimators: The number of trees.
        min_samples_leaf: The fewest distinct rows in a leaf.
        max_depth: The most splits on the way to a leaf.
        max_features: The columns tried at each split: a count, a share, "sqrt", or None for all.
        n_jobs: Threads; -1 for one on each core.
        random_state: Decides the bootstrap samples and the columns that are tried.

    Example:
        >>> forest = SurvivalForest(random_state=0).fit(X, sf.outcome(months, default))
        >>> forest.predict_distribution(X_new).survival([12, 24])
    """

    def __init__(
        self,
        n_estimators: int = 200,
        *,
        min_samples_leaf: int = 15,
        max_depth: int | None = None,
        max_features: int | float | str | None = "sqrt",
        n_jobs: int | None = None,
        random_state: Seed = None,
    ) -> None:
        self.n_estimators = n_estimators
        self.min_samples_leaf = min_samples_leaf
        self.max_depth = max_depth
        self.max_features = max_features
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(self, X: Covariates, y: ArrayLike, sample_weight: ArrayLike | None = None) -> SurvivalForest:
        """Grow the trees.

        Args:
            X: The covariates, of shape (rows, columns).
            y: An outcome of shape (rows,), with any delayed entry and competing causes.
            sample_weight: How much each row counts, of shape (rows,). Their unit changes nothing.

        Returns:
            The fitted model.
        """
        outcome, weights = self._start_fit(X, y, sample_weight, "entry", "cause")
        codes = self._learn_codes(X)
        weights = weights / weights[weights > 0].mean()
        causes = range(len(outcome.causes) or 1)
        self.hazards_ = [self._fit_cause(codes, outcome, outcome.cause == k, weights) for k in causes]
        return self

    def predict_distribution(self, X: Covariates) -> Distribution:
        """A step curve for each row of `X`, which has shape (rows, columns)."""
        codes = self._codes(X)
        return combine_causes([part.curves(codes, self.follow_up_) for part in self.hazards_], self.causes_)

    def _trees(self) -> list[Tree]:
        return [tree for part in self.hazards_ for tree in part.trees]

    def _fit_cause(
        self, codes: np.ndarray, outcome: Outcome, event: np.ndarray, weights: np.ndarray
    ) -> LeafHazards:
        criterion = log_rank_criterion(outcome.time, event, outcome.entry, weights[weights > 0].min())
        grower = Grower(self.schema_, codes, criterion, self._limits(weights, self.max_features))
        times = np.unique(outcome.time[event & (weights > 0)])
        exits = np.searchsorted(times, outcome.time, "right")
        entries = np.where(outcome.entry > 0, np.searchsorted(times, outcome.entry, "right"), 0)
        finish = functools.partial(_leaf_jumps, exits, entries, event, len(times) + 1)
        trees, jumps, columns, counts = zip(*self._bag(grower, weights, outcome.subject, finish), strict=True)
        row_starts = np.r_[0, np.cumsum(np.concatenate(counts))]
        return LeafHazards(list(trees), times, np.concatenate(jumps), np.concatenate(columns), row_starts)


def _leaf_jumps(
    exits: np.ndarray,
    entries: np.ndarray,
    event: np.ndarray,
    slots: int,
    tree: Tree,
    rows: np.ndarray,
    weights: np.ndarray,
) -> tuple[Tree, np.ndarray, np.ndarray, np.ndarray]:
    """The jumps of every leaf, their positions among the times, and how many each node has.

    `exits` and `entries` count the event times up to each row's own.
    """
    leaves = tree.leaves
    offset = np.repeat(leaves * slots, tree.nodes["stop"][leaves] - tree.nodes["start"][leaves])
    weights, event = weights[rows], event[rows]
    keys, which = np.unique((offset + exits[rows])[event], return_inverse=True)
    deaths = np.bincount(which, weights[event], len(keys))

    def weight_before(ends: np.ndarray) -> np.ndarray:
        order = np.argsort(ends, kind="stable")
        return np.r_[0.0, np.cumsum(weights[order])][np.searchsorted(ends[order], keys)]

    at_risk = weight_before(offset + entries[rows]) - weight_before(offset + exits[rows])
    counts = np.bincount(keys // slots, minlength=len(tree.nodes))
    return tree, deaths / np.maximum(at_risk, deaths), (keys % slots - 1).astype(np.int32), counts
