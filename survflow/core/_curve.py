"""One row's curve, in the form that scikit-survival's tools expect."""

import functools
from typing import Any

import numpy as np

from survflow._errors import called_by_user
from survflow.core._distribution import Distribution
from survflow.core._hooks import warn_of_extrapolation


class Curve:
    """A function of time. `x` and `y` tabulate it; calling it evaluates the model itself at any time."""

    domain = (0.0, np.inf)

    def __init__(self, distribution: Distribution, method: str, x: np.ndarray) -> None:
        self._distribution, self._evaluate = distribution, getattr(distribution, method)
        self.x = x

    @functools.cached_property
    def y(self) -> np.ndarray:
        return self(self.x)

    def __call__(self, times: Any) -> Any:
        if called_by_user():
            warn_of_extrapolation(self._distribution, np.ravel(times))
        return self._evaluate(np.ravel(times)).reshape(np.shape(times))[()]
