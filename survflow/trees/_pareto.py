"""Generalized Pareto regression trees, for the excesses of an amount over a threshold."""

from __future__ import annotations

import dataclasses
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import exprel
from sklearn.utils.validation import check_is_fitted

from survflow._errors import InputError
from survflow.censoring import KaplanMeier
from survflow.core import predicting
from survflow.data import (
    Covariates,
    Outcome,
    Seed,
    as_floats,
    by_label,
    check_number,
    check_weights,
    is_outcome,
    outcome,
)
from survflow.extremes import parse_amounts, tied_to
from survflow.storage import saveable
from survflow.trees._base import Forest, SingleTree, TreeEstimator, finite_numbers, read_response
from survflow.trees._engine import Criterion, Tree
from survflow.trees._pareto_criterion import log_likelihood, pareto_criterion, with_prior
from survflow.trees._rules import number_text

_DEFAULT_LEVEL = 0.9
_FEWEST_EVENTS = 5
_BODY_STEPS = 64


@dataclasses.dataclass(frozen=True)
class Excesses:
    """The rows above the threshold."""

    codes: np.ndarray
    size: np.ndarray
    event: np.ndarray
    weights: np.ndarray
    subject: np.ndarray


class ParetoRegression(TreeEstimator):
    """Above `threshold_`, P(Y > threshold + z | Y > threshold, x) = (1 + shape z / scale) ** (-1 / shape)."""

    threshold: float | None
    shrinkage: float

    def fit(self, X: Covariates, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Grow on the excesses over the threshold. Give all rows, not only the large ones.

        Args:
            X: The covariates, of shape (rows, columns).
            y: Amounts, or an outcome in which an amount at its limit is censored. Shape (rows,).
            sample_weight: How much each row counts, of shape (rows,).

        Returns:
            The fitted model.
        """
        codes = self._learn_codes(X)
        amounts = _read_amounts(y, len(codes), type(self).__name__)
        weights = check_weights(sample_weight, len(codes))
        codes, amounts, weights = codes[weights > 0], amounts[weights > 0], weights[weights > 0]
        if self.threshold is None:
            self.threshold_ = float(
                np.quantile(amounts.time, _DEFAULT_LEVEL, weights=weights, method="inverted_cdf")
            )
        else:
            self.threshold_ = check_number(self.threshold, "threshold", -np.inf)
        amounts = dataclasses.replace(amounts, time=tied_to(amounts.time, self.threshold_))
        tail = self._excesses(codes, amounts, weights)
        if tail.event.sum() < _FEWEST_EVENTS:
            raise InputError(
                f"Only {tail.event.sum()} uncensored values of {len(amounts)} sample(s) exceed the threshold "
                f"{self.threshold_:g}, and a tail needs at least {_FEWEST_EVENTS}. Lower the threshold."
            )
        least_events = max(self._limits(tail.weights).min_leaf // 2, _FEWEST_EVENTS)
        criterion = pareto_criterion(tail.size, tail.event, least_events)
        strength = check_number(self.shrinkage, "shrinkage", ends="[)")
        self._fit_tail(tail, with_prior(criterion, tail.weights, strength))
        body = amounts.time[amounts.time <= self.threshold_]
        steps = np.quantile(body, np.linspace(0, 1, _BODY_STEPS), method="lower") if len(body) else []
        self.body_values_ = np.unique(np.r_[steps, self.threshold_])
        self.body_survival_ = [
            _life_table(tree, codes, amounts, weights, self.body_values_) for tree in self._trees()
        ]
        return self

    @predicting
    def tail_index(self, X: Covariates) -> np.ndarray:
        """The shape for each row. Moments of order 1 / shape and above are infinite.

        Args:
            X: The covariates, of shape (rows, columns).

        Returns:
            An array of shape (rows,).
        """
        return self._parameters(self._codes(X))[1]

    @predicting
    def tail_scale(self, X: Covariates) -> np.ndarray:
        """The scale of each row's excess over `threshold_`.

        Args:
            X: The covariates, of shape (rows, columns).

        Returns:
            An array of shape (rows,).
        """
        return self._parameters(self._codes(X))[0]

    @predicting
    def exceedance(self, X: Covariates) -> np.ndarray:
        """P(Y > threshold | x), from all the training rows in each row's leaf.

        Args:
            X: The covariates, of shape (rows, columns).

        Returns:
            An array of shape (rows,).
        """
        return self._body(self._codes(X), slice(-1, None))[:, 0]

    @predicting
    def predict(self, X: Covariates) -> np.ndarray:
        """The median amount, given that it exceeds the threshold. The mean may be infinite.

        Args:
            X: The covariates, of shape (rows, columns).

        Returns:
            An array of shape (rows,).
        """
        scale, shape = self._parameters(self._codes(X))
        return self.threshold_ + _excess_at(np.log(2), scale, shape)

    @predicting
    def quantile(self, X: Covariates, probs: ArrayLike) -> np.ndarray:
        """Quantiles of the amount itself, not of its excess.

        Those below the threshold are interpolated from the training rows in the leaf.

        Args:
            X: The covariates, of shape (rows, columns).
            probs: Probabilities of not exceeding: 0.999 is exceeded once in a thousand.

        Returns:
            An array of shape (rows, len(probs)).
        """
        levels, codes = as_floats(np.atleast_1d(probs), "probs"), self._codes(X)
        for level in levels:
            check_number(float(level), "Each of probs", 0, 1)
        scale, shape = self._parameters(codes)
        survival = self._body(codes, slice(None))
        hazards = np.log(survival[:, -1:] / (1 - levels))
        result = self.threshold_ + _excess_at(np.maximum(hazards, 0.0), scale[:, None], shape[:, None])
        for row in np.flatnonzero(np.any(hazards < 0, axis=1)):
            inside = hazards[row] < 0
            result[row, inside] = np.interp(levels[inside], 1 - survival[row], self.body_values_)
        return result

    @predicting
    @by_label("X", "y", "sample_weight")
    def score(self, X: Covariates, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """The mean log-likelihood of the excesses over `threshold_`.

        Args:
            X: The covariates, of shape (rows, columns).
            y: Amounts, or an outcome in which an amount at its limit is censored. Shape (rows,).
            sample_weight: How much each row counts, of shape (rows,).

        Returns:
            One number. Higher is better.
        """
        codes = self._codes(X)
        tail = self._excesses(
            codes, _read_amounts(y, len(codes), "score"), check_weights(sample_weight, len(codes))
        )
        if not tail.weights.any():
            raise InputError(f"No value exceeds the threshold {self.threshold_:g}. Score on more rows.")
        fits = log_likelihood(tail.size, tail.event, *self._parameters(tail.codes))
        return float(np.average(fits, weights=tail.weights))

    def _fit_tail(self, tail: Excesses, criterion: Criterion) -> None:
        self._grow(tail.codes, criterion, tail.weights, tail.subject)

    def _excesses(self, codes: np.ndarray, amounts: Outcome, weights: np.ndarray) -> Excesses:
        over = tied_to(amounts.time, self.threshold_) > self.threshold_
        size = amounts.time[over] - self.threshold_
        return Excesses(codes[over], size, amounts.event[over], weights[over], amounts.subject[over])

    def _parameters(self, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Over the trees, the geometric mean of the scale and the mean of the shape."""
        log_scale, shape = np.zeros((2, len(codes)))
        for tree in self._trees():
            values = tree.predict(codes)
            log_scale, shape = log_scale + np.log(values[:, 0]), shape + values[:, 1]
        return np.exp(log_scale / len(self._trees())), shape / len(self._trees())

    def _body(self, codes: np.ndarray, steps: slice) -> np.ndarray:
        tables = zip(self._trees(), self.body_survival_, strict=True)
        total = sum(table[tree.leaf_numbers(codes), steps] for tree, table in tables)
        return np.divide(total, len(self._trees()))


@saveable("trees.ParetoTree")
class ParetoTree(ParetoRegression, SingleTree):
    """A tree whose leaves differ in the tail of an amount, split by the generalized Pareto likelihood.

    The method is that of Farkas, Heranval, Lopez and Thomas (2024). An "excess" is the part of an amount
    above the threshold. Shapes are 0 or more: a leaf with a bounded tail gets the exponential law, which errs
    on the safe side.

    The penalty on a node's log-likelihood is `shrinkage` * log(1 + (2 d)^2). Here d is the difference in
    log(shape / scale + 1 / (4 s)) between the node and the fit to all the excesses, whose scale is s.

    Args:
        threshold: The amount above which the tail is fitted. None is the 90% point of the training amounts.
        prune: "cv" or "test" chooses the penalty for a leaf by cross-validation or on a third of the rows.
            A number is the penalty itself, in log-likelihood for each excess. None keeps the whole tree.
        folds: The number of folds.
        shrinkage: The strength of a prior that draws each node's log(shape / scale) toward that of all the
            excesses, as the theory of heavy tails suggests. 0 is plain maximum likelihood.
        min_samples_leaf: The fewest excesses in a leaf. Half that many, and at least 5, must be uncensored.
        max_depth: The most splits on the way to a leaf.
        random_state: Decides which rows are held out for pruning.

    Attributes:
        threshold_: The threshold used.
        alpha_: The penalty used.
        n_leaves_: The number of leaves.

    Example:
        >>> tree = ParetoTree(threshold=1e5).fit(X, loss)
        >>> tree.leaf_table(), tree.quantile(X_new, [0.999])
    """

    def __init__(
        self,
        threshold: float | None = None,
        *,
        prune: float | str | None = "cv",
        folds: int = 10,
        shrinkage: float = 2.0,
        min_samples_leaf: int = 40,
        max_depth: int | None = None,
        random_state: Seed = 0,
    ) -> None:
        self.threshold = threshold
        self.prune = prune
        self.folds = folds
        self.shrinkage = shrinkage
        self.min_samples_leaf = min_samples_leaf
        self.max_depth = max_depth
        self.random_state = random_state

    @predicting
    def apply(self, X: Covariates) -> np.ndarray:
        """Each row's leaf, as `leaf_table` numbers them.

        Args:
            X: The covariates, of shape (rows, columns).

        Returns:
            Whole numbers, of shape (rows,).
        """
        codes = self._codes(X)
        return self.tree_.leaf_numbers(codes)

    def leaf_table(self) -> pd.DataFrame:
        """Each leaf's rule and fit, with the fitted median and mean excess beside the empirical ones.

        Under censoring the empirical ones are Kaplan-Meier's, and the mean stops at the largest excess.
        """
        check_is_fitted(self)
        scale, shape = self.tree_.values[self.tree_.leaves].T
        return self._leaf_frame(
            shape=shape,
            scale=scale,
            empirical_median=self.empirical_[:, 0],
            theoretical_median=_excess_at(np.log(2), scale, shape),
            empirical_mean=self.empirical_[:, 1],
            theoretical_mean=np.divide(scale, 1 - shape, out=np.full(len(scale), np.inf), where=shape < 1),
        )

    def _fit_tail(self, tail: Excesses, criterion: Criterion) -> None:
        super()._fit_tail(tail, criterion)
        leaf = self.tree_.leaf_numbers(tail.codes)
        self.empirical_ = np.array([_median_and_mean(tail, leaf == k) for k in range(self.n_leaves_)])

    def _summaries(self) -> list[tuple[str, ...]]:
        counts = self.tree_.nodes["stop"] - self.tree_.nodes["start"]
        return [
            (f"shape {shape:.2f}", f"scale {number_text(scale, 3)}", f"{count} excesses")
            for (scale, shape), count in zip(self.tree_.values, counts, strict=True)
        ]


@saveable("trees.ParetoForest")
class ParetoForest(ParetoRegression, Forest):
    """Unpruned `ParetoTree`s on bootstrap samples: the mean of their shapes and of their log scales.

    Args:
        n_estimators: The number of trees.
        max_features: The columns tried at each split: a count, a share, "sqrt", or None for all.
        n_jobs: Threads; -1 for one on each core.
        random_state: Decides the bootstrap samples and the columns that are tried.
        threshold, shrinkage, min_samples_leaf, max_depth: As in `ParetoTree`.
    """

    def __init__(
        self,
        threshold: float | None = None,
        *,
        n_estimators: int = 100,
        shrinkage: float = 2.0,
        min_samples_leaf: int = 40,
        max_depth: int | None = 3,
        max_features: int | float | str | None = None,
        n_jobs: int | None = None,
        random_state: Seed = None,
    ) -> None:
        self.threshold = threshold
        self.n_estimators = n_estimators
        self.shrinkage = shrinkage
        self.min_samples_leaf = min_samples_leaf
        self.max_depth = max_depth
        self.max_features = max_features
        self.n_jobs = n_jobs
        self.random_state = random_state


def _read_amounts(y: ArrayLike, rows: int, by: str) -> Outcome:
    if not is_outcome(y):
        return read_response(y, rows, by)
    amounts = parse_amounts(y, by, rows).require_events()
    finite_numbers(amounts.time, "y", rows)
    return amounts


def _excess_at(hazard: Any, scale: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """The excess whose survival is exp(-hazard)."""
    return scale * hazard * exprel(shape * hazard)


def _life_table(
    tree: Tree, codes: np.ndarray, amounts: Outcome, weights: np.ndarray, ends: np.ndarray
) -> np.ndarray:
    """P(Y > each end) in each leaf. A row censored between two ends is at risk for half of that step."""
    step, shape = np.searchsorted(ends, amounts.time), (len(tree.leaves), len(ends) + 1)
    cell = tree.leaf_numbers(codes) * shape[1] + step

    def table(counted: Any) -> np.ndarray:
        return np.bincount(cell, weights * counted, shape[0] * shape[1]).reshape(shape)

    at_risk = (
        np.cumsum(table(True)[:, ::-1], axis=1)[:, ::-1]
        - table(~amounts.event & ~np.isin(amounts.time, ends)) / 2
    )
    return np.cumprod(1 - table(amounts.event)[:, :-1] / at_risk[:, :-1], axis=1)


def _median_and_mean(tail: Excesses, rows: np.ndarray) -> tuple[float, float]:
    model = KaplanMeier().fit(None, outcome(tail.size[rows], tail.event[rows]), tail.weights[rows])
    curve = model.predict_distribution()
    return curve.quantile(0.5, warn=False)[0, 0], curve.mean(model.follow_up_, warn=False)[0]
