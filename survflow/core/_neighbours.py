"""Nearest-neighbour search: exact on the device or in a k-d tree, or approximate."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.spatial import KDTree

from survflow._errors import InputError
from survflow.data import check_choice, check_integer
from survflow.runtime import CARD_CELLS, bucket, fine_bucket, float_type, map_blocks, pad_rows, row_slices

_ORDERS = {"max": np.inf, "euclidean": 2}
_SEARCHES = ("auto", "device", "tree", "approximate")
_BLOCK_CELLS = 1 << 20
_TREE_GROWTH = 3.5  # each further column multiplies the points that a k-d tree visits by about this
_SCAN_K = 256  # the most neighbours for `scan`, which sorts them by insertion
_TREE_WORK = 2e8  # queries x points x columns that a tree gets through while a kernel would compile
_PRODUCT_COLUMNS = 64  # beyond this, Euclidean distances come from a matrix product
_AXES = 16  # principal axes that the approximate search keeps
_SHORTLIST = 5  # candidates for each neighbour wanted, when axes were dropped
_SLACK = 0.5  # the approximate search skips cells that cannot cut a third off the distance found so far


class Neighbours:
    """An index of `points`, a finite matrix whose columns are already on comparable scales.

    `norm` is "max" or "euclidean". `search` is "device" or "tree", both exact, "auto" for the fastest exact
    way, or "approximate". Equally distant points are taken in a fixed shuffled order, so that a table sorted
    by its outcome does not bias the neighbourhoods of duplicated points.
    """

    def __init__(self, points: np.ndarray, norm: str = "max", search: str = "auto") -> None:
        check_choice(norm, "norm", _ORDERS)
        check_choice(search, "search", _SEARCHES)
        self.norm, self.search = norm, search
        self._order = np.random.default_rng(0).permutation(len(points))
        self._centre = np.mean(points, axis=0, dtype=np.float64)
        self._points = self._centred(np.asarray(points)[self._order])

    def query(self, at: np.ndarray, k: int, exclude: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """The distances and positions of the `k` points nearest to each row of `at`, nearest first.

        `exclude` names, for each row, one point to leave out; `np.arange(len(points))` with the points
        themselves as `at` gives leave-one-out neighbourhoods, in which a point's duplicates stay.
        """
        wanted = check_integer(k, "k") + (exclude is not None)
        if wanted > len(self._points):
            most = len(self._points) - (exclude is not None)
            raise InputError(f"k is {k}, but there are only {most} rows to be neighbours. Lower k.")
        at = self._centred(at)
        search = self._approximate if self.search == "approximate" else self._exact
        distances, found = search(at, wanted)
        found = self._order[found]
        if exclude is None:
            return distances, found
        dropped = found == np.asarray(exclude)[:, None]
        dropped[:, -1] |= ~dropped.any(axis=1)
        return distances[~dropped].reshape(-1, k), found[~dropped].reshape(-1, k)

    def recall(self, at: np.ndarray, k: int) -> float:
        """The share of the neighbours found for `at` that are no farther than the true k-th nearest."""
        radius = self._exact(self._centred(at), k)[0][:, -1:]
        return float(np.mean(self.query(at, k)[0] <= radius * (1 + 1e-4)))

    def _centred(self, rows: np.ndarray) -> np.ndarray:
        """Centring keeps the digits of differences in float32. Without columns, all points coincide."""
        return rows - self._centre if self._centre.size else np.zeros((len(rows), 1))

    def _exact(self, at: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = self._points.shape
        free, on_cpu = self.search not in ("tree", "device"), jax.default_backend() == "cpu"
        # A tree visits a share of the points that grows with the columns and falls with the points.
        narrow = on_cpu and k * _TREE_GROWTH ** min(columns, 64) < rows
        if self.search == "tree" or (free and (narrow or len(at) * rows * columns <= _TREE_WORK)):
            return _ask(self._tree, at, k, _ORDERS[self.norm])
        if free and on_cpu and k <= _SCAN_K and (self.norm == "max" or columns <= _PRODUCT_COLUMNS):
            from survflow.core._scan import scan

            return scan(self._points, at.astype(float_type()), k, self.norm)
        table = self._table
        kernel = functools.partial(nearest, table, rows, k=k, norm=self.norm)
        size = min(bucket(len(at)), bucket(_BLOCK_CELLS // table.shape[1]))
        distances, found = map_blocks(kernel, at, size=size, card_size=CARD_CELLS // table.shape[1])
        return distances.astype(np.float64), found

    def _approximate(self, at: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
        """A tree search that may skip cells. Many columns are cut to principal axes, and then re-ranked."""
        rows, columns = self._points.shape
        if columns <= _AXES:
            return _ask(self._tree, at, k, _ORDERS[self.norm], _SLACK)
        axes, tree = self._projection
        listed = min(_SHORTLIST * k, rows)
        distances, found = np.empty((len(at), k)), np.empty((len(at), k), int)
        for block in row_slices(len(at), _BLOCK_CELLS // (listed * columns)):
            candidates = _ask(tree, at[block] @ axes, listed, 2, _SLACK)[1]
            gaps = np.linalg.norm(self._points[candidates] - at[block, None], _ORDERS[self.norm], axis=2)
            best = np.argsort(gaps, axis=1, kind="stable")[:, :k]
            distances[block] = np.take_along_axis(gaps, best, axis=1)
            found[block] = np.take_along_axis(candidates, best, axis=1)
        return distances, found

    @functools.cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._points, leafsize=32)

    @functools.cached_property
    def _table(self) -> Array:
        return jnp.asarray(pad_rows(self._points.T, fine_bucket(len(self._points), 8), axis=1))

    @functools.cached_property
    def _projection(self) -> tuple[np.ndarray, KDTree]:
        from sklearn.utils.extmath import randomized_svd

        axes = randomized_svd(self._points[:10_000], _AXES, n_iter=3, random_state=0)[2].T
        return axes, KDTree(self._points @ axes, leafsize=32)


@functools.partial(jax.jit, static_argnames=("k", "norm"))
def nearest(
    table: Float[Array, "columns points"], count: int, at: Float[Array, "rows columns"], *, k: int, norm: str
) -> tuple[Float[Array, "rows k"], Int[Array, "rows k"]]:
    """Exact search among the first `count` points, which are the columns of `table`."""
    if norm == "euclidean" and len(table) > _PRODUCT_COLUMNS:
        cross = jnp.matmul(at, table, precision="highest")
        gaps = jnp.maximum(jnp.sum(at**2, axis=1)[:, None] - 2 * cross + jnp.sum(table**2, axis=0)[None], 0)
    else:
        # One column at a time, so that nothing of size rows x points x columns is ever held.
        def include(gaps: Array, column: tuple[Array, Array]) -> tuple[Array, None]:
            gap = column[0][:, None] - column[1][None]
            return (jnp.maximum(gaps, jnp.abs(gap)) if norm == "max" else gaps + gap**2), None

        start = jnp.zeros((len(at), table.shape[1]), table.dtype)
        gaps, _ = jax.lax.scan(include, start, (at.T, table), unroll=16)
    closeness, found = jax.lax.top_k(jnp.where(jnp.arange(table.shape[1])[None] < count, -gaps, -jnp.inf), k)
    return (-closeness if norm == "max" else jnp.sqrt(-closeness)), found


def _ask(tree: KDTree, at: np.ndarray, k: int, order: float, slack: float = 0.0) -> tuple[Any, Any]:
    distances, found = tree.query(at, k, eps=slack, p=order)
    return distances.reshape(-1, k), found.reshape(-1, k)
