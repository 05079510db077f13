"""Concordance in O(n log n): the host sorts, and a jitted kernel counts."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from survflow._errors import InputError
from survflow.data._outcome import Outcome
from survflow.runtime._blocks import bucket

NO_PAIRS = "No pair of rows is comparable. Score on more rows, with an event before some other row's time."


@jax.jit
def weight_below(
    rank: Int[Array, " n"], weight: Float[Array, " n"], stop: Int[Array, " m"], query: Int[Array, " m"]
) -> Float[Array, " m"]:
    """For each query, the weight among the first `stop` items whose rank is lower. Equal ranks count a half.

    Ranks lie in [0, n). This is a wavelet matrix: bit by bit from the top, the items are partitioned stably,
    and each query follows the range of those that share its leading bits.
    """
    size = len(rank)

    def running(values: Array) -> Array:
        return jnp.pad(jnp.cumsum(values, dtype=values.dtype), (1, 0))

    def split(state: tuple[Array, ...], bit: Array) -> tuple[tuple[Array, ...], None]:
        rank, weight, start, stop, below = state
        low, goes_high = (rank >> bit) & 1 == 0, (query >> bit) & 1 == 1
        lows, low_weight = running(low.astype(rank.dtype)), running(weight * low)

        def follow(position: Array, high: Array) -> Array:
            return jnp.where(high, lows[-1] + position - lows[position], lows[position])

        below += jnp.where(goes_high, low_weight[stop] - low_weight[start], 0)
        target = follow(jnp.arange(size, dtype=rank.dtype), ~low)
        moved = (jnp.zeros_like(item).at[target].set(item, unique_indices=True) for item in (rank, weight))
        return (*moved, follow(start, goes_high), follow(stop, goes_high), below), None

    bits = jnp.arange((size - 1).bit_length(), dtype=rank.dtype)[::-1]
    first: tuple[Array, ...] = (rank, weight, jnp.zeros_like(stop), stop, jnp.zeros(len(stop), weight.dtype))
    (_, weight, start, stop, below), _ = jax.lax.scan(split, first, bits)
    total = running(weight)
    return below + (total[stop] - total[start]) / 2


class Rivals:
    """Each case against the rows whose `key` is above its `bound`: sorted once, then weighed many times."""

    def __init__(self, key: np.ndarray, rank: np.ndarray, bound: np.ndarray, case_rank: np.ndarray) -> None:
        self.order = np.argsort(-key)
        self.stop = np.searchsorted(-key[self.order], -bound)
        self.size = bucket(len(key), 1024)
        self.ranks = [
            self._padded(part.astype(np.int32)) for part in (rank[self.order], self.stop, case_rank)
        ]

    def weigh(self, weights: np.ndarray) -> np.ndarray:
        """For each case, the weight of its rivals of lower risk, and of all its rivals: (2, cases)."""
        ordered = weights[self.order]
        with jax.enable_x64():  # float32 cannot count the pairs of even 10,000 rows
            below = weight_below(self.ranks[0], self._padded(ordered), *self.ranks[1:])
        return np.array([np.asarray(below)[: len(self.stop)], np.r_[0.0, np.cumsum(ordered)][self.stop]])

    def _padded(self, values: np.ndarray) -> np.ndarray:
        return np.pad(values, (0, self.size - len(values)))


class RiskSets:
    """Each of the `cases` against the rows still at risk at its time, which include ties censored then."""

    def __init__(self, outcome: Outcome, rank: np.ndarray, cases: np.ndarray) -> None:
        distinct, step = np.unique(outcome.time, return_inverse=True)
        self.later = Rivals(2 * step + ~outcome.event, rank, 2 * step[cases], rank[cases])
        self.absent = None
        if "entry" in outcome.kinds:
            missed = np.where(outcome.entry > 0, np.searchsorted(distinct, outcome.entry, side="right"), 0)
            self.absent = Rivals(missed, rank, step[cases], rank[cases])

    def weigh(self, weights: np.ndarray) -> np.ndarray:
        """As `Rivals.weigh`."""
        later = self.later.weigh(weights)
        return later if self.absent is None else later - self.absent.weigh(weights)


def dense_ranks(values: np.ndarray) -> np.ndarray:
    return np.unique(values, return_inverse=True)[1]


def harrell_concordance(outcome: Outcome, risk: np.ndarray) -> float:
    """The share of comparable pairs in which the earlier event has the higher risk. Ties count a half."""
    sets = RiskSets(outcome, dense_ranks(risk), outcome.event)
    agree, pairs = sets.weigh(np.ones(len(outcome))).sum(axis=1)
    if pairs == 0:
        raise InputError(NO_PAIRS)
    return float(agree / pairs)
