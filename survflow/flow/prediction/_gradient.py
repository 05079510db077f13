"""The gradient of a fitted ensemble's cumulative hazard in its encoded features."""

import jax
import numpy as np
from jaxtyping import Array, Float

from survflow.flow.prediction._ensemble import Ensemble, FittedFlow
from survflow.nn import curves_of
from survflow.runtime import bind, map_blocks

_ROWS_PER_CALL, CARD_ROWS = 512, 32768


def encoded_gradient(ensemble: Ensemble, encoded: np.ndarray, times: np.ndarray) -> np.ndarray:
    """d H / d encoded features, as (rows, times, causes, features), for `times` of shape (rows, times)."""
    kernel = bind(feature_gradient, ensemble.module(()))
    columns = np.minimum(times.T, 1e30).astype(encoded.dtype)
    gradients = [
        map_blocks(kernel, encoded, own, size=_ROWS_PER_CALL, card_size=CARD_ROWS) for own in columns
    ]
    return np.stack(gradients, axis=1).astype(float)


def feature_gradient(
    flow: FittedFlow, x: Float[Array, "rows features"], times: Float[Array, " rows"]
) -> Float[Array, "rows causes features"]:
    def totals(x: Array) -> Float[Array, " causes"]:
        return curves_of(flow(x)).cumulative(times[None]).sum(axis=(1, 2))  # rows are independent

    return jax.jacrev(totals)(x).swapaxes(0, 1)
