"""Regression trees and forests on censoring weights, after Lopez, Milhaud and Thérond (2016)."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import d2_pinball_score, r2_score
from sklearn.utils.validation import check_is_fitted

from survflow._errors import InputError
from survflow.censoring import Beran, KaplanMeier, KNNBeran, ipcw_weights
from survflow.core import predicting
from survflow.data import (
    Column,
    Covariates,
    Encoder,
    Schema,
    Seed,
    as_floats,
    by_label,
    check_number,
    check_weights,
    is_outcome,
)
from survflow.gradients import Surface
from survflow.storage import saveable
from survflow.trees._base import Forest, SingleTree, TreeEstimator, finite_numbers, read_response
from survflow.trees._engine import Criterion
from survflow.trees._regression_criteria import quantile_criterion, squared_criterion
from survflow.trees._rules import number_text


def censoring_weights(
    X: Covariates, y: ArrayLike, model: Any, horizon: Any = None, sample_weight: ArrayLike | None = None
) -> np.ndarray:
    """Inverse-probability weights from a `model` of the censoring time, by default Kaplan-Meier.

    Most models weigh each row by a fit to the other rows. Kaplan-Meier and Beran keep the row in, since its
    weight is then a jump of their own curve and cannot explode.
    """
    model = KaplanMeier() if model is None else model
    others_only = not isinstance(model, KaplanMeier | Beran | KNNBeran)
    return ipcw_weights(X, y, model, others_only, horizon=horizon, sample_weight=sample_weight)


class Targets(NamedTuple):
    response: np.ndarray  # 0 where it is not known
    weights: np.ndarray  # case weights times censoring weights
    duration: np.ndarray
    subject: np.ndarray


class Regression(RegressorMixin, TreeEstimator):
    """Predicts a duration, or an amount that is known only once the duration has ended."""

    quantile: float | None = None
    use_duration: bool = False
    censoring: Any
    horizon: float | None

    def fit(
        self,
        X: Covariates,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        amount: ArrayLike | None = None,
    ) -> Self:
        """Grow on the rows that had the event, weighted to stand for the censored ones too.

        Args:
            X: The covariates, of shape (rows, columns).
            y: A right-censored outcome, or plain numbers, of shape (rows,).
            sample_weight: How much each row counts, of shape (rows,).
            amount: What to predict instead of the duration, of shape (rows,). Censored rows may hold NaN.

        Returns:
            The fitted model.
        """
        self._grow_on(X, *self._prepare(X, y, sample_weight, amount))
        return self

    @predicting
    @by_label("X", "duration")
    def predict(self, X: Covariates, *, duration: ArrayLike | None = None) -> np.ndarray:
        """The mean, or the quantile, of the duration or the amount.

        Args:
            X: The covariates, of shape (rows, columns).
            duration: With `use_duration`, the durations to assume, of shape (rows,).

        Returns:
            An array of shape (rows,).
        """
        return self._mean_values(self._with_duration(self._codes(X), duration))[:, 0]

    @predicting
    @by_label("X", "y", "sample_weight", "amount")
    def score(
        self,
        X: Covariates,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        amount: ArrayLike | None = None,
    ) -> float:
        """The share of the loss explained, with censoring weights from these rows: R² for the mean.

        Args:
            X: The covariates, of shape (rows, columns).
            y: A right-censored outcome, or plain numbers, of shape (rows,).
            sample_weight: How much each row counts, of shape (rows,).
            amount: The amounts, of shape (rows,), if the model was fitted to amounts.

        Returns:
            1 for a perfect model, and 0 for one that is no better than a constant.
        """
        codes = self._codes(X)
        targets = self._targets(X, len(codes), y, sample_weight, amount)
        if (amount is not None) != self.predicts_amount_:
            raise InputError("Pass amount to score if, and only if, it was passed to fit.")
        predicted = self._mean_values(
            self._with_duration(codes, targets.duration if self.use_duration else None)
        )
        if self.quantile is None:
            return float(r2_score(targets.response, predicted, sample_weight=targets.weights))
        return float(
            d2_pinball_score(targets.response, predicted, sample_weight=targets.weights, alpha=self.quantile)
        )

    def _grow_on(self, X: Covariates, codes: np.ndarray, criterion: Criterion, targets: Targets) -> None:
        self._grow(codes, criterion, targets.weights, targets.subject)

    def _prepare(
        self, X: Covariates, y: ArrayLike, sample_weight: ArrayLike | None, amount: ArrayLike | None
    ) -> tuple[np.ndarray, Criterion, Targets]:
        codes = self._learn_codes(X)
        if self.use_duration and amount is None:
            raise InputError("use_duration explains an amount by its duration. Pass amount to fit.")
        targets = self._targets(X, len(codes), y, sample_weight, amount)
        self.predicts_amount_ = amount is not None
        if self.quantile is None:
            criterion = squared_criterion(targets.response)
        else:
            criterion = quantile_criterion(targets.response, check_number(self.quantile, "quantile", 0, 1))
        return self._with_duration(codes, targets.duration if self.use_duration else None), criterion, targets

    def _targets(
        self,
        X: Covariates,
        rows: int,
        y: ArrayLike,
        sample_weight: ArrayLike | None,
        amount: ArrayLike | None,
    ) -> Targets:
        outcome, weights = read_response(y, rows, type(self).__name__), check_weights(sample_weight, rows)
        response = outcome.time
        if self.horizon is not None:
            if amount is not None:
                raise InputError("horizon caps a duration, and has no meaning for an amount. Leave it out.")
            response = np.minimum(response, check_number(self.horizon, "horizon"))
        if is_outcome(y):
            outcome.require_events(weights)
            weights = weights * censoring_weights(X, y, self.censoring, self.horizon, weights)
        if amount is not None:
            response = as_floats(amount, "amount", rows, missing=True)
            response = finite_numbers(np.where(weights > 0, response, 0.0), "amount", rows)
        return Targets(response, weights, outcome.time, outcome.subject)

    def _split_schema(self) -> Schema:
        if not self.use_duration:
            return self.schema_
        name = "duration"
        while name in self.schema_.names:
            name += "_"
        return dataclasses.replace(self.schema_, columns=(*self.schema_.columns, Column(name, None)))

    def _with_duration(self, codes: np.ndarray, duration: Any) -> np.ndarray:
        if (duration is not None) != bool(self.use_duration):
            raise InputError("Pass duration if, and only if, the model was fitted with use_duration=True.")
        if duration is None:
            return codes
        return np.column_stack([codes, as_floats(duration, "duration", len(codes))])


@saveable("trees.CensoredTree")
class CensoredTree(Regression, SingleTree):
    """A regression tree for a censored duration, or for an amount that is known once the duration ends.

    It is grown on the uncensored rows. Each is weighted by one over its chance of staying uncensored, and so
    stands for censored rows too (Lopez, Milhaud and Thérond, 2016).

    Every split of a number is tried. Levels are ordered by their mean residual in the node, which finds the
    best subset for the squared loss and is a heuristic for the others. Missing values go to the side that
    fits better. An unseen level, or a missing value where the node saw none, joins the larger side.

    Args:
        quantile: The quantile to estimate, by the quantile loss. None is the mean, by the squared loss.
        censoring: The model of the censoring time, such as `Beran()`. None is `KaplanMeier()`.
        horizon: Predict min(duration, horizon), which the data determine even if the follow-up is short.
        use_duration: Whether the duration is a covariate of the amount.
        prune: "cv" or "test" chooses the penalty for a leaf by cross-validation or on a third of the rows.
            A number is the penalty itself, as scikit-learn's `ccp_alpha`. None keeps the whole tree.
        folds: The number of folds.
        min_samples_leaf: The fewest uncensored rows in a leaf. "auto" is twice the square root of their
            number: small leaves chase the few long durations that carry large weights.
        max_depth: The most splits on the way to a leaf.
        random_state: Decides which rows are held out for pruning.

    Attributes:
        alpha_: The penalty used.
        n_leaves_: The number of leaves.

    Example:
        >>> tree = CensoredTree().fit(X, sf.outcome(months, settled), amount=cost)
        >>> print(tree.rules())
    """

    def __init__(
        self,
        *,
        quantile: float | None = None,
        censoring: BaseEstimator | None = None,
        horizon: float | None = None,
        use_duration: bool = False,
        prune: float | str | None = "cv",
        folds: int = 10,
        min_samples_leaf: int | str = "auto",
        max_depth: int | None = None,
        random_state: Seed = 0,
    ) -> None:
        self.quantile = quantile
        self.censoring = censoring
        self.horizon = horizon
        self.use_duration = use_duration
        self.prune = prune
        self.folds = folds
        self.min_samples_leaf = min_samples_leaf
        self.max_depth = max_depth
        self.random_state = random_state

    @predicting
    @by_label("X", "duration")
    def apply(self, X: Covariates, *, duration: ArrayLike | None = None) -> np.ndarray:
        """Each row's leaf, as `leaf_table` numbers them.

        Args:
            X: The covariates, of shape (rows, columns).
            duration: With `use_duration`, the durations to assume, of shape (rows,).

        Returns:
            Whole numbers, of shape (rows,).
        """
        codes = self._with_duration(self._codes(X), duration)
        return self.tree_.leaf_numbers(codes)

    def leaf_table(self) -> pd.DataFrame:
        """Each leaf's rule, uncensored rows, share of the weight, and prediction."""
        check_is_fitted(self)
        return self._leaf_frame(prediction=self.tree_.values[self.tree_.leaves, 0])

    def _summaries(self) -> list[tuple[str, ...]]:
        name = "mean" if self.quantile is None else f"{100 * self.quantile:g}% quantile"
        shares = self.tree_.nodes["weight"] / self.tree_.nodes["weight"][0]
        pairs = zip(self.tree_.values[:, 0], shares, strict=True)
        return [(f"{name} {number_text(value)}", f"share {share:.1%}") for value, share in pairs]


@saveable("trees.CensoredForest")
class CensoredForest(Regression, Forest):
    """The mean of unpruned `CensoredTree`s on bootstrap samples. Plain numbers give an ordinary forest.

    Args:
        n_estimators: The number of trees.
        max_features: The columns tried at each split: a count, a share, "sqrt", or None for all.
        n_jobs: Threads; -1 for one on each core.
        random_state: Decides the bootstrap samples and the columns that are tried.
        quantile, censoring, horizon, use_duration, min_samples_leaf, max_depth: As in `CensoredTree`.

    Example:
        >>> forest = CensoredForest(horizon=36, random_state=0).fit(X, sf.outcome(months, default))
        >>> forest.predict(X_new)
    """

    def __init__(
        self,
        n_estimators: int = 200,
        *,
        quantile: float | None = None,
        censoring: BaseEstimator | None = None,
        horizon: float | None = None,
        use_duration: bool = False,
        min_samples_leaf: int = 10,
        max_depth: int | None = None,
        max_features: int | float | str | None = None,
        n_jobs: int | None = None,
        random_state: Seed = None,
    ) -> None:
        self.n_estimators = n_estimators
        self.quantile = quantile
        self.censoring = censoring
        self.horizon = horizon
        self.use_duration = use_duration
        self.min_samples_leaf = min_samples_leaf
        self.max_depth = max_depth
        self.max_features = max_features
        self.n_jobs = n_jobs
        self.random_state = random_state


@saveable("trees.GradientGuidedForest")
class GradientGuidedForest(Regression, Forest):
    """A regression forest whose nodes try the columns along which the response changes there (Ausset, 2021).

    The gradient is estimated once at each row, for standardised columns. A node draws its candidate columns
    with odds equal to their absolute gradients, summed over its rows.

    Args:
        k: The neighbours of each gradient, as in `knn_gradient`.
        alpha: The lasso penalty of each gradient, as in `knn_gradient`.
        n_estimators, max_features, n_jobs, random_state: As in `CensoredForest`.
        censoring, horizon, min_samples_leaf, max_depth: As in `CensoredTree`.
    """

    def __init__(
        self,
        n_estimators: int = 200,
        *,
        k: int | str = "cv",
        alpha: float | str = "cv",
        censoring: BaseEstimator | None = None,
        horizon: float | None = None,
        min_samples_leaf: int = 5,
        max_depth: int | None = None,
        max_features: int | float | str | None = "sqrt",
        n_jobs: int | None = None,
        random_state: Seed = None,
    ) -> None:
        self.n_estimators = n_estimators
        self.k = k
        self.alpha = alpha
        self.censoring = censoring
        self.horizon = horizon
        self.min_samples_leaf = min_samples_leaf
        self.max_depth = max_depth
        self.max_features = max_features
        self.n_jobs = n_jobs
        self.random_state = random_state

    def _grow_on(self, X: Covariates, codes: np.ndarray, criterion: Criterion, targets: Targets) -> None:
        self._grow(codes, criterion, targets.weights, targets.subject, self._guidance(X, targets))

    def _guidance(self, X: Covariates, targets: Targets) -> np.ndarray:
        """Each row's weighted absolute gradient in each column: (rows, columns)."""
        encoder, rows = Encoder.learn(X), np.flatnonzero(targets.weights)
        features = encoder.transform(X)
        surface = Surface(features, targets.response, targets.weights, self.k, self.alpha)
        slopes = np.abs(surface.tangents(features[rows]).gradient) * targets.weights[rows, None]
        guidance = np.zeros((len(features), self.n_features_in_))
        np.add.at(guidance, (rows[:, None], encoder.source), slopes)
        return guidance
