"""What the estimators of one tree share, and what the forests share."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import check_is_fitted

from survflow._errors import InputError
from survflow.core import Estimator
from survflow.data import (
    Covariates,
    Outcome,
    Schema,
    Seed,
    as_floats,
    as_seed,
    check_choice,
    check_integer,
    check_number,
    is_outcome,
    refuse_rows,
)
from survflow.trees import _rules
from survflow.trees._engine import Criterion, Grower, Limits, Tree
from survflow.trees._pruning import grow_pruned

T = TypeVar("T")

_LARGEST = 1e100  # so that a sum of squares stays finite


class TreeEstimator(Estimator, abc.ABC):
    """An estimator made of trees on the columns of a table."""

    min_samples_leaf: Any
    max_depth: int | None
    random_state: Seed

    @property
    def feature_importances_(self) -> np.ndarray:
        """Each column's share of what the splits gained, of shape (columns,)."""
        check_is_fitted(self)
        nodes = np.concatenate([tree.nodes for tree in self._trees()])
        gains = np.bincount(nodes["feature"], nodes["gain"], len(self._split_schema().columns) or 1)
        return (gains / (gains.sum() or 1.0))[: len(self._split_schema().columns)]

    @abc.abstractmethod
    def _trees(self) -> Sequence[Tree]: ...

    @abc.abstractmethod
    def _grow(self, codes: np.ndarray, criterion: Criterion, weights: np.ndarray, groups: np.ndarray) -> None:
        """Grow on the rows of positive weight. Rows of one group are resampled or held out together."""

    def _split_schema(self) -> Schema:
        """The columns that the trees split."""
        return self.schema_

    def _learn_codes(self, X: Covariates) -> np.ndarray:
        self._remember_columns(Schema.learn(X))
        return np.ascontiguousarray(self.schema_.codes(X))

    def _codes(self, X: Covariates) -> np.ndarray:
        check_is_fitted(self)
        return np.ascontiguousarray(self.schema_.codes(X))

    def _limits(self, weights: np.ndarray, max_features: Any = None) -> Limits:
        leaf = self.min_samples_leaf
        if isinstance(leaf, str):
            check_choice(leaf, "min_samples_leaf", ("auto",))
            leaf = int(2 * np.sqrt(np.count_nonzero(weights)))
        return Limits(
            check_integer(leaf, "min_samples_leaf"),
            None if self.max_depth is None else check_integer(self.max_depth, "max_depth"),
            _count_features(max_features, len(self._split_schema().columns)),
        )

    def _mean_values(self, codes: np.ndarray) -> np.ndarray:
        return np.divide(sum(tree.predict(codes) for tree in self._trees()), len(self._trees()))


class SingleTree(TreeEstimator):
    """One pruned tree, which can be read."""

    prune: Any
    folds: int

    def rules(self) -> str:
        """The tree as indented text, one line for each node."""
        check_is_fitted(self)
        return _rules.outline(self.tree_, self._split_schema(), [", ".join(s) for s in self._summaries()])

    def pruning_path(self) -> pd.DataFrame:
        """The nested subtrees that pruning chooses among.

        Returns:
            A row for each: the penalty `alpha` from which it is best, its `leaves` and its mean `loss`. If
            held-out rows chose among them, also its `held_out_loss`.
        """
        check_is_fitted(self)
        return pd.DataFrame(self.path_)

    @abc.abstractmethod
    def _summaries(self) -> list[tuple[str, ...]]:
        """For each node, a few short facts to print or draw."""

    def _trees(self) -> Sequence[Tree]:
        return [self.tree_]

    def _grow(self, codes: np.ndarray, criterion: Criterion, weights: np.ndarray, groups: np.ndarray) -> None:
        grower = Grower(self._split_schema(), codes, criterion, self._limits(weights))
        self.tree_, self.alpha_, self.path_ = grow_pruned(
            grower, weights, groups, self.prune, self.folds, as_seed(self.random_state)
        )
        self.n_leaves_ = len(self.tree_.leaves)

    def _leaf_frame(self, **columns: Any) -> pd.DataFrame:
        nodes = self.tree_.nodes[self.tree_.leaves]
        rules = _rules.leaf_rules(self.tree_, self._split_schema())
        share = nodes["weight"] / self.tree_.nodes["weight"][0]
        table = pd.DataFrame(
            {"rule": rules, "rows": nodes["stop"] - nodes["start"], "share": share, **columns}
        )
        return table.rename_axis("leaf")


def node_texts(model: SingleTree) -> tuple[list[str], list[tuple[str, ...]]]:
    """For each node of a fitted tree, the condition that leads to it, and a few short facts."""
    return _rules.branch_labels(model.tree_, model._split_schema()), model._summaries()


class Forest(TreeEstimator):
    """Unpruned trees, each on a bootstrap sample of the subjects."""

    n_estimators: int
    max_features: Any
    n_jobs: int | None
    trees_: list[Tree]

    def _trees(self) -> Sequence[Tree]:
        return self.trees_

    def _grow(
        self,
        codes: np.ndarray,
        criterion: Criterion,
        weights: np.ndarray,
        groups: np.ndarray,
        guidance: np.ndarray | None = None,
    ) -> None:
        limits = self._limits(weights, self.max_features)
        grower = Grower(self._split_schema(), codes, criterion, limits, guidance)
        self.trees_ = self._bag(grower, weights, groups, lambda tree, rows, drawn: tree)

    def _bag(
        self,
        grower: Grower,
        weights: np.ndarray,
        groups: np.ndarray,
        finish: Callable[[Tree, np.ndarray, np.ndarray], T],
    ) -> list[T]:
        """`finish(tree, its rows, its weights)` for each tree. The result does not depend on `n_jobs`."""
        seed = as_seed(self.random_state)
        if self.n_jobs not in (None, -1):
            check_integer(self.n_jobs, "n_jobs, unless it is -1 or None,")

        def grow(index: int) -> T:
            generator = np.random.default_rng([seed, index])
            drawn = bootstrap_weights(weights, groups, generator)
            return finish(*grower.grow(drawn, generator), drawn)

        trees = range(check_integer(self.n_estimators, "n_estimators"))
        return Parallel(self.n_jobs, require="sharedmem")(delayed(grow)(index) for index in trees)


def bootstrap_weights(weights: np.ndarray, groups: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """The weights times how often each row's group is drawn, among the groups that have any weight."""
    candidates = np.flatnonzero(np.bincount(groups, weights))
    counts = np.bincount(generator.choice(candidates, len(candidates)), minlength=groups.max() + 1)
    return weights * counts[groups]


def read_response(y: Any, rows: int, by: str) -> Outcome:
    """A right-censored outcome, or plain numbers of any sign as an outcome with no censoring."""
    if is_outcome(y):
        outcome = Outcome.parse(y, rows).allow(by=by).require_events()
        finite_numbers(outcome.time, "y", rows)
        return outcome
    if y is None:
        raise InputError(f"{by} requires y to be passed, but the target y is None.")
    values, zeros = finite_numbers(y, "y", rows), np.zeros(rows, int)
    return Outcome(values, zeros == 0, zeros * 0.0, zeros + np.inf, values, zeros, np.arange(rows), ())


def finite_numbers(values: ArrayLike, name: str, rows: int) -> np.ndarray:
    numbers = as_floats(values, name, rows)
    refuse_rows(np.abs(numbers) > _LARGEST, f"{name} is infinite or too large", "Correct the value.", numbers)
    return numbers


def _count_features(setting: object, columns: int) -> int | None:
    if setting is None:
        return None
    if isinstance(setting, str):
        check_choice(setting, "max_features", ("sqrt",))
        return max(int(np.sqrt(columns)), 1)
    if isinstance(setting, float):
        return max(int(check_number(setting, "max_features, as a share,", 0, 1, "(]") * columns), 1)
    return check_integer(setting, "max_features")
