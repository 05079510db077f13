"""Priors learned from the data: a variance for each column of a wide table, and for each column's levels."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import expit, softmax

from survflow.flow.training._residuals import Residuals, log_bayes_factor
from survflow.runtime import row_slices

# Variances of log hazard ratios, for a standard deviation of a feature.
_STRONG = 0.1  # of a column that stands out
_SHARED = np.geomspace(1e-3, 1.0, 13)  # of all the other columns together, equally likely
_LEAST_LEVEL_VARIANCE, _MOST_LEVEL_VARIANCE = 1e-4, 1.0

_MOST_STRONG = 64
_LARGEST_EIGENPROBLEM = 1024
_SHUT_OUT = 1e-10
_SHAPE_BINS = 6
_EVENTS_TO_EXPLORE = (
    50  # for each feature: with so many, the network may look for what no single column shows
)


class ColumnPriors(NamedTuple):
    variance: np.ndarray  # (features, causes): of each linear effect on the log hazard
    relevance: np.ndarray  # (features,): from 0 to 1, how freely it may take part in anything but that


def column_priors(features: np.ndarray, source: np.ndarray | None, residuals: Residuals) -> ColumnPriors:
    """A few features may stand out, and the rest share one variance.

    `source` is each feature's column. Without it, all of them count as relevant.
    """
    rows, width = features.shape
    # Where both sides are too long for one eigenproblem, blocks of features count as uncorrelated.
    blocks = list(row_slices(width, width if rows <= _LARGEST_EIGENPROBLEM else _LARGEST_EIGENPROBLEM))
    variance, chance = np.zeros((2, width, residuals.residual.shape[1]))
    for cause, block in ((cause, block) for cause in range(variance.shape[1]) for block in blocks):
        found = _sparse_and_dense(features[:, block], *residuals.of_cause(cause), width)
        variance[block, cause], chance[block, cause] = found
    if source is None:
        return ColumnPriors(variance, np.ones(width))
    curved = expit(residuals.evidence(features, _SHAPE_BINS) - np.log(width))
    # Of correlated columns the linear search takes one, though each would pass the test of its curve.
    by_column = np.zeros(source.max() + 1)
    np.maximum.at(by_column, source, np.maximum(chance.max(axis=1), curved))
    return ColumnPriors(variance, by_column[source] * (by_column[source] > 0.25))


def least_relevance(events: float, features: int) -> float:
    """With few events, a network would fit the noise through many columns however small their weights."""
    share = min(events / (_EVENTS_TO_EXPLORE * features), 1.0)
    return share**2 if share >= 0.1 else _SHUT_OUT


def _sparse_and_dense(
    features: np.ndarray, residual: np.ndarray, expected: np.ndarray, candidates: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each feature's prior variance, and its chance of standing out, by the marginal likelihood.

    As in Tipping and Faul (2003), the feature that raises it most joins the strong ones, for as long as its
    Bayes factor beats prior odds of one in `candidates`. The shared variance is found anew each time.
    """
    design, response = _rotated(features, residual, expected)
    spectrum, shared = np.sum(design**2, axis=1), _SHARED / candidates
    strong: list[int] = []
    while True:
        noise = 1 + shared[:, None] * spectrum
        likelihood = [_log_marginal(response, own, design[:, strong]) for own in noise]
        variance = np.exp(softmax(likelihood) @ np.log(shared))
        solved = _solve(1 + variance * spectrum, design[:, strong], design)
        odds = log_bayes_factor(response @ solved, np.sum(design * solved, axis=0), _STRONG) - np.log(
            candidates
        )
        odds[strong] = -np.inf
        if odds.max() <= 0 or len(strong) == _MOST_STRONG:
            break
        strong.append(int(odds.argmax()))
    chance = expit(odds)
    chance[strong] = 1.0
    return variance + _STRONG * chance, chance


def _rotated(
    features: np.ndarray, residual: np.ndarray, expected: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The regression with unit noise that the residuals amount to, turned so that its rows are orthogonal."""
    root = np.sqrt(np.maximum(expected, 1e-12))
    design, response = (features - root**2 @ features / (root @ root)) * root[:, None], residual / root
    if len(design) <= design.shape[1]:
        axes = np.linalg.eigh(design @ design.T)[1]
        return axes.T @ design, axes.T @ response
    spectrum, axes = np.linalg.eigh(design.T @ design)
    lengths = np.sqrt(np.maximum(spectrum, 1e-9))
    return lengths[:, None] * axes.T, axes.T @ (response @ design) / lengths


def _solve(noise: np.ndarray, strong: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve with the covariance diag(noise) + _STRONG strong strong', by Woodbury's formula."""
    scaled = strong / noise[:, None]
    inner = np.eye(strong.shape[1]) / _STRONG + strong.T @ scaled
    return right / noise[:, None] - scaled @ np.linalg.solve(inner, scaled.T @ right)


def _log_marginal(response: np.ndarray, noise: np.ndarray, strong: np.ndarray) -> float:
    inner = np.eye(strong.shape[1]) + _STRONG * strong.T @ (strong / noise[:, None])
    distance = response @ _solve(noise, strong, response[:, None])[:, 0]
    return -(distance + np.log(noise).sum() + np.linalg.slogdet(inner)[1]) / 2


def level_variances(features: np.ndarray, codes: np.ndarray, residuals: Residuals) -> np.ndarray:
    """The variance of the levels' log hazard ratios, as (columns, causes), beyond what `features` explain."""
    variances = np.zeros((codes.shape[1], residuals.residual.shape[1]))
    for cause in range(variances.shape[1]):
        residual, expected = residuals.of_cause(cause)
        if 0 < features.shape[1] <= min(expected.sum() / _EVENTS_TO_EXPLORE, _LARGEST_EIGENPROBLEM):
            centred = features - expected @ features / expected.sum()
            information = centred.T @ (centred * expected[:, None]) + np.eye(features.shape[1]) / _STRONG
            residual = residual - expected * (centred @ np.linalg.solve(information, residual @ centred))
        variances[:, cause] = [_level_variance(column, residual, expected) for column in codes.T]
    return variances


def _level_variance(codes: np.ndarray, residual: np.ndarray, expected: np.ndarray) -> float:
    """From how the residuals of different rows of one level agree. An identifier has no such pairs."""
    information = np.bincount(codes, expected)
    squares = np.bincount(codes, residual**2)
    agreement = np.bincount(codes, residual) ** 2 - squares
    pairs = information**2 - np.bincount(codes, expected**2)
    variance = _STRONG
    for _ in range(10):
        weight = (1 + variance * information) ** -2.0
        variance = max(float(weight @ agreement) / max(float(weight @ pairs), 1e-9), 0.0)
    # An estimate within its own standard error of 0 is mostly noise.
    noise = (
        2
        * np.square(weight)
        @ (squares**2 - np.bincount(codes, residual**4))
        / max(float(weight @ pairs), 1e-9) ** 2
    )
    variance *= variance**2 / max(variance**2 + noise, 1e-300)
    return float(np.clip(variance, _LEAST_LEVEL_VARIANCE, _MOST_LEVEL_VARIANCE))
