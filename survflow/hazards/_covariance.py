"""The covariance of a linear model's parameters: its robust form, and random draws from it."""

import numpy as np
import scipy.linalg
from scipy import special

from survflow.hazards._spans import gather


def influences(
    inverse: np.ndarray, scores: np.ndarray, weights: np.ndarray, subject: np.ndarray
) -> np.ndarray:
    """How far each subject moves the parameters. The sandwich is the sum of these rows' outer products."""
    return gather(weights, subject, subject.max() + 1, scores) @ inverse


def rao_scott(statistic: float, plain: np.ndarray, robust: np.ndarray) -> tuple[float, float]:
    """A likelihood-ratio statistic and its degrees of freedom, corrected for the design.

    It is a sum of chi-squares, weighted by the design effects. Rao and Scott (1984) match its two moments.
    """
    units = np.sqrt(np.where(np.diag(plain) > 0, np.diag(plain), 1.0))
    effects = np.linalg.pinv(plain / np.outer(units, units), hermitian=True) @ (
        robust / np.outer(units, units)
    )
    total, squares = np.trace(effects), np.sum(effects * effects.T)
    if not (total > 0 and squares > 0):
        return 0.0, 0.0
    return float(statistic * total / squares), float(total**2 / squares)


def normal_draws(covariance: np.ndarray, n: int, seed: int) -> np.ndarray:
    """(n, size) draws of mean 0, the same for the same seed, spread evenly so that quantiles settle early."""
    if len(covariance) == 0:
        return np.zeros((n, 0))
    units = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    # The symmetric root is the one that does not depend on how a library signs and orders eigenvectors.
    sizes, directions = scipy.linalg.eigh(covariance / units / units[:, None])
    root = directions * np.sqrt(np.maximum(sizes, 0.0)) @ directions.T
    return standard_draws(len(root), n, seed) @ root * units


def standard_draws(size: int, n: int, seed: int) -> np.ndarray:
    from scipy.stats import qmc

    if size <= qmc.Sobol.MAXDIM:
        points = qmc.Sobol(size, seed=seed).random_base2((n - 1).bit_length())[:n]
    else:
        points = np.random.default_rng(seed).random((n, size))
    return special.ndtri(np.clip(points, 1e-9, 1 - 1e-9))
