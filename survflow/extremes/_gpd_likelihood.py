"""The generalized Pareto likelihood of censored excesses: its maximum, and the covariance there."""

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from survflow._errors import warn


def maximum_likelihood(
    excess: np.ndarray, event: np.ndarray, weight: np.ndarray
) -> tuple[float, float, float]:
    """The best scale and shape, and the log-likelihood there.

    Given the ratio shape / scale, the best scale has a closed form, so the search is along one line. Its
    coordinate is log(1 + shape * largest excess / scale), which is smooth through a shape of 0.
    """
    largest, events = excess.max(), weight @ event
    unit = excess / largest

    def fit_at(position: float) -> tuple[float, float, float]:
        ratio = np.expm1(position) or 1e-100
        logs = np.log1p(ratio * unit)
        shape = weight @ logs / events
        scale = shape / ratio * largest
        return float(scale), float(shape), float(-events * (np.log(scale) + 1) - (weight * event) @ logs)

    low, high = -30.0, min(20 - np.log(unit.min()), 600.0)
    if fit_at(low)[1] < -1:
        low = brentq(lambda position: fit_at(position)[1] + 1, low, 0.0)
    grid = np.sinh(np.linspace(np.arcsinh(low), np.arcsinh(high), 60))
    heights = np.array([fit_at(position)[2] for position in grid])
    # The likelihood also climbs toward the edge at a shape of -1. A peak inside is the estimate.
    peaks = np.flatnonzero(np.r_[False, (heights[1:-1] >= heights[:-2]) & (heights[1:-1] > heights[2:])])
    if len(peaks) == 0:
        return fit_at(grid[np.argmax(heights)])
    best = peaks[np.argmax(heights[peaks])]
    bounds = grid[best - 1], grid[best + 1]
    return fit_at(minimize_scalar(lambda p: -fit_at(p)[2], bounds=bounds, options={"xatol": 1e-10}).x)


def observed_covariance(
    excess: np.ndarray, event: np.ndarray, weight: np.ndarray, scale: float, shape: float
) -> np.ndarray:
    """The covariance of (scale, shape) from the observed information; inf where that does not apply."""
    if shape <= -0.5:
        warn(
            f"The fitted shape is {shape:.2f}. At -0.5 or below, standard errors do not hold, so they "
            "are inf. Such values have a hard upper end: if that is a cap, mark the capped ones as censored."
        )
        return np.full((2, 2), np.inf)
    u = excess / scale
    x = shape * u
    share, small = u / (1 + x), np.abs(x) < 1e-3
    near, safe = np.where(small, x, 0.0), shape or 1e-100
    # The second derivative of the cumulative hazard in the shape. Its closed form cancels near 0.
    series = np.where(small, u, 0.0) ** 3 * (2 / 3 - near * (3 / 2 - near * (12 / 5 - near * 10 / 3)))
    bend = np.where(small, series, ((2 * np.log1p(x) / safe - 2 * share) / safe - share**2) / safe)
    inverse = 1 / (1 + x)
    cross = weight @ (share * (share - event * inverse)) / scale
    by_scale = weight @ (share * (1 + inverse) - event * inverse**2) / scale**2
    by_shape = weight @ (bend - event * share**2)
    if by_scale <= 0 or (determinant := by_scale * by_shape - cross**2) <= 0:
        warn("The likelihood has no clear peak, so the standard errors are inf. Lower the threshold.")
        return np.full((2, 2), np.inf)
    return np.array([[by_shape, -cross], [-cross, by_scale]]) / determinant
