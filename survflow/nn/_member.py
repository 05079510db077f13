"""The weights of one flow, alone or stacked with others into an ensemble."""

from __future__ import annotations

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from survflow._errors import InputError
from survflow.nn._conditioner import Conditioner
from survflow.nn._dropout import Dropout
from survflow.nn._parameters import each_member
from survflow.nn._time_map import Controls, TimeMap
from survflow.storage import saveable


@saveable("flow.Member")
class Member(eqx.Module):
    """All the weights of one flow. In an ensemble, each weight has a leading axis of members."""

    conditioner: Conditioner
    time_map: TimeMap

    def controls(self, x: Float[Array, "members rows features"], dropout: Dropout | None = None) -> Controls:
        """For an ensemble, with each member's own rows."""
        return jnp.moveaxis(each_member(self.conditioner, x, dropout), 0, 2)

    def common_controls(self, x: Float[Array, "rows features"]) -> Controls:
        """For an ensemble, with the same rows for every member."""
        weights, rest = eqx.partition(self.conditioner, eqx.is_inexact_array)
        return jax.vmap(lambda own: eqx.combine(own, rest)(x), out_axes=2)(weights)


def as_rows(x: Any, features: int) -> tuple[Float[Array, "rows features"], tuple[int, ...]]:
    """The features as a matrix, and the shape of their batch."""
    x = jnp.asarray(x, float)
    if x.shape[-1:] != (features,):
        raise InputError(
            f"x has shape {x.shape}, but its last axis must hold the flow's {features} features."
        )
    return x.reshape(math.prod(x.shape[:-1]), features), x.shape[:-1]
