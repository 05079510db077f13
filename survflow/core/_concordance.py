"""Concordance in O(n log n), written once for NumPy and for JAX."""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from survflow._errors import InputError
from survflow.data import Outcome

NO_PAIRS = "No pair of rows is comparable. Score on more rows, with an event before some other row's time."


@jax.jit
def weight_below(
    rank: Int[Array, " n"], weight: Float[Array, " n"], stop: Int[Array, " m"], query: Int[Array, " m"]
) -> Float[Array, " m"]:
    """For each query, the weight among the first `stop` items whose rank is lower. Equal ranks count a half.

    Ranks lie in [0, n).
    """
    bits = jnp.arange((len(rank) - 1).bit_length() + 1, dtype=rank.dtype)[::-1]
    state = (rank, weight, jnp.zeros_like(stop), stop, jnp.zeros(len(stop), weight.dtype))
    return jax.lax.scan(lambda state, bit: (_split(state, query, bit, jnp), None), state, bits)[0][-1]


def _split(state: Any, query: Any, bit: Any, xp: ModuleType) -> Any:
    """One level of a wavelet matrix, in `numpy` or `jax.numpy`.

    The items are partitioned stably by one bit of their rank, and each query follows the range of those that
    share its leading bits. A further bit below the last, 0 for items and 1 for queries, counts the ties.
    """
    rank, weight, start, stop, below = state
    low, goes_high = (2 * rank >> bit) & 1 == 0, (2 * query + 1 >> bit) & 1 == 1
    lows, low_weight = (xp.pad(xp.cumsum(part), (1, 0)) for part in (low, weight * low))
    below = below + goes_high * (low_weight[stop] - low_weight[start]) / xp.where(bit == 0, 2, 1)

    def follow(position: Any) -> Any:
        return xp.where(goes_high, lows[-1] + position - lows[position], lows[position]).astype(stop.dtype)

    order = xp.argsort(~low, stable=True)  # NumPy sorts booleans in linear time
    return rank[order], weight[order], follow(start), follow(stop), below


class Rivals:
    """The comparable pairs of a concordance, sorted once and then weighed many times.

    A case is a row with the event. Its rivals, the rows that it is compared with, are those whose `key` is
    above its `bound`. `rank` and `case_rank` are the ranks of the predicted risks.
    """

    def __init__(self, key: np.ndarray, rank: np.ndarray, bound: np.ndarray, case_rank: np.ndarray) -> None:
        self.key, self.rank, self.bound, self.case_rank = key, rank, bound, case_rank
        self.order = np.argsort(-key)
        self.stop = np.searchsorted(-key[self.order], -bound)

    def weigh(self, weights: np.ndarray) -> np.ndarray:
        """For each case, the weight of its rivals of lower risk, and of all its rivals: (2, cases)."""
        ordered, top = weights[self.order], max(self.rank.max(initial=0), self.case_rank.max(initial=0))
        state = (
            self.rank[self.order],
            ordered,
            np.zeros_like(self.stop),
            self.stop,
            np.zeros(len(self.stop)),
        )
        # On the host: compiling `weight_below` takes longer than NumPy needs for half a million rows.
        for bit in range(int(top).bit_length(), -1, -1):
            state = _split(state, self.case_rank, bit, np)
        return np.array([state[-1], np.r_[0.0, np.cumsum(ordered)][self.stop]])

    def weigh_cases(self, weights: np.ndarray) -> np.ndarray:
        """The other way round: for each row, the weight of its cases of higher risk, and of all its cases."""
        top = self.rank.max()
        return Rivals(-self.bound, top - self.case_rank, -self.key, top - self.rank).weigh(weights)


class RivalsAtRisk:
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
    """Ranks from 0 with no gaps. Equal values share one."""
    return np.unique(values, return_inverse=True)[1]


def harrell_concordance(outcome: Outcome, risk: np.ndarray, weights: np.ndarray) -> float:
    """The share of comparable pairs in which the earlier event has the higher risk. Ties count a half."""
    sets = RivalsAtRisk(outcome, dense_ranks(risk), outcome.event)
    agree, pairs = sets.weigh(weights) @ weights[outcome.event]
    if pairs == 0:
        raise InputError(NO_PAIRS)
    return float(agree / pairs)
