"""What the flow reads: encoded covariates, and beside them the curved terms that a statistician would try."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtri

from survflow.runtime import bucket, saveable

_SCORE_LEVELS = np.array([0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99])
_BEND_LEVELS = np.array([0.02, 0.5, 0.98])
_ROWS_FOR_QUANTILES = 100_000
_SKEW = 0.75
_MOST_FEATURES_TO_BEND = 100
# A smaller term needs a larger coefficient, so these sizes say how readily the ridge lets each one in.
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


@saveable("flow.Inputs")
@dataclasses.dataclass(frozen=True)
class Inputs:
    """The encoded features, then the normal scores of skewed ones, then a bend at each one's median."""

    gain: np.ndarray  # for each encoded feature
    scores: tuple[Term, ...]
    bends: tuple[Term, ...]

    @classmethod
    def learn(cls, encoded: np.ndarray, weights: np.ndarray, events: int) -> Inputs:
        stride = len(encoded) // _ROWS_FOR_QUANTILES + 1
        gain, scores, bends = np.ones(encoded.shape[1]), [], []
        for index, column in enumerate(encoded[::stride].T):
            values, position = np.unique(column.astype(float), return_inverse=True)
            shares = np.bincount(position, weights[::stride]) / weights[::stride].sum()
            if len(values) == 2:
                gain[index] = 2 / np.ptp(values)  # standardising a rare level would free it from the ridge
            if score := _normal_score(index, values, shares):
                gain[index] = _SIZE_BESIDE_SCORE
                scores.append(score)
            if len(values) > 2 and len(gain) <= _MOST_FEATURES_TO_BEND:
                bends.append(
                    _bend(index, values, shares, _BEND_SIZE * events / (events + _EVENTS_FOR_HALF_BEND))
                )
        return cls(gain, tuple(scores), tuple(bends))

    @property
    def padded_width(self) -> int:
        """Tables of a similar width share one compiled program."""
        width = len(self.gain) + len(self.scores) + len(self.bends)
        return bucket(width, least=32) if width <= 256 else width

    def __call__(self, encoded: np.ndarray) -> np.ndarray:
        inputs = np.zeros((len(encoded), self.padded_width), encoded.dtype)
        inputs[:, : len(self.gain)] = encoded * self.gain.astype(encoded.dtype)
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
        return TracedInputs(columns, knots, starts, slopes)

    def _terms(self) -> Iterator[tuple[int, Term]]:
        return enumerate(self.scores + self.bends, len(self.gain))


class TracedInputs(eqx.Module):
    """`Inputs` on the device, with gradients. Each input is a piecewise linear function of one feature."""

    columns: Any  # the encoded feature of each input
    knots: Any
    starts: Any  # each input's value at its first knot
    slopes: Any

    def __call__(self, encoded: Float[Array, "rows features"]) -> Float[Array, "rows width"]:
        x = encoded[:, self.columns]
        inputs = self.starts + self.slopes[0] * jnp.where(x > self.knots[0], 0.0, x - self.knots[0])
        for piece, (left, right) in enumerate(zip(self.knots, [*self.knots[1:], jnp.inf], strict=True), 1):
            inputs += self.slopes[piece] * jnp.where(x > left, jnp.where(x > right, right, x) - left, 0.0)
        return inputs


def _normal_score(feature: int, values: np.ndarray, shares: np.ndarray) -> Term | None:
    """It goes on in a straight line beyond the training range, so that a stress there still counts."""
    chosen = np.unique(_positions(shares, _SCORE_LEVELS))
    if len(values) <= 5 or len(chosen) <= 2 or abs(shares @ values**3) <= _SKEW:
        return None
    scores = ndtri(np.cumsum(shares) - shares / 2)[chosen]
    inner = np.diff(scores) / np.diff(values[chosen])
    # The short end of a skewed feature is steep, and must not throw a value just beyond it far out.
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
