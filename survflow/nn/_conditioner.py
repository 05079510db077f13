"""From covariates to controls, the numbers that set a row's map of time. `TimeMap` lists them."""

from __future__ import annotations

import dataclasses
import inspect
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key

from survflow.nn._dropout import Dropout
from survflow.nn._effects import Effects
from survflow.nn._layers import Perceptron, Weights, matmul
from survflow.nn._levels import Levels
from survflow.nn._network import Network
from survflow.nn._prior import prior
from survflow.storage import saveable


@saveable("flow.Conditioner")
class Conditioner(eqx.Module):
    """The controls, as a linear risk score and departures from it.

    Control 0 of each cause shifts the latent variable, and the score is added to it.
    With everything else at zero the flow is a linear transformation model, such as Cox's. `loadings` let the
    score move the other controls, which allows non-proportional hazards with few parameters. `skip` and
    `head` add free linear and non-linear effects.
    """

    bias: Weights = eqx.field(metadata=prior(4.0))  # (controls, causes)
    score: Weights = eqx.field(metadata=prior(1.5))  # (features, causes)
    loadings: Weights = eqx.field(metadata=prior(10.0))  # (controls, causes)
    skip: Weights = eqx.field(metadata=prior(penalised=2.0))  # (features, controls * causes)
    head: Weights = eqx.field(metadata=prior(penalised=1.0))  # (hidden, controls * causes)
    network: Any  # any module from (inputs,) to (hidden,); a user's may be pretrained, and has no prior
    inputs: int = eqx.field(static=True)  # how many leading features a user's network reads
    levels: Levels | None = None  # for columns with many levels, whose codes follow the other features
    effects: Effects | None = None  # for monotone and linear columns, whose ramps follow the codes

    def __call__(
        self, x: Float[Array, "rows features"], dropout: Dropout | None = None
    ) -> Float[Array, "controls causes rows"]:
        """`dropout` is for training. Without it a user's network is put in inference mode."""
        if self.effects is not None:
            rest, ramps = jnp.split(x, [x.shape[1] - len(self.effects.term_of_ramp)], axis=1)
            controls = dataclasses.replace(self, effects=None)(rest, dropout)
            return jnp.concatenate([controls, self.effects(ramps, rest[:, : len(self.score)])])
        hidden, effects = self.features(x, dropout)
        # Two products, since XLA for a card cannot tile the one of the joined weights.
        score, skipped = (matmul(own.T, x[:, : len(own)].T) for own in (self.score, self.skip))
        score = score if effects is None else score + effects
        free = (skipped + matmul(self.head.T, hidden)).reshape(*self.bias.shape, x.shape[0])
        bent = 2 * jnp.tanh((score + free[0]) / 2)
        shift = jnp.where(np.arange(len(free))[:, None, None] == 0, score, 0.0)
        return free + self.loadings[:, :, None] * bent + shift + self.bias[:, :, None]

    def features(
        self, x: Float[Array, "rows features"], dropout: Dropout | None = None
    ) -> tuple[Float[Array, "hidden rows"], Float[Array, "causes rows"] | None]:
        """What `head` reads, and what the rows' levels add to the score."""
        effects = vectors = None
        if self.levels is not None:
            x, codes = jnp.split(x, [x.shape[1] - len(self.levels.sizes)], axis=1)
            effects, vectors = self.levels(codes)
        if isinstance(self.network, Network):
            return self.network(x.T, vectors, dropout), effects
        if isinstance(self.network, Perceptron):
            read = x.T if vectors is None else jnp.concatenate([x.T, vectors.reshape(-1, x.shape[0])])
            return self.network(read), effects
        return call_network(self.network, x[:, : self.inputs], dropout and dropout.keys()).T, effects


def takes_key(network: Any) -> bool:
    return (
        not isinstance(network, Perceptron) and "key" in inspect.signature(type(network).__call__).parameters
    )


def call_network(
    network: Any, x: Float[Array, "rows inputs"], keys: Key[Array, " rows"] | None = None
) -> Array:
    """A user's module on each row, in full precision: NVIDIA's default of TF32 keeps only three digits."""
    if keys is None:
        network = eqx.nn.inference_mode(network)
        wanted = inspect.signature(type(network).__call__).parameters.get("key")
        if wanted is not None and wanted.default is wanted.empty:
            keys = jnp.broadcast_to(jax.random.key(0), x.shape[:1])  # for a module that insists on one
    with jax.default_matmul_precision("highest"):
        if keys is not None and takes_key(network):
            return jax.vmap(lambda row, key: network(row, key=key))(x, keys).reshape(x.shape[0], -1)
        return jax.vmap(network)(x).reshape(x.shape[0], -1)
