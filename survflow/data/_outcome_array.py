"""Building and checking the structured array that is the `y` of a survival model."""

from __future__ import annotations

import numbers
import re

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survflow._errors import InputError, listing, warn
from survflow.data._censoring_words import (
    may_flag_censoring,
    may_mean_censored,
    means_censored,
    means_ongoing,
)
from survflow.data._checks import as_floats, as_vector, refuse_rows
from survflow.data._pairing import by_label, labels_of, with_labels
from survflow.data._schema import level_text
from survflow.data._ties import ROUND_OFF, tie_times

_OPTIONAL_FIELDS = ("entry", "cutoff", "upper", "cause", "subject", "state")


@by_label("time", "event", *_OPTIONAL_FIELDS)
def outcome(
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    entry: ArrayLike | None = None,
    cutoff: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    cause: ArrayLike | None = None,
    subject: ArrayLike | None = None,
    state: ArrayLike | None = None,
) -> np.ndarray:
    """Build the `y` of a survival model: a structured array that starts with the fields (event, time).

    Args:
        time: When the event or the censoring happened; with `upper`, the lower end of an interval.
        event: 1 or True for an event, 0 or False for a censoring. A column of numbers with a name such as
            CNSR could be either way round, and is refused: give a comparison, as in `CNSR == 0`.
        entry: The row was only seen after this time: left truncation, or the start of a (start, stop] row.
        cutoff: The row is in the data only because its event came by this time: right truncation.
        upper: The event is in (time, upper]. Equal ends are an exact time; inf or missing is censored.
        cause: Which of several competing events happened. 0, "", missing, "censored" and "none" are
            censored. A label such as "alive" could be either, and needs `event` too.
        subject: Which rows belong to one subject, so that validation splits keep them together.
        state: The state that the subject is in during the row, for `MultiState`. Times are then the
            subject's age, and `cause` is the state entered at `time`, or missing if the row ends in no move.

    Each has one value a row. Times that differ only by round-off count as equal. Series are paired by their
    index labels if they have the same ones, and otherwise by position.

    Returns:
        A structured array of shape (rows,), with a field for each argument that was given.

    Example:
        >>> sf.outcome([5, 8, 12], [1, 0, 1], entry=[0, 3, 0]).dtype.names
        ('event', 'time', 'entry')
    """
    labels = labels_of(time)
    times = _times(time, "time")
    rows = len(times)
    if rows == 0:
        raise InputError("time is empty. Give at least one row.")
    fields: dict[str, np.ndarray] = {}
    verdicts = {}
    if event is not None:
        verdicts["event"] = _events(event, rows)
    if entry is not None:
        fields["entry"] = _times(entry, "entry", rows)
    if cutoff is not None:
        fields["cutoff"] = as_floats(cutoff, "cutoff", rows)
    if upper is not None:
        ends = as_floats(upper, "upper", rows, missing=True)
        fields["upper"] = np.where(np.isnan(ends), np.inf, ends)
        verdicts["upper"] = np.isfinite(fields["upper"])
    if state is not None:
        fields["state"], fields["cause"], verdicts["cause"] = _moves(
            state, cause, verdicts.get("event"), rows
        )
    elif cause is not None:
        fields["cause"] = _causes(cause, verdicts.get("event"), rows)
        verdicts["cause"] = _is_named(fields["cause"])
    if subject is not None:
        ids = as_vector(subject, "subject", rows)
        refuse_rows(pd.isna(ids), "subject is missing", "Give every row its subject's id.")
        fields["subject"] = ids if ids.dtype.kind in "iuf" else _texts(ids, "subject")
    fields = {"event": _agreed(verdicts), "time": times, **fields}
    if fields.keys() & {"entry", "upper", "cutoff"}:
        _check_order(with_ties(fields))
    y = np.empty(rows, [(name, values.dtype) for name, values in fields.items()])
    for name, values in fields.items():
        y[name] = values
    return with_labels(y, labels)


def checked_array(y: np.ndarray) -> np.ndarray:
    """`y` as `outcome` would have built it."""
    names = getattr(getattr(y, "dtype", None), "names", None)
    if not names or len(names) < 2:
        raise InputError(
            f"y must come from survflow.outcome(time, event), but is a plain {type(y).__name__}."
        )
    if unknown := set(names[2:]) - set(_OPTIONAL_FIELDS):
        raise InputError(
            f"y has the unknown fields {listing(sorted(unknown))}. Build it with survflow.outcome."
        )
    # scikit-survival lets the first two fields have any name.
    event, time = ("event", "time") if {"event", "time"} == set(names[:2]) else names[:2]
    return outcome(y[time], y[event], **{name: y[name] for name in names[2:]})


def _times(values: ArrayLike, name: str, rows: int | None = None) -> np.ndarray:
    times = as_floats(values, name, rows)
    if np.any(times < 0):  # 0.3 - (0.1 + 0.2) is 0
        times[(times < 0) & (times > -1e-13 * np.max(times, where=np.isfinite(times), initial=0.0))] = 0.0
    refuse_rows(times < 0, f"{name} is negative", "Times count from 0: correct it or remove the row.", times)
    refuse_rows(np.isinf(times), f"{name} is infinite", "Give the last time at which the row was seen.")
    return times


def with_ties(fields: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The fields, with times that differ only by round-off made equal."""
    names = [name for name in ("time", "entry", "upper", "cutoff") if name in fields]
    tied = fields | dict(zip(names, tie_times([fields[name] for name in names]), strict=True))
    if "entry" in fields:
        # An entry set just before its event on purpose stays there.
        apart = (tied["entry"] == tied["time"]) & (fields["entry"] < fields["time"] * (1 - ROUND_OFF))
        if np.any(apart := apart & fields["event"]):
            tied["entry"] = np.where(apart, tied["time"] - (fields["time"] - fields["entry"]), tied["entry"])
    return tied


def _column_name(values: ArrayLike) -> object:
    """Of a Series, or of a table's only column."""
    names = None if isinstance(values, pd.Series) else getattr(values, "columns", None)
    return getattr(values, "name", None) if names is None else names[0]


def _events(values: ArrayLike, rows: int) -> np.ndarray:
    events = as_vector(values, "event", rows)
    if events.dtype == bool:
        return events
    if may_flag_censoring(name := _column_name(values)):
        raise InputError(
            f"event is the column {name!r}, whose name suggests that 1 means censored. Say which value is "
            f"the event with a comparison: table[{name!r}] == 0, or == 1."
        )
    refuse_rows(pd.isna(events), "event is missing", "Use 1 for an event and 0 for a censoring.")
    if events.dtype.kind not in "iufO" or not np.all((events == 0) | (events == 1)):
        found = sorted(set(map(str, events)))
        raise InputError(
            f"event must be 0/1 or booleans, but holds {', '.join(found[:8])}. Compare it with the code of "
            "the event, as in status == 2, or pass it as cause= for competing risks."
        )
    return events == 1


def _causes(values: ArrayLike, event: np.ndarray | None, rows: int) -> np.ndarray:
    """The labels of the causes. Where one could mean a censoring, only `event` can tell."""
    labels = _labels(as_vector(values, "cause", rows), "cause")
    if labels.dtype.kind != "U":
        if event is None and may_flag_censoring(name := _column_name(values)):
            raise InputError(
                f"cause is the column {name!r}, whose name suggests that 0 is the event and not a censoring. "
                "Give the comparison that marks the events as event, or recode the causes."
            )
        return labels
    found = pd.unique(labels).tolist()
    doubtful = [label for label in found if may_mean_censored(label)]
    if event is not None:
        return np.where(~event & np.isin(labels, doubtful), "", labels) if doubtful else labels
    if doubtful:
        raise InputError(
            f"cause holds {listing(doubtful)}, which may mean that nothing has happened yet. Say which rows "
            f"had an event: event=cause != {doubtful[0]!r} if those are censored, or event=True if none is."
        )
    if "" not in found and len(found) > 1:
        warn(
            f"No row is censored: each of {listing(sorted(found))} counts as a cause. If one means that "
            'nothing has happened yet, replace it by "". If not, give event=True.'
        )
    return labels


def _labels(values: np.ndarray, name: str) -> np.ndarray:
    """Whole numbers with 0 for none, or else text with "" for none."""
    missing = pd.isna(values)
    if values.dtype.kind in "biuf" or all(isinstance(value, numbers.Real) for value in values[~missing]):
        codes = as_floats(np.where(missing, 0, values), name)
        whole = (np.abs(codes) < 2**53) & (codes == np.round(codes))
        refuse_rows(~whole, f"{name} is not a whole number", "Label causes with integers or text.", codes)
        return codes.astype(np.int64)
    labels = np.char.strip(np.where(missing, "", _texts(values, name)))
    censored = [label for label in pd.unique(labels) if label in ("0", "0.0") or means_censored(label)]
    return np.where(np.isin(labels, censored), "", labels)


def _moves(
    state: ArrayLike, cause: ArrayLike | None, event: np.ndarray | None, rows: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's state, the state that it enters, and whether it enters one. The labels are of one type."""
    during = as_vector(state, "state", rows)
    if cause is None and event is None:
        raise InputError("With state, give the state that each row ends by entering as cause.")
    # Without a cause, an event is a move to the same state: a recurrence.
    entered = as_vector(cause, "cause", rows) if event is None or cause is not None else during
    codes, found = pd.factorize(np.concatenate([during.astype(object), entered.astype(object)]))
    names = np.array([*map(level_text, found), ""])
    during, entered = names[codes[:rows]], names[codes[rows:]]
    refuse_rows(during == "", "state is missing", "Give every row the state that its subject is in.")
    blank = entered == ""
    # A label such as 0 means a censoring, unless it is also a state.
    doubtful = ~_is_named(_labels(entered, "cause")) & ~blank
    endings = [name for name in names if may_mean_censored(name) and name not in during]
    if event is None and (unclear := [str(name) for name in endings if not means_ongoing(name)]):
        raise InputError(
            f"cause holds {listing(unclear)}, which may be a final state or a censoring. Leave cause missing "
            "where a row ends in no move, or give event too."
        )
    doubtful |= np.isin(entered, endings)
    if event is not None:
        moved = ~blank & (event if cause is None else ~doubtful | event)
    else:
        is_state = doubtful & np.isin(entered, np.unique(during))
        if is_state.any() and not (blank | (doubtful & ~is_state)).any():
            raise InputError(
                f"cause holds {listing(np.unique(entered[is_state]))}, which may be that state or a "
                "censoring. Leave cause missing where a row ends in no move, or give event too."
            )
        moved = ~blank & (~doubtful | is_state)
    entered = np.where(moved, entered, "")
    if all(re.fullmatch(r"0|-?[1-9]\d{0,14}", name) for name in np.unique(np.r_[during, entered[moved]])):
        return during.astype(np.int64), np.where(moved, entered, "0").astype(np.int64), moved
    return during, entered, moved


def _texts(values: np.ndarray, name: str) -> np.ndarray:
    try:
        return values.astype(str)
    except ValueError as error:
        raise InputError(
            f"{name} must hold a number or a text in each row. Decode or join its values."
        ) from error


def _is_named(labels: np.ndarray) -> np.ndarray:
    return labels != ("" if labels.dtype.kind == "U" else 0)


def _agreed(verdicts: dict[str, np.ndarray]) -> np.ndarray:
    """Which rows had the event, according to each of the arguments that tell."""
    if not verdicts:
        raise InputError("Say which rows had the event: pass event, upper or cause (event=True if all did).")
    (first, event), *others = verdicts.items()
    for name, other in others:
        problem = f"{first} and {name} disagree on whether the event happened"
        refuse_rows(event != other, problem, f"Correct the row, or pass only {name}.")
    return event


def _check_order(fields: dict[str, np.ndarray]) -> None:
    time, event = fields["time"], fields["event"]
    upper = fields.get("upper", time)
    refuse_rows(upper < time, "upper is below time", "Give the interval as (time, upper].", upper)
    last = np.where(event, upper, time)
    if (entry := fields.get("entry")) is not None:
        refuse_rows(entry > time, "entry is after time", "A row must enter before it leaves.", entry)
        refuse_rows(
            event & (entry > 0) & (entry == last),
            "The event is at the entry time",
            "A row is at risk in (entry, time]: if it was at risk in that period, enter it one unit earlier.",
            entry,
        )
    if (cutoff := fields.get("cutoff")) is not None:
        remedy = "Under right truncation only events up to the cutoff can be seen."
        refuse_rows((last > cutoff) | (~event & (last == cutoff)), "time is past cutoff", remedy, last)
        refuse_rows(cutoff == 0, "cutoff is 0", "Give a positive cutoff, or remove the row.")
