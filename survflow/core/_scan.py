"""The exact neighbour search as one fused loop. On a CPU, XLA spends most of its time in `top_k`."""

import numba
import numpy as np

from survflow.runtime import for_each, row_slices


def scan(points: np.ndarray, at: np.ndarray, k: int, norm: str) -> tuple[np.ndarray, np.ndarray]:
    """Distances and positions of the nearest `points`, computed in the precision of `at`."""
    lanes = 64 * -(-int(np.sqrt(len(points) * k)) // 64)
    padded = np.full((len(points) + -len(points) % lanes, points.shape[1]), np.inf, at.dtype)
    padded[: len(points)] = points
    tiles = np.ascontiguousarray(padded.reshape(-1, lanes, points.shape[1]).transpose(0, 2, 1))
    gaps, found = np.full((len(at), k), np.inf, at.dtype), np.zeros((len(at), k), np.int64)

    def search(rows: slice) -> None:
        work = np.empty((len(tiles) + 1, lanes), at.dtype)
        _scan(tiles, np.ascontiguousarray(at[rows]), norm == "max", work, gaps[rows], found[rows])

    for_each(search, row_slices(len(at), 512))
    return (gaps if norm == "max" else np.sqrt(gaps)).astype(np.float64), found


@numba.njit(nogil=True)
def _scan(
    tiles: np.ndarray, at: np.ndarray, largest: bool, work: np.ndarray, gaps: np.ndarray, found: np.ndarray
) -> None:
    """Fill `gaps` and `found`, with the maximum norm if `largest` and else with squared Euclidean distances.

    The points form a grid of tiles by lanes, so that the loops over lanes are vectorised: point
    `tile * lanes + lane` is `tiles[tile, :, lane]`. Only lanes that hold a near point are searched in full.
    """
    count, columns, lanes = tiles.shape
    k, least = gaps.shape[1], work[count]
    for row in range(len(at)):
        least[:] = np.inf
        for tile in range(count):
            gap = work[tile]
            gap[:] = 0
            for column in range(columns):
                values, own = tiles[tile, column], at[row, column]
                if largest:
                    for lane in range(lanes):
                        gap[lane] = max(gap[lane], abs(values[lane] - own))
                else:
                    for lane in range(lanes):
                        gap[lane] += (values[lane] - own) * (values[lane] - own)
            for lane in range(lanes):
                least[lane] = min(least[lane], gap[lane])
        # Any bound that k lanes get under holds the k nearest points; bisection finds a tight one.
        low, bound = 0.0, 0.0
        for lane in range(k):
            bound = max(bound, least[lane])
        for _ in range(10):
            middle, under = (low + bound) / 2, 0
            for lane in range(lanes):
                under += least[lane] <= middle
            low, bound = (low, middle) if under >= k else (middle, bound)
        best, who, filled = gaps[row], found[row], 0
        for lane in range(lanes):
            if least[lane] <= bound:
                for tile in range(count):
                    new = work[tile, lane]
                    if new <= bound and new < best[k - 1]:
                        place = min(filled, k - 1)
                        while place > 0 and best[place - 1] > new:
                            best[place], who[place] = best[place - 1], who[place - 1]
                            place -= 1
                        best[place], who[place], filled = new, tile * lanes + lane, filled + 1
