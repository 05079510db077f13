"""The exact log-rank statistic of every cut of a node, in n log n steps.

Let Y be the weight at risk at each event time and L its part on the left. The statistic's variance is
sum a L (Y - L), with a known in advance. Its linear term is a sum over the rows on the left. Its square term
is a sum over their pairs of the cumulated a at the earlier time of the two, which a Fenwick tree keeps.
"""

import numpy as np

from survflow.trees._engine import Criterion

Array = np.ndarray

# The rows of `work`. A slot counts the node's event times up to a given time.
_EXIT_SLOT, _ENTRY_SLOT, _RESIDUAL, _SQUARE, _LINEAR, _TIMES, _DEATHS, _CHANGE, _HAZARD, _COUNT = range(10)
_TREE_WEIGHT, _TREE_MOMENT = _DEATHS, _CHANGE  # free again once the node is summarised


def log_rank_criterion(time: Array, event: Array, entry: Array, unit: float) -> Criterion:
    """`unit` is the weight of one observation in the correction for ties. No row weighs less."""
    y = np.column_stack([time, event, entry]).astype(float)
    return Criterion(_summarise, _scan, y, np.array([unit]), n_values=0)


def _summarise(
    y: Array, weights: Array, rows: Array, setting: Array, work: Array, value: Array, scores: Array
) -> float:
    times, deaths, change, hazard = work[_TIMES], work[_DEATHS], work[_CHANGE], work[_HAZARD]
    square, linear = work[_SQUARE], work[_LINEAR]
    count, events = 0, 0.0
    change[0] = hazard[0] = square[0] = linear[0] = 0.0
    for row in rows:
        if y[row, 1]:
            if count == 0 or y[row, 0] > times[count]:
                count += 1
                times[count], deaths[count], change[count] = y[row, 0], 0.0, 0.0
            deaths[count] += weights[row]
            events += weights[row]
    work[_COUNT, 0] = count

    slot = 0
    for position in range(len(rows)):
        row = rows[position]
        while slot < count and times[slot + 1] <= y[row, 0]:
            slot += 1
        entered, high = 0, slot if y[row, 2] > 0 else 0
        while entered < high:
            middle = (entered + high + 1) // 2
            entered, high = (middle, high) if times[middle] <= y[row, 2] else (entered, middle - 1)
        work[_EXIT_SLOT, position], work[_ENTRY_SLOT, position] = slot, entered
        change[slot] += weights[row]
        change[entered] -= weights[row]
    for slot in range(count - 1, 0, -1):
        change[slot] += change[slot + 1]

    for slot in range(1, count + 1):
        at_risk, rate = change[slot], deaths[slot] / change[slot]
        spread = rate * (1 - rate) / (at_risk - setting[0]) if rate < 1 - 1e-9 else 0.0
        hazard[slot] = hazard[slot - 1] + rate
        square[slot] = square[slot - 1] + spread
        linear[slot] = linear[slot - 1] + spread * at_risk
    for position in range(len(rows)):
        expected = hazard[int(work[_EXIT_SLOT, position])] - hazard[int(work[_ENTRY_SLOT, position])]
        scores[position] = work[_RESIDUAL, position] = y[rows[position], 1] - expected
    return events


def _scan(
    y: Array, weights: Array, rows: Array, setting: Array, work: Array, order: Array, gains: Array
) -> None:
    square, linear = work[_SQUARE], work[_LINEAR]
    tree_weight, tree_moment, count = work[_TREE_WEIGHT], work[_TREE_MOMENT], int(work[_COUNT, 0])
    for slot in range(count + 1):
        tree_weight[slot] = tree_moment[slot] = 0.0
    excess = linear_term = square_term = total = 0.0
    for cut in range(len(rows)):
        position = order[cut]
        weight = weights[rows[position]]
        excess += weight * work[_RESIDUAL, position]
        # A row at risk in (entry, exit] is one at risk until its exit, less one at risk until its entry.
        for end in range(_EXIT_SLOT, _ENTRY_SLOT + 1):
            slot = int(work[end, position])
            if slot == 0:
                break
            signed, here = -weight if end == _ENTRY_SLOT else weight, square[slot]
            linear_term += signed * linear[slot]
            earlier_weight = earlier_moment = 0.0
            index = slot
            while index:
                earlier_weight += tree_weight[index]
                earlier_moment += tree_moment[index]
                index &= index - 1
            square_term += signed * (2 * (earlier_moment + here * (total - earlier_weight)) + signed * here)
            total += signed
            while slot <= count:
                tree_weight[slot] += signed
                tree_moment[slot] += signed * here
                slot += slot & -slot
        variance = linear_term - square_term
        if gains[cut] == 0 and variance > 1e-9 * linear_term:
            gains[cut] = excess * excess / variance
