"""The covariance of a linear model's parameters: its robust form, and random draws from it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
from scipy import special

from survflow._errors import InputError, warn
from survflow.censoring import coefficients_matter
from survflow.data import Outcome
from survflow.hazards._spans import gather

_MATTERS = 1.2  # warn if robust and plain standard errors differ by more than this factor


def sandwich(
    covariance: np.ndarray, scores: np.ndarray, weights: np.ndarray, subject: np.ndarray
) -> np.ndarray:
    """The robust covariance, from the plain one and each row's score. A subject's rows are one cluster."""
    if np.all(subject == subject[0]):
        raise InputError("Robust errors compare subjects, but all rows have the same one. Check subject.")
    influence = gather(weights, subject, subject.max() + 1, scores) @ covariance
    return influence.T @ influence


def warn_of_clusters(
    outcome: Outcome, event: np.ndarray, plain: np.ndarray, robust: Callable[[], np.ndarray], names: Any
) -> None:
    """Say if plain standard errors are well off because subjects repeat.

    Consecutive rows of a subject with at most one event are one observation cut in pieces, and need no care.
    """
    repeated = 1 < np.count_nonzero(np.bincount(outcome.subject)) < len(outcome)
    if not (len(names) and repeated and coefficients_matter()):
        return
    order = np.lexsort((outcome.time, outcome.subject))
    overlap = (np.diff(outcome.subject[order]) == 0) & (outcome.entry[order][1:] < outcome.time[order][:-1])
    if overlap.any() or np.bincount(outcome.subject[event]).max() > 1:
        ratios = np.sqrt(np.abs(np.diag(robust()) / np.diag(plain)))[: len(names)]
        worst = np.argmax(np.abs(np.log(np.maximum(ratios, 1e-9))))
        if not 1 / _MATTERS < ratios[worst] < _MATTERS:
            warn(
                "Subjects have several events or overlapping rows, but the standard errors take the rows as "
                f"independent. By subject, that of {names[worst]!r} is {ratios[worst]:.2f} times as large. "
                "Set robust=True."
            )


def normal_draws(covariance: np.ndarray, n: int, seed: int) -> np.ndarray:
    """(n, size) draws of mean 0, the same for the same seed, spread evenly so that quantiles settle early."""
    from scipy.stats import qmc

    size = len(covariance)
    units = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    if size == 0:
        return np.zeros((n, 0))
    if size <= qmc.Sobol.MAXDIM:
        points = qmc.Sobol(size, seed=seed).random_base2((n - 1).bit_length())[:n]
    else:
        points = np.random.default_rng(seed).random((n, size))
    # The symmetric root is the one that does not depend on how a library signs and orders eigenvectors.
    sizes, directions = scipy.linalg.eigh(covariance / units / units[:, None])
    root = directions * np.sqrt(np.maximum(sizes, 0.0)) @ directions.T
    return special.ndtri(np.clip(points, 1e-9, 1 - 1e-9)) @ root * units
