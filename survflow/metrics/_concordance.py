"""How well predictions put the events in order: Harrell's, Uno's and Antolini's C."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import rankdata

from survflow._errors import InputError
from survflow.core import NO_PAIRS, Distribution, Rivals, RivalsAtRisk, dense_ranks
from survflow.data import Cause, Covariates, Seed, as_floats, as_seed, by_label, check_integer, check_number
from survflow.metrics._inputs import Censoring, Cohort, as_probabilities, as_times, check_distribution
from survflow.metrics._weighting import Weighting, warn_if_few_dominate
from survflow.metrics.kernels import ordered_pairs
from survflow.runtime import bucket, row_slices

_BLOCK_CELLS = 1 << 20
_DRAWS_AT_ONCE = 16


@by_label("y", "risk", "sample_weight")
def concordance(
    y: np.ndarray, risk: ArrayLike, *, cause: Cause = None, sample_weight: ArrayLike | None = None
) -> float:
    """Harrell's C: the share of comparable pairs in which the earlier event has the higher risk.

    An event is compared with the rows at risk after it, including those censored at its time. With `cause`,
    also with the rows that another cause had taken by then. Equal risks count a half.

    Args:
        y: The outcome, from `survflow.outcome`: (rows,).
        risk: Higher for an earlier event: (rows,).
        cause: The competing cause to score. None scores the first event of any cause.
        sample_weight: Case weights: (rows,).

    Returns:
        A share from 0 to 1. Guessing gives 0.5.

    Example:
        >>> concordance(y_test, model.predict(X_test))
    """
    cohort = Cohort.of(y, cause, sample_weight, "concordance")
    return Pairs(cohort, risk).concordance(cohort.weights)


@by_label("y", "risk", "censoring", "X", "sample_weight")
def uno_concordance(
    y: np.ndarray,
    risk: ArrayLike,
    censoring: Censoring = None,
    *,
    X: Covariates | None = None,
    horizon: float | None = None,
    cause: Cause = None,
    sample_weight: ArrayLike | None = None,
) -> float:
    """C for the events up to `horizon`, with each pair weighted by its chance of staying uncensored.

    It takes O(n log n) time with Kaplan-Meier weights, and O(n * event times) with conditional ones.

    Args:
        y: The outcome, from `survflow.outcome`: (rows,).
        risk: Higher for an earlier event: (rows,).
        censoring: Where the censoring weights come from, as in `brier_score`. By default, Kaplan-Meier.
        X: The covariates, (rows, columns), if `censoring` needs them.
        horizon: Later events are left out. By default, none is.
        cause: The competing cause to score. None scores the first event of any cause.
        sample_weight: Case weights: (rows,).

    Returns:
        A share from 0 to 1. Guessing gives 0.5.
    """
    cohort = Cohort.of(y, cause, sample_weight, "uno_concordance")
    end = np.inf if horizon is None else check_number(horizon, "horizon", ends="[]")
    end = float(cohort.snapped(end))
    risk, weighting = as_floats(risk, "risk", len(cohort)), Weighting(cohort, censoring, X)
    own = weighting.at_events(end)
    warn_if_few_dominate(own * cohort.cases)
    ended = own * cohort.weights
    if not weighting.marginal:

        def at_risk(times: np.ndarray, rivals: np.ndarray) -> np.ndarray:
            return weighting.inverse(
                weighting.uncensored(times, True), rivals & (cohort.weights[:, None] > 0)
            )

        return _time_by_time(cohort, lambda _: risk[:, None], ended, at_risk)
    # With one censoring curve G for all rows, a rival's weight G(entry) / G(t-) is a factor of its own times
    # a factor of the case's, so the pairs can be counted in one pass.
    entry = cohort.outcome.entry
    start = np.where(entry > 0, weighting.model.survival(None, entry[:, None])[:, 0], 1.0)
    return Pairs(cohort, risk).weighted(ended, cohort.weights * start, own / start)


@by_label("y", "survival", "sample_weight")
def antolini_concordance(
    y: np.ndarray,
    survival: Distribution | ArrayLike,
    times: ArrayLike | None = None,
    *,
    cause: Cause = None,
    sample_weight: ArrayLike | None = None,
) -> float:
    """C for curves that may cross: each pair is ordered by its survival at the time of the earlier event.

    It takes O(n * event times) time.

    Args:
        y: The outcome, from `survflow.outcome`: (rows,).
        survival: A `Distribution`, or survivals of shape (rows, times). With `cause`, a matrix holds one
            minus that cause's incidence.
        times: The times of a matrix's columns. An event reads the last column up to its time, or else the
            first. None for a `Distribution`.
        cause: The competing cause to score. None scores the first event of any cause.
        sample_weight: Case weights: (rows,).

    Returns:
        A share from 0 to 1. Guessing gives 0.5.
    """
    cohort = Cohort.of(y, cause, sample_weight, "antolini_concordance")
    if isinstance(survival, Distribution) != (times is None):
        raise InputError("Give a Distribution without times, or a matrix of survivals with its times.")
    if times is None:
        curves = check_distribution(survival, len(cohort))
        curve = (
            curves.cumulative_hazard if cause is None else functools.partial(curves.incidence, cause=cause)
        )
        risk = functools.partial(curve, warn=False)
    else:
        grid = cohort.snapped(as_times(times))
        matrix, order = as_probabilities(survival, len(cohort), len(grid)), np.argsort(grid)

        def risk(at: np.ndarray) -> np.ndarray:  # type: ignore[misc]
            return -matrix[:, order[np.maximum(np.searchsorted(grid[order], at, side="right") - 1, 0)]]

    return _time_by_time(cohort, risk, cohort.weights, lambda _, rivals: rivals)


class Pairs:
    """The comparable pairs under one risk a row, sorted once for any weights.

    A pair is a "case", which is a row with the event, and a "rival", which is a row that it should outrank.
    """

    def __init__(self, cohort: Cohort, risk: Any) -> None:
        outcome, self.cases = cohort.outcome, cohort.cases
        rank = dense_ranks(as_floats(risk, "risk", len(cohort)))
        self.at_risk, self.taken = RivalsAtRisk(outcome, rank, self.cases), None
        if np.any(others := outcome.event & ~self.cases):
            bound = np.nextafter(-outcome.time[self.cases], -np.inf)
            self.taken = Rivals(np.where(others, -outcome.time, -np.inf), rank, bound, rank[self.cases])

    def concordance(self, weights: np.ndarray) -> float:
        return self.weighted(weights, weights, np.ones(len(weights)))

    def linearised(self, weights: np.ndarray) -> Callable[[np.ndarray], float]:
        """`concordance` with its sums taken to first order about `weights`, so that a resample costs O(n)."""
        slopes = np.zeros((2, len(weights)))
        groups: list[RivalsAtRisk | Rivals | None] = [self.at_risk, self.taken]
        for rivals in filter(None, groups):
            slopes[:, self.cases] += rivals.weigh(weights)
            slopes += rivals.weigh_cases(weights[self.cases])
        return lambda other: _share(*slopes @ (other - weights / 2))

    def weighted(self, ended: np.ndarray, alive: np.ndarray, factor: np.ndarray) -> float:
        """Rows weigh `ended` after an event, and before it `alive` times the case's `factor`."""
        sums = self.at_risk.weigh(alive) * factor[self.cases]
        if self.taken is not None:
            sums += self.taken.weigh(ended)
        agree, pairs = sums @ ended[self.cases]
        # Entries are subtracted, so an empty risk set can leave a rounding error.
        return _share(agree, pairs if pairs > 1e-13 * alive.sum() * ended[self.cases].sum() else 0.0)


def _time_by_time(
    cohort: Cohort,
    risk: Callable[[np.ndarray], np.ndarray],
    ended: np.ndarray,
    at_risk: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> float:
    """C when the risks or the rivals' weights change with time. Both functions give (rows, times)."""
    outcome, cases = cohort.outcome, np.flatnonzero(cohort.cases & (ended > 0))
    cases = cases[np.argsort(outcome.time[cases])]
    times, first, ties = np.unique(outcome.time[cases], return_index=True, return_counts=True)
    rows, width = bucket(len(cohort), 256), bucket(int(ties.max(initial=1)), 1)
    size = min(max(_BLOCK_CELLS // rows, 1), bucket(len(times), 64))
    exit_time, taken = outcome.time[:, None], (ended * (outcome.event & ~cohort.cases))[:, None]
    agree = pairs = 0.0
    for block in row_slices(len(times), size) if len(times) else ():
        at = times[block]
        rivals = ((exit_time > at) | ((exit_time == at) & ~outcome.event[:, None])) & cohort.entered(at)
        weight = (at_risk(at, rivals) * cohort.weights[:, None] + taken * (exit_time <= at)).T
        risks = np.broadcast_to(risk(at).T, weight.shape)
        tied = cases[np.minimum(first[block, None] + np.arange(width), len(cases) - 1)]
        case_weight = ended[tied] * (np.arange(width) < ties[block, None])
        parts = [
            (np.take_along_axis(risks, tied, 1), width),
            (case_weight, width),
            (risks, rows),
            (weight, rows),
        ]
        with jax.enable_x64():
            padded = (np.pad(part, [(0, size - len(at)), (0, to - part.shape[1])]) for part, to in parts)
            agree += np.asarray(ordered_pairs(*padded)).sum()
        pairs += case_weight.sum(axis=1) @ weight.sum(axis=1)
    return _share(agree, pairs)


def _share(agree: float, pairs: float) -> float:
    if pairs <= 0:
        raise InputError(NO_PAIRS)
    return float(agree / pairs)


def sampled_risk(distribution: Distribution, n: int = 128, seed: Seed = 0) -> np.ndarray:
    """For each row, the share of the batch that outlasts it when all rows are given the same random draw.

    This is one minus the ranking score of Ausset (2021), scaled to [0, 1] and averaged over `n` draws. It
    compares rows with each other, and so depends on the batch.

    Args:
        distribution: The model's `predict_distribution(X)`.
        n: The number of draws.
        seed: The same seed gives the same result.

    Returns:
        A risk for each row, higher for earlier events: (rows,).

    Example:
        >>> concordance(y_test, sampled_risk(model.predict_distribution(X_test)))
    """
    if not isinstance(distribution, Distribution):
        raise InputError("sampled_risk takes a Distribution. Pass model.predict_distribution(X).")
    hazards = np.random.default_rng(as_seed(seed)).standard_exponential((1, check_integer(n, "n")))
    ranks = np.zeros(len(distribution))
    for draws in row_slices(n, _DRAWS_AT_ONCE):
        times = distribution.inverse_cumulative_hazard(hazards[:, draws])
        ranks += rankdata(times, axis=0).sum(axis=1)
    return 1 - (ranks / n - 0.5) / max(len(distribution), 1)
