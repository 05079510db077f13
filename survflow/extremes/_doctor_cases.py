"""Made-up arguments with which `survflow doctor` checks the Hill estimates.

In each case, `card` asks for the sizes that a GPU would get.
"""

import functools

import numpy as np

from survflow.extremes import _hill
from survflow.runtime import Call, Kernel, cohort


def tail_index(generator: np.random.Generator, card: bool) -> Call:
    points, time, event = cohort(generator, card)
    ranked, size = _hill.rank(points, np.exp(time), event, np.ones(len(time)))[0], 512 if card else 128
    kernel = functools.partial(_hill.hill, kernel="gaussian")
    return kernel, (ranked, np.array([200, 400]), np.zeros(2), points[:size], np.full(size, 0.2))


def tail_threshold(generator: np.random.Generator, card: bool) -> Call:
    """Each point sees one group of rows, at weight 1. Sums of those are exact, so no threshold can slip."""
    _, time, event = cohort(generator, card)
    groups = np.arange(len(time))[:, None] // 256 * 1.0
    ranked, at = _hill.rank(groups, np.exp(time), event, np.ones(len(time)))[0], groups[::128]
    kernel = functools.partial(_hill.stable_hill, kernel="uniform")
    return kernel, (ranked, 0.25, at, np.full(len(at), 4.0))


DOCTOR_CASES = {
    "tail_index": Kernel(tail_index),
    "tail_threshold": Kernel(tail_threshold),
}
