"""Cost-complexity pruning, and the choice of its penalty on rows held out."""

import heapq
from typing import Any

import numpy as np

from survflow._errors import InputError
from survflow.core import deal_folds
from survflow.data import check_choice, check_integer, check_number
from survflow.trees._engine import Grower, Tree

_TEST_SHARE = 1 / 3


def collapse_penalties(tree: Tree) -> np.ndarray:
    """For each node, the least penalty for a leaf at which it is no longer split; -inf in a leaf.

    The penalty is on the scale of the mean loss, as scikit-learn's `ccp_alpha` is. A split falls together
    with every group of splits below it that gains more for each leaf than they do together.
    """
    nodes = tree.nodes
    left, loss = nodes["left"].tolist(), (nodes["loss"] / nodes["weight"][0]).tolist()
    penalties = np.full(len(nodes), -np.inf)
    groups: dict[int, list[tuple[float, float, int]]] = {}  # heaps of (-gain / splits, gain, splits)
    splits = np.flatnonzero(nodes["left"]).tolist()
    for index in reversed(splits):
        child = left[index]
        smaller, heap = sorted([groups.pop(child, []), groups.pop(child + 1, [])], key=len)
        for group in smaller:
            heapq.heappush(heap, group)
        gain, count = max(loss[index] - loss[child] - loss[child + 1], 0.0), 1
        while heap and -heap[0][0] >= gain / count:
            _, more_gain, more_splits = heapq.heappop(heap)
            gain, count = gain + more_gain, count + more_splits
        heapq.heappush(heap, (-gain / count, gain, count))
        groups[index], penalties[index] = heap, gain / count
    for index, parent in zip(splits[1:], nodes["parent"][splits[1:]].tolist(), strict=True):
        penalties[index] = min(penalties[index], penalties[parent])
    return penalties


def keep_splits(tree: Tree, split: np.ndarray) -> Tree:
    """The subtree in which only these nodes are split. They must include their ancestors."""
    kept = split[tree.nodes["parent"]]
    kept[0] = True
    number = np.cumsum(kept) - 1
    nodes = tree.nodes[kept]
    nodes["parent"] = number[nodes["parent"]]
    nodes["left"] = np.where(split[kept], number[nodes["left"]], 0)
    nodes["gain"] *= split[kept]
    return Tree(nodes, tree.values[kept], tree.levels)


def grow_pruned(
    grower: Grower, weights: np.ndarray, groups: np.ndarray, prune: Any, folds: Any, seed: int
) -> tuple[Tree, float, dict[str, np.ndarray]]:
    """A tree on all rows, pruned as `prune` says; its penalty; and the path of subtrees.

    Rows of one group are held out together.
    """
    if isinstance(prune, str):
        check_choice(prune, "prune", ("cv", "test"))
    elif prune is not None:
        check_number(prune, 'prune, unless it is "cv", "test" or None,', ends="[)")
    folds = check_integer(folds, "folds", least=2)
    tree, _ = grower.grow(weights)
    collapse = collapse_penalties(tree)
    path = _path(tree, collapse)
    alphas = path["alpha"]
    alpha = 0.0 if prune is None or isinstance(prune, str) else float(prune)
    if isinstance(prune, str) and len(alphas) > 1:
        # Each subtree is judged at the geometric middle of its range of penalties.
        middles = np.r_[np.sqrt(alphas[:-1]) * np.sqrt(alphas[1:]), np.inf]
        tests = _held_out_rows(grower, weights, groups, None if prune == "test" else folds, seed)
        losses = np.sum([_held_out_loss(grower, weights, test, middles) for test in tests], axis=0)
        path["held_out_loss"] = losses / sum(weights[test].sum() for test in tests)
        alpha = float(alphas[::-1][np.argmin(path["held_out_loss"][::-1])])
    return (tree if prune is None else keep_splits(tree, collapse > alpha)), alpha, path


def _path(tree: Tree, collapse: np.ndarray) -> dict[str, np.ndarray]:
    alphas = np.unique(np.maximum(collapse, 0.0))
    leaves = _sum_over_leaves(tree, collapse, np.ones(len(collapse)), alphas).round().astype(int)
    losses = _sum_over_leaves(tree, collapse, tree.nodes["loss"], alphas) / tree.nodes["weight"][0]
    return {"alpha": alphas, "leaves": leaves, "loss": losses}


def _sum_over_leaves(tree: Tree, collapse: np.ndarray, amounts: np.ndarray, alphas: np.ndarray) -> np.ndarray:
    """For each penalty, the sum of the nodes' `amounts` over the leaves of the pruned tree."""
    splits = np.flatnonzero(tree.nodes["left"])
    splits = splits[np.argsort(-collapse[splits], kind="stable")]
    left = tree.nodes["left"][splits]
    totals = np.cumsum(np.r_[amounts[0], amounts[left] + amounts[left + 1] - amounts[splits]])
    return totals[np.searchsorted(-collapse[splits], -alphas)]


def _held_out_rows(
    grower: Grower, weights: np.ndarray, groups: np.ndarray, folds: int | None, seed: int
) -> list[np.ndarray]:
    """The rows of each fold, or of one test sample. Each gets an even spread of the responses."""
    rows = np.flatnonzero(weights > 0)
    hand = deal_folds(
        groups[rows], folds or round(1 / _TEST_SHARE), seed, order_by=grower.criterion.y[rows, 0]
    )
    if (hands := int(hand.max()) + 1) < 2:
        raise InputError("Pruning holds out whole subjects, but there is only one. Set prune to a number.")
    return [rows[hand == index] for index in range(hands if folds else 1)]


def _held_out_loss(grower: Grower, weights: np.ndarray, test: np.ndarray, alphas: np.ndarray) -> np.ndarray:
    learning = weights.copy()
    learning[test] = 0.0
    tree, _ = grower.grow(learning)
    assert grower.criterion.row_loss is not None
    losses, at = np.zeros(len(tree.nodes)), tree.descend(grower.covariates.codes[test])
    while len(test):  # every row climbs from its leaf to the root
        np.add.at(losses, at, weights[test] * grower.criterion.row_loss(test, tree.values[at]))
        test, at = test[at > 0], tree.nodes["parent"][at[at > 0]]
    return _sum_over_leaves(tree, collapse_penalties(tree), losses, alphas)
