"""Finding a competing cause by its label, and checking that each has events to fit."""

from typing import Any

import numpy as np

from survflow._errors import InputError, listing
from survflow.data import Cause, Outcome


def cause_position(causes: tuple[Any, ...], cause: Cause, name: str = "cause") -> int:
    """Where `cause`, given as the argument `name`, stands in `causes`. None stands for the only one."""
    if cause is None and len(causes) <= 1:
        return 0
    if str(cause) not in (labels := [str(label) for label in causes]):
        known = f"one of {listing(causes)}" if causes else "None, as y was built without cause="
        raise InputError(f"{name} must be {known}, not {cause!r}.")
    return labels.index(str(cause))


def require_every_cause(outcome: Outcome, weights: np.ndarray) -> None:
    for index, label in enumerate(outcome.causes):
        if not weights[outcome.cause == index].any():
            raise InputError(f"Every event of the cause {label!r} has weight 0. Remove those rows.")
