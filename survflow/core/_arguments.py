"""The times and probabilities that a distribution is asked about, checked and in the order of its rows."""

from collections.abc import Sized

import numpy as np
from numpy.typing import ArrayLike

from survflow._errors import InputError
from survflow.data import as_floats, from_float32, in_same_order, refuse_rows


def checked_times(distribution: Sized, times: ArrayLike) -> np.ndarray:
    """Times as a matrix with a row for each row of the distribution, or with one row shared by all."""
    matrix = _matrix(distribution, times, "times")
    if np.any(matrix < 0):
        raise InputError(f"times must be 0 or more, but include {matrix.min():g}.")
    return from_float32(matrix)


def checked_probabilities(distribution: Sized, probs: ArrayLike) -> np.ndarray:
    """As `checked_times`, for probabilities."""
    matrix = _matrix(distribution, probs, "probs")
    if np.any((matrix < 0) | (matrix > 1)):
        raise InputError(f"probs must lie in [0, 1], but range from {matrix.min():g} to {matrix.max():g}.")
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
