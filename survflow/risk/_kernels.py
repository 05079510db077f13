"""Who defaults in each draw, as pure JAX. Rows are draws.

A "column" is a point in time, with a default threshold and an amount for each name.

A name's random number is a hash of (seed, draw, name), so no draw depends on the block it is computed in, and
any draw can be computed again alone. Sums run over names in a fixed order, for the same reason.

`group` is the number of names that are hashed at once: `CPU_GROUP` or `CARD_GROUP`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
# Giles's (2010) coefficients for the inverse error function, highest power first: (centre, tails).
_INVERSE_ERF = (
    (2.81022636e-08, -0.000200214257),
    (3.43273939e-07, 0.000100950558),
    (-3.5233877e-06, 0.00134934322),
    (-4.39150654e-06, -0.00367342844),
    (0.00021858087, 0.00573950773),
    (-0.00125372503, -0.0076224613),
    (-0.00417768164, 0.00943887047),
    (0.246640727, 1.00167406),
    (1.50140941, 2.83297682),
)
LOGIT_RANGE = 17.4  # of a severity table; just beyond the log odds of the extreme 24-bit uniform
CPU_GROUP = 16  # so few that their draws stay in the cache
CARD_GROUP = 256  # so many that a launch fills a GPU


def threefry(key: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """The Threefry-2x32 hash (Salmon et al., 2011). JAX's gives the same bits, but cannot fuse on a CPU."""
    keys = (key[0], key[1], key[0] ^ key[1] ^ jnp.uint32(0x1BD11BDA))
    first, second = first + keys[0], second + keys[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[1 - group % 2]:
            first = first + second
            second = ((second << bits) | (second >> (32 - bits))) ^ first
        first, second = first + keys[group % 3], second + (keys[(group + 1) % 3] + jnp.uint32(group))
    return first, second


def inverse_erf(u: Array) -> Array:
    """To float32's precision, and three times as fast on a CPU as JAX's, whose `log1p` is not vectorised."""
    w = -jnp.log((1 - u) * (1 + u))
    central = w < 5
    x, total = jnp.where(central, w - 2.5, jnp.sqrt(w) - 3), jnp.zeros_like(u)
    for centre, tails in _INVERSE_ERF:
        total = total * x + jnp.where(central, centre, tails).astype(u.dtype)
    return total * u


def to_uniform(bits: Array) -> Array:
    """The middle of one of 2**24 cells of (-1, 1), exact in float32."""
    return ((bits >> 8).astype(jnp.int32) * 2 + (1 - 2**24)).astype(jnp.float32) * 2.0**-24


class Tile(NamedTuple):
    """A fixed number of names, a power of two from 16.

    A name has defaulted by a column when its latent variable is at most the column's threshold. That variable
    is (erfinv(u) + loading * factor) / scale, where u is the name's own uniform on (-1, 1).
    """

    pair: UInt32[Array, " names"]  # position in the book // 2: one hash serves two names
    sector: Int[Array, " names"]
    loading: Float[Array, " names"]
    threshold: Float[Array, "names columns"]
    amount: Float[Array, "names columns"]
    severity: Float[Array, "laws nodes"] | None  # quantiles at even steps of the log odds
    law: Int[Array, " names"] | None = None  # each name's row of `severity`, unless there is one for each


@functools.partial(jax.jit, static_argnames="group")
def column_sums(
    group: int,
    keys: UInt32[Array, "2 2"],
    tiles: Tile,
    draw: UInt32[Array, " draws"],
    factors: Float[Array, "draws pools sectors"],
    scale: Float[Array, "draws pools"],
) -> Float[Array, "draws pools columns"]:
    """The sum of amount x severity over the names that have defaulted by each column.

    `tiles` has a leading axis of pools: the same names under several scenarios, which share each hash.
    """
    pools, _, columns = tiles.threshold.shape
    factors, scale = jnp.moveaxis(factors, 1, 0), scale.T

    def lost(threshold: Array, amount: Array, latent: Array, severity: Array | None) -> Array:
        loss = amount[:, None] if severity is None else amount[:, None] * severity[None]
        return jnp.where(latent[None] <= threshold[:, None], loss, 0)

    def add_group(totals: Array, hashed: Tile) -> tuple[Array, None]:
        own = _own_randoms(keys, hashed.pair[0], draw, tiles.severity is not None)

        def add_pool(pool: tuple[Array, Tile, Array, Array]) -> Array:
            total, names, *systematic = pool
            return _add_up(
                total, lost, (names.threshold, names.amount, *_outcomes(names, own, *systematic)), group
            )

        return lax.map(add_pool, (totals, hashed._replace(severity=tiles.severity), factors, scale)), None

    def add_pair(totals: Array, names: Tile) -> tuple[Array, None]:
        total = totals[0]
        for j, bits in enumerate(threefry(keys[0], draw, names.pair[0, 0])):
            latent = _latent(inverse_erf(to_uniform(bits)), names.loading[0, j], factors[0, :, 0], scale[0])
            total += lost(names.threshold[0, j], names.amount[0, j], latent, None)
        return total[None], None

    # With only one sum to make, hashing and adding fuse into a single fast loop. With more sums, that loop
    # would repeat the hash for each, so names are hashed in groups first.
    fused = group == CPU_GROUP and pools == columns == factors.shape[2] == 1 and tiles.severity is None
    add, width = (add_pair, 2) if fused else (add_group, min(group, tiles.pair.shape[1]))
    groups = jax.vmap(lambda tile: _groups(tile, width), out_axes=1)(tiles)
    return jnp.moveaxis(lax.scan(add, jnp.zeros((pools, columns, len(draw)), scale.dtype), groups)[0], 2, 0)


@functools.partial(jax.jit, static_argnames="group")
def name_sums(
    group: int,
    keys: UInt32[Array, "2 2"],
    tile: Tile,
    draw: UInt32[Array, "batches draws"],
    factors: Float[Array, "batches draws sectors"],
    scale: Float[Array, "batches draws"],
    weight: Float[Array, "batches draws horizons"],
) -> Float[Array, "batches names horizons"]:
    """The terms of `column_sums` for each name, summed over columns and each batch of weighted draws.

    Horizon h has weights of its own, and counts a name only if it has defaulted by column h.
    """
    horizons = weight.shape[2]

    def weigh(names: Tile, draw: Array, factors: Array, scale: Array, weight: Array) -> Array:
        latent, severity = _random_parts(keys, names._replace(severity=tile.severity), draw, factors, scale)

        def lost(threshold: Array, amount: Array) -> Array:
            return jnp.where(latent <= threshold[:, None], amount[:, None], 0)

        total = _add_up(jnp.zeros_like(latent), lost, (names.threshold.T, names.amount.T), group)
        total = total if severity is None else total * severity

        def until(threshold: Array) -> Array:
            # On a CPU, a product with every horizon's weights is faster than one with a single vector.
            return jnp.dot(jnp.where(latent <= threshold[:, None], total, 0), weight, precision="highest")

        return jnp.diagonal(lax.map(until, names.threshold.T[:horizons]), axis1=0, axis2=2)

    def of_batch(*batch: Array) -> Array:
        groups = _groups(tile, group if group == CPU_GROUP else len(tile.pair))  # a batch has few draws
        return lax.map(lambda names: weigh(names, *batch), groups).reshape(-1, horizons)

    batches = (draw, factors, scale, weight)
    return jax.vmap(of_batch)(*batches) if len(draw) > 1 else of_batch(*(each[0] for each in batches))[None]


@jax.jit
def name_outcomes(
    keys: UInt32[Array, "2 2"],
    tile: Tile,
    draw: UInt32[Array, " draws"],
    factors: Float[Array, "draws sectors"],
    scale: Float[Array, " draws"],
) -> tuple[Int[Array, "draws names"], Float[Array, "draws names"] | None]:
    """The same draws name by name: how many columns pass before the default, and its severity."""
    latent, severity = _random_parts(keys, tile, draw, factors, scale)

    def count(passed: Array, threshold: Array) -> tuple[Array, None]:
        return passed + (latent > threshold[:, None]), None

    passed = lax.scan(count, jnp.zeros(latent.shape, jnp.int32), tile.threshold.T)[0]
    return passed.T, None if severity is None else severity.T


def _add_up(total: Array, term: Callable[..., Array], each: tuple[Array | None, ...], group: int) -> Array:
    """`total` plus the `term` of each row of the arrays, in an order that no other axis can change."""
    if group == CPU_GROUP:  # XLA vectorises a short loop's body, but not the unrolled whole
        return lax.scan(lambda total, row: (total + term(*row), None), total, each)[0]
    terms = jax.vmap(term)(*each)
    while (half := len(terms) // 2) > 0:  # a reduction would choose its order by the shape
        total = total + terms[-1] if len(terms) % 2 else total
        terms = terms[:half] + terms[half : 2 * half]
    return total + terms[0]


def _groups(tile: Tile, width: int) -> Tile:
    """For a loop over groups of names, without the table of severities that all of them share."""
    names = tile._replace(severity=None, law=_laws(tile))
    return jax.tree.map(lambda array: array.reshape(-1, width, *array.shape[1:]), names)


def _laws(tile: Tile) -> Array:
    return jnp.arange(len(tile.pair)) if tile.law is None else tile.law


def _random_parts(
    keys: Array, names: Tile, draw: Array, factors: Array, scale: Array
) -> tuple[Array, Array | None]:
    """Each name's latent variable and severity, as (names, draws)."""
    return _outcomes(names, _own_randoms(keys, names.pair, draw, names.severity is not None), factors, scale)


def _own_randoms(keys: Array, pair: Array, draw: Array, severe: bool) -> tuple[Array, Array | None]:
    """What no scenario changes: each name's own part of its latent variable, and its severity's log odds."""
    normal = inverse_erf(_by_name(keys[0], pair, draw))
    if not severe:
        return normal, None
    uniform = _by_name(keys[1], pair, draw)
    return normal, jnp.log((1 + uniform) / (1 - uniform))


def _outcomes(
    names: Tile, own: tuple[Array, Any], factors: Array, scale: Array
) -> tuple[Array, Array | None]:
    factor = factors.T if factors.shape[1] == 1 else factors.T[names.sector]
    severity = None if names.severity is None else _severity(names.severity, _laws(names), own[1])
    return lax.optimization_barrier((_latent(own[0], names.loading[:, None], factor, scale), severity))


def _latent(normal: Array, loading: Array, factor: Array, scale: Array) -> Array:
    return (normal + loading * factor) / scale


def _by_name(key: Array, pair: Array, draw: Array) -> Float[Array, "names draws"]:
    even, odd = threefry(key, draw[None], pair[:, None])
    return lax.optimization_barrier(to_uniform(jnp.where(jnp.arange(len(even))[:, None] % 2, odd, even)))


def _severity(table: Array, law: Array, log_odds: Array) -> Array:
    cells = table.shape[1] - 1
    position = (log_odds + LOGIT_RANGE) * (cells / (2 * LOGIT_RANGE))
    cell = jnp.clip(position.astype(jnp.int32), 0, cells - 1)
    # One flat, unsigned index is the cheapest look-up on a CPU.
    index = (law[:, None] * table.shape[1] + cell).astype(jnp.uint32)
    low, high = (table.ravel().at[index + k].get(mode="promise_in_bounds") for k in (0, 1))
    return low + (position - cell) * (high - low)
