"""Gradients of a regression function from a table and a plain or censored outcome."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from survflow._errors import InputError, listing
from survflow.data import Covariates, Encoder, by_label, points_of
from survflow.gradients._surface import Surface
from survflow.gradients._target import check_balance, read_target


@by_label("X", "y", "sample_weight")
def knn_gradient(
    X: Covariates,
    y: ArrayLike,
    at: Covariates,
    k: int | str = "cv",
    alpha: float | str = "cv",
    standardize: bool = True,
    *,
    norm: str = "max",
    search: str = "auto",
    sample_weight: ArrayLike | None = None,
    censoring: BaseEstimator | None = None,
    horizon: float | str | None = None,
    log_time: bool = False,
    return_value: bool = False,
) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
    """The gradient of E[y | x] at each row of `at`, in X's own units.

    It is the b that minimises (1 / 2k) sum w (y - r - b'(x - at))^2 + alpha |b|_1 over the k nearest rows
    (Ausset, 2021).

    The lasso is solved exactly along its path, and beyond 64 columns on a subset that is renewed until no
    other would enter. Among identical columns, one takes the whole slope. A neighbourhood with no weight is
    doubled. With `log_time`, a time of 0 becomes half the smallest positive one.

    "cv" scores each candidate by leave-one-out prediction at 384 random rows, and a point uses the 128
    nearest to it; beyond 64 columns, 128 rows serve all points. k doubles up to 2,048, and beyond 512 columns
    no penalty keeps over about 100. Three rules aim at the slope rather than the mean. Four neighbours are
    left out with each row, since the middle of a neighbourhood hardly depends on the slope. k is the
    candidate after the largest within a standard error of the best, since curvature spoils the mean first. A
    column of at most five values gets its slope from 4k neighbours found without it, since near ones share
    its value; with a fixed k its slope may be 0.

    The approximate search suits many columns driven by a few factors. Beyond 16 columns it ranks 5k
    candidates found on 16 principal components, and it warns if it finds under 70% of the true neighbours of
    32 points. Equally distant rows are taken in a fixed shuffled order.

    Args:
        X: Numbers, of shape (rows, columns). `GradientSelector` also takes categorical columns.
        y: Numbers, or a right-censored `outcome`, whose times are then weighted for censoring.
        at: The points, of shape (points, columns), or one point.
        k: The number of neighbours, censored ones included; "cv" chooses it near each point.
        alpha: The penalty; "cv" chooses it near each point.
        standardize: Measure distances, and penalise slopes, in standard deviations of the columns.
        norm: "max" or "euclidean".
        search: "device" or "tree", both exact; "auto" for the faster; or "approximate".
        sample_weight: Case weights, which multiply any censoring weights and are not rescaled.
        censoring: The model for the censoring times, as in `ipcw_weights`.
        horizon: Cap an outcome's times here, so that every row followed that far counts and no
            weight is extreme. "auto" is the time that a tenth of the rows were followed beyond.
        log_time: Take the logarithm of an outcome's times.
        return_value: Also return r, which estimates E[y | x].

    Returns:
        The gradients b, of shape (points, columns). With `return_value`, (r, b), where r has shape (points,).

    Example:
        >>> numbers = X.select_dtypes("number")
        >>> slopes = knn_gradient(numbers, sf.outcome(months, default), at=numbers[:3], horizon=36)
    """
    response, weights, cases, _ = read_target(
        X, y, sample_weight, censoring, horizon, log_time, "knn_gradient"
    )
    encoder = Encoder.learn(X, cases)
    if labelled := [column.name for column in encoder.schema.columns if column.levels is not None]:
        raise InputError(
            f"The column {listing(labelled)} is categorical, so it has no derivative. "
            "Code it as numbers, or use GradientSelector."
        )
    if isinstance(at, pd.Series) and set(encoder.schema.names) <= set(map(str, at.index)):
        at = at.to_frame().T.infer_objects()  # one point, with its columns named
    if np.ndim(at) == 1:
        at = np.reshape(np.asarray(at), (-1, 1) if len(encoder.schema.columns) == 1 else (1, -1))
    points = points_of(encoder, at, standardize)
    features = points_of(encoder, X, standardize)
    check_balance(features, encoder.names, weights, cases)
    surface = Surface(features, response, weights, k, alpha, norm, search)
    found = surface.tangents(points)
    slopes = found.gradient / encoder.scale if standardize else found.gradient
    # A column's own feature comes before its indicator of missing values.
    gradient = slopes[:, np.unique(encoder.source, return_index=True)[1]]
    return (found.value, gradient) if return_value else gradient
