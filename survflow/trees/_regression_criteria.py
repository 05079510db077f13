"""The squared and the quantile loss."""

import numpy as np

from survflow.trees._compile import helper
from survflow.trees._engine import Criterion

Array = np.ndarray


def squared_criterion(response: Array) -> Criterion:
    def row_loss(rows: Array, values: Array) -> Array:
        return (response[rows] - values[:, 0]) ** 2

    return Criterion(_summarise_mean, _scan_mean, _column(response), np.empty(0), row_loss=row_loss)


def quantile_criterion(response: Array, level: float) -> Criterion:
    def row_loss(rows: Array, values: Array) -> Array:
        error = response[rows] - values[:, 0]
        return error * (level - (error < 0))

    return Criterion(
        _summarise_quantile, _scan_quantile, _column(response), np.array([level]), row_loss=row_loss
    )


def _column(response: Array) -> Array:
    return np.array(response, float).reshape(-1, 1)


def _summarise_mean(
    y: Array, weights: Array, rows: Array, setting: Array, work: Array, value: Array, scores: Array
) -> float:
    weight, error = work[0], work[1]
    least = y[rows[0], 0]  # measured from here, a constant node has a loss of exactly 0
    total = moment = loss = 0.0
    for row in rows:
        total += weights[row]
        moment += weights[row] * (y[row, 0] - least)
    value[0] = least + moment / total
    for position in range(len(rows)):
        weight[position] = weights[rows[position]]
        scores[position] = y[rows[position], 0] - value[0]
        error[position] = weight[position] * scores[position]
        loss += error[position] * scores[position]
    work[2, 0] = total
    return loss


def _scan_mean(
    y: Array, weights: Array, rows: Array, setting: Array, work: Array, order: Array, gains: Array
) -> None:
    weight, error, total = work[0], work[1], work[2, 0]
    left = moment = 0.0
    for cut in range(len(rows)):
        left += weight[order[cut]]
        moment += error[order[cut]]
        if gains[cut] == 0 and total - left > 1e-12 * total:
            gains[cut] = moment / left * moment / (total - left) * total


def _summarise_quantile(
    y: Array, weights: Array, rows: Array, setting: Array, work: Array, value: Array, scores: Array
) -> float:
    level, errors = setting[0], work[0]
    total = reached = loss = 0.0
    for row in rows:
        total += weights[row]
    for row in rows:
        value[0] = y[row, 0]
        reached += weights[row]
        if reached >= level * total * (1 - 1e-12):
            break
    for position in range(len(rows)):
        error = errors[position] = y[rows[position], 0] - value[0]
        loss += weights[rows[position]] * error * (level - 1 if error < 0 else level)
        scores[position] = 0.0 if error == 0 else (1.0 if error > 0 else -1.0)
    work[1, 0] = loss
    return loss


def _scan_quantile(
    y: Array, weights: Array, rows: Array, setting: Array, work: Array, order: Array, gains: Array
) -> None:
    """Each side gains rows one at a time, in Fenwick trees over the ranks of the response."""
    size, level, errors, whole = len(rows), setting[0], work[0], work[1, 0]
    tree_weight, tree_moment = work[2], work[3]
    for side in range(2):
        for slot in range(size + 1):
            tree_weight[slot] = tree_moment[slot] = 0.0
        total = moment = 0.0
        for step in range(size - 1):
            position = order[size - 1 - step if side else step]
            weight = weights[rows[position]]
            total += weight
            moment += weight * errors[position]
            slot = position + 1
            while slot <= size:
                tree_weight[slot] += weight
                tree_moment[slot] += weight * errors[position]
                slot += slot & -slot
            cut = size - 2 - step if side else step
            if gains[cut] > -np.inf:
                rank, weight_below, moment_below = _below(tree_weight, tree_moment, size, level * total)
                quantile = errors[rank]
                loss = level * (moment - quantile * total) - (moment_below - quantile * weight_below)
                gains[cut] += whole / 2 - loss


@helper
def _below(tree_weight: Array, tree_moment: Array, size: int, target: float) -> tuple[int, float, float]:
    """The first rank at which the weight reaches `target`, and the weight and moment before it."""
    rank, weight, moment, stride = 0, 0.0, 0.0, 1
    while 2 * stride < size:
        stride *= 2
    while stride:
        if rank + stride < size and weight + tree_weight[rank + stride] < target:
            rank += stride
            weight += tree_weight[rank]
            moment += tree_moment[rank]
        stride //= 2
    return rank, weight, moment
