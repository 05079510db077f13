"""Who defaults in each draw, as pure JAX. Rows are draws.

A name's random number is a hash of (seed, draw, name), so no draw depends on the block it is computed in,
and any draw can be replayed alone. Sums run over names in a fixed order, for the same reason.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

LOGIT_RANGE = 17.4  # of a severity table; just beyond the log odds of the extreme 24-bit uniform
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


class Tile(NamedTuple):
    """A fixed number of names, a multiple of 16.

    A name has defaulted by a column when its uniform on (-1, 1) is at most
    erf(threshold * scale - loading * factor), its probability given the factors on the same scale.
    """

    pair: UInt32[Array, " names"]  # position in the book // 2: one hash serves two names
    sector: Int[Array, " names"]
    loading: Float[Array, " names"]
    threshold: Float[Array, "names columns"]
    amount: Float[Array, "names columns"]
    severity: Float[Array, "names nodes"] | None  # quantiles at even steps of the log odds


def threefry(key: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """Threefry-2x32 (Salmon et al., 2011), the same bits as JAX's, whose CPU loop cannot fuse."""
    keys = (key[0], key[1], key[0] ^ key[1] ^ jnp.uint32(0x1BD11BDA))
    first, second = first + keys[0], second + keys[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[1 - group % 2]:
            first = first + second
            second = ((second << bits) | (second >> (32 - bits))) ^ first
        first, second = first + keys[group % 3], second + (keys[(group + 1) % 3] + jnp.uint32(group))
    return first, second


@jax.jit
def column_sums(
    keys: UInt32[Array, "2 2"],
    tile: Tile,
    draw: UInt32[Array, " draws"],
    factors: Float[Array, "draws sectors"],
    scale: Float[Array, " draws"],
) -> Float[Array, "draws columns"]:
    """The sum of amount x severity over the names that have defaulted by each column."""
    columns = tile.threshold.shape[1]
    # With one column the whole step is a single loop in registers. With more, that would hash once a column.
    fused = columns == 1 and tile.severity is None and factors.shape[1] == 1
    width = 4 if fused else 16
    factors = factors.T

    def uniforms(key: Array, pairs: Array) -> list[Array]:
        if fused:
            return [_uniform(word) for pair in pairs[::2] for word in threefry(key, draw, pair)]
        words = lax.optimization_barrier([*map(_uniform, threefry(key, draw[None], pairs[::2, None]))])
        return [words[j % 2][j // 2] for j in range(width)]

    def add(total: Array, names: Tile) -> tuple[Array, None]:
        severity = None
        if names.severity is not None:
            severity = lax.optimization_barrier(_severity(names.severity, _by_name(keys[1], names, draw)))
        for j, uniform in enumerate(uniforms(keys[0], names.pair)):
            shift = names.loading[j] * factors[names.sector[j] if len(factors) > 1 else 0]
            hit = uniform[None] <= lax.erf(names.threshold[j][:, None] * scale[None] - shift[None])
            amount = names.amount[j][:, None]
            total += jnp.where(hit, amount if severity is None else amount * severity[j][None], 0)
        return total, None

    steps = jax.tree.map(lambda array: array.reshape(-1, width, *array.shape[1:]), tile)
    return lax.scan(add, jnp.zeros((columns, len(draw)), scale.dtype), steps)[0].T


@jax.jit
def name_outcomes(
    keys: UInt32[Array, "2 2"],
    tile: Tile,
    draw: UInt32[Array, " draws"],
    factors: Float[Array, "draws sectors"],
    scale: Float[Array, " draws"],
) -> tuple[Int[Array, "draws names"], Float[Array, "draws names"] | None]:
    """The same draws name by name: how many columns pass before the default, and its severity."""
    uniform = _by_name(keys[0], tile, draw)
    shift = tile.loading[:, None] * factors.T[tile.sector]

    def count(passed: Array, threshold: Array) -> tuple[Array, None]:
        return passed + (uniform > lax.erf(threshold[:, None] * scale[None] - shift)), None

    passed = lax.scan(count, jnp.zeros(uniform.shape, jnp.int32), tile.threshold.T)[0]
    if tile.severity is None:
        return passed.T, None
    return passed.T, _severity(tile.severity, _by_name(keys[1], tile, draw)).T


def _uniform(bits: Array) -> Array:
    """The middle of one of 2**24 cells of (-1, 1), exact in float32."""
    return ((bits >> 8).astype(jnp.int32) * 2 + (1 - 2**24)).astype(jnp.float32) * 2.0**-24


def _by_name(key: Array, names: Tile, draw: Array) -> Float[Array, "names draws"]:
    even, odd = threefry(key, draw[None], names.pair[:, None])
    return lax.optimization_barrier(_uniform(jnp.where(jnp.arange(len(even))[:, None] % 2, odd, even)))


def _severity(table: Array, uniform: Array) -> Array:
    cells = table.shape[1] - 1
    position = (jnp.log((1 + uniform) / (1 - uniform)) + LOGIT_RANGE) * (cells / (2 * LOGIT_RANGE))
    cell = jnp.clip(position.astype(jnp.int32), 0, cells - 1)
    low, high = (jnp.take_along_axis(table, cell + k, axis=1, mode="promise_in_bounds") for k in (0, 1))
    return low + (position - cell) * (high - low)
