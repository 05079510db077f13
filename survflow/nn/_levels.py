"""Categorical columns with many levels, as tables in which a row looks its levels up."""

from __future__ import annotations

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from survflow.nn._layers import Weights
from survflow.nn._prior import prior
from survflow.storage import saveable


@saveable("flow.Levels")
class Levels(eqx.Module):
    """Every level has an effect on the linear score. The common ones also have a vector for the network.

    A column's codes count from 1 in order of frequency. Code 0 is an unknown level, and gives zeros.
    """

    effects: Weights  # (sum of sizes, causes)
    vectors: Weights = eqx.field(metadata=prior(2.0))  # (sum of common, vector size)
    sizes: tuple[int, ...] = eqx.field(static=True)  # each column's rows in `effects`
    common: tuple[int, ...] = eqx.field(static=True)  # and in `vectors`

    def __call__(
        self, codes: Float[Array, "rows columns"]
    ) -> tuple[Float[Array, "causes rows"], Float[Array, "columns size rows"]]:
        whole = codes.T.astype(jnp.int32)
        return _look_up(self.effects, self.sizes, whole).sum(axis=0), _look_up(
            self.vectors, self.common, whole
        )


def _look_up(table: Weights, sizes: tuple[int, ...], codes: Array) -> Float[Array, "columns values rows"]:
    ends = np.array(sizes)[:, None]
    listed = (codes > 0) & (codes < ends)
    rows = jnp.where(listed, codes, 0) + (np.cumsum(ends, axis=0) - ends)
    found = jnp.asarray(table).at[rows].get(mode="promise_in_bounds")
    return jnp.swapaxes(found * listed[:, :, None], 1, 2)
