"""Drawing many times for each row: a lookup in a table of the row's quantiles."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from survflow.runtime import float_type, map_blocks, row_slices

LEVELS = 1024
FEWEST_DRAWS = LEVELS // 2  # with fewer for each row, direct inversion is faster than a table
LOWEST, HIGHEST = -17.5, 2.9  # the log cumulative hazards that a float32 uniform can reach
# The lowest levels hold half a percent of the draws and lie on nearly a line, so most are interpolated.
_RARE, _STRIDE = 608, 16
_FOUND = np.r_[0:_RARE:_STRIDE, _RARE:LEVELS]
_ROWS, CARD_ROWS, _COLUMNS = 64, 1024, 4096


@jax.jit
def look_up(
    uniforms: Float[Array, "rows draws"],
    log_times: Float[Array, "rows levels"],
    exposed: Float[Array, "rows 1"],
) -> Float[Array, "rows draws"]:
    """The times at which each row's distribution function reaches `uniforms`; inf beyond its `exposed` share.

    `log_times` are those of the exposed, at evenly spaced log cumulative hazards from LOWEST to HIGHEST.
    """
    alive = 1 - uniforms * (1 / exposed)  # with all exposed the difference is exact, and log1p is slow
    hazards = jnp.maximum(-jnp.log(jnp.maximum(alive, 2.0**-25)), 2.0**-25)
    position = jnp.clip((jnp.log(hazards) - LOWEST) * ((LEVELS - 1) / (HIGHEST - LOWEST)), 0, LEVELS - 1)
    cell = jnp.minimum(position.astype(jnp.int32), LEVELS - 2)
    flat, index = log_times.ravel(), cell + LEVELS * jnp.arange(len(cell), dtype=jnp.int32)[:, None]
    left, right = (
        flat.at[i].get(mode="promise_in_bounds", wrap_negative_indices=False) for i in (index, index + 1)
    )
    return jnp.where(alive > 0, jnp.exp(left + (position - cell) * (right - left)), jnp.inf)


def draw(
    time_at: Callable[[np.ndarray], np.ndarray],
    exposed: np.ndarray,
    unit: float,
    n: int,
    generator: np.random.Generator,
) -> np.ndarray:
    """`n` times for each row. The uniforms come from the host, so every device gives the same draws."""
    hazards = np.exp(np.linspace(LOWEST, HIGHEST, LEVELS)[_FOUND])[None]
    if np.any(exposed < 1):
        hazards = -np.log1p(exposed * np.expm1(-hazards))
    found = np.log(np.clip(time_at(hazards) / unit, 1e-37, 1e37)).astype(float_type())
    sparse = found[:, : _RARE // _STRIDE + 1, None]
    between = sparse[:, :-1] + np.diff(sparse, axis=1) * (np.arange(_STRIDE, dtype=found.dtype) / _STRIDE)
    log_times = np.hstack([between.reshape(len(found), _RARE), found[:, _RARE // _STRIDE :]])
    draws, exposed = np.empty((len(exposed), n)), np.maximum(exposed, 1e-30).astype(float_type())
    for columns in row_slices(n, _COLUMNS):
        uniforms = generator.random((len(draws), _COLUMNS), np.float32)
        times = map_blocks(look_up, uniforms, log_times, exposed, size=_ROWS, card_size=CARD_ROWS)
        np.multiply(times[:, : n - columns.start], np.float64(unit), out=draws[:, columns])
    return draws
