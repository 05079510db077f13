"""The jitted fits behind `LinearRegressor` and `NeuralRegressor`. Features and targets are standardised."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from survflow.censoring._losses import pinball_loss, squared_loss

Layers = list[tuple[Any, Any]]  # (matrix, bias) pairs; the first is the linear part, the rest a network

_REWEIGHTINGS = 150
_BATCH = 128
_STEPS_BETWEEN_CHECKS = 20


def forward(layers: Layers, features: Any, xp: Any = jnp) -> Any:
    # A GPU's default is TF32, with three digits.
    product = functools.partial(jnp.matmul, precision="highest") if xp is jnp else xp.matmul
    (slope, intercept), *network = layers
    result, hidden = product(features, slope) + intercept[None], features
    for matrix, bias in network[:-1]:
        hidden = xp.tanh(product(hidden, matrix) + bias[None])
    if network:
        result = result + product(hidden, network[-1][0]) + network[-1][1][None]
    return result[:, 0]


@functools.partial(jax.jit, static_argnames="squared")
def fit_linear(
    features: Float[Array, "rows columns"],
    target: Float[Array, " rows"],
    weights: Float[Array, " rows"],
    alpha: float,
    quantile: float,
    *,
    squared: bool,
) -> Layers:
    """Minimise the mean loss plus alpha |slope|^2, with `weights` adding up to 1.

    The pinball loss is minimised by reweighted least squares (Hunter and Lange, 2000).
    """
    design = jnp.concatenate([features, jnp.ones((len(features), 1))], axis=1)
    penalty = jnp.append(jnp.full(features.shape[1], alpha), 0.0)

    def improve(coefficients: Array, softness: Array) -> tuple[Array, None]:
        error = target - jnp.matmul(design, coefficients, precision="highest")
        curvature = weights if squared else weights / (4 * (jnp.abs(error) + softness))
        pull = curvature * error + (0 if squared else weights * (quantile - 0.5) / 2)
        gram = jnp.matmul(design.T * curvature[None], design, precision="highest") + jnp.diag(penalty)
        # The damping makes collinear features solvable. It slows the steps, but does not move their limit.
        gram += 1e-5 * jnp.mean(jnp.diag(gram)) * jnp.eye(len(gram))
        gradient = jnp.matmul(pull, design, precision="highest") - penalty * coefficients
        return coefficients + jax.scipy.linalg.solve(gram, gradient, assume_a="pos"), None

    softness = jnp.ones(8) if squared else jnp.geomspace(0.3, 1e-5, _REWEIGHTINGS)
    coefficients = jax.lax.scan(improve, jnp.zeros(design.shape[1]), softness)[0]
    return [(coefficients[:-1, None], coefficients[-1:])]


@functools.partial(jax.jit, static_argnames=("hidden", "steps", "squared"))
def fit_network(
    linear: Layers,
    features: Float[Array, "rows columns"],
    target: Float[Array, " rows"],
    training: Float[Array, " rows"],
    validation: Float[Array, " rows"],
    learning_rate: float,
    quantile: float,
    *,
    key: PRNGKeyArray,
    hidden: tuple[int, ...],
    steps: int,
    squared: bool,
) -> Layers:
    """Train a network added to a linear fit, and keep the state with the least loss on `validation`.

    `training` and `validation` are weights. Rows are drawn in proportion to the former.
    """
    import optax  # here, since every user of censoring weights imports this module

    sizes, (start, draws) = (features.shape[1], *hidden), jax.random.split(key)
    layers = list(linear)
    for index, (inputs, outputs) in enumerate(itertools.pairwise(sizes)):
        # Drawn in float32, so that a seed gives the same numbers in either precision.
        drawn = jax.random.normal(jax.random.fold_in(start, index), (inputs + 1, outputs), jnp.float32)
        drawn = drawn.astype(float)
        layers.append((drawn[1:] / max(inputs, 1) ** 0.5, drawn[0] / 2))
    layers.append((jnp.zeros((sizes[-1], 1)), jnp.zeros(1)))
    optimizer = optax.adamw(learning_rate, weight_decay=1e-2)
    running_weight = jnp.cumsum(training)

    def loss(layers: Layers, features: Array, target: Array, weights: Array) -> Array:
        predicted = forward(layers, features)
        return (
            squared_loss(predicted, target, weights)
            if squared
            else pinball_loss(predicted, target, weights, quantile)
        )

    def step(state: Any, rows: Array) -> tuple[Any, None]:
        layers, moments = state
        gradient = jax.grad(loss)(layers, features[rows], target[rows], jnp.ones(_BATCH))
        updates, moments = optimizer.update(gradient, moments, layers)
        return (optax.apply_updates(layers, updates), moments), None

    def stretch(carry: Any, key: Array) -> tuple[Any, None]:
        state, best, least = carry
        shares = jax.random.uniform(key, (_STEPS_BETWEEN_CHECKS, _BATCH), jnp.float32)
        rows = jnp.searchsorted(running_weight, running_weight[-1] * shares)
        state = jax.lax.scan(step, state, rows)[0]
        held_out = loss(state[0], features, target, validation)
        best = jax.tree.map(lambda new, old: jnp.where(held_out < least, new, old), state[0], best)
        return (state, best, jnp.fmin(held_out, least)), None

    first = ((layers, optimizer.init(layers)), layers, loss(layers, features, target, validation))
    return jax.lax.scan(stretch, first, jax.random.split(draws, -(-steps // _STEPS_BETWEEN_CHECKS)))[0][1]
