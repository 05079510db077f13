"""The metrics' arithmetic as pure jitted functions, for use inside JAX programs. They check nothing.

`failed` and `spared` are a row's censoring weight if it is known to have had, or not to have had, the event
by the time in question, and 0 otherwise.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from survflow.core import weight_below

__all__ = ["auc_pairs", "bin_shares", "binomial_terms", "brier_terms", "ordered_pairs", "weight_below"]

_LEAST_PROBABILITY = 1e-7


@jax.jit
def brier_terms(survival: Array, failed: Array, spared: Array) -> Array:
    """The weighted squared error of each probability.

    Args:
        survival: Predicted survivals, of any shape.
        failed: The weights of the rows known to have had the event, of the same shape.
        spared: The weights of those known not to have had it.

    Returns:
        Each row's term of the Brier score, of the same shape.
    """
    return failed * survival**2 + spared * (1 - survival) ** 2


@jax.jit
def binomial_terms(survival: Array, failed: Array, spared: Array) -> Array:
    """Minus the weighted log of the probability given to what happened, taken as at least 1e-7.

    Args:
        survival: Predicted survivals, of any shape.
        failed: The weights of the rows known to have had the event, of the same shape.
        spared: The weights of those known not to have had it.

    Returns:
        Each row's term of the binomial score, of the same shape.
    """
    logs = [jnp.log(jnp.maximum(chance, _LEAST_PROBABILITY)) for chance in (1 - survival, survival)]
    return -failed * logs[0] - spared * logs[1]


@jax.jit
def auc_pairs(
    failed: Float[Array, " n"], spared: Float[Array, " n"], start: Int[Array, " n"], stop: Int[Array, " n"]
) -> Float[Array, ""]:
    """The weight of the pairs in which the failed row has the higher risk. Ties count a half.

    Args:
        failed: The weights of the rows with the event, in order of rising risk: (n,).
        spared: The weights of the rows without it, in the same order: (n,).
        start: For each row, the position of the first with the same risk: (n,).
        stop: The position after the last with the same risk: (n,).

    Returns:
        A scalar. Divided by `failed.sum() * spared.sum()`, it is the AUC.
    """
    below = jnp.pad(jnp.cumsum(spared), (1, 0))
    return jnp.sum(failed * (below[start] + below[stop])) / 2


@jax.jit
def ordered_pairs(
    case_risk: Float[Array, "times cases"],
    case_weight: Float[Array, "times cases"],
    risk: Float[Array, "times n"],
    weight: Float[Array, "times n"],
) -> Float[Array, " times"]:
    """At each time, the weight of the pairs in which the case has the higher risk. Ties count a half.

    Args:
        case_risk: The risks of the rows with an event at each time, in any order: (times, cases).
        case_weight: Their weights, with 0 for padding: (times, cases).
        risk: The risks of the rows that they are compared with: (times, n).
        weight: Their weights, with 0 for a row that is not at risk: (times, n).

    Returns:
        One sum for each time: (times,).
    """

    def at_time(case_risk: Array, case_weight: Array, risk: Array, weight: Array) -> Array:
        case_risk, case_weight = jax.lax.sort_key_val(case_risk, case_weight)
        above = jnp.pad(jnp.cumsum(case_weight[::-1])[::-1], (0, 1))
        ends = [jnp.searchsorted(case_risk, risk, side, method="scan_unrolled") for side in ("left", "right")]
        return jnp.sum(weight * (above[ends[0]] + above[ends[1]])) / 2

    return jax.vmap(at_time)(case_risk, case_weight, risk, weight)


@jax.jit
def bin_shares(
    low: Float[Array, " n"], high: Float[Array, " n"], edges: Float[Array, " bins-1"]
) -> Float[Array, "n bins"]:
    """How a value spread evenly over [low, high] falls into the bins that the inner `edges` divide.

    Args:
        low: The lower end of each row's range: (n,).
        high: The upper end: (n,).
        edges: The rising edges between the bins: (bins - 1,).

    Returns:
        Each row's share in each bin: (n, bins).
    """
    width = (high - low)[:, None]
    spread = jnp.clip((edges[None] - low[:, None]) / jnp.where(width > 0, width, 1), 0, 1)
    below = jnp.where(width > 0, spread, low[:, None] < edges[None])
    return jnp.diff(below, axis=1, prepend=0.0, append=1.0)
