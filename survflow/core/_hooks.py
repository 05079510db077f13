"""What the other packages may ask of a `Distribution` beyond its public methods.

A distribution's underscore methods are for its subclasses and for this package alone.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from survflow.core._arguments import checked_times
from survflow.core._causes import cause_position
from survflow.core._distribution import Distribution
from survflow.core._extrapolation import tell_of_extrapolation


def cause_parts(distribution: Distribution) -> tuple[Distribution, ...]:
    """One distribution for each cause, whose hazard is that cause's."""
    return distribution._parts()


def map_causes(
    distribution: Distribution, change: Callable[[Distribution, int], Distribution]
) -> Distribution:
    """Replace each cause's distribution by `change(part, position)`."""
    return distribution._map_causes(change)


def cause_index(distribution: Distribution, cause: Any) -> int:
    """The position of a cause's label, or an error that lists the labels."""
    return cause_position(distribution.causes, cause)


def extrapolation(distribution: Distribution, times: Any, cause: Any = None) -> tuple[np.ndarray, np.ndarray]:
    """For each row: whether `times` pass its follow-up, and whether it has outlived the last event seen.

    The second is a chance of exactly 0, for `cause` or else for every cause, from a conditioned step curve.
    """
    index = None if cause is None else cause_position(distribution.causes, cause)
    suspects = np.full(len(distribution), distribution._has_steps())
    return distribution._extrapolation(checked_times(distribution, times), index, suspects)


def warn_of_extrapolation(distribution: Distribution, times: Any, cause: Any = None) -> None:
    """The warning that a curve gives the user, for callers that pass on the user's own question."""
    tell_of_extrapolation(*extrapolation(distribution, times, cause), distribution.follow_up)


def silent_quantile(distribution: Distribution, probs: Any) -> np.ndarray:
    """`quantile` without its warning, for callers whose job is to go beyond the data."""
    return distribution._quantile(probs)


def time_at_hazard(distribution: Distribution, hazards: np.ndarray) -> np.ndarray:
    """The first time at which the cumulative hazard reaches each value of a matrix."""
    return distribution._blockwise(lambda block, values: block._time_at(values), hazards)


def has_jumps(distribution: Distribution) -> bool:
    """Whether the survival falls in steps, and so has no density."""
    if not distribution._may_jump:
        return False
    part = distribution[:1]._parts()[0]
    nodes = part._nodes(np.zeros((1, 1)))
    return bool(np.any(part._jump(np.where(np.isfinite(nodes), nodes, 0.0)) > 0))
