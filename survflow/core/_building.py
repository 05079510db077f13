"""The distributions that a user's own model can answer with, without a subclass."""

import numbers
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from survflow._errors import InputError
from survflow.core._arguments import checked_shape
from survflow.core._competing import combine_causes
from survflow.core._distribution import Distribution
from survflow.core._steps import CERTAIN, Steps
from survflow.data import as_floats, check_number, refuse_rows


def step_distribution(times: ArrayLike, survival: ArrayLike, follow_up: float | None = None) -> Distribution:
    """A `Distribution` from a table of survival probabilities, such as another library predicts.

    Each curve is 1 before the first time, steps down at each time, and stays level after the last.

    Args:
        times: (times,) Increasing, finite, and 0 or more.
        survival: (rows, times) The chance of outliving each time, or (times,) for one row.
        follow_up: The last time that the training data speak for; by default the last of `times`.

    Returns:
        A `Distribution` with a row for each curve.

    Example:
        >>> sf.step_distribution([1, 2], [[0.9, 0.5]]).survival([1.5])
        array([[0.9]])
    """
    grid = as_floats(times, "times")
    if len(grid) == 0 or grid[0] < 0 or np.isinf(grid).any() or np.any(np.diff(grid) <= 0):
        raise InputError("times must be one or more finite times of 0 or more, in increasing order.")
    if (shape := checked_shape(survival, "survival"))[-1:] != grid.shape or len(shape) > 2:
        raise InputError(f"survival has shape {shape}. Give a matrix with a column for each of the times.")
    curves = as_floats(np.ravel(survival), "survival", missing=True).reshape(-1, len(grid))
    # A network's output in float32 may miss these rules by its last digit.
    inside = np.all(np.abs(curves - 0.5) <= 0.5 + 1e-6, axis=1)
    refuse_rows(~inside, "survival is missing or outside [0, 1]", "Give probabilities.")
    refuse_rows(np.any(np.diff(curves) > 1e-6, axis=1), "survival rises", "Give curves that only fall.")
    with np.errstate(divide="ignore"):
        hazards = np.maximum.accumulate(0.0 - np.log(np.clip(curves, 0, 1)), axis=1)
    last = grid[-1] if follow_up is None else check_number(follow_up, "follow_up", ends="[]")
    return Steps.of(grid, np.minimum(hazards, CERTAIN), float(last))


def competing_risks(causes: Mapping[int | str, Distribution]) -> Distribution:
    """The time and the cause of the first event, from each cause's own hazard.

    Args:
        causes: For each cause's label, a distribution whose hazard is that cause's, as a model gives that
            was fitted with the other causes as censorings. All have the same rows.

    Returns:
        A `Distribution` of the first event, whose `causes` are those labels. Its follow-up is the shortest
        of theirs.

    Example:
        >>> default, prepaid = sf.step_distribution([1], [0.9]), sf.step_distribution([2], [0.5])
        >>> sf.competing_risks({"default": default, "prepaid": prepaid}).incidence([1], "default")
        array([[0.1]])
    """
    parts = list(causes.values()) if isinstance(causes, Mapping) else []
    if not parts or not all(isinstance(part, Distribution) and not part.causes for part in parts):
        raise InputError("causes must map each label to a Distribution that has no causes of its own.")
    if len(sizes := {len(part) for part in parts}) > 1:
        raise InputError(f"The causes' distributions have {sorted(sizes)} rows. Give them the same rows.")
    alike = any(all(isinstance(label, kind) for label in causes) for kind in (str, numbers.Integral))
    if not alike or set(causes) & {0, ""}:
        raise InputError('Label all causes with text or all with whole numbers. 0 and "" mean censored.')
    return combine_causes(parts, tuple(causes))
