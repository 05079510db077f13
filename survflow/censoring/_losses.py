"""Weighted losses, for `jax.jit`, `grad` and `vmap`.

As in Ausset (2021), each divides by the number of rows, censored ones included, and not by the total weight.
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
    """The weighted squared error, which the conditional mean minimises.

    Args:
        prediction, target, weights: Of one shape, such as (rows,). The weights are usually from
            `ipcw_weights`. A target whose weight is 0 may be NaN.

    Returns:
        The mean of the weighted losses, a scalar.

    Example:
        >>> weights = sf.censoring.ipcw_weights(None, y)
        >>> sf.censoring.squared_loss(np.full(len(y), 24.0), y["time"], weights)
    """
    return jnp.mean(weights * (_known(prediction, target, weights) - prediction) ** 2)


@jax.jit
def absolute_loss(prediction: ArrayLike, target: ArrayLike, weights: ArrayLike) -> Float[Array, ""]:
    """The weighted absolute error, which the conditional median minimises.

    Args:
        prediction, target, weights: Of one shape, such as (rows,). The weights are usually from
            `ipcw_weights`. A target whose weight is 0 may be NaN.

    Returns:
        The mean of the weighted losses, a scalar.
    """
    return 2 * pinball_loss(prediction, target, weights, 0.5)


@jax.jit
def pinball_loss(
    prediction: ArrayLike, target: ArrayLike, weights: ArrayLike, quantile: float = 0.5
) -> Float[Array, ""]:
    """The weighted quantile loss, which the conditional `quantile` minimises.

    Args:
        prediction, target, weights: Of one shape, such as (rows,). The weights are usually from
            `ipcw_weights`. A target whose weight is 0 may be NaN.
        quantile: A prediction too low costs this much for each unit, and one too high 1 minus this.

    Returns:
        The mean of the weighted losses, a scalar.
    """
    error = _known(prediction, target, weights) - prediction
    return jnp.mean(weights * jnp.maximum(quantile * error, (quantile - 1) * error))


@jax.jit
def brier_loss(survival: ArrayLike, survived: ArrayLike, weights: ArrayLike) -> Float[Array, ""]:
    """The Brier score: the weighted squared error of predicted chances of survival.

    Args:
        survival: (rows, times) The predicted chances of outliving each time.
        survived, weights: (rows, times) From `ipcw_status`.

    Returns:
        The mean of the weighted losses over the rows and the times, a scalar.
    """
    return squared_loss(survival, survived, weights)


@jax.jit
def binomial_loss(survival: ArrayLike, survived: ArrayLike, weights: ArrayLike) -> Float[Array, ""]:
    """The weighted log loss: a survivor costs -log(survival), and an event -log(1 - survival).

    Args:
        survival: (rows, times) The predicted chances of outliving each time.
        survived, weights: (rows, times) From `ipcw_status`.

    Returns:
        The mean of the weighted losses over the rows and the times, a scalar.
    """
    chance = jnp.where(_known(survival, survived, weights) > 0, survival, 1 - survival)
    return jnp.mean(weights * -jnp.log(jnp.maximum(chance, 1e-12)))


def doubly_robust_loss(
    prediction: Float[Array, " rows"],
    targets: Float[Array, "rows values"],
    weights: Float[Array, "rows values"],
    loss: Loss = squared_loss,
) -> Float[Array, ""]:
    """A regression loss that is unbiased if either the event model or the censoring model is right.

    Args:
        prediction: (rows,) The predicted values of min(time, horizon).
        targets, weights: (rows, values) From `doubly_robust_targets`.
        loss: `squared_loss`, `absolute_loss`, `pinball_loss`, or a function like them.

    Returns:
        The mean over the rows of each row's weighted sum of losses, a scalar.
    """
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
