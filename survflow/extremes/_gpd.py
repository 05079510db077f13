"""Maximum likelihood for the excesses over a threshold."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from survflow._errors import InputError, unchecked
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
from survflow.extremes._gpd_likelihood import maximum_likelihood, observed_covariance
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
