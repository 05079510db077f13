"""Random numbers as pure JAX, written out so that XLA can fuse them into the simulation's loops."""

import jax.numpy as jnp
from jaxtyping import Array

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
