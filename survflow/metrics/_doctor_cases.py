"""Made-up arguments with which `survflow doctor` checks the metrics' compiled functions.

In each case, `card` asks for the sizes that a GPU would get.
"""

import numpy as np

from survflow.metrics.kernels import brier_terms, ordered_pairs, weight_below
from survflow.runtime import Call, cohort, in_float64


def concordance(generator: np.random.Generator, card: bool) -> Call:
    weight = cohort(generator, card)[1]
    rank = generator.permutation(len(weight))
    return weight_below, (rank, weight, np.arange(len(weight)), rank)


def ranked_pairs(generator: np.random.Generator, card: bool) -> Call:
    """Risks are rounded, so that some tie."""
    risk, weight = generator.random((2, 64, 65536 if card else 1024)).round(2)
    return ordered_pairs, (risk[:, :16], weight[:, :16], risk, weight)


def brier(generator: np.random.Generator, card: bool) -> Call:
    return brier_terms, tuple(generator.random((3, 1 << 21 if card else 1 << 15)))


DOCTOR_CASES = {
    "concordance": in_float64(concordance),
    "ranked_pairs": in_float64(ranked_pairs),
    "brier": in_float64(brier),
}
