"""The inputs of the flow: the encoded covariates, and some non-linear functions of each.

- A normal score replaces a skewed feature's values by the normal quantiles of their ranks.
- A bend is a tent-shaped term that peaks at the median, so that the slope can differ on its two sides.
- A ranking is a value's position among the feature's quantiles.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtri

from survflow.flow._constraints import Ramps
from survflow.nn import matmul
from survflow.runtime import bucket, fine_bucket
from survflow.storage import saveable

_SCORE_LEVELS = np.array([0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99])
_BEND_LEVELS = np.array([0.02, 0.5, 0.98])
_ROWS_FOR_QUANTILES = 100_000
_RANK_KNOTS = 1024
_SKEW = 0.75
_MOST_FEATURES_TO_BEND = 100
_MOST_DOUBLED = 256  # inputs; more are padded in finer steps
# The scales of the inputs. A smaller input needs a larger coefficient, so the penalty holds it back more.
# Bends are scaled up as the number of events grows.
_SIZE_BESIDE_SCORE = 0.5
_BEND_SIZE, _EVENTS_FOR_HALF_BEND = 0.4, 200


@saveable("flow.Term")
@dataclasses.dataclass(frozen=True)
class Term:
    """A piecewise linear function of one encoded feature."""

    feature: int
    knots: np.ndarray
    values: np.ndarray
    slopes: np.ndarray  # before the first knot, between knots, and after the last

    def __call__(self, encoded: np.ndarray) -> np.ndarray:
        x = encoded[:, self.feature]
        piece = np.searchsorted(self.knots, x)
        anchor = np.maximum(piece - 1, 0)
        return self.values[anchor] + (x - self.knots[anchor]) * self.slopes[piece]


@saveable("flow.Ranking")
@dataclasses.dataclass(frozen=True)
class Ranking:
    """Where one encoded feature lies among its quantiles. It is flat beyond the training range."""

    feature: int
    knots: np.ndarray
    values: np.ndarray

    def __call__(self, encoded: np.ndarray) -> np.ndarray:
        return np.interp(encoded[:, self.feature], self.knots, self.values)


@saveable("flow.Inputs")
@dataclasses.dataclass(frozen=True)
class Inputs:
    """The encoded features, then the normal scores of skewed ones, then a bend at each one's median.

    Zeros pad these linear inputs. After them come the rankings that the network reads, then the
    codes of the columns whose levels are looked up, and last the ramps of the monotone and linear columns,
    which appear nowhere else.
    """

    gain: np.ndarray  # for each encoded feature
    scores: tuple[Term, ...]
    bends: tuple[Term, ...]
    rankings: tuple[Ranking, ...] = ()
    coded: int = 0
    ramps: Ramps | None = None
    waves: int = 0  # how many of the last rankings a new network reads as waves
    least_width: int = 0  # of the linear inputs with their padding

    @classmethod
    def learn(
        cls, encoded: np.ndarray, weights: np.ndarray, events: int, coded: int = 0, ramps: Ramps | None = None
    ) -> Inputs:
        encoded = encoded[:, : encoded.shape[1] - coded]
        stride = len(encoded) // _ROWS_FOR_QUANTILES + 1
        gain, scores, bends = np.ones(encoded.shape[1]), [], []
        for index, column in enumerate(encoded[::stride].T):
            if ramps is not None and ramps.withheld[index]:
                gain[index] = 0.0
                continue
            values, position = np.unique(column.astype(float), return_inverse=True)
            shares = np.bincount(position, weights[::stride]) / weights[::stride].sum()
            if len(values) == 2:
                gain[index] = 2 / np.ptp(values)  # standardised, a rare level would escape the penalty
            if score := _normal_score(index, values, shares):
                gain[index] = _SIZE_BESIDE_SCORE
                scores.append(score)
            if len(values) > 2 and len(gain) <= _MOST_FEATURES_TO_BEND:
                bends.append(
                    _bend(index, values, shares, _BEND_SIZE * events / (events + _EVENTS_FOR_HALF_BEND))
                )
        width = len(gain) + len(scores) + len(bends)
        least_width = fine_bucket(width, least_step=1) if width > _MOST_DOUBLED else 0
        return cls(gain, tuple(scores), tuple(bends), coded=coded, ramps=ramps, least_width=least_width)

    def ranked(self, encoded: np.ndarray, features: list[int], bins: int, wavy: list[int]) -> Inputs:
        """A copy with each feature's position among `bins` quantile bins, then the ranks of the `wavy` ones.

        Rankings of 0 pad the number of each kind, so that similar tables share one compiled program.
        """
        sample = encoded[:: len(encoded) // _ROWS_FOR_QUANTILES + 1]
        edges = {j: bin_edges(sample[:, j], bins) for j in features}
        rankings = [Ranking(j, knots, np.linspace(0, bins, len(knots))) for j, knots in edges.items()]
        rankings = _padded(rankings, max(64 // bins, 4))
        waves = _padded([rank(sample, j) for j in wavy], 2)
        return dataclasses.replace(self, rankings=(*rankings, *waves), waves=len(waves))

    @property
    def source(self) -> np.ndarray:
        """The encoded feature of each linear input."""
        return np.array([*range(len(self.gain)), *(term.feature for term in self.scores + self.bends)], int)

    @property
    def features(self) -> int:
        """The number of linear inputs, without the bends, which are small."""
        return len(self.gain) + len(self.scores)

    @property
    def width(self) -> int:
        return (
            self.padded_width + len(self.rankings) + self.coded + (len(self.ramps.mean) if self.ramps else 0)
        )

    @property
    def padded_width(self) -> int:
        """The number of linear inputs, rounded up so that similar tables share one compiled program."""
        width = len(self.gain) + len(self.scores) + len(self.bends)
        return max(bucket(width, least=32) if width <= _MOST_DOUBLED else width, self.least_width)

    def __call__(self, encoded: np.ndarray) -> np.ndarray:
        inputs, dense = np.zeros((len(encoded), self.width), encoded.dtype), len(self.gain)
        inputs[:, :dense] = encoded[:, :dense] * self.gain.astype(encoded.dtype)
        first = self.padded_width + len(self.rankings)
        inputs[:, first : first + self.coded] = encoded[:, dense : dense + self.coded]
        if self.ramps is not None:
            inputs[:, first + self.coded :] = self.ramps(encoded[:, :dense])
        for slot, ranking in enumerate(self.rankings, self.padded_width):
            inputs[:, slot] = ranking(encoded)
        for slot, term in self._terms():
            inputs[:, slot] = term(encoded)
        return inputs

    def traced(self) -> TracedInputs:
        pieces, width, count = len(_SCORE_LEVELS) + 1, self.padded_width, len(self.gain)
        knots, slopes = np.zeros((pieces - 1, width)), np.zeros((pieces, width))
        columns, starts = np.zeros(width, np.int32), np.zeros(width)
        columns[:count], slopes[:, :count] = np.arange(count), self.gain
        for slot, term in self._terms():
            columns[slot], starts[slot] = term.feature, term.values[0]
            knots[:, slot] = np.pad(term.knots, (0, pieces - 1 - len(term.knots)), mode="edge")
            slopes[:, slot] = np.pad(term.slopes, (0, pieces - len(term.slopes)), mode="edge")
        ramps = self.ramps and dataclasses.astuple(self.ramps)[:5]
        codes = np.arange(count, count + self.coded, dtype=np.int32)
        return TracedInputs(columns, knots, starts, slopes, self._ranking_tables(), codes, ramps)

    def _ranking_tables(self) -> tuple[np.ndarray, np.ndarray] | None:
        if not self.rankings:
            return None
        longest = 1 + bucket(max(len(own.knots) - 1 for own in self.rankings))
        tables = [
            np.pad([r.knots, r.values], ((0, 0), (0, longest - len(r.knots))), "edge") for r in self.rankings
        ]
        return np.array([own.feature for own in self.rankings], np.int32), np.array(tables)

    def _terms(self) -> Iterator[tuple[int, Term]]:
        return enumerate(self.scores + self.bends, len(self.gain))


class TracedInputs(eqx.Module):
    """`Inputs` on the device, with gradients. Each input is a piecewise linear function of one feature."""

    columns: Any  # the encoded feature of each input
    knots: Any
    starts: Any  # each input's value at its first knot
    slopes: Any
    rankings: Any  # each one's feature, and its (knots, values); or None
    codes: Any  # the features that are passed on as they are
    ramps: Any  # the first five fields of `Ramps`, or None

    def __call__(self, encoded: Float[Array, "rows features"]) -> Float[Array, "rows width"]:
        x = encoded[:, self.columns]
        inputs = self.starts + self.slopes[0] * jnp.where(x > self.knots[0], 0.0, x - self.knots[0])
        for piece, (left, right) in enumerate(zip(self.knots, [*self.knots[1:], jnp.inf], strict=True), 1):
            inputs += self.slopes[piece] * jnp.where(x > left, jnp.where(x > right, right, x) - left, 0.0)
        if self.rankings is not None:
            columns, tables = self.rankings
            ranks = jax.vmap(jnp.interp, (1, 0, 0), 1)(encoded[:, columns], tables[:, 0], tables[:, 1])
            inputs = jnp.hstack([inputs, ranks])
        inputs = jnp.hstack([inputs, encoded[:, self.codes]])
        if self.ramps is None:
            return inputs
        mix, offset, low, high, mean = self.ramps
        values = matmul(encoded[:, : len(mix)], mix) + offset
        return jnp.hstack(
            [inputs, jnp.where(values > low, jnp.where(values > high, high, values), low) - mean]
        )


def bin_edges(column: np.ndarray, bins: int) -> np.ndarray:
    """Where ties merge quantiles, as in a count that is mostly 0, those of the other values fill in."""
    values, levels = np.unique(column), np.linspace(0, 1, bins + 1)
    knots = np.unique(np.quantile(column, levels, method="lower"))
    others = column[~np.isin(column, knots)]
    if len(others) and (spare := bins + 1 - len(knots)):
        knots = np.union1d(knots, np.quantile(others, np.arange(1, spare + 1) / (spare + 1), method="lower"))
    return (knots if len(values) > 1 else np.r_[knots, knots + 1]).astype(float)


def rank(sample: np.ndarray, feature: int) -> Ranking:
    """From 0 to 1."""
    ordered = np.sort(sample[:, feature])
    knots = np.unique(np.quantile(ordered, np.linspace(0, 1, _RANK_KNOTS), method="lower"))
    middles = np.searchsorted(ordered, knots) + np.searchsorted(ordered, knots, side="right")
    return Ranking(feature, knots.astype(float), middles / (2 * len(ordered)))


def _padded(rankings: list[Ranking], step: int) -> list[Ranking]:
    return rankings + [Ranking(0, np.arange(2.0), np.zeros(2))] * (-len(rankings) % step)


def _normal_score(feature: int, values: np.ndarray, shares: np.ndarray) -> Term | None:
    """None unless the feature is skewed. It is linear past the training range, so that a stress counts."""
    chosen = np.unique(_positions(shares, _SCORE_LEVELS))
    if len(values) <= 5 or len(chosen) <= 2 or abs(shares @ values**3) <= _SKEW:
        return None
    scores = ndtri(np.cumsum(shares) - shares / 2)[chosen]
    inner = np.diff(scores) / np.diff(values[chosen])
    # The outer slopes are capped, or a value just past the crowded end would get an extreme score.
    return Term(feature, values[chosen], scores, np.r_[min(inner[0], 1.0), inner, min(inner[-1], 1.0)])


def _bend(feature: int, values: np.ndarray, shares: np.ndarray, size: float) -> Term:
    """A tent that peaks at the median and is flat outside the bulk, where the straight line takes over."""
    low, middle, high = _positions(shares, _BEND_LEVELS)
    middle = np.clip(middle, 1, len(values) - 2)
    knots, tent = values[[min(low, middle - 1), middle, max(high, middle + 1)]], np.array([0.0, 1.0, 0.0])
    heights = np.interp(values, knots, tent)
    mean = shares @ heights
    tent = size * (tent - mean) / max(np.sqrt(shares @ (heights - mean) ** 2), 0.2)
    return Term(feature, knots, tent, np.r_[0.0, np.diff(tent) / np.diff(knots), 0.0])


def _positions(shares: np.ndarray, levels: np.ndarray) -> np.ndarray:
    # The nudge keeps rounding from deciding a quantile that falls exactly between two values.
    return np.searchsorted(np.cumsum(shares), levels + 1e-9).clip(max=len(shares) - 1)
