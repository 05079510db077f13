"""A heavy tail whose index depends on covariates."""

import dataclasses
import functools
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtri
from sklearn.utils.validation import check_is_fitted

from survflow._errors import InputError, quietly, warn
from survflow.censoring import (
    CensoringModel,
    Sample,
    Smoother,
    candidate_bandwidths,
    held_out,
    kernel_features,
)
from survflow.core import KERNELS, Distribution, SurvivalModel, predicting
from survflow.data import (
    Covariates,
    Encoder,
    as_floats,
    check_choice,
    check_number,
    is_outcome,
    outcome,
    refuse_rows,
    round_off,
)
from survflow.extremes._amounts import parse_amounts, warn_of_gains, without_gains
from survflow.extremes._hill import Hill, hill, rank, stable_hill
from survflow.extremes._pareto import GeneralizedPareto, join
from survflow.runtime import CARD_CELLS, bucket, map_blocks
from survflow.storage import saveable

_BLOCK_CELLS = 1 << 19
_LEVELS = (np.arange(64) + 0.5) / 64
_ROWS = 512
_FLOOR = 0.05  # of the chance of staying uncensored, so that no single row's weight dominates the score


class _Tails(NamedTuple):
    """One value a row."""

    estimate: Hill
    threshold: np.ndarray
    pooled: np.ndarray


@saveable("extremes.ConditionalTail")
class ConditionalTail(SurvivalModel):
    """A heavy tail whose index varies with the covariates, under censoring (Ndao, Diop and Dupuy, 2016).

    The index at a row is Hill's estimate among the rows near it, which is their mean log excess over a
    threshold, divided by the share of those excesses that is uncensored. Up to the threshold, the survival is
    Beran's (1981) locally weighted Kaplan-Meier curve. Past it, the survival falls as
    (t / threshold)^(-1 / index), which gives Weissman's quantiles.

    The index is always positive: for a light tail use `fit_gpd`. Without covariates, pass None for `X`.

    With kernel weights w over the values above the threshold t, the index is sum w log(value / t) / sum w
    event. Its interval is index * exp(+-z / sqrt(p k)), for the uncensored share p and the effective number
    of excesses k. A row with p k < 1 gets the tail of all rows, with a warning. "cv" scores leave-one-out
    curves of up to 512 rows at 64 quantiles by a Brier score. "stable" compares up to ten blocks of 15
    thresholds, and favours low ones, which is why `max_share` bounds it.

    Args:
        bandwidth: The kernel's radius, or "cv" for the one whose leave-one-out curves predict best.
        threshold: One value for all rows, or "stable" for each row's own: the middle of the block of
            thresholds over which its estimate varies least.
        max_share: "stable" searches this top share of a row's neighbours, or 60 of them if that is more.
            "auto" is 2 divided by the cube root of their effective number.
        kernel: "biweight", "epanechnikov" or "gaussian".
        standardize: Whether distances count in each feature's standard deviations, or in its own unit.
        criterion: How "cv" scores a bandwidth: "ipcw" with censoring weights, or "observed" for the
            published score, which ignores censoring.

    Attributes:
        bandwidth_: The bandwidth in use; inf without covariates.

    Example:
        >>> tail = ConditionalTail().fit(X, sf.outcome(paid, paid < limit))
        >>> tail.tail_index(X_new), tail.quantile(X_new, [0.999])
    """

    def __init__(
        self,
        bandwidth: float | str = "cv",
        *,
        threshold: float | str = "stable",
        max_share: float | str = "auto",
        kernel: str = "biweight",
        standardize: bool = True,
        criterion: str = "ipcw",
    ) -> None:
        self.bandwidth = bandwidth
        self.threshold = threshold
        self.max_share = max_share
        self.kernel = kernel
        self.standardize = standardize
        self.criterion = criterion

    def fit(self, X: Covariates | None, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Keep the rows, and choose the bandwidth.

        Args:
            X: The covariates, of shape (rows, columns), or None.
            y: A right-censored outcome, or plain values of which none is censored, of shape (rows,). Plain
                values may be negative, but the tail must be positive.
            sample_weight: How many cases each row stands for. Shape (rows,).

        Returns:
            The fitted model.
        """
        check_choice(self.kernel, "kernel", KERNELS)
        check_choice(self.criterion, "criterion", ("ipcw", "observed"))
        check_choice(self.standardize, "standardize", (True, False))
        if self.max_share != "auto":
            check_number(self.max_share, 'max_share, unless "auto",', 0, 1)
        if self.threshold != "stable":
            check_number(self.threshold, 'threshold, unless "stable",')
        amounts = parse_amounts(y, type(self).__name__)
        remedy = "Use fit_gpd or ParetoTree, which take such values."
        refuse_rows((amounts.time < 0) & ~amounts.event, "A censored value is negative", remedy)
        if not is_outcome(y) or amounts.time.min() < 0:
            y = without_gains(amounts)
        outcome, weights = self._start_fit(X, y, sample_weight)
        signed = amounts.time[weights > 0]
        self.signed_values_ = signed if signed.min() < 0 else None
        X = np.empty((len(outcome), 0)) if X is None else X
        self.encoder_ = Encoder.learn(X, weights)
        self._remember_columns(self.encoder_.schema)
        fields = (self._points(X), outcome.time, outcome.event, outcome.entry, weights, outcome.subject)
        self.sample_ = sample = Sample(*(field[weights > 0] for field in fields))
        if sample.time.max() == 0:
            raise InputError("Hill's estimate needs positive values, and there is none. Use fit_gpd.")
        if self._local(np.zeros((1, sample.points.shape[1])), np.inf).pooled[0]:
            raise InputError(
                "There is no uncensored value above the threshold, so the tail cannot be estimated. Set a "
                f"lower one: the largest uncensored value is {sample.time[sample.event].max():g}."
            )
        if self.bandwidth != "cv":
            self.bandwidth_ = check_number(self.bandwidth, 'bandwidth, unless "cv",', ends="(]")
        else:
            self.bandwidth_ = (
                choose_bandwidth(sample, self.kernel, self.criterion) if sample.points.any() else np.inf
            )
        return self

    @predicting
    def tail_index(self, X: Covariates | None = None) -> np.ndarray:
        """The extreme value index. Moments of order 1 / index and above are infinite.

        Args:
            X: The rows to estimate at, of shape (rows, columns). None if there are no covariates.

        Returns:
            An array of shape (rows,).
        """
        return self._tails(self._points(X)).estimate.index

    @predicting
    def tail_table(self, X: Covariates | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Each row's index, its asymptotic interval, and what they rest on.

        Args:
            X: The rows to estimate at, of shape (rows, columns). None if there are no covariates.
            level: The level of the interval.

        Returns:
            For each row, its `tail_index` between `lower` and `upper`, its `threshold`, the effective number
            of `excesses` and their `uncensored_share`. `pooled` marks rows whose neighbourhood has no
            uncensored excess, and which get the estimate of all rows together.
        """
        tails = self._tails(self._points(X))
        return _table(tails.estimate, tails.threshold, level).assign(pooled=tails.pooled)

    @predicting
    def hill_path(self, X: Covariates | None, thresholds: ArrayLike, *, level: float = 0.95) -> pd.DataFrame:
        """How the estimate changes with the threshold: the numbers behind a Hill plot.

        Args:
            X: The rows to estimate at, of shape (rows, columns). None if there are no covariates.
            thresholds: Positive values, of shape (thresholds,).
            level: The level of the intervals.

        Returns:
            The columns of `tail_table`, for each `row` at each threshold that leaves an uncensored excess.
        """
        points, levels = self._points(X), as_floats(np.atleast_1d(thresholds), "thresholds")
        if np.any(levels <= 0):
            raise InputError(f"thresholds must be positive, but include {levels.min():g}.")
        path = jax.tree.map(np.ravel, self._hill(points, self.bandwidth_, levels))
        rows, known = np.repeat(np.arange(len(points)), len(levels)), path.known
        table = _table(Hill(*(field[known] for field in path)), np.tile(levels, len(points))[known], level)
        table.insert(0, "row", rows[known])
        return table

    @predicting
    def quantile(self, X: Covariates | None, probs: ArrayLike) -> np.ndarray:
        """Weissman's quantiles above each row's threshold, and Beran's below it.

        Args:
            X: The rows to estimate at, of shape (rows, columns). None if there are no covariates.
            probs: Probabilities of not exceeding: 0.999 is exceeded once in a thousand.

        Returns:
            An array of shape (rows, len(probs)).
        """
        points = self._points(X)
        tails = self._tails(points)
        values = join(self._body(self.sample_, points, tails), self._law(tails)).quantile(probs, warn=False)
        if (signed := self.signed_values_) is not None and (values == 0).any():
            # The negative values stand at 0 in the sample, so their order comes from a curve of ranks.
            distinct, ranks = np.unique(np.minimum(signed, 0.0), return_inverse=True)
            ranked = dataclasses.replace(self.sample_, time=ranks + 1.0 + (signed > 0))
            found = self._body(ranked, points, tails).quantile(probs, warn=False)
            values = np.where(values == 0, distinct[np.clip(found, 1, len(distinct)).astype(int) - 1], values)
        return values

    def predict_distribution(self, X: Covariates | None = None) -> Distribution:
        """The law of each row of `X`. If some values were negative they count as 0 in it, with a warning."""
        points = self._points(X)
        tails = self._tails(points)
        if self.signed_values_ is not None:
            warn_of_gains()
        return join(self._body(self.sample_, points, tails), self._law(tails))

    def _body(self, sample: Sample, points: np.ndarray, tails: _Tails) -> Distribution:
        smoother = Smoother(sample, self.kernel)
        return smoother.distribution(
            smoother.queries(points, np.where(tails.pooled, np.inf, self.bandwidth_))
        )

    def _pareto(self, X: Covariates) -> GeneralizedPareto:
        return self._law(self._tails(self._points(X)))

    def _law(self, tails: _Tails) -> GeneralizedPareto:
        index = tails.estimate.index
        return GeneralizedPareto(tails.threshold, index * tails.threshold, index, self.follow_up_)

    def _points(self, X: Covariates) -> np.ndarray:
        check_is_fitted(self)
        if X is None and self.schema_.columns:
            raise InputError(
                "X is None, but the tail was fitted on covariates. Give the rows to estimate at."
            )
        return kernel_features(self.encoder_, np.empty((1, 0)) if X is None else X, self.standardize)

    def _tails(self, points: np.ndarray) -> _Tails:
        distinct, position = np.unique(points, axis=0, return_inverse=True)
        tails = jax.tree.map(lambda field: field[position.ravel()], self._local(distinct, self.bandwidth_))
        if not (pooled := tails.pooled).any():
            return tails
        warn(
            f"{pooled.sum()} of {len(pooled)} rows have no uncensored excess in their neighbourhood, the "
            f"first being row {pooled.argmax()}. They get the tail of all rows together. Widen the "
            "bandwidth or lower the threshold."
        )
        everyone = self._local(points[:1], np.inf)._replace(pooled=np.ones(1, bool))
        return jax.tree.map(lambda own, shared: np.where(pooled, shared, own), tails, everyone)

    def _local(self, points: np.ndarray, bandwidth: float) -> _Tails:
        if self.threshold == "stable":
            share = 0.0 if self.max_share == "auto" else self.max_share
            (estimate, rows), values = self._run(stable_hill, points, bandwidth, lambda _: [share])
            threshold = values[rows[:, 0]]
        else:
            threshold = np.full(len(points), float(self.threshold))
            estimate = self._hill(points, bandwidth, np.array([self.threshold], float))
        estimate = Hill(*(field[:, 0].astype(float) for field in estimate))
        return _Tails(estimate, threshold, ~estimate.known)

    def _hill(self, points: np.ndarray, bandwidth: float, thresholds: np.ndarray) -> Hill:
        def locate(values: np.ndarray) -> list[np.ndarray]:
            above = np.searchsorted(round_off(values) - values, -thresholds - round_off(thresholds))
            return [above, np.log(np.maximum(values[above - 1] / thresholds, 1.0))]

        return self._run(hill, points, bandwidth, locate)[0]

    def _run(
        self, kernel: Any, points: np.ndarray, bandwidth: float, arguments: Any
    ) -> tuple[Any, np.ndarray]:
        """Apply a Hill kernel, given the `arguments` that go with the ranked values, and return those too."""
        sample = self.sample_
        ranked, values = rank(sample.points, sample.time, sample.event, sample.weight)
        block = functools.partial(kernel, jax.device_put(ranked), *arguments(values), kernel=self.kernel)
        size = min(bucket(_BLOCK_CELLS // len(ranked.weight)), bucket(len(points), 64))
        precision, most = np.full(len(points), max(bandwidth, 1e-9) ** -2.0), CARD_CELLS // len(ranked.weight)
        return map_blocks(block, points, precision, size=size, card_size=most), values


def _table(estimate: Hill, threshold: np.ndarray, level: float) -> pd.DataFrame:
    """The variance is index^2 / (share x excesses). The interval is normal for the logarithm."""
    index, share, excesses = (field.astype(float) for field in estimate)
    margin = ndtri(0.5 + check_number(level, "level", 0, 1) / 2) / np.sqrt(share * excesses)
    factor = np.exp(np.minimum(margin, 100.0))
    columns = {"tail_index": index, "lower": index / factor, "upper": index * factor, "threshold": threshold}
    return pd.DataFrame({**columns, "excesses": excesses, "uncensored_share": share})


def choose_bandwidth(sample: Sample, kernel: str, criterion: str) -> float:
    """The criterion "observed" scores against the observed values; "ipcw" corrects that for censoring."""
    rows, grid = held_out(sample, _ROWS), np.quantile(sample.time, _LEVELS, method="lower")
    exceeds, weights = sample.time[rows, None] > grid, sample.weight[rows, None]
    if criterion == "ipcw":
        y = outcome(sample.time, sample.event, subject=sample.subject)
        asked = np.column_stack([sample.time[rows], np.broadcast_to(grid, exceeds.shape)])
        censoring = CensoringModel(None, sample.points, y, sample.weight)
        stays = censoring.own_survival(asked, left=np.arange(len(grid) + 1) == 0, rows=rows)
        known = exceeds | sample.event[rows, None]
        weights = weights * known / np.maximum(np.where(exceeds, stays[:, 1:], stays[:, :1]), _FLOOR)
    smoother, bandwidths = Smoother(sample, kernel), candidate_bandwidths(sample.points, kernel)

    def error(bandwidth: float) -> float:
        curves = smoother.distribution(smoother.queries(sample.points[rows], bandwidth, sample.subject[rows]))
        return float(np.sum(weights * (exceeds - curves.survival(grid, warn=False)) ** 2))

    # A candidate that leaves neighbourhoods empty just scores badly.
    with quietly():
        return float(min(bandwidths, key=error))
