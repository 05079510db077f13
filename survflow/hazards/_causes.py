"""Checking that each competing cause has events to fit."""

import numpy as np

from survflow._errors import InputError
from survflow.data import Outcome


def require_every_cause(outcome: Outcome, weights: np.ndarray) -> None:
    for index, label in enumerate(outcome.causes):
        if not weights[outcome.cause == index].any():
            raise InputError(f"Every event of the cause {label!r} has weight 0. Remove those rows.")
