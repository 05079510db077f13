"""A risk score made for ranking, from samples."""

import numpy as np
from scipy.stats import rankdata

from survflow._errors import InputError
from survflow.core import Distribution
from survflow.data import Seed, as_seed, check_integer
from survflow.runtime import row_slices

_DRAWS_AT_ONCE = 16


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
