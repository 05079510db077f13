"""The base laws, each as the log cumulative hazard and log hazard of the latent variable."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr
from jaxtyping import Array


def gumbel(latent: Array) -> tuple[Array, Array]:
    """The law of a log exponential. An affine map of it is a Weibull, and a shift is proportional hazards."""
    return latent, latent


def logistic(latent: Array) -> tuple[Array, Array]:
    """An affine map of it is log-logistic, and a shift is proportional odds."""
    log_cumulative = jnp.where(latent < -15, latent, jnp.log(jax.nn.softplus(jnp.maximum(latent, -15))))
    return log_cumulative, jax.nn.log_sigmoid(latent)


def normal(latent: Array) -> tuple[Array, Array]:
    """An affine map of it is log-normal."""
    # Past 5 standard deviations Mills' ratio replaces log_ndtr, whose float32 gradient drifts there.
    near, far = jnp.clip(latent, -5, 5), jnp.maximum(jnp.abs(latent), 5)
    log_density = -(latent**2 + jnp.log(2 * jnp.pi)) / 2
    log_mills = -jnp.log(far + 1 / (far + 2 / (far + 3 / (far + 4 / (far + 5 / far)))))
    log_tail = -(far**2 + jnp.log(2 * jnp.pi)) / 2 + log_mills
    log_survival = jnp.where(near < 0, jnp.log1p(-jnp.exp(log_ndtr(near.clip(max=0)))), log_ndtr(-near))
    log_cumulative = jnp.where(latent < -5, log_tail, jnp.log(-jnp.where(latent > 5, log_tail, log_survival)))
    return log_cumulative, jnp.where(latent > 5, -log_mills, log_density - log_survival)


BASES: dict[str, Callable[[Array], tuple[Array, Array]]] = {
    "gumbel": gumbel,
    "logistic": logistic,
    "normal": normal,
}
