"""Maximum likelihood for the excesses over a threshold."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq, minimize_scalar

from survflow._errors import InputError, unchecked, warn
from survflow.censoring import KaplanMeier
from survflow.core import Distribution
from survflow.data import (
    as_floats,
    by_label,
    check_integer,
    check_number,
    check_weights,
    outcome,
    refuse_rows,
)
from survflow.extremes._amounts import parse_amounts, signed_outcome, tied_to, warn_of_gains
from survflow.extremes._pareto import GeneralizedPareto, join
from survflow.storage import FilePath, save_model, saveable

_LEAST_EXCESSES = 3


@saveable("extremes.GPDFit")
@dataclasses.dataclass(frozen=True, eq=False)
class GPDFit:
    """A generalized Pareto law for the excesses over `threshold`, from `fit_gpd`.

    Attributes:
        threshold: Where the tail starts.
        scale, shape: An excess z has the survival (1 + shape z / scale) ** (-1 / shape).
        log_likelihood: That of the excesses, at the fit.
        covariance: Of (scale, shape), from the observed information; inf where that does not apply.
        excesses: The count, or total weight, of the values above the threshold.
        censored: How much of it is censored.
        exceedance: Kaplan-Meier's probability of a value above the threshold.
    """

    threshold: float
    scale: float
    shape: float
    log_likelihood: float
    excesses: float
    censored: float
    exceedance: float
    covariance: np.ndarray = dataclasses.field(repr=False)
    _body: KaplanMeier = dataclasses.field(repr=False)
    # Kaplan-Meier takes no negative value. If there are some, it is also fitted to the values' ranks, from 1.
    _ranked_body: KaplanMeier | None = dataclasses.field(default=None, repr=False)
    _ranked_values: np.ndarray | None = dataclasses.field(default=None, repr=False)  # up to the threshold

    @property
    def scale_se(self) -> float:
        """The standard error of `scale`."""
        return float(np.sqrt(self.covariance[0, 0]))

    @property
    def shape_se(self) -> float:
        """The standard error of `shape`."""
        return float(np.sqrt(self.covariance[1, 1]))

    def quantile(self, probs: ArrayLike) -> np.ndarray:
        """Quantiles of all values, not of the excesses alone.

        Args:
            probs: Probabilities of not exceeding, of any shape: 0.999 is exceeded once in a thousand.

        Returns:
            An array of the shape of `probs`. Up to the threshold these are Kaplan-Meier's quantiles.
        """
        if self._ranked_body is None or self._ranked_values is None:
            values = self.distribution().quantile(np.ravel(probs), warn=False)[0]
        else:
            ranks = np.maximum(
                self._ranked_body.predict_distribution().quantile(np.ravel(probs), warn=False)[0], 1
            )
            within_tail = np.maximum(1 - (1 - np.ravel(probs).astype(float)) / self.exceedance, 0.0)
            values = self._pareto(1).quantile(within_tail, warn=False)[0]
            in_body = ranks <= len(self._ranked_values)
            values[in_body] = self._ranked_values[ranks[in_body].astype(int) - 1]
        return values.reshape(np.shape(probs))[()]

    def distribution(self, rows: int = 1) -> Distribution:
        """The law of all values: Kaplan-Meier up to the threshold, and the fit past it.

        A `Distribution` holds nothing below 0. Negative values count as 0 in it, with a warning.

        Args:
            rows: How many copies of the law to give.

        Returns:
            A distribution of `rows` equal rows.
        """
        X = np.empty((check_integer(rows, "rows"), 0))
        law = join(unchecked(self._body.predict_distribution, X), self._pareto(rows))
        if self._ranked_body is not None:
            warn_of_gains()
        return law

    def save(self, path: FilePath) -> None:
        """Write the fit to one file at `path`, which `survflow.load` opens."""
        save_model(self, path)

    def _pareto(self, rows: int) -> GeneralizedPareto:
        threshold, scale, shape = np.full((rows, 3), (self.threshold, self.scale, self.shape)).T
        return GeneralizedPareto(threshold, scale, shape, self._body.follow_up_)


@by_label("values", "event", "sample_weight")
def fit_gpd(
    values: ArrayLike,
    threshold: float,
    event: ArrayLike | None = None,
    *,
    sample_weight: ArrayLike | None = None,
) -> GPDFit:
    """Fit a generalized Pareto law to the `values` strictly above `threshold`, by maximum likelihood.

    The shape may be zero or negative, down to -1; below that the likelihood has no maximum.

    Args:
        values: All the values, not only the large ones, of shape (rows,). They may be negative.
        threshold: Where the tail starts. It may be negative too.
        event: 0 or False where a value is only a lower bound, as at a policy limit. Shape (rows,).
        sample_weight: How many cases each row stands for. Shape (rows,).

    Returns:
        The `scale` and `shape` with their standard errors, and the `quantile` of all values.

    Example:
        >>> fit = fit_gpd(np.minimum(loss, limit), threshold=1e5, event=loss < limit)
        >>> fit.shape, fit.quantile(0.999)
    """
    values = as_floats(values, "values")
    if len(values) == 0:
        raise InputError(f"values is empty. Give {_LEAST_EXCESSES} or more above the threshold.")
    refuse_rows(np.isinf(values), "values is infinite", "Give the largest value known, as censored.")
    threshold = check_number(threshold, "threshold", -np.inf)
    amounts = parse_amounts(signed_outcome(values, True if event is None else event), "fit_gpd")
    values, events = tied_to(amounts.time, threshold), amounts.event
    weights = check_weights(sample_weight, len(values))
    above = (values > threshold) & (weights > 0)
    excess, observed, weight = values[above] - threshold, events[above], weights[above]
    if observed.sum() < _LEAST_EXCESSES:
        raise InputError(
            f"There are {observed.sum()} uncensored values above the threshold {threshold:g}; a fit needs "
            f"{_LEAST_EXCESSES} or more. Lower the threshold: the largest value is {values.max():g}."
        )
    scale, shape, log_likelihood = maximum_likelihood(excess, observed, weight)
    return GPDFit(
        threshold,
        scale,
        shape,
        log_likelihood,
        excesses=float(weight.sum()),
        censored=float(weight[~observed].sum()),
        covariance=observed_covariance(excess, observed, weight, scale, shape),
        **_fit_body(values[weights > 0], events[weights > 0], weights[weights > 0], threshold),
    )


def _fit_body(values: np.ndarray, event: np.ndarray, weights: np.ndarray, threshold: float) -> dict[str, Any]:
    """The fields of a `GPDFit` that describe the values up to the threshold."""
    if min(values.min(), threshold) >= 0:
        body = KaplanMeier(robust=False).fit(None, outcome(values, event), weights)
        return {
            "_body": body,
            "exceedance": float(body.predict_distribution().survival([threshold], warn=False)[0, 0]),
        }
    distinct, ranks = np.unique(values, return_inverse=True)
    body = ranked = KaplanMeier(robust=False).fit(None, outcome(ranks + 1, event), weights)
    below, not_positive = np.searchsorted(distinct, [threshold, 0.0], side="right")
    exceedance, positive_share = ranked.predict_distribution().survival([below, not_positive], warn=False)[0]
    if threshold >= 0:  # one event at 0 stands for all that is not positive
        kept = values > 0
        at_zero = weights[kept].sum() * (1 / positive_share - 1)
        y = outcome(np.r_[0.0, values[kept]], np.r_[True, event[kept]])
        body = unchecked(KaplanMeier(robust=False).fit, None, y, np.r_[at_zero, weights[kept]])
    return {
        "_body": body,
        "exceedance": float(exceedance),
        "_ranked_body": ranked,
        "_ranked_values": distinct[:below],
    }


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
