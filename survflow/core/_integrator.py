"""From rises in cumulative hazard to chances: the one rule behind incidences, paths, provisions and states.

Within a piece of time the hazards are taken as level. A cause's chance there is then its own rise times the
mean survival over the piece. That is exact at a jump, and of second order on a smooth curve. Everything here
takes NumPy or JAX arrays, and imports no pandas.
"""

from typing import TypeVar

import numpy as np
from jax import Array

Values = TypeVar("Values", np.ndarray, Array)


def hazard_rises(start: Values, end: Values) -> Values:
    """The finite rises of a cumulative hazard. Where that has overflowed, a rise leaves no survivor."""
    xp, most, overflow = end.__array_namespace__(), 1e6, 1e30
    rises = xp.clip(xp.minimum(end, overflow) - xp.minimum(start, overflow), 0.0, most)
    return xp.where(end >= overflow, most, rises)


def mean_survival(before: Values, after: Values, rise: Values) -> Values:
    """Over a piece in which all hazards together `rise`, and the survival falls from `before` to `after`."""
    xp = rise.__array_namespace__()
    small = rise < np.finfo(rise.dtype).eps ** 0.25  # where a difference of survivals loses its digits
    tiny = xp.where(small, rise, 0.0)
    return xp.where(
        small, before * (1 - tiny * (0.5 - tiny / 6)), (before - after) / xp.where(small, 1.0, rise)
    )


def extrapolated(halves: Values, whole: Values) -> Values:
    """Richardson's: integrals over a piece's two halves and over all of it make one of fourth order.

    The causes' chances still add up to exactly the fall in survival.
    """
    return halves.__array_namespace__().maximum(halves + (halves - whole) / 3, 0.0)


def piece_chances(own: np.ndarray, total: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For consecutive pieces on the last axis: a cause's chance, and the survival before and after."""
    after = np.exp(-np.cumsum(total, axis=-1))
    before = np.concatenate([np.ones_like(after[..., :1]), after[..., :-1]], axis=-1)
    return own * mean_survival(before, after, total), before, after
