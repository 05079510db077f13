"""Choosing columns by how steeply the outcome changes along them."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_is_fitted

from survflow._errors import InputError, warn
from survflow.core import Estimator, predicting
from survflow.data import Covariates, Encoder, Seed, as_seed, check_integer, points_of
from survflow.gradients._summaries import IndexSpace, index_space
from survflow.gradients._surface import Surface
from survflow.gradients._target import check_balance, read_target
from survflow.storage import saveable


@saveable("gradients.GradientSelector")
class GradientSelector(SelectorMixin, Estimator):
    """Keeps the columns with the largest mean absolute gradient, for a plain or a censored outcome.

    Args:
        n_features: How many columns to keep. None keeps those of at least average importance.
        n_points: The gradients are averaged over at most this many rows, drawn with `random_state`.
        k, alpha, standardize, norm, search, censoring, horizon, log_time: As in `knn_gradient`.

    Attributes:
        feature_importances_: For each column, the mean absolute change in the outcome for one standard
            deviation of it (for one unit, without `standardize`). A column's levels are added up.
        ranking_: For each column, its place by importance, from 1.
        gradients_: The gradients at the rows `points_`, in the same unit, with columns `gradient_names_`.
        k_, alpha_: The settings used at each of those rows.
        horizon_: The time at which an outcome was capped, or None.

    Example:
        >>> model = make_pipeline(GradientSelector(3), sf.hazards.Cox()).fit(X, y)
    """

    def __init__(
        self,
        n_features: int | None = None,
        *,
        k: int | str = "cv",
        alpha: float | str = "cv",
        standardize: bool = True,
        norm: str = "max",
        search: str = "auto",
        censoring: BaseEstimator | None = None,
        horizon: float | str | None = "auto",
        log_time: bool = False,
        n_points: int = 256,
        random_state: Seed = 0,
    ) -> None:
        self.n_features = n_features
        self.k = k
        self.alpha = alpha
        self.standardize = standardize
        self.norm = norm
        self.search = search
        self.censoring = censoring
        self.horizon = horizon
        self.log_time = log_time
        self.n_points = n_points
        self.random_state = random_state

    def fit(self, X: Covariates, y: ArrayLike, sample_weight: ArrayLike | None = None) -> GradientSelector:
        """Estimate the gradients, and rank the columns by them.

        Args:
            X: The covariates, of shape (rows, columns). They may be categorical.
            y: A right-censored outcome, or plain numbers, of shape (rows,).
            sample_weight: How much each row counts, of shape (rows,).

        Returns:
            The fitted selector.
        """
        points, generator = (
            check_integer(self.n_points, "n_points"),
            np.random.default_rng(as_seed(self.random_state)),
        )
        response, weights, cases, self.horizon_ = read_target(
            X, y, sample_weight, self.censoring, self.horizon, self.log_time, "GradientSelector"
        )
        self.encoder_ = Encoder.learn(X, cases, drop_first=True)
        self._remember_columns(self.encoder_.schema)
        self._wanted()
        features = points_of(self.encoder_, X, self.standardize)
        check_balance(features, self.encoder_.names, weights, cases)
        self.surface_ = Surface(features, response, weights, self.k, self.alpha, self.norm, self.search)
        self.points_ = np.sort(generator.permutation(np.flatnonzero(cases))[:points])
        _, self.gradients_, self.k_, self.alpha_ = self.surface_.tangents(features[self.points_])
        self.gradient_names_ = np.array(self.encoder_.names, object)
        self.point_weights_ = cases[self.points_]
        importances = np.average(self._by_column(self.gradients_), axis=0, weights=self.point_weights_)
        if not importances.any():
            warn("Every gradient is zero: no column was found to matter, and the ranking means nothing.")
        self.feature_importances_ = importances
        self.ranking_ = np.argsort(np.argsort(-importances, kind="stable")) + 1
        return self

    @predicting
    def transform(self, X: Covariates) -> pd.DataFrame | np.ndarray:
        """The kept columns, unchanged.

        Args:
            X: The covariates, of shape (rows, columns).

        Returns:
            Shape (rows, kept columns): a DataFrame for a DataFrame, and otherwise an array.
        """
        support = self.get_support()
        kept = self.schema_.align(X).loc[:, support]
        return kept if isinstance(X, pd.DataFrame) else kept.infer_objects().to_numpy()

    @predicting
    def local_importances(self, X: Covariates) -> np.ndarray:
        """The importance of each column at each row of `X`, in the unit of `feature_importances_`.

        Args:
            X: The covariates, of shape (rows, columns).

        Returns:
            Absolute gradients, of shape (rows, columns).
        """
        check_is_fitted(self, "ranking_")
        return self._by_column(self.surface_.tangents(points_of(self.encoder_, X, self.standardize)).gradient)

    def index_space(self, dimensions: int = 1) -> IndexSpace:
        """The combinations of `gradient_names_` that the outcome depends on most, in the gradients' unit.

        Args:
            dimensions: How many combinations to give.

        Returns:
            Their `directions` and `shares`, as from the function `index_space`.
        """
        check_is_fitted(self, "ranking_")
        return index_space(self.gradients_, dimensions)

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self, "ranking_")
        importances = self.feature_importances_
        if wanted := self._wanted():
            return self.ranking_ <= wanted
        return importances >= min(importances.mean(), importances.max())

    def _wanted(self) -> int | None:
        if self.n_features is not None and check_integer(self.n_features, "n_features") > self.n_features_in_:
            raise InputError(
                f"Cannot keep {self.n_features} columns of {self.n_features_in_}. Ask for fewer."
            )
        return self.n_features

    def _by_column(self, gradients: np.ndarray) -> np.ndarray:
        totals = np.zeros((self.n_features_in_, len(gradients)))
        np.add.at(totals, self.encoder_.source, np.abs(gradients.T))
        return totals.T
