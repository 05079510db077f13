"""One row's curve, in the form that scikit-survival's tools expect."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np


class Curve:
    """A function of time. `x` and `y` tabulate it; calling it evaluates the model itself at any time."""

    domain = (0.0, np.inf)

    def __init__(self, evaluate: Callable[[Any], np.ndarray], x: np.ndarray) -> None:
        self._evaluate = evaluate
        self.x = x

    @functools.cached_property
    def y(self) -> np.ndarray:
        return self(self.x)

    def __call__(self, times: Any) -> Any:
        return self._evaluate(np.ravel(times)).reshape(np.shape(times))[()]
