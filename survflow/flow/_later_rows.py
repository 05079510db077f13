"""Checks on rows that must suit other rows: validation rows, and the table of a warm start."""

import numpy as np
import pandas as pd

from survflow._errors import InputError
from survflow.core import choose_resolution
from survflow.data import Outcome

_TOLERATED_SHARE = 0.05  # of the validation events; real tables hold some records twice


def check_unit_of_time(
    outcome: Outcome, follow_up: float, step: float | None, of: str, remedy: str = ""
) -> None:
    """Against the follow-up of other rows, and the step that was found in their times."""
    times, fault = outcome.time[outcome.event], None
    gaps = np.diff(np.unique(times[outcome.upper[outcome.event] == times]))
    if np.median(times) > 2 * follow_up:
        fault = f"Most events come long after the follow-up of {of}, {follow_up:g}. Check the unit of time."
    elif step and len(gaps) and max(np.median(gaps), choose_resolution("auto", outcome) or 0) < step / 1.5:
        fault = (
            f"The times are finer than those of {of}, which came in steps of {step:g}. Check the unit of "
            "time, or set the resolution."
        )
    if fault:
        raise InputError(f"{fault} {remedy}".strip())


def count_events(encoded: np.ndarray, outcome: Outcome, weights: np.ndarray) -> pd.Series:
    """How often each event occurs, by the hashes of its covariates and of its times."""
    rows = np.flatnonzero(outcome.event & (weights > 0))
    own, times = weights[rows], np.c_[outcome.entry[rows], outcome.time[rows]]
    parts = pd.DataFrame(encoded[rows]).assign(constant=0), pd.DataFrame(times)
    counts = own if own.min() == 1 and np.all(own % 1 == 0) else np.ones(len(rows))
    keys = [pd.util.hash_pandas_object(part, index=False).to_numpy() for part in parts]
    return pd.Series(counts).groupby(keys).sum()


def refuse_training_rows(trained: pd.Series, held: pd.Series) -> None:
    """They would reward a network for recalling them, so training would not stop. Both are `count_events`.

    In a coarse table other subjects' events look alike too. By Good and Turing's estimate, a new event equals
    one that training has once with probability 2 * (those that it has twice) / (all its events).
    """
    if 3 * trained.index.get_level_values(0).nunique() <= len(trained):  # cells, rather than subjects
        return
    shared, events = trained.index[trained == 1].isin(held.index).sum(), held.sum()
    by_chance = events * 2 * ((trained == 2).sum() + 3) / trained.sum()
    if shared > 5 + 3 * by_chance + _TOLERATED_SHARE * events:
        raise InputError(
            f"{shared:,} of the {events:,.0f} validation events are also training rows, so they cannot judge "
            "the fit. Give only rows that it does not train on."
        )
