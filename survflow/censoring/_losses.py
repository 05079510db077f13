"""Weighted losses, for `jax.jit`, `grad` and `vmap`. Each is a mean over all rows, as Ausset's (2021) (2.15).

A target whose weight is 0 is never looked at, and may be NaN.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from survflow._errors import InputError

Loss = Callable[[ArrayLike, ArrayLike, ArrayLike], Float[Array, ""]]


@jax.jit
def squared_loss(prediction: ArrayLike, target: ArrayLike, weights: ArrayLike) -> Float[Array, ""]:
    """Least for the conditional mean."""
    return jnp.mean(weights * (_known(prediction, target, weights) - prediction) ** 2)


@jax.jit
def absolute_loss(prediction: ArrayLike, target: ArrayLike, weights: ArrayLike) -> Float[Array, ""]:
    """Least for the conditional median."""
    return 2 * pinball_loss(prediction, target, weights, 0.5)


@jax.jit
def pinball_loss(
    prediction: ArrayLike, target: ArrayLike, weights: ArrayLike, quantile: float = 0.5
) -> Float[Array, ""]:
    """Least for the conditional `quantile`."""
    error = _known(prediction, target, weights) - prediction
    return jnp.mean(weights * jnp.maximum(quantile * error, (quantile - 1) * error))


@jax.jit
def brier_loss(survival: ArrayLike, survived: ArrayLike, weights: ArrayLike) -> Float[Array, ""]:
    """The Brier score of `survival` (rows, times), averaged over the times. `ipcw_status` gives the rest."""
    return squared_loss(survival, survived, weights)


@jax.jit
def binomial_loss(survival: ArrayLike, survived: ArrayLike, weights: ArrayLike) -> Float[Array, ""]:
    """As `brier_loss`, but a survivor costs -log(survival) and an event -log(1 - survival)."""
    chance = jnp.where(_known(survival, survived, weights) > 0, survival, 1 - survival)
    return jnp.mean(weights * -jnp.log(jnp.maximum(chance, 1e-12)))


def doubly_robust_loss(
    prediction: Float[Array, " rows"],
    targets: Float[Array, "rows values"],
    weights: Float[Array, "rows values"],
    loss: Loss = squared_loss,
) -> Float[Array, ""]:
    """Any of the regression losses, on what `doubly_robust_targets` returns."""
    if jnp.shape(prediction) != jnp.shape(targets)[:1] or jnp.ndim(targets) != 2:
        raise InputError(
            f"prediction has shape {jnp.shape(prediction)} and targets {jnp.shape(targets)}. "
            "Give one prediction for each row of the matrix of targets."
        )
    spread = jnp.broadcast_to(jnp.asarray(prediction)[:, None], jnp.shape(targets))
    return loss(spread, targets, weights) * jnp.shape(targets)[1]


def _known(prediction: ArrayLike, target: ArrayLike, weights: ArrayLike) -> Array:
    shapes = [jnp.shape(array) for array in (prediction, target, weights)]
    if len(set(shapes)) > 1:  # a column against a vector would broadcast to a square, and train on nonsense
        raise InputError(f"The prediction, target and weights have the shapes {shapes}. Make them equal.")
    return jnp.where(weights != 0, target, 0.0)
