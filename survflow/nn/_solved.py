"""A flow's cumulative hazards from one solve for each time. For a few times, that beats a table."""

from collections.abc import Callable

import jax
import numpy as np

from survflow.nn._law import Law, curves_of
from survflow.runtime import bind, float_type, map_blocks, pad_rows

_BLOCK_ROWS, _CARD_ROWS = 1024, 1 << 16
_USUAL_TIMES = 3


def hazard_solver(flow: Callable[[jax.Array], Law]) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """From encoded rows and their times to each cause's cumulative hazard, (causes, rows, times)."""
    kernel = bind(_cumulative, flow, threads=False)

    def solve(encoded: np.ndarray, times: np.ndarray) -> np.ndarray:
        times = np.broadcast_to(times, (len(encoded), times.shape[1])).astype(float_type())
        count = times.shape[1]
        # For a few rows, each further shape would take longer to compile than to solve.
        width = _USUAL_TIMES if len(encoded) <= _BLOCK_ROWS else count
        parts = np.hsplit(pad_rows(times, count + -count % width, axis=1), range(width, count, width))
        found = [map_blocks(kernel, encoded, part, size=_BLOCK_ROWS, card_size=_CARD_ROWS) for part in parts]
        return np.moveaxis(np.hstack(found)[:, :count], -1, 0).astype(float)

    return solve


def _cumulative(flow: Callable[[jax.Array], Law], encoded: jax.Array, times: jax.Array) -> jax.Array:
    return curves_of(flow(encoded)).cumulative(times.T).T
