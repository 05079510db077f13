"""For each open claim, the settled claims near it in a tree that lasted longer and cost more."""

import numpy as np

from survflow.trees._compile import kernel

AMOUNT, DURATION, MASS, OUTLASTING_MASS = range(4)


@kernel
def compare_claims(
    nodes: np.ndarray,
    settled: np.ndarray,
    leaves: np.ndarray,
    age: np.ndarray,
    floor: np.ndarray,
    fewest: int,
    uniforms: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write into `out[:, claim]` the mean amount of its comparable claims, one drawn amount, and their count.

    `settled` has a row for each settled claim, in the order of the tree's rows. A claim with fewer than
    `fewest` comparable ones in its leaf looks in the leaf's ancestors. With none at all, it keeps its floor.
    """
    for claim in range(len(leaves)):
        index = leaves[claim]
        while True:
            count, total, moment = 0, 0.0, 0.0
            for row in range(nodes[index].start, nodes[index].stop):
                mass = settled[row, OUTLASTING_MASS] + settled[row, MASS] * (
                    settled[row, DURATION] > age[claim]
                )
                mass *= settled[row, AMOUNT] > floor[claim]
                count, total, moment = count + (mass > 0), total + mass, moment + mass * settled[row, AMOUNT]
            if count >= fewest or index == 0:
                break
            index = nodes[index].parent
        mean = drawn = moment / total if count else floor[claim]
        remaining = uniforms[claim] * total
        for row in range(nodes[index].start, nodes[index].stop):
            mass = settled[row, OUTLASTING_MASS] + settled[row, MASS] * (settled[row, DURATION] > age[claim])
            remaining -= mass * (settled[row, AMOUNT] > floor[claim])
            if remaining < 0:
                drawn = settled[row, AMOUNT]
                break
        out[0, claim], out[1, claim], out[2, claim] = mean, drawn, count
