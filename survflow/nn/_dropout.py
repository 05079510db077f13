"""Dropout whose mask depends on a row's own key alone, and so not on how rows are dealt to devices."""

import jax
import numpy as np
from jaxtyping import Array, Bool, Key


def kept_units(keys: Key[Array, " rows"], layer: int, units: int, rate: float) -> Bool[Array, "units rows"]:
    """False for a dropped unit.

    The bits come from a multiplicative hash. JAX's own generator would cost a CPU as much as the layer.
    """
    unit = np.arange(units, dtype=np.uint32)[:, None] + np.uint32(layer << 20)
    bits = (jax.random.key_data(keys)[:, -1] + unit) * np.uint32(0x9E3779B1)
    bits = (bits ^ (bits >> 15)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return bits >= np.uint32(rate * 2**32)
