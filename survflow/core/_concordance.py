"""Harrell's concordance."""

import numpy as np

from survflow._errors import InputError
from survflow.data._outcome import Outcome


def harrell_concordance(outcome: Outcome, risk: np.ndarray) -> float:
    """The share of comparable pairs in which the earlier event has the higher risk. Ties count a half."""
    agree = pairs = 0.0
    for i in np.flatnonzero(outcome.event):
        later = (outcome.time > outcome.time[i]) | ((outcome.time == outcome.time[i]) & ~outcome.event)
        others = risk[later & ((outcome.entry < outcome.time[i]) | (outcome.entry == 0))]
        agree += np.sum(others < risk[i]) + np.sum(others == risk[i]) / 2
        pairs += len(others)
    if pairs == 0:
        raise InputError("No pair of rows is comparable. Score on more rows, with at least one early event.")
    return agree / pairs
