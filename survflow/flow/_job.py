"""The arguments of one fit."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from survflow._errors import InputError
from survflow.data import Covariates, in_same_order
from survflow.flow.training._population import Callback

Validation = tuple[Covariates, np.ndarray] | tuple[Covariates, np.ndarray, ArrayLike | None]


class Job(NamedTuple):
    X: Covariates
    y: np.ndarray
    sample_weight: ArrayLike | None = None
    validation: Validation | None = None
    callback: Callback | None = None
    # The rows and events of a whole table. Its folds then all get the network and the batches that it would.
    sized_for: tuple[int, int] | None = None


def checked_validation(given: Validation) -> tuple[Covariates, np.ndarray, ArrayLike | None]:
    if not isinstance(given, tuple | list) or len(given) not in (2, 3):
        raise InputError("validation must be (X, y) or (X, y, sample_weight).")
    X, y, weights = in_same_order(**dict(zip(("X", "y", "sample_weight"), (*given, None), strict=False)))
    return X, y, weights
