"""For each open claim, the settled claims near it in a tree that lasted longer and cost more."""

import numpy as np

from survflow.trees import kernel

_AMOUNT, _DURATION, _MASS, _OUTLASTING_MASS = range(4)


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
    """Write into `out[:, claim]` its comparable claims' mean amount, one drawn amount, count and mass.

    A settled claim is comparable if it lasted longer than the open one's `age` and cost more than its
    `floor`. Its mass is its probability under the Kaplan-Meier curve. The longest ones also carry the mass of
    the claims that outlast all those seen.

    `settled` has a row for each settled claim, in the order of the tree's rows. A claim with fewer than
    `fewest` comparable ones in its leaf looks in the leaf's ancestors. With none at all, it keeps its floor.
    """
    for claim in range(len(leaves)):
        node = nodes[leaves[claim]]
        while True:
            count, total, moment = 0, 0.0, 0.0
            for row in range(node.start, node.stop):
                longer, dearer = settled[row, _DURATION] > age[claim], settled[row, _AMOUNT] > floor[claim]
                mass = (settled[row, _OUTLASTING_MASS] + settled[row, _MASS] * longer) * dearer
                count += longer & dearer
                total += mass
                moment += mass * settled[row, _AMOUNT]
            if count >= fewest or node.depth == 0:
                break
            node = nodes[node.parent]
        mean = drawn = moment / total if total else floor[claim]
        remaining = uniforms[claim] * total
        for row in range(node.start, node.stop):
            longer, dearer = settled[row, _DURATION] > age[claim], settled[row, _AMOUNT] > floor[claim]
            remaining -= (settled[row, _OUTLASTING_MASS] + settled[row, _MASS] * longer) * dearer
            if remaining < 0:
                drawn = settled[row, _AMOUNT]
                break
        out[0, claim], out[1, claim], out[2, claim], out[3, claim] = mean, drawn, count, total
