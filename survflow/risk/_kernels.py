"""Who defaults in each draw, as pure JAX. Rows are draws.

A name's random number is a hash of (seed, draw, name), so no draw depends on the block it is computed in,
and any draw can be replayed alone. Sums run over names in a fixed order, for the same reason.
"""

from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

LOGIT_RANGE = 17.4  # of a severity table; just beyond the log odds of the extreme 24-bit uniform
_GROUP = 16  # names hashed at once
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
    columns, factors = tile.threshold.shape[1], factors.T

    def add_name(total: Array, name: tuple[Tile, Array, Any]) -> tuple[Array, None]:
        own, uniform, severity = name
        shift = own.loading * factors[own.sector if len(factors) > 1 else 0]
        hit = uniform[None] <= lax.erf(own.threshold[:, None] * scale[None] - shift[None])
        amount = own.amount[:, None] if severity is None else own.amount[:, None] * severity[None]
        return total + jnp.where(hit, amount, 0), None

    def add_fused(total: Array, names: Tile) -> tuple[Array, None]:
        words = [word for pair in names.pair[::2] for word in threefry(keys[0], draw, pair)]
        for j, word in enumerate(words):
            total = add_name(total, (jax.tree.map(itemgetter(j), names), _uniform(word), None))[0]
        return total, None

    def add_in_turn(total: Array, names: Tile) -> tuple[Array, None]:
        # Unrolled, this loop is too long for XLA to vectorise on a CPU, and takes six times as long.
        each = (names._replace(severity=None), *_random_parts(keys, names, draw))
        return lax.platform_dependent(
            cpu=lambda: lax.scan(add_name, total, each)[0],
            default=lambda: lax.scan(add_name, total, each, unroll=True)[0],
        ), None

    # With one column a step is a single loop in registers. With more, that would hash once a column.
    fused = columns == 1 and tile.severity is None and len(factors) == 1
    add, width = (add_fused, 4) if fused else (add_in_turn, _GROUP)
    return lax.scan(add, jnp.zeros((columns, len(draw)), scale.dtype), _groups(tile, width))[0].T


@jax.jit
def name_sums(
    keys: UInt32[Array, "2 2"],
    tile: Tile,
    draw: UInt32[Array, "1 draws"],
    factors: Float[Array, "1 draws sectors"],
    scale: Float[Array, "1 draws"],
    weight: Float[Array, "1 draws"],
) -> Float[Array, "1 names"]:
    """The same terms, summed over columns and weighted draws. A row is a whole batch of draws."""

    def weigh(names: Tile) -> Array:
        uniform, severity = _random_parts(keys, names, draw[0])
        shift = names.loading[:, None] * factors[0].T[names.sector]

        def add(total: Array, column: tuple[Array, Array]) -> tuple[Array, None]:
            threshold, amount = column
            hit = uniform <= lax.erf(threshold[:, None] * scale - shift)
            return total + jnp.where(hit, amount[:, None], 0), None

        total = lax.scan(add, jnp.zeros_like(shift), (names.threshold.T, names.amount.T))[0]
        return jnp.dot(total if severity is None else total * severity, weight[0], precision="highest")

    return lax.map(weigh, _groups(tile, _GROUP)).reshape(1, -1)


@jax.jit
def name_outcomes(
    keys: UInt32[Array, "2 2"],
    tile: Tile,
    draw: UInt32[Array, " draws"],
    factors: Float[Array, "draws sectors"],
    scale: Float[Array, " draws"],
) -> tuple[Int[Array, "draws names"], Float[Array, "draws names"] | None]:
    """The same draws name by name: how many columns pass before the default, and its severity."""
    uniform, severity = _random_parts(keys, tile, draw)
    shift = tile.loading[:, None] * factors.T[tile.sector]

    def count(passed: Array, threshold: Array) -> tuple[Array, None]:
        return passed + (uniform > lax.erf(threshold[:, None] * scale[None] - shift)), None

    passed = lax.scan(count, jnp.zeros(uniform.shape, jnp.int32), tile.threshold.T)[0]
    return passed.T, None if severity is None else severity.T


def _groups(tile: Tile, width: int) -> Tile:
    return jax.tree.map(lambda array: array.reshape(-1, width, *array.shape[1:]), tile)


def _random_parts(keys: Array, names: Tile, draw: Array) -> tuple[Array, Array | None]:
    """Each name's uniform and severity, as (names, draws)."""
    uniform = _by_name(keys[0], names, draw)
    if names.severity is None:
        return uniform, None
    return uniform, lax.optimization_barrier(_severity(names.severity, _by_name(keys[1], names, draw)))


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
