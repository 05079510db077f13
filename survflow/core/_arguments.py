"""The times and probabilities that a distribution is asked about: their checks, and their warnings."""

from collections.abc import Sized

import numpy as np
from numpy.typing import ArrayLike

from survflow._errors import ExtrapolationWarning, InputError, warn
from survflow.data import as_floats, from_float32, in_same_order, refuse_rows

_SLACK = 1 + 1e-6  # an age plus a horizon, or a time in float32, may pass the follow-up by round-off


def checked_times(distribution: Sized, times: ArrayLike) -> np.ndarray:
    """Times as a matrix with a row for each row of the distribution, or with one row shared by all."""
    return from_float32(not_negative(distribution, times, "times"))


def checked_probabilities(distribution: Sized, probs: ArrayLike) -> np.ndarray:
    """As `checked_times`, for probabilities."""
    matrix = _matrix(distribution, probs, "probs")
    if np.any((matrix < 0) | (matrix > 1)):
        raise InputError(f"probs must lie in [0, 1], but range from {matrix.min():g} to {matrix.max():g}.")
    return matrix


def not_negative(distribution: Sized, values: ArrayLike, name: str) -> np.ndarray:
    matrix = _matrix(distribution, values, name)
    if np.any(matrix < 0):
        raise InputError(f"{name} must be 0 or more, but include {matrix.min():g}.")
    return matrix


def time_of_each_row(distribution: Sized, values: ArrayLike, name: str) -> np.ndarray:
    """One time for all rows, or one for each, as (rows,)."""
    values = in_same_order(**{"the distribution": distribution, name: values})[1]
    times = from_float32(as_floats(values, name, len(distribution)))
    refuse_rows(times < 0, f"{name} is negative", "Give a time of 0 or more.", times)
    return times


def checked_shape(values: ArrayLike, name: str) -> tuple[int, ...]:
    try:
        return np.shape(values)
    except ValueError as error:
        raise InputError(f"The rows of {name} differ in length. Give a list, or a matrix.") from error


def _matrix(distribution: Sized, values: ArrayLike, name: str) -> np.ndarray:
    shape, rows = checked_shape(values, name), len(distribution)
    if len(shape) == 2:
        values = in_same_order(**{"the distribution": distribution, name: values})[1]
    if len(shape) > 2 or (len(shape) == 2 and shape[0] not in (1, rows)):
        raise InputError(f"{name} has shape {shape}. Give a list, or a matrix with {rows} rows.")
    return as_floats(np.ravel(values), name).reshape(shape if len(shape) == 2 else (1, -1))


def is_beyond(times: np.ndarray, follow_up: np.ndarray) -> np.ndarray:
    """For each row, whether any of its times is past its follow-up."""
    return times.max(axis=1, initial=0.0) > follow_up * _SLACK


def tell_of_extrapolation(beyond: np.ndarray, flat: np.ndarray, follow_up: np.ndarray) -> None:
    """Warn of rows asked past their follow-up, and of those with no chance left after the last event."""
    sentences = []
    if beyond.any():
        low, high = follow_up[beyond].min(), follow_up[beyond].max()
        reach = f"{low:g}" if f"{low:g}" == f"{high:g}" else f"{low:g} to {high:g}"
        reach = reach if high > 0 else "none is left after the time already survived"
        sentences.append(
            f"The times asked for go beyond the follow-up ({reach}){_share(beyond)}, and are extrapolated."
        )
    if flat.any():
        sentences.append(
            f"The chance of the event is exactly 0{_share(flat)}, as the model saw none after the time "
            "already survived. A smooth model, such as Weibull or FlowSurvival, gives a chance there."
        )
    if sentences:
        warn(" ".join(sentences), ExtrapolationWarning)


def warn_of_late_quantiles(times: np.ndarray, follow_up: np.ndarray) -> None:
    if beyond := int(is_beyond(times, follow_up).sum()):
        never = " Those that the curve never reaches are inf." if np.isinf(times).any() else ""
        warn(
            f"Quantiles of {beyond} of {len(times)} rows lie beyond the follow-up "
            f"({follow_up.max():g}), and are extrapolated.{never}",
            ExtrapolationWarning,
        )


def warn_of_late_means(beyond: np.ndarray, follow_up: np.ndarray) -> None:
    warn(
        f"Means of {beyond.sum()} of {len(beyond)} rows depend on times beyond the follow-up "
        f"({follow_up.max():g}), and are extrapolated. A horizon within it avoids that.",
        ExtrapolationWarning,
    )


def _share(rows: np.ndarray) -> str:
    return "" if rows.all() else f" for {rows.sum()} of {len(rows)} rows"
