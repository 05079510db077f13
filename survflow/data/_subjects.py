"""What the rows of one subject imply: warnings if they cannot be as they seem, and sandwich errors."""

from typing import Any

import numpy as np

from survflow._errors import InputError, option, warn
from survflow.data._outcome import Outcome

_NEARLY_ALL = 0.95
_SURPRISE = np.log(20)  # minus the log of the chance, 5%, below which a pattern is not taken for luck


def check_subjects(y: Any, one_event_for: str | None = None) -> None:
    """Warn of rows that overlap, or that go on after an event that should be the subject's last.

    Recurrent events and clusters, such as the members of a family, are neither.

    Args:
        y: An outcome. Anything else, and one without subjects, passes.
        one_event_for: The name of a method for which any event is final. Competing causes always are.
    """
    fields = getattr(getattr(y, "dtype", None), "names", None) or ()
    if "subject" not in fields or "state" in fields:  # histories have stricter checks of their own
        return
    outcome = Outcome.parse(y)
    several = np.bincount(outcome.subject)[outcome.subject] > 1
    # A row of no length is never at risk.
    kept = several & ((outcome.entry < outcome.time) | (outcome.entry == 0))
    if not kept.any():
        return
    rows = np.flatnonzero(kept)
    rows = rows[np.lexsort((outcome.event[rows], outcome.time[rows], outcome.subject[rows]))]
    same = outcome.subject[rows[1:]] == outcome.subject[rows[:-1]]
    earlier, later = rows[:-1][same], rows[1:][same]
    if "entry" not in outcome.kinds:
        if _is_panel(outcome, earlier, later):
            warn(
                "The rows of each subject look like successive periods, but all are at risk from time 0, "
                f"which understates the risk. Give the time at which each row starts as {option('entry')}."
            )
        return
    overlaps = outcome.entry[later] < outcome.time[earlier]
    goes_on = outcome.event[earlier] & (outcome.time[earlier] < outcome.time[later])
    if 2 * overlaps.sum() > len(overlaps) and np.any(goes_on & overlaps):
        return  # clusters: members are at risk side by side, and outlive each other's events
    if overlaps.any():
        warn(
            f"The rows of {_subjects(outcome, later[overlaps])} overlap in time, so those spells count "
            "twice. Remove repeated rows, or start each row's entry where the last row ends. If a "
            "subject is a cluster, such as a family, all is well."
        )
    method = "competing causes" if "cause" in outcome.kinds else one_event_for
    if method and np.any(after := goes_on & ~overlaps):
        warn(
            f"The rows of {_subjects(outcome, later[after])} go on after an event, but with {method} the "
            "first event is the end, so they count as new subjects. Keep each subject's rows up to its first "
            "event. For recurrent events, fit one kind of event with NelsonAalen or Cox."
        )


def _is_panel(outcome: Outcome, earlier: np.ndarray, later: np.ndarray) -> bool:
    """Whether a subject's times follow each other as visits do. A cluster's come in no such order."""
    steps = outcome.time[later] - outcome.time[earlier]
    if len(steps) == 0 or np.mean(steps > 0) < _NEARLY_ALL:
        return False
    if outcome.event[earlier].any() and np.array_equal(outcome.event[earlier], outcome.event[later]):
        return False  # each row is the time left from another date, so all end alike
    # Months differ in length by a tenth.
    if len(steps) >= 6 and np.mean(np.abs(steps / np.median(steps) - 1) < 0.12) >= _NEARLY_ALL:
        return True
    sizes = np.bincount(outcome.subject)[outcome.subject]
    events, early = outcome.event & (sizes > 1), outcome.event[earlier].sum()
    # In a cluster of k, an event is the last row by chance once in k times, or less.
    return bool(early <= (1 - _NEARLY_ALL) * events.sum() and np.log(sizes[events]).sum() > _SURPRISE)


def _subjects(outcome: Outcome, rows: np.ndarray) -> str:
    count, first = len(np.unique(outcome.subject[rows])), rows.min()
    span = f"({outcome.entry[first]:g}, {outcome.time[first]:g}]"
    return f"1 subject, at {span}," if count == 1 else f"{count} subjects, the first at {span},"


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
