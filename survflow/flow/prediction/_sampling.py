"""Drawing many times for each row: a lookup in a table of the row's map from the base law to log time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from survflow.runtime import float_type, map_blocks, row_slices

LEVELS = 1024
FEWEST_DRAWS = LEVELS // 2  # for a row, to pay for its table
LOWEST, HIGHEST = -17.5, 2.9  # the log cumulative hazards that a float32 uniform can reach
_ROWS, CARD_ROWS, _COLUMNS = 64, 1024, 4096


class Inverse(NamedTuple):
    """Log time at evenly spaced log cumulative hazards, from `LOWEST` to each row's `top`."""

    log_times: Any  # (rows, LEVELS)
    top: Any  # (rows, 1), like the two below
    rate: Any  # the hazard after the table's end, in the table's unit of time
    room: Any  # the cumulative hazard still to come after it


def time_after_end(excess: Any, rate: Any, room: Any, xp: Any) -> Any:
    """How long a hazard that starts at `rate`, and has `room` left in all, takes to add up to `excess`."""
    return xp.where(room < xp.inf, -room * xp.log(1 - xp.minimum(excess / room, 1)), excess) / rate


@jax.jit
def look_up(inverse: Inverse, uniforms: Float[Array, "rows draws"]) -> Float[Array, "rows draws"]:
    """The times, in the table's unit, at which each row's distribution function reaches `uniforms`."""
    hazards = jnp.maximum(-jnp.log(1 - uniforms), 2.0**-25)  # the difference is exact, and log1p is slow
    position = jnp.clip((jnp.log(hazards) - LOWEST) * ((LEVELS - 1) / (inverse.top - LOWEST)), 0, LEVELS - 1)
    cell = jnp.minimum(position.astype(jnp.int32), LEVELS - 2)
    flat, index = inverse.log_times.ravel(), cell + LEVELS * jnp.arange(len(cell), dtype=jnp.int32)[:, None]
    left, right = (
        flat.at[i].get(mode="promise_in_bounds", wrap_negative_indices=False) for i in (index, index + 1)
    )
    excess = jnp.maximum(hazards - jnp.exp(inverse.top), 0)
    return jnp.exp(left + (position - cell) * (right - left)) + time_after_end(
        excess, inverse.rate, inverse.room, jnp
    )


def draw(inverse: Inverse, unit: float, n: int, generator: np.random.Generator) -> np.ndarray:
    """`n` times for each row. The uniforms come from the host, so every device gives the same draws."""
    draws = np.empty((len(inverse.top), n))
    inverse = Inverse(*(array.astype(float_type()) for array in inverse))
    for columns in row_slices(n, _COLUMNS):
        uniforms = generator.random((len(draws), _COLUMNS), np.float32)
        times = map_blocks(
            lambda u, *table: look_up(Inverse(*table), u), uniforms, *inverse, size=_ROWS, card_size=CARD_ROWS
        )
        np.multiply(times[:, : n - columns.start], np.float64(unit), out=draws[:, columns])
    return draws
