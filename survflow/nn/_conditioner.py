"""From covariates to the flow's controls: a linear risk score, and departures from it."""

from __future__ import annotations

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from survflow.nn._layers import Perceptron, Weights, matmul
from survflow.runtime import saveable


@saveable("flow.Conditioner")
class Conditioner(eqx.Module):
    """Control 0 of each cause shifts the latent variable, and has a linear score of its own.

    With everything else at zero the flow is a linear transformation model, such as Cox's. `loadings` let the
    score move the other controls, which buys non-proportional hazards for few parameters. `skip` and `head`
    add free linear and non-linear effects.
    """

    bias: Weights  # (controls, causes)
    score: Weights  # (features, causes)
    loadings: Weights  # (controls, causes)
    skip: Weights  # (features, controls * causes)
    head: Weights  # (hidden, controls * causes)
    network: Any  # any module from (inputs,) to (hidden,)
    inputs: int = eqx.field(static=True)  # how many leading features the network reads

    def __call__(self, x: Float[Array, "rows features"]) -> Float[Array, "controls causes rows"]:
        if isinstance(self.network, Perceptron):
            hidden = self.network(x.T)
        else:
            hidden = jax.vmap(self.network)(x[:, : self.inputs]).reshape(len(x), -1).T
        linear = matmul(jnp.concatenate([self.score.T, self.skip.T]), x.T)
        score, skipped = jnp.split(linear, [self.score.shape[1]])
        free = (skipped + matmul(self.head.T, hidden)).reshape(*self.bias.shape, len(x))
        bent = 2 * jnp.tanh((score + free[0]) / 2)
        return (free + self.loadings[:, :, None] * bent).at[0].add(score) + self.bias[:, :, None]
