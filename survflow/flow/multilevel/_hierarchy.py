"""The hierarchical model of the populations' stages, in coordinates where it is easy to sample.

A population's parameters are center + spread * offset, with standard normal offsets. A large population's
data fix that sum but not its terms, which leaves a long, narrow posterior that a sampler crosses slowly. So
the sampler moves in units of a normal approximation to the center and the offsets, given the spreads. The
Jacobian is kept, so the posterior itself is exact.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from scipy import optimize

from survflow.core import SLOPES, Distribution, Observations, import_numpyro, log_likelihood, log_of, ramps

# Of the center and of the spread, for the three kinds of parameter: level, log slopes, covariate effects.
_PRIOR_SCALES = np.array([1.0, 0.3, 0.3])


class Evidence(NamedTuple):
    """The data, with the shared flow already solved. Parameters are (populations, causes, size)."""

    observed: Observations
    weights: Any
    membership: Any  # (rows, populations), one-hot
    features: Any  # (rows, features)
    knots: Any  # (causes, SLOPES - 1)
    shared: Any  # (causes, points, rows): the shared log cumulative hazard
    ramps: Any  # (causes, points, rows, SLOPES)
    shares: Any  # (causes, rows, SLOPES): the ramps' derivatives at each row's own time
    precision: Any = None  # (populations, causes, size, size), of the likelihood's normal approximation
    pull: Any = None  # its precision times its mean


def gather_evidence(
    shared: Distribution,
    observed: Observations,
    weights: np.ndarray,
    populations: np.ndarray,
    features: np.ndarray,
) -> Evidence:
    times = np.array(
        [
            ends
            for ends in (observed.lower, observed.upper, observed.entry, observed.cutoff)
            if ends is not None
        ]
    )
    times = np.where((times > 0) & (times < np.inf), times, 1.0)  # the points that the likelihood asks for
    u = np.array(
        [log_of(part.cumulative_hazard(times.T, warn=False).T) for part in shared.cause_specific()]
    ).clip(-50, 50)
    at_event = u[:, 0] if observed.upper is None else np.where(observed.exact, u[:, 0], u[:, 1])
    membership, knots, precision = np.eye(populations.max() + 1)[populations], [], []
    for cause, values in enumerate(at_event):
        events = (observed.cause == cause) & (weights > 0)
        knots.append(
            np.quantile(values[events], [0.15, 0.5, 0.85]) if events.any() else np.array([-3.0, -2, -1])
        )
        heights, shares = ramps(values[events], knots[-1])
        # A row's information is about its event count times the squares of these two gradients.
        in_level = np.c_[np.ones(len(heights)), heights, features[events]]
        in_slope = np.c_[np.zeros(len(heights)), shares, 0 * features[events]]
        counts = (membership * weights[:, None])[events].T
        precision.append([sum((f.T * count) @ f for f in (in_level, in_slope)) for count in counts])
    heights, shares = map(np.array, zip(*map(ramps, u, knots), strict=True))
    evidence = Evidence(observed, weights, membership, features, np.array(knots), u, heights, shares[:, 0])
    return _with_approximation(evidence, np.swapaxes(precision, 0, 1))


def total_log_likelihood(parameters: jax.Array, data: Evidence) -> jax.Array:
    """Up to a constant: the shared flow's own log hazard is left out."""

    def by_row(values: jax.Array) -> jax.Array:
        return jnp.einsum("rp,pcj->crj", data.membership, values, precision="highest")

    slopes, linear = (
        by_row(jnp.exp(parameters[..., 1 : 1 + SLOPES])),
        by_row(jnp.delete(parameters, slice(1, 1 + SLOPES), -1)),
    )
    level = (
        data.knots[:, SLOPES // 2 - 1, None]
        + linear[..., 0]
        + jnp.sum(linear[..., 1:] * data.features[None], -1)
    )
    log_cumulative = level[:, None] + jnp.sum(slopes[:, None] * data.ramps, axis=-1)
    log_hazard = (
        log_cumulative[:, :1] - data.shared[:, :1] + jnp.log(jnp.sum(slopes * data.shares, axis=-1))[:, None]
    )
    return jnp.sum(data.weights * log_likelihood(lambda _: (log_cumulative, log_hazard), data.observed, jnp))


def hierarchy(data: Evidence) -> None:
    numpyro = import_numpyro()
    laws = numpyro.distributions
    populations, causes, size = data.pull.shape
    kinds = _kinds(size)
    scales = _PRIOR_SCALES[kinds]
    relative = numpyro.deterministic("relative_spread", _half_normal("spreads", (causes, kinds.max() + 1)))
    noise = numpyro.sample("noise", laws.Normal(jnp.zeros((1 + populations, causes, size, 1)), 1.0))
    spread = relative[:, kinds] * scales

    # Given the center, offsets have precision I + S P S, for spreads S. Integrate them out for the center's.
    coupling = spread[..., None] * data.precision
    root = jnp.linalg.cholesky(jnp.eye(size) + coupling * spread[:, None])
    solved = solve_triangular(
        root, jnp.concatenate([coupling, (spread * data.pull)[..., None]], -1), lower=True
    )
    link, pull = solved[..., :-1], solved[..., -1:]
    left = jnp.concatenate([data.precision, data.pull[..., None]], -1).sum(0) - (link.mT @ solved).sum(0)
    center_root = jnp.linalg.cholesky(np.diag(scales**-2) + left[..., :-1])
    center = _unwhiten(center_root, solve_triangular(center_root, left[..., -1:], lower=True) + noise[0])
    offsets = _unwhiten(root, pull - link @ center + noise[1:])[..., 0]
    center = center[..., 0]

    jacobian = -sum(jnp.log(jnp.diagonal(each, axis1=-2, axis2=-1)).sum() for each in (root, center_root))
    prior = -(jnp.sum((center / scales) ** 2) + jnp.sum(offsets**2)) / 2
    numpyro.factor("prior", prior + jacobian + jnp.sum(noise**2) / 2)
    parameters = numpyro.deterministic("parameters", center + spread * offsets)
    numpyro.deterministic("center", center)
    numpyro.deterministic("spread", spread)
    numpyro.factor("likelihood", total_log_likelihood(parameters, data))


def _half_normal(name: str, shape: tuple[int, ...]) -> jax.Array:
    """A standard half-normal variable, sampled as the inverse of its softplus.

    NumPyro would sample its logarithm, where the curvature of the log density grows exponentially in the
    upper tail. A trajectory that goes there diverges.
    """
    numpyro = import_numpyro()
    free = numpyro.sample(name, numpyro.distributions.Normal(jnp.zeros(shape), 1.0))
    value = jax.nn.softplus(free)
    numpyro.factor(f"{name}_prior", jnp.sum(np.log(2) + jax.nn.log_sigmoid(free) + (free**2 - value**2) / 2))
    return value


def _kinds(size: int) -> np.ndarray:
    return np.repeat([0, 1, 2], [1, SLOPES, size - 1 - SLOPES])


def _unwhiten(root: jax.Array, values: jax.Array) -> jax.Array:
    return solve_triangular(root, values, lower=True, trans="T")


_value_and_gradient = eqx.filter_jit(jax.value_and_grad(total_log_likelihood))


def _with_approximation(data: Evidence, precision: np.ndarray) -> Evidence:
    """Expand the likelihood around each population's mode under a loose prior."""
    shape, prior = precision.shape[:-1], _PRIOR_SCALES[_kinds(precision.shape[-1])] ** -2
    unit = 1 / np.sqrt(np.diagonal(precision, axis1=-2, axis2=-1) + prior)

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        parameters = point.reshape(shape) * unit
        value, gradient = jax.device_get(_value_and_gradient(parameters, data))
        return np.sum(prior * parameters**2) / 2 - value, ((prior * parameters - gradient) * unit).ravel()

    found = optimize.minimize(
        objective, np.zeros(unit.size), jac=True, method="L-BFGS-B", options={"maxiter": 100}
    )
    mode = found.x.reshape(shape) * unit
    return data._replace(precision=precision, pull=(precision @ mode[..., None])[..., 0] + prior * mode)
