"""Kaplan-Meier and Nelson-Aalen among the rows that resemble a given one."""

import abc
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from survflow._errors import InputError
from survflow.censoring._local import Sample, Smoother
from survflow.censoring._surrogate import choose_bandwidth, choose_neighbours
from survflow.core import KERNELS, Distribution, Neighbours, SurvivalModel
from survflow.data import Covariates, Encoder, check_choice, check_integer, check_number, points_of
from survflow.runtime import row_slices
from survflow.storage import saveable

_ESTIMATES = ("kaplan-meier", "nelson-aalen")


class LocalModel(SurvivalModel):
    """Keeps its training rows, and weighs them by their distance from each row it is asked about."""

    standardize: bool
    estimate: str

    def fit(self, X: Covariates, y: np.ndarray, sample_weight: ArrayLike | None = None) -> Self:
        """Keep the rows, and choose the bandwidth or the number of neighbours if it is "cv".

        Args:
            X: The covariates, (rows, columns).
            y: (rows,) From `survflow.outcome`, with or without entry times.
            sample_weight: (rows,) Case weights of 0 or more.

        Returns:
            The model itself.
        """
        check_choice(self.estimate, "estimate", _ESTIMATES)
        check_choice(self.standardize, "standardize", (True, False))
        if X is None:
            raise InputError(f"{type(self).__name__} needs covariates. Without any, use KaplanMeier.")
        outcome, weights = self._start_fit(X, y, sample_weight, "entry")
        self.encoder_ = Encoder.learn(X, weights)
        self._remember_columns(self.encoder_.schema)
        fields = (self._points(X), outcome.time, outcome.event, outcome.entry, weights, outcome.subject)
        self.sample_ = Sample(*(field[weights > 0] for field in fields))
        self._choose_smoothing()
        return self

    def predict_distribution(self, X: Covariates) -> Distribution:
        check_is_fitted(self)
        smoother, points = self._smoother(), self._points(X)
        return smoother.distribution(smoother.queries(points, self._bandwidths(points, -1)))

    def _points(self, X: Covariates) -> np.ndarray:
        return kernel_features(self.encoder_, X, self.standardize)

    @abc.abstractmethod
    def _choose_smoothing(self) -> None: ...

    @abc.abstractmethod
    def _smoother(self, drop_last: bool = False) -> Smoother: ...

    @abc.abstractmethod
    def _bandwidths(self, points: np.ndarray, without: int | np.ndarray) -> Any:
        """The bandwidth at each point, when the subject `without` is left out of its neighbourhood."""


@saveable("censoring.Beran")
class Beran(LocalModel):
    """Beran's (1981) estimate: Kaplan-Meier with kernel weights, which fall with Euclidean distance.

    Categories count as indicators. "cv" predicts up to 1,024 rows, each from all the others, with times
    capped at their 99th percentile (Ausset, 2021); for `KNNBeran` it tries k up to 1,023.

    Args:
        bandwidth: The Gaussian's standard deviation, or the radius of the other kernels. "cv" takes the one
            at which a leave-one-out kernel regression best predicts the observed time.
        kernel: "gaussian", "epanechnikov" or "biweight".
        standardize: Whether distances count in each feature's standard deviations, or in its own unit.
        estimate: "kaplan-meier", or "nelson-aalen" for the conditional Nelson-Aalen estimate.

    Attributes:
        bandwidth_: The bandwidth in use.

    Example:
        >>> model = sf.censoring.Beran().fit(X[["credit_score"]], y)
        >>> model.predict_distribution(X[:3]).survival([12, 24]).shape
        (3, 2)
    """

    def __init__(
        self,
        bandwidth: float | str = "cv",
        kernel: str = "gaussian",
        standardize: bool = True,
        *,
        estimate: str = "kaplan-meier",
    ) -> None:
        self.bandwidth = bandwidth
        self.kernel = kernel
        self.standardize = standardize
        self.estimate = estimate

    def _choose_smoothing(self) -> None:
        check_choice(self.kernel, "kernel", KERNELS)
        if self.bandwidth == "cv":
            self.bandwidth_ = choose_bandwidth(self.sample_, self.kernel)
        else:
            self.bandwidth_ = check_number(self.bandwidth, 'bandwidth, unless "cv",', ends="(]")

    def _smoother(self, drop_last: bool = False) -> Smoother:
        return Smoother(self.sample_, self.kernel, self.estimate == "kaplan-meier", drop_last)

    def _bandwidths(self, points: np.ndarray, without: int | np.ndarray) -> float:
        return self.bandwidth_


@saveable("censoring.KNNBeran")
class KNNBeran(LocalModel):
    """Kaplan-Meier among the `k` nearest rows, and any that tie with the k-th.

    Args:
        k: The number of neighbours. "cv" takes the one at which the mean over a row's neighbours best
            predicts its observed time.
        standardize: Whether distances count in each feature's standard deviations, or in its own unit.
        estimate: "kaplan-meier", or "nelson-aalen" for the conditional Nelson-Aalen estimate.

    Attributes:
        k_: The number of neighbours in use.
    """

    def __init__(
        self, k: int | str = "cv", *, standardize: bool = True, estimate: str = "kaplan-meier"
    ) -> None:
        self.k = k
        self.standardize = standardize
        self.estimate = estimate

    def _choose_smoothing(self) -> None:
        rows = len(self.sample_.time)
        self.k_ = (
            choose_neighbours(self.sample_) if self.k == "cv" else check_integer(self.k, 'k, unless "cv",')
        )
        if self.k_ > rows:
            raise InputError(f"k is {self.k_}, but there are only {rows} rows to be neighbours. Lower k.")

    def _smoother(self, drop_last: bool = False) -> Smoother:
        return Smoother(self.sample_, "uniform", self.estimate == "kaplan-meier", drop_last)

    def _bandwidths(self, points: np.ndarray, without: int | np.ndarray) -> np.ndarray:
        sample, without = self.sample_, np.broadcast_to(without, len(points))
        spare = np.bincount(sample.subject).max() if np.any(without >= 0) else 0
        wanted = int(min(self.k_ + spare, len(sample.time)))
        index, radius = Neighbours(sample.points, "euclidean"), np.empty(len(points))
        for rows in row_slices(len(points), (1 << 22) // wanted) if len(points) else ():
            found = index.query(points[rows], wanted)[1]
            others = np.cumsum(sample.subject[found] != without[rows, None], axis=1)
            last = found[np.arange(len(found)), np.minimum(np.sum(others < self.k_, axis=1), wanted - 1)]
            radius[rows] = np.linalg.norm(sample.points[last] - points[rows], axis=1)
        return radius * (1 + 1e-9) + 1e-7 * sample.points.std(axis=0).max(initial=0.0)


def kernel_features(encoder: Encoder, X: Covariates, standardize: bool) -> np.ndarray:
    """`points_of`, checked for the range that the kernels can hold."""
    spreads = encoder.scale[np.isfinite(encoder.scale)]
    # Squared distances must fit in float32.
    if not standardize and spreads.any() and not 1e-6 < spreads.max() < 1e12:
        raise InputError(
            f"The widest column of X has a standard deviation of {spreads.max():g}, which is too extreme for "
            "distances in its own unit. Rescale it, or set standardize=True."
        )
    return points_of(encoder, X, standardize)
