"""The covariate network: each number is spread over many inputs before dense layers."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from survflow.nn._dropout import Dropout
from survflow.nn._layers import Weights, dense, matmul
from survflow.nn._prior import prior
from survflow.storage import saveable

_CLIP = 3.0  # standard deviations
_CYCLES = 2.0 ** np.arange(2, 9)  # of the waves, over the range of a column's ranks
_WAVE_HEIGHT = 0.7
_LEVEL_DROPOUT, _INPUT_DROPOUT = 0.1, 0.1
_SHARPNESS = 4.0
_FIRST_SCALE = 0.5  # of ramps and waves


@saveable("flow.LargeNetwork")
class Network(eqx.Module):
    """SiLU layers over four kinds of input.

    - Plain features, smoothly clipped.
    - Ramps, as in Gorishniy, Rubachev and Babenko (2022). A number comes as its position among `count`
      quantile bins, and ramp j climbs by 1 across bin j. A threshold is then one weight.
    - Waves: sines and cosines of a number's rank, for detail that is finer than the bins.
    - The vectors of the row's levels.

    Each plain feature, and each column's ramps or waves, has a learned scale that can shut it out.
    """

    # Departures from 1 for plain features, and from `resting_scale` for ramps and waves.
    scales: Weights = eqx.field(metadata=prior(10.0))
    # Weak, since a later layer that fell to 0 would cut off the gradient of those before it.
    weights: tuple[Weights, ...] = eqx.field(metadata=prior(0.1))
    biases: tuple[Weights, ...] = eqx.field(metadata=prior(2.0))
    plain: int = eqx.field(static=True)  # it reads this many features first,
    ramps: tuple[int, ...] = eqx.field(static=True)  # and last, the positions with these counts of bins,
    waves: int = eqx.field(static=True)  # then this many ranks
    # These defaults are for files that lack the fields.
    sharpness: float = eqx.field(static=True, default=1.0)  # a sharper SiLU learns products and steps sooner
    resting_scale: float = eqx.field(static=True, default=1.0)  # where the prior pulls ramps and waves
    # Unbounded outputs could grow to make up for any penalty on the weights that read them.
    bounded: bool = eqx.field(static=True, default=False)

    @classmethod
    def random(
        cls,
        plain: int,
        relevance: np.ndarray,
        ramps: tuple[int, ...],
        waves: int,
        from_levels: int,
        hidden: Sequence[int],
        generator: np.random.Generator,
    ) -> Network:
        """The first plain inputs start with weights by their `relevance`. The rest are minor, or 0."""
        others = sum(ramps) + 2 * len(_CYCLES) * waves + from_levels
        listening = np.r_[relevance, np.zeros(plain - len(relevance)), np.ones(others)]
        weights = [
            generator.normal(0, 1 / np.sqrt(inputs), (inputs, outputs))
            for inputs, outputs in itertools.pairwise((len(listening), *hidden))
        ]
        weights[0] *= np.sqrt(listening * len(listening) / max(listening.sum(), 4.0))[:, None]
        scales = np.r_[np.zeros(plain), np.full(len(ramps) + waves, _FIRST_SCALE)]
        return cls(
            scales, tuple(weights), tuple(map(np.zeros, hidden)), plain, ramps, waves, _SHARPNESS, 0.0, True
        )

    def __call__(
        self,
        x: Float[Array, "features rows"],
        vectors: Float[Array, "columns size rows"] | None,
        dropout: Dropout | None,
    ) -> Float[Array, "hidden rows"]:
        """With `dropout`, as in training, it drops inputs, levels and units at random."""
        plain, *spread = self._spread(x)
        if dropout is not None:
            # Dropping a plain feature would blur its effect, but a ramp's neighbours can stand in for it.
            layers = itertools.count(1 + len(self.weights))
            spread = [dropout(piece, next(layers), _INPUT_DROPOUT) for piece in spread]
            if vectors is not None:
                # A dropped level reads as an unknown one. Scaling up the others would bias their effects.
                vectors *= dropout.kept(0, len(vectors), _LEVEL_DROPOUT)[:, None]
        pieces = [plain, *spread] + ([] if vectors is None else [vectors.reshape(-1, x.shape[1])])
        # Scaling the weights, not the inputs, spares the gradient a second product as large as the first.
        scaled = self.weights[0] * self._input_scales()[:, None]
        # A product for each piece is faster than joining the pieces, which a CPU does number by number.
        blocks = jnp.split(scaled, np.cumsum([len(piece) for piece in pieces[:-1]], dtype=int))
        values = functools.reduce(jnp.add, map(dense, blocks, pieces))
        for layer, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            values = (dense(weight, values) if layer else values) + bias[:, None]
            values *= jax.nn.sigmoid(self.sharpness * values)
            if self.bounded and layer == len(self.weights) - 1:
                values = jnp.tanh(values)
            if dropout is not None:
                values = dropout(values, 1 + layer, dropout.rate)
        return values

    def _spread(self, x: Array) -> list[Float[Array, "inputs rows"]]:
        """The plain features, then the ramps and the waves if there are any."""
        plain, first = x[: self.plain], len(x) - len(self.ramps) - self.waves
        pieces = [plain * jax.lax.rsqrt(1 + (plain / _CLIP) ** 2)]
        if self.ramps:
            bins = np.concatenate([np.arange(count) for count in self.ramps])[:, None]
            mean = 1 - (bins + 0.5) / np.repeat(self.ramps, self.ramps)[:, None]
            climbed = x[first + np.repeat(np.arange(len(self.ramps)), self.ramps)] - bins
            # With `clip`, the slope at a knot would not be the upper bin's, as the position's is.
            pieces.append(jnp.where(climbed >= 1, 1.0, jnp.where(climbed >= 0, climbed, 0.0)) - mean)
        if self.waves:
            phases = 2 * np.pi * (x[-self.waves :, None] * _CYCLES[:, None] % 1)
            waves = jnp.concatenate([jnp.sin(phases), jnp.cos(phases)], axis=1)
            pieces.append(_WAVE_HEIGHT * waves.reshape(-1, x.shape[1]))
        return pieces

    def _input_scales(self) -> Array:
        counts = np.array([*self.ramps, *[2 * len(_CYCLES)] * self.waves], int)
        shared = matmul(np.repeat(np.eye(len(counts)), counts, axis=0), self.scales[self.plain :])
        of_levels = jnp.ones(len(self.weights[0]) - self.plain - len(shared))
        return jnp.concatenate([1 + self.scales[: self.plain], self.resting_scale + shared, of_levels])
