"""What a matrix of gradients, one row a point, says as a whole. The gradients may come from any model."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from survflow._errors import InputError
from survflow.data import as_floats, check_integer, refuse_rows


class IndexSpace(NamedTuple):
    """What `index_space` found.

    Attributes:
        directions: Orthonormal rows, (dimensions, columns).
        shares: Each direction's share of the mean squared gradient, (dimensions,).
    """

    directions: np.ndarray
    shares: np.ndarray


def index_space(gradients: ArrayLike, dimensions: int = 1) -> IndexSpace:
    """The directions along which the function varies most: leading eigenvectors of the mean of g g'.

    Args:
        gradients: A gradient at each of some points, of shape (points, columns).
        dimensions: How many directions to give.

    Returns:
        Orthonormal `directions` of shape (dimensions, columns), and their `shares` of the mean squared
        gradient.
    """
    matrix = _checked(gradients)
    if check_integer(dimensions, "dimensions") > min(matrix.shape):
        raise InputError(
            f"dimensions is {dimensions}, but gradients of shape {matrix.shape} span at most "
            f"{min(matrix.shape)}. Ask for fewer."
        )
    # Singular vectors spare the columns x columns matrix, and sparse gradients leave most columns unused.
    used = matrix.any(axis=0) | (np.arange(matrix.shape[1]) < dimensions)
    _, sizes, vectors = np.linalg.svd(matrix[:, used], full_matrices=False)
    directions = np.zeros((dimensions, matrix.shape[1]))
    directions[:, used] = vectors[:dimensions]
    largest = directions[np.arange(dimensions), np.abs(directions).argmax(axis=1)]
    return IndexSpace(directions * np.sign(largest)[:, None], sizes[:dimensions] ** 2 / np.sum(sizes**2))


def axis_concentration(gradients: ArrayLike) -> float:
    """1 if all gradients lie along one axis, down to 1 / sqrt(columns) if every axis counts alike.

    With m the mean absolute gradient, it is the cosine of m with each axis, averaged with weights m.

    Args:
        gradients: A gradient at each of some points, of shape (points, columns).

    Returns:
        A number above 0, and at most 1.
    """
    mean = np.abs(_checked(gradients)).mean(axis=0)
    return float(np.linalg.norm(mean) / mean.sum())


def _checked(gradients: ArrayLike) -> np.ndarray:
    shape = np.shape(gradients)
    if len(shape) != 2:
        raise InputError(f"gradients must have one row for each point, but has shape {shape}.")
    matrix = as_floats(np.ravel(gradients), "gradients", missing=True).reshape(shape)
    refuse_rows(np.sum(~np.isfinite(matrix), axis=1) > 0, "gradients is not finite", "Remove the row.")
    if not matrix.any():
        raise InputError("Every gradient is zero, so there is no direction to find. Lower the penalty.")
    return matrix / np.abs(matrix).max()
