"""A flow's cumulative hazards from one solve for each time. For a few times, that beats a table."""

from collections.abc import Callable

import jax
import numpy as np

from survflow.nn._law import Law, curves_of
from survflow.runtime import bind, float_type, map_blocks, pad_rows

_BLOCK_ROWS, _CARD_ROWS = 1024, 1 << 16


def hazard_solver(flow: Callable[[jax.Array], Law]) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """From encoded rows and their times to each cause's cumulative hazard, (causes, rows, times)."""
    kernel = bind(_cumulative, flow, threads=False)

    def solve(encoded: np.ndarray, times: np.ndarray) -> np.ndarray:
        times = np.broadcast_to(times, (len(encoded), times.shape[1])).astype(float_type())
        count = times.shape[1]
        # In pairs, since each further shape would take longer to compile than a small book to solve.
        pairs = np.hsplit(pad_rows(times, count + count % 2, axis=1), (count + 1) // 2)
        found = [map_blocks(kernel, encoded, pair, size=_BLOCK_ROWS, card_size=_CARD_ROWS) for pair in pairs]
        return np.moveaxis(np.hstack(found)[:, :count], -1, 0).astype(float)

    return solve


def _cumulative(flow: Callable[[jax.Array], Law], encoded: jax.Array, times: jax.Array) -> jax.Array:
    return curves_of(flow(encoded)).cumulative(times.T).T
