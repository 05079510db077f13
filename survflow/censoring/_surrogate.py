"""Choosing a bandwidth, or a number of neighbours, by cross-validation (Ausset, 2021).

A censored curve has no cheap error to minimise, so a surrogate stands in for it: the squared error of a local
mean of the observed time, censored or not.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from survflow.censoring._local import Sample
from survflow.core import Neighbours, profile, spread, squared_distances
from survflow.runtime import CARD_CELLS, bucket, fine_bucket, map_blocks, pad_rows

_HELD_OUT = 1024  # rows predicted, each from all the others: the cost is then linear in the sample
_BLOCK_CELLS = 1 << 18
_MOST_NEIGHBOURS = 1024


def candidate_bandwidths(points: np.ndarray, kernel: str) -> np.ndarray:
    """From a twenty-fifth of the features' typical spread to several times it, widest first."""
    spreads = points.std(axis=0)
    spreads = spreads[spreads > 0]
    unit = np.sqrt(np.mean(spreads**2)) if len(spreads) else 1.0
    return unit * np.geomspace(5.12, 0.04, 15) / spread(kernel, len(spreads))


def choose_bandwidth(sample: Sample, kernel: str) -> float:
    """The bandwidth at which the leave-one-out Nadaraya-Watson regression of the time errs least."""
    bandwidths, target, rows = candidate_bandwidths(sample.points, kernel), _target(sample), held_out(sample)
    size = fine_bucket(len(target))
    weights = np.pad(sample.weight / sample.weight.mean(), (0, size - len(target)))
    table = jax.device_put(
        (pad_rows(sample.points, size).T, pad_rows(sample.subject, size), weights, pad_rows(target, size))
    )
    regress = functools.partial(kernel_regression, *table, bandwidths**-2.0, kernel=kernel)
    block = min(bucket(_BLOCK_CELLS // size), 256)
    predictions = map_blocks(
        regress, sample.points[rows], sample.subject[rows], size=block, card_size=CARD_CELLS // size
    )
    return float(bandwidths[np.argmin(sample.weight[rows] @ (predictions - target[rows, None]) ** 2)])


def choose_neighbours(sample: Sample) -> int:
    """The same for the mean over the k nearest rows."""
    target, rows = _target(sample), held_out(sample)
    found = Neighbours(sample.points, "euclidean").query(
        sample.points[rows], min(len(target), _MOST_NEIGHBOURS)
    )[1]
    weights = sample.weight[found] * (sample.subject[found] != sample.subject[rows, None])
    means = np.cumsum(weights * target[found], axis=1) / np.maximum(np.cumsum(weights, axis=1), 1e-300)
    errors = sample.weight[rows] @ (means - target[rows, None]) ** 2
    # Until another subject is found the mean is the overall one, so a win there asks for the widest choice.
    return int(np.argmin(errors)) or max(len(errors) - 1, 1)


def held_out(sample: Sample, most: int = _HELD_OUT) -> np.ndarray:
    """Rows spread evenly over the order of the times."""
    order = np.argsort(sample.time, kind="stable")
    count = min(len(order), most)
    return order[((np.arange(count) + 0.5) * len(order) / count).astype(int)]


@functools.partial(jax.jit, static_argnames="kernel")
def kernel_regression(
    table: Float[Array, "columns rows"],
    subject: Int[Array, " rows"],
    weight: Float[Array, " rows"],
    target: Float[Array, " rows"],
    precisions: Float[Array, " bandwidths"],
    at: Float[Array, "queries columns"],
    without: Int[Array, " queries"],
    *,
    kernel: str,
) -> Float[Array, "queries bandwidths"]:
    """The weighted mean of a centred `target` around each query; 0, the overall mean, if nothing is near."""
    usable = (subject[None] != without[:, None]) & (weight[None] > 0)
    squared = jnp.where(usable, squared_distances(at.T, table), jnp.inf)
    if kernel == "gaussian":
        squared -= jnp.minimum(squared.min(axis=1, keepdims=True), 1e30)
    columns = jnp.stack([weight, weight * target], axis=1)

    def regress(precision: Array) -> Array:
        mass, total = jnp.matmul(profile(kernel, squared * precision), columns, precision="highest").T
        return total / jnp.where(mass > 0, mass, 1)

    return jax.lax.map(regress, precisions).T


def _target(sample: Sample) -> np.ndarray:
    """Centred times, capped at their 99% point so that a few long ones do not make the choice."""
    times = np.minimum(sample.time, np.quantile(sample.time, 0.99))
    times = times / (times.max() or 1.0)
    return times - np.average(times, weights=sample.weight)
