"""A risk score made for ranking, from samples."""

from typing import Any

import numpy as np
from scipy.stats import rankdata

from survflow._errors import InputError
from survflow.core import Distribution, time_at_hazard
from survflow.data import as_seed, check_integer
from survflow.runtime import row_slices

_DRAWS_AT_ONCE = 16


def sampled_risk(distribution: Distribution, n: int = 128, seed: Any = 0) -> np.ndarray:
    """For each row, the share of the batch that outlasts it when all rows are given the same latent draw.

    This is one minus the score (3.25) of Ausset (2021), scaled to [0, 1] and averaged over `n` draws, so that
    it is higher for earlier events. It compares rows with each other, and so depends on the batch.
    """
    if not isinstance(distribution, Distribution):
        raise InputError("sampled_risk takes a Distribution. Pass model.predict_distribution(X).")
    hazards = np.random.default_rng(as_seed(seed)).standard_exponential((1, check_integer(n, "n")))
    ranks = np.zeros(len(distribution))
    for draws in row_slices(n, _DRAWS_AT_ONCE):
        times = time_at_hazard(distribution, hazards[:, draws])
        ranks += rankdata(times, axis=0).sum(axis=1)
    return 1 - (ranks / n - 0.5) / max(len(distribution), 1)
