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
    size, places = len(rank), jnp.arange(len(rank), dtype=rank.dtype)

    def split(state: tuple[Array, ...], bit: Array) -> tuple[tuple[Array, ...], None]:
        rank, weight, ends, below = state
        # A further bit below the last, 0 for items and 1 for queries, counts the ties.
        low, goes_high = (2 * rank >> bit) & 1 == 0, (2 * query + 1 >> bit) & 1 == 1
        sums = jnp.pad(jnp.cumsum(jnp.stack([low, weight * low], axis=1), axis=0), ((1, 0), (0, 0)))
        lows, (start, stop) = sums[:, 0].astype(rank.dtype), sums[ends, 1]
        below += jnp.where(goes_high, stop - start, 0) / jnp.where(bit == 0, 2, 1)
        target = jnp.where(low, lows[:-1], lows[-1] + places - lows[:-1])
        source = jnp.zeros_like(rank).at[target].set(places, unique_indices=True)
        ends = jnp.where(goes_high[None], lows[-1] + ends - lows[ends], lows[ends])
        return (rank[source], weight[source], ends, below), None

    bits = jnp.arange((size - 1).bit_length() + 1, dtype=rank.dtype)[::-1]
    ends = jnp.stack([jnp.zeros_like(stop), stop])
    first: tuple[Array, ...] = (rank, weight, ends, jnp.zeros(len(stop), weight.dtype))
    return jax.lax.scan(split, first, bits)[0][-1]


class Rivals:
    """Each case against the rows whose `key` is above its `bound`: sorted once, then weighed many times."""

    def __init__(self, key: np.ndarray, rank: np.ndarray, bound: np.ndarray, case_rank: np.ndarray) -> None:
        self.given = key, rank, bound, case_rank
        self.order = np.argsort(-key)
        self.stop = np.searchsorted(-key[self.order], -bound)
        self.size = bucket(max(len(key), len(bound)), 1024)
        self.ranks = [
            self._padded(part.astype(np.int32)) for part in (rank[self.order], self.stop, case_rank)
        ]

    def weigh(self, weights: np.ndarray) -> np.ndarray:
        """For each case, the weight of its rivals of lower risk, and of all its rivals: (2, cases)."""
        ordered = weights[self.order]
        with jax.enable_x64():  # float32 cannot count the pairs of even 10,000 rows
            below = weight_below(self.ranks[0], self._padded(ordered), *self.ranks[1:])
        return np.array([np.asarray(below)[: len(self.stop)], np.r_[0.0, np.cumsum(ordered)][self.stop]])

    def weigh_cases(self, weights: np.ndarray) -> np.ndarray:
        """The other way round: for each row, the weight of its cases of higher risk, and of all its cases."""
        key, rank, bound, case_rank = self.given
        return Rivals(-bound, rank.max() - case_rank, -key, rank.max() - rank).weigh(weights)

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

    def weigh_cases(self, weights: np.ndarray) -> np.ndarray:
        """As `Rivals.weigh_cases`."""
        later = self.later.weigh_cases(weights)
        return later if self.absent is None else later - self.absent.weigh_cases(weights)


def dense_ranks(values: np.ndarray) -> np.ndarray:
    return np.unique(values, return_inverse=True)[1]


def harrell_concordance(outcome: Outcome, risk: np.ndarray) -> float:
    """The share of comparable pairs in which the earlier event has the higher risk. Ties count a half."""
    sets = RiskSets(outcome, dense_ranks(risk), outcome.event)
    agree, pairs = sets.weigh(np.ones(len(outcome))).sum(axis=1)
    if pairs == 0:
        raise InputError(NO_PAIRS)
    return float(agree / pairs)
