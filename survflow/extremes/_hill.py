"""The kernel Hill estimate under censoring (Ndao, Diop and Dupuy, 2016), for many points and thresholds.

Rows are weighted by a smoothing kernel of their distance from each query point. `precision` is one over the
square of its bandwidth.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from survflow.core import profile, squared_distances
from survflow.runtime import fine_bucket, pad_rows

_BLOCK = 15  # thresholds in each block that `stable_hill` compares, and the fewest rows that a block spans
_MOST_BLOCKS = 10
_LEAST_SEARCHED = 60  # rows: in a small neighbourhood noise matters more than bias


class Ranked(NamedTuple):
    """The rows with positive values, largest first, padded with rows of no weight."""

    table: Any  # (columns, rows)
    weight: Any
    event: Any
    drop: Any  # how far the log value is below the one before
    first: Any  # the position of the first row with the same value


class Hill(NamedTuple):
    """Each field is (queries, thresholds). Where no excess is uncensored, `share` and `index` are 0."""

    index: Any
    share: Any  # of the excesses' weight that is uncensored
    excesses: Any  # their effective number

    @property
    def known(self) -> Any:
        """Whether the uncensored excesses weigh as much as one row. Less is too little for an estimate."""
        return self.share * self.excesses > 0.99


def rank(
    points: np.ndarray, values: np.ndarray, event: np.ndarray, weight: np.ndarray
) -> tuple[Ranked, np.ndarray]:
    """The rows as `hill` and `stable_hill` take them, and their values in that order."""
    order = np.argsort(-values, kind="stable")[: np.count_nonzero(values > 0)]
    size = fine_bucket(len(order))
    rows = pad_rows(order, size)
    logs = np.log(values[rows])
    weights = np.pad(weight[order], (0, size - len(order)))
    first = np.searchsorted(-logs, -logs).astype(np.int32)
    return Ranked(points[rows].T, weights, event[rows], -np.diff(logs, prepend=logs[0]), first), values[order]


@functools.partial(jax.jit, static_argnames="kernel")
def hill(
    ranked: Ranked,
    above: Int[Array, " thresholds"],
    gap: Float[Array, " thresholds"],
    at: Float[Array, "queries columns"],
    precision: Float[Array, " queries"],
    *,
    kernel: str,
) -> Hill:
    """The estimate at thresholds that have `above` rows over them, the last of them by `gap` in log value."""
    above = jnp.broadcast_to(above[None], (len(at), len(above)))
    return _read(_running_sums(ranked, at, precision, kernel), above, gap[None])


@functools.partial(jax.jit, static_argnames="kernel")
def stable_hill(
    ranked: Ranked,
    most_share: float,
    at: Float[Array, "queries columns"],
    precision: Float[Array, " queries"],
    *,
    kernel: str,
) -> tuple[Hill, Int[Array, "queries 1"]]:
    """The estimate in the middle of the block of thresholds over which it varies least, and that row.

    The search covers the top `most_share` of each neighbourhood; 0 chooses the share by its size.
    """
    sums = _running_sums(ranked, at, precision, kernel)
    total = sums[0][:, -1:]
    rows = total * _ratio(total, sums[1][:, -1:])
    # Low thresholds are biased. A larger sample can afford to search a smaller top share, with less bias.
    share = jnp.where(most_share > 0, most_share, 2 / jnp.cbrt(jnp.maximum(rows, 64)))
    share = jnp.maximum(share, jnp.minimum(_ratio(_LEAST_SEARCHED, rows), 0.9))
    blocks = jnp.clip(jnp.floor(share * rows / _BLOCK + 1e-3), 1, _MOST_BLOCKS)
    levels = total * share * (1 + 1e-5) * jnp.arange(1, _BLOCK * _MOST_BLOCKS + 1)[None] / (_BLOCK * blocks)
    reached = jax.vmap(functools.partial(jnp.searchsorted, side="right"))(sums[0], levels)
    above = ranked.first[jnp.minimum(reached, len(ranked.first) - 1)]
    path = _read(sums, above, ranked.drop[above])
    index = path.index.reshape(len(at), _MOST_BLOCKS, _BLOCK)
    unsteadiness = jnp.std(index, axis=2) + 1e3 * jnp.sum(~path.known.reshape(index.shape), axis=2)
    best = jnp.argmin(jnp.where(jnp.arange(_MOST_BLOCKS)[None] < blocks, unsteadiness, jnp.inf), axis=1)
    return jax.tree.map(
        lambda a: jnp.take_along_axis(a, best[:, None] * _BLOCK + _BLOCK // 2, 1), (path, above)
    )


def _running_sums(ranked: Ranked, at: Array, precision: Array, kernel: str) -> tuple[Array, ...]:
    """Down to each row: the weight, its squares, its uncensored part, and the log excess over that row."""
    squared = squared_distances(at.T, ranked.table)
    if kernel == "gaussian":
        squared -= squared.min(axis=1, keepdims=True)
    closeness = profile(kernel, squared * precision[:, None])
    weights = closeness * ranked.weight[None]
    mass = jnp.cumsum(weights, axis=1)
    # A sum of positive drops has none of the cancellation of sum(w log z) - sum(w) log t.
    excess = jnp.pad(mass[:, :-1], ((0, 0), (1, 0))) * ranked.drop[None]
    return mass, *(
        jnp.cumsum(terms, axis=1) for terms in (weights * closeness, weights * ranked.event[None], excess)
    )


def _read(sums: tuple[Array, ...], above: Array, gap: Array) -> Hill:
    last = jnp.maximum(above - 1, 0)
    mass, squares, uncensored, excess = (jnp.take_along_axis(a, last, axis=1) * (above > 0) for a in sums)
    return Hill(
        _ratio(excess + mass * gap, uncensored), _ratio(uncensored, mass), mass * _ratio(mass, squares)
    )


def _ratio(top: Any, bottom: Array) -> Array:
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), 0)
