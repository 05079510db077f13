"""What the flow reads: encoded covariates, with normal scores beside the skewed ones."""

from __future__ import annotations

import dataclasses

import numpy as np
from scipy.special import ndtri

from survflow.runtime._blocks import bucket
from survflow.runtime._codec import saveable

_LEVELS = np.array([0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99])
_ROWS_FOR_QUANTILES = 100_000
TUNE: dict = dict(skew=0.75, raw=0.5)  # noqa: C408


@saveable("flow.Inputs")
@dataclasses.dataclass(frozen=True)
class Inputs:
    """A piecewise linear map of the encoded features.

    A normal score goes on in a straight line beyond the training range, so a stress there still counts.
    """

    gain: np.ndarray  # for each encoded feature
    skewed: np.ndarray  # the positions of the features that also get a normal score
    knots: tuple[np.ndarray, ...]
    scores: tuple[np.ndarray, ...]

    @classmethod
    def learn(cls, encoded: np.ndarray, weights: np.ndarray) -> Inputs:
        stride = len(encoded) // _ROWS_FOR_QUANTILES + 1
        gain, skewed, knots, scores = np.ones(encoded.shape[1]), [], [], []
        for index, column in enumerate(encoded[::stride].T):
            values, position = np.unique(column.astype(float), return_inverse=True)
            shares = np.bincount(position, weights[::stride]) / weights[::stride].sum()
            if len(values) == 2:
                gain[index] = 2 / np.ptp(values)  # standardising a rare level would free it from the ridge
            elif len(values) > 5 and abs(shares @ values**3) > TUNE["skew"]:
                ranks = np.cumsum(shares) - shares / 2
                chosen = np.unique(
                    np.searchsorted(np.cumsum(shares), _LEVELS + 1e-9).clip(max=len(values) - 1)
                )
                if len(chosen) > 2:
                    gain[index] = TUNE["raw"]
                    skewed.append(index)
                    knots.append(values[chosen])
                    scores.append(ndtri(ranks[chosen]))
        return cls(gain, np.array(skewed, int), tuple(knots), tuple(scores))

    @property
    def width(self) -> int:
        return len(self.gain) + len(self.skewed)

    @property
    def padded_width(self) -> int:
        """Tables of a similar width share one compiled program."""
        return bucket(self.width, least=32) if self.width <= 256 else self.width

    def __call__(self, encoded: np.ndarray) -> np.ndarray:
        inputs = np.zeros((len(encoded), self.padded_width), encoded.dtype)
        inputs[:, : len(self.gain)] = encoded * self.gain.astype(encoded.dtype)
        for slot, (index, knots, scores) in enumerate(self._normal_scores(), len(self.gain)):
            values = encoded[:, index]
            beyond = values - np.clip(values, knots[0], knots[-1])
            inputs[:, slot] = np.interp(values, knots, scores) + beyond * _slopes(values, knots, scores)
        return inputs

    def pull_back(self, encoded: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """From a gradient (rows, ..., inputs) to the gradient in the encoded features."""
        result = gradient[..., : len(self.gain)] * self.gain
        for slot, (index, knots, scores) in enumerate(self._normal_scores(), len(self.gain)):
            result[..., index] += (gradient[..., slot].T * _slopes(encoded[:, index], knots, scores)).T
        return result

    def _normal_scores(self) -> list[tuple[int, np.ndarray, np.ndarray]]:
        return list(zip(self.skewed, self.knots, self.scores, strict=True))


def _slopes(values: np.ndarray, knots: np.ndarray, scores: np.ndarray) -> np.ndarray:
    inner = np.diff(scores) / np.diff(knots)
    # The short end of a skewed feature is steep, and must not throw a value just beyond it far out.
    return np.r_[min(inner[0], 1.0), inner, min(inner[-1], 1.0)][np.searchsorted(knots, values)]
