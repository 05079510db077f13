"""Whether the design of a study calls for sandwich errors."""

import numpy as np

from survflow._errors import InputError
from survflow.data._outcome import Outcome


def are_whole(weights: np.ndarray) -> bool:
    """Whether the weights could be counts of rows."""
    return bool(np.all(weights == np.round(weights)))


def rows_depend(outcome: Outcome) -> bool:
    """Whether some subject's rows overlap, as in a cluster, or go on after an event.

    Consecutive rows that end with a subject's only event are one observation cut in pieces.
    """
    if np.bincount(outcome.subject).max(initial=0) < 2:
        return False
    order = np.lexsort((outcome.event, outcome.time, outcome.subject))
    earlier, later = order[:-1], order[1:]
    tangled = (outcome.entry[later] < outcome.time[earlier]) | outcome.event[earlier]
    return bool(np.any(tangled & (outcome.subject[earlier] == outcome.subject[later])))


def use_sandwich(robust: bool | str, outcome: Outcome, weights: np.ndarray, sampling: bool = False) -> bool:
    """The meaning of a `robust` setting. "auto" is True for sampling weights, and for rows that depend.

    Weights are taken for sampling weights if they are not whole, or if `sampling` says so.
    """
    if not isinstance(robust, bool | np.bool_) and robust != "auto":
        raise InputError(f'robust must be True, False or "auto", not {robust!r}.')
    if robust != "auto" and not robust:
        return False
    outcome, weights = outcome[weights > 0], weights[weights > 0]
    several = bool(np.any(outcome.subject != outcome.subject[:1]))
    if robust == "auto":
        weighted = not are_whole(weights) or (sampling and bool(np.any(weights != 1)))
        return several and (weighted or rows_depend(outcome))
    if not several:
        raise InputError("Robust errors compare subjects, but all rows have the same one. Check subject.")
    return True
