"""Amounts, such as losses or returns. Unlike times they may be negative, which an `outcome` refuses."""

import dataclasses

import numpy as np
from numpy.typing import ArrayLike

from survflow._errors import warn
from survflow.data import Outcome, as_floats, is_outcome, outcome, refuse_rows, round_off


def signed_outcome(values: np.ndarray, event: ArrayLike) -> np.ndarray:
    """Like `outcome(values, event)`, for values of either sign. Only the estimators of tails take one."""
    y = outcome(np.abs(values), event)
    y["time"] = values
    return y


def parse_amounts(y: ArrayLike, by: str, rows: int | None = None) -> Outcome:
    """Plain values, of which none is censored, or a right-censored outcome. Its `time` holds the values."""
    if not is_outcome(y):
        values = as_floats(y, "y", rows)
        refuse_rows(np.isinf(values), "y is infinite", "Give the largest value known, as censored.")
        y = signed_outcome(values, True)
    array = np.asarray(y)
    if array.dtype.names != ("event", "time") or not np.any(negative := array["time"] < 0):
        return Outcome.parse(array, rows).allow(by=by)
    sizes = Outcome.parse(outcome(np.abs(array["time"]), array["event"]), rows)
    return dataclasses.replace(sizes, time=np.where(negative, -sizes.time, sizes.time))


def without_gains(amounts: Outcome) -> np.ndarray:
    """An outcome in which negative values are set to 0, for estimates that use only positive ones."""
    return outcome(np.maximum(amounts.time, 0.0), amounts.event, subject=amounts.subject)


def tied_to(values: np.ndarray, level: np.ndarray | float) -> np.ndarray:
    """`values`, with each that differs from `level` only by round-off set to it exactly."""
    return np.where(np.abs(values - level) <= round_off(values) + round_off(np.asarray(level)), level, values)


def warn_of_gains() -> None:
    warn(
        "The tail was fitted on values of both signs, but a Distribution holds none below 0, so there the "
        "negative ones count as 0. The fit's own quantile method gives them as they are."
    )


def censored_at(values: np.ndarray, limit: ArrayLike) -> np.ndarray:
    """A `signed_outcome` in which the values that reach their limit are censored."""
    limits = as_floats(limit, "limit", len(values), missing=True)
    refuse_rows(limits <= 0, "limit is not positive", "Leave it empty if there is no limit.", limits)
    refuse_rows(np.isinf(values), "A value is infinite", "Give the largest value known, as its limit too.")
    return signed_outcome(values, ~(tied_to(values, limits) >= limits))
