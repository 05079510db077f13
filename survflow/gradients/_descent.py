"""Minimising a function that can only be evaluated, by gradients estimated from its past evaluations."""

import contextlib
import dataclasses
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from survflow._errors import InputError
from survflow.core import Neighbours
from survflow.data import Seed, as_floats, as_seed, check_choice, check_integer, check_number, refuse_rows
from survflow.gradients._kernels import local_lasso

_MEMORY = 4  # neighbours are sought among the last _MEMORY * k evaluations
_SPREAD = 0.3  # how far new points lie from their centre, as a share of the last step
_BACKTRACKS = 4


@dataclasses.dataclass(frozen=True)
class Descent:
    """What `minimize` found.

    Attributes:
        x: The best point evaluated, (dimension,).
        value: The function's value there.
        history: The least value so far, after each evaluation: (evaluations,).
    """

    x: np.ndarray
    value: float
    history: np.ndarray

    @property
    def evaluations(self) -> int:
        """How often the function was called."""
        return len(self.history)


def minimize(
    function: Callable[[np.ndarray], float],
    x0: ArrayLike,
    budget: int,
    *,
    step: str = "nesterov",
    radius: float = 0.1,
    batch: int | None = None,
    k: int | None = None,
    sparsity: float = 0.001,
    seed: Seed = 0,
) -> Descent:
    """Estimated gradient descent: minimise a smooth, noiseless `function` in at most `budget` evaluations.

    Each round evaluates `batch` random points near the current one, fits the local lasso to the `k` nearest
    of the recent evaluations, and searches along the step that its slope gives.

    Args:
        function: Takes a vector like `x0`. It may return inf where it is not defined.
        x0: Where to start, of shape (dimension,).
        budget: The most evaluations.
        step: "nesterov" (momentum), "gradient", or "mirror", which favours moving few coordinates.
        radius: The standard deviation of the first random points. Later ones follow the steps' length.
        batch: New points in each round; by default 3 more than half the dimension.
        k: The evaluations that each slope is fitted to. By default, two batches.
        sparsity: The penalty, as a share of the one that would leave no slope.
        seed: Decides the random points.

    Returns:
        The best point `x`, its `value`, the number of `evaluations`, and the `history` of the least value.

    Example:
        >>> minimize(lambda x: np.sum((x - 1) ** 2), np.zeros(10), budget=1000).x
    """
    check_choice(step, "step", ("nesterov", "gradient", "mirror"))
    check_number(sparsity, "sparsity", high=1.0, ends="[)")
    x = as_floats(np.atleast_1d(x0), "x0")
    refuse_rows(np.isinf(x), "x0 is infinite", "Start from a finite point.")
    if len(x) == 0:
        raise InputError("x0 is empty. Give one value for each coordinate.")
    batch = len(x) // 2 + 3 if batch is None else check_integer(batch, "batch")
    k = 2 * batch if k is None else check_integer(k, "k", 2)
    length = check_number(radius, "radius") * np.sqrt(len(x)) / _SPREAD
    record = _Record(function, check_integer(budget, "budget", batch + 2))
    generator, start = np.random.default_rng(as_seed(seed)), x
    if record(x) == np.inf:
        raise InputError("The function is inf at x0. Start from a point where it is finite.")
    previous, streak = x, 0
    with contextlib.suppress(_Spent):
        while length > 1e-14 * np.linalg.norm(record.best) + 1e-100:
            x = centre = record.best
            level = record.least
            if step == "nesterov" and streak:
                ahead = x + streak / (streak + 3) * (x - previous)
                if record(ahead) < level:
                    centre, level = ahead, record.least
                else:
                    streak = 0  # momentum that leads uphill is dropped
            for noise in generator.standard_normal((batch, len(x))):
                record(centre + noise * (_SPREAD * length / np.sqrt(len(x))))
            slope = record.slope(centre, k, sparsity)
            for _ in range(_BACKTRACKS):
                trial = (
                    start + _mirror(centre - start, slope, length)
                    if step == "mirror"
                    else centre - length * slope
                )
                if record(trial) < level:
                    length *= 1.5
                    break
                length *= 0.5
            previous, streak = x, streak + 1
    return Descent(record.best, record.least, np.minimum.accumulate(record.values))


class _Spent(Exception):
    """The budget of evaluations is used up."""


class _Record:
    """The function, with a count and a memory of its evaluations."""

    def __init__(self, function: Callable[[np.ndarray], float], budget: int) -> None:
        self._function, self._budget = function, budget
        self._recent: list[tuple[np.ndarray, float]] = []
        self.values: list[float] = []
        self.best, self.least = np.empty(0), np.inf

    def __call__(self, point: np.ndarray) -> float:
        if len(self.values) == self._budget:
            raise _Spent
        answer = np.asarray(self._function(point.copy()))
        if answer.size != 1 or answer.dtype.kind not in "iuf" or not answer.item() > -np.inf:
            raise InputError(
                f"The function returned {answer} at evaluation {len(self.values) + 1}. "
                "It must return one number, or inf where it is not defined."
            )
        value = float(answer.item())
        self.values.append(value)
        if value < np.inf:
            self._recent.append((point, value))
        if value < self.least:
            self.best, self.least = point, value
        return value

    def slope(self, centre: np.ndarray, k: int, sparsity: float) -> np.ndarray:
        """The estimated gradient's direction: a unit vector, or zero."""
        del self._recent[: -_MEMORY * k]
        points, values = map(np.array, zip(*self._recent, strict=True))
        found = Neighbours(points, "euclidean", "tree").query(centre[None], min(k, len(points)))[1][0]
        offsets, heights = np.zeros((k, len(centre))), np.zeros(k)
        offsets[: len(found)] = _normalised(points[found] - points[found].mean(axis=0))
        heights[: len(found)] = _normalised(values[found] - values[found].mean())
        alpha = sparsity * np.abs(heights @ offsets).max() / k
        _, slopes = local_lasso(offsets[None], heights[None], 1.0 * (np.arange(k) < len(found))[None], alpha)
        return _normalised(np.asarray(slopes, float)[0])


def _normalised(values: np.ndarray) -> np.ndarray:
    values = values / (np.abs(values).max() or 1.0)
    return values / (np.linalg.norm(values) or 1.0)


def _mirror(position: np.ndarray, slope: np.ndarray, length: float) -> np.ndarray:
    """A step in the geometry of the p-norm whose dual has q = 2 log d: nearly that of the 1-norm."""
    q = max(2 * np.log(len(position)), 2.0)
    return _dual(_dual(position, q / (q - 1)) - length * slope, q)


def _dual(vector: np.ndarray, p: float) -> np.ndarray:
    """The gradient of half the squared p-norm. Conjugate exponents undo each other."""
    size = np.abs(vector).max()
    if size == 0:
        return vector
    norm = size * np.linalg.norm(vector / size, p)
    return norm * np.sign(vector) * (np.abs(vector) / norm) ** (p - 1)
