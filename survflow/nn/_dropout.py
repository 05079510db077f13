"""Dropout whose mask depends on a row's own seed alone, and so not on how rows are dealt to devices."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Key, UInt32


class Dropout(NamedTuple):
    """The randomness of one training step. The rate is traced, so that any fits can share a program."""

    seeds: UInt32[Array, " rows"]
    rate: Float[Array, ""]

    def kept(self, layer: int, units: int, rate: float | Array) -> Bool[Array, "units rows"]:
        """False for a dropped unit."""
        unit = np.arange(units, dtype=np.uint32)[:, None] + np.uint32(layer << 20)
        return scrambled(self.seeds + unit) >= jnp.asarray(rate * 2.0**32).astype(np.uint32)

    def __call__(self, values: Float[Array, "units rows"], layer: int, rate: float | Array) -> Array:
        return values * jnp.where(self.kept(layer, len(values), rate), 1 / (1 - rate), 0.0)

    def keys(self) -> Key[Array, " rows"]:
        """For a user's network."""
        return jax.vmap(jax.random.key)(self.seeds)


def scrambled(bits: UInt32[Array, "..."]) -> UInt32[Array, "..."]:
    """A multiplicative hash. JAX's own generator would cost a CPU as much as a layer."""
    bits = bits * np.uint32(0x9E3779B1)
    bits = (bits ^ (bits >> 15)) * np.uint32(0x85EBCA6B)
    return (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
