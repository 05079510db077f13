"""The compiled loops that grow one tree by any criterion, and send rows down it.

Loops are spelled out and all memory comes from the caller, because array expressions and allocations are what
numba is slow to compile.
"""

from typing import Any, NamedTuple

import numpy as np

from survflow.trees._compile import helper, kernel

NODE = np.dtype(
    [
        ("parent", "i4"),
        ("left", "i4"),  # the right child comes next; 0 in a leaf
        ("depth", "i4"),
        ("start", "i4"),  # the node's training rows are rows[start:stop]
        ("stop", "i4"),
        ("feature", "i4"),
        ("levels_start", "i4"),  # a categorical split sends levels[levels_start:levels_stop] left
        ("levels_stop", "i4"),
        ("threshold", "f8"),  # a numeric split sends values up to this left; NaN if categorical
        ("weight", "f8"),
        ("loss", "f8"),
        ("gain", "f8"),
        ("missing_left", "i4"),
        ("missing_seen", "i4"),  # whether training rows decided `missing_left`
    ]
)
_FEW = 40  # below this many rows, insertion beats a radix sort
_ROUNDING = 1e-12


class RankedColumns(NamedTuple):
    codes: np.ndarray  # (rows, features), as from Schema.codes
    ranks: np.ndarray  # (features, rows): the rank of a number, or the code of a level
    missing_rank: np.ndarray  # (features,): stands for a missing value, and is above every other rank
    categorical: np.ndarray  # (features,)


class Scratch(NamedTuple):
    """Working memory. Rows are indexed by their position within the node."""

    keys: np.ndarray
    order: np.ndarray
    best_order: np.ndarray
    spare: np.ndarray
    counts: np.ndarray  # one for each radix digit or level
    gains: np.ndarray
    scores: np.ndarray
    level_sums: np.ndarray  # (2, levels)
    features: np.ndarray
    odds: np.ndarray
    work: np.ndarray  # the criterion's own


@kernel
def grow_nodes(
    summarise: Any,
    scan: Any,
    setting: np.ndarray,
    covariates: RankedColumns,
    y: np.ndarray,
    weights: np.ndarray,
    guidance: np.ndarray,
    limits: tuple[int, int, int],
    generator: np.random.Generator,
    scratch: Scratch,
    rows: np.ndarray,
    nodes: np.ndarray,
    values: np.ndarray,
    levels: np.ndarray,
) -> tuple[int, int]:
    """Fill `nodes`, `values` and `levels` breadth first, reorder `rows`, and count the nodes and levels."""
    min_leaf, max_depth, max_features = limits
    keys, order, gains, work = scratch.keys, scratch.order, scratch.gains, scratch.work
    best_order, spare = scratch.best_order, scratch.spare
    n_features = len(scratch.features)
    nodes[0].stop = len(rows)
    index, n_nodes, n_levels = -1, 1, 0
    while index + 1 < n_nodes:
        index += 1
        node = nodes[index]
        here = rows[node.start : node.stop]
        size = len(here)
        node.loss = summarise(y, weights, here, setting, work, values[index], scratch.scores)
        for row in here:
            node.weight += weights[row]
        if size < 2 * min_leaf or node.depth >= max_depth or node.loss == 0:
            continue

        if len(guidance):
            _sum_guidance(guidance, here, scratch.odds)
        best_gain, best_cut, tried = _ROUNDING * abs(node.loss), -1, 0
        for drawn in range(n_features):
            if tried == max_features:
                break
            if max_features < n_features:
                _draw_feature(scratch.features, drawn, scratch.odds, generator.random())
            feature = scratch.features[drawn]
            ranks, top = covariates.ranks[feature], covariates.missing_rank[feature]
            missing = 0
            for position in range(size):
                keys[position] = ranks[here[position]]
                missing += keys[position] == top
            if covariates.categorical[feature]:
                _rank_levels(keys, here, weights, scratch.scores, scratch.level_sums, scratch.counts)
                missing = 0  # a level like any other
            _sort(keys, size, top, order, spare, scratch.counts)
            if keys[order[0]] == keys[order[size - 1]]:
                continue
            tried += 1
            # Missing values sort last. If there are any, a second scan has them first.
            for attempt in range(2 if missing else 1):
                if attempt:
                    for position in range(size):
                        spare[(position + missing) % size] = order[position]
                    _copy(spare, order, size)
                for cut in range(size - 1):
                    roomy = min_leaf <= cut + 1 <= size - min_leaf and cut >= attempt * missing
                    gains[cut] = 0.0 if roomy and keys[order[cut]] != keys[order[cut + 1]] else -np.inf
                gains[size - 1] = -np.inf
                scan(y, weights, here, setting, work, order, gains)
                improved = False
                for cut in range(size - 1):
                    if gains[cut] > best_gain:
                        best_gain, best_cut, improved = gains[cut], cut, True
                if improved:
                    node.feature = feature
                    _copy(order, best_order, size)
        if best_cut < 0:
            continue

        node.gain, node.left, node.levels_start = best_gain, n_nodes, n_levels
        n_left = _describe_split(node, covariates, here, best_order, best_cut + 1, keys, levels)
        n_levels = node.levels_stop
        _partition(here, keys, n_left, spare)
        for side in range(2):
            child = nodes[n_nodes + side]
            child.parent, child.depth = index, node.depth + 1
            child.start = node.start + side * n_left
            child.stop = node.stop if side else node.start + n_left
        n_nodes += 2
    return n_nodes, n_levels


@kernel
def descend(nodes: np.ndarray, levels: np.ndarray, codes: np.ndarray, leaves: np.ndarray) -> None:
    """Write the node at which each row of `codes` comes to rest."""
    for row in range(len(codes)):
        index = 0
        while nodes[index].left:
            node = nodes[index]
            value = codes[row, node.feature]
            left = node.missing_left > 0 if value != value else value <= node.threshold
            for position in range(node.levels_start, node.levels_stop):
                left |= levels[position] == value
            index = node.left + (0 if left else 1)
        leaves[row] = index


@helper
def _copy(source: np.ndarray, target: np.ndarray, size: int) -> None:
    for position in range(size):
        target[position] = source[position]


@helper
def _sum_guidance(guidance: np.ndarray, rows: np.ndarray, odds: np.ndarray) -> None:
    for feature in range(len(odds)):
        odds[feature] = 0.0
    for row in rows:
        for feature in range(len(odds)):
            odds[feature] += guidance[row, feature]


@helper
def _draw_feature(features: np.ndarray, drawn: int, odds: np.ndarray, uniform: float) -> None:
    """Move one of `features[drawn:]` to the front of them: by its odds, or evenly once no odds are left."""
    chosen = drawn + int(uniform * (len(features) - drawn))
    total = 0.0
    for position in range(drawn, len(odds)):
        total += odds[features[position]]
    if total > 0:
        remaining = uniform * total
        for chosen in range(drawn, len(odds)):
            remaining -= odds[features[chosen]]
            if remaining < 0:
                break
    features[drawn], features[chosen] = features[chosen], features[drawn]


@helper
def _rank_levels(
    keys: np.ndarray,
    rows: np.ndarray,
    weights: np.ndarray,
    scores: np.ndarray,
    sums: np.ndarray,
    present: np.ndarray,
) -> None:
    """Replace each level in `keys` by its rank in mean score. `sums` is zero before and after."""
    count = 0
    for position in range(len(rows)):
        level, weight = keys[position], weights[rows[position]]
        if sums[0, level] == 0:
            present[count] = level
            count += 1
        sums[0, level] += weight
        sums[1, level] += weight * scores[position]
    for done in range(count):
        level, slot = present[done], done
        sums[1, level] /= sums[0, level]
        while slot > 0 and sums[1, present[slot - 1]] > sums[1, level]:
            present[slot] = present[slot - 1]
            slot -= 1
        present[slot] = level
    for rank in range(count):
        sums[0, present[rank]] = rank
    for position in range(len(rows)):
        keys[position] = int(sums[0, keys[position]])
    for rank in range(count):
        sums[0, present[rank]] = sums[1, present[rank]] = 0.0


@helper
def _sort(
    keys: np.ndarray, size: int, top: int, order: np.ndarray, spare: np.ndarray, counts: np.ndarray
) -> None:
    """Write the positions that sort `keys[:size]`, which lie in 0 to `top`."""
    for position in range(size):
        slot = position
        while size < _FEW and slot > 0 and keys[order[slot - 1]] > keys[position]:
            order[slot] = order[slot - 1]
            slot -= 1
        order[slot] = position
    shift = 0
    while size >= _FEW and top >> shift:
        digits = 256 if top >> shift > 255 else (top >> shift) + 1
        for digit in range(digits + 1):
            counts[digit] = 0
        for position in range(size):
            counts[(keys[position] >> shift & 255) + 1] += 1
        for digit in range(digits):
            counts[digit + 1] += counts[digit]
        for position in range(size):
            digit = keys[order[position]] >> shift & 255
            spare[counts[digit]] = order[position]
            counts[digit] += 1
        _copy(spare, order, size)
        shift += 8


@helper
def _describe_split(
    node: Any,
    covariates: RankedColumns,
    rows: np.ndarray,
    order: np.ndarray,
    n_first: int,
    goes_left: np.ndarray,
    levels: np.ndarray,
) -> int:
    """Record the rule that parts the first `n_first` of `order` from the rest, and count its left side."""
    size, column = len(rows), covariates.codes[:, node.feature]
    categorical = covariates.categorical[node.feature]
    # The smaller side of a categorical split is the left, so that an unknown level joins the majority.
    flipped = categorical and 2 * n_first > size
    n_left = size - n_first if flipped else n_first
    node.levels_stop, node.missing_left = node.levels_start, 2 * n_left > size
    previous = -1.0
    for position in range(size):
        left = (position < n_first) != flipped
        goes_left[order[position]] = left
        value = column[rows[order[position]]]
        if value != value:
            node.missing_seen, node.missing_left = True, left
        elif categorical and left and value != previous:
            levels[node.levels_stop] = previous = value
            node.levels_stop += 1
    below, above = column[rows[order[n_first - 1]]], column[rows[order[n_first]]]
    middle = below / 2 + above / 2
    if categorical:
        node.threshold = np.nan
    elif above != above:
        node.threshold = np.inf
    else:
        node.threshold = middle if below <= middle < above else below
    return n_left


@helper
def _partition(rows: np.ndarray, goes_left: np.ndarray, n_left: int, spare: np.ndarray) -> None:
    """Stable, so that the rows of every node stay in the order of their response."""
    left, right = 0, n_left
    for position in range(len(rows)):
        if goes_left[position]:
            spare[left] = rows[position]
            left += 1
        else:
            spare[right] = rows[position]
            right += 1
    _copy(spare, rows, len(rows))
