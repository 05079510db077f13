"""Which rows each member of the ensemble holds out."""

from __future__ import annotations

import numpy as np
import pandas as pd

from survflow._errors import InputError
from survflow.data import Outcome

LEAST_FOLDS = 5
_MOST_HELD_OUT = 8192  # rows for each member; more would only slow the checks
_ROWS_FOR_MERGING = 1_000_000


def training_rows(
    encoded: np.ndarray, outcome: Outcome, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The rows to train on, their weights, and whether those weights count independent cases.

    Copies of a row are merged into one with their total weight, since a copy among the training rows would
    flatter the held-out score. Whole weights then give the same model as repeated rows. In a table of counts
    over a few covariate patterns, equal rows are different cases, and are dealt to different folds.
    """
    rows = np.flatnonzero(weights > 0)
    if len(rows) > _ROWS_FOR_MERGING or len(np.unique(outcome.subject)) < len(outcome):
        return rows, weights[rows], False
    patterns = _identify(pd.DataFrame(encoded[rows]).assign(constant=0))
    fields = {name: getattr(outcome, name)[rows] for name in ("time", "upper", "entry", "cutoff", "cause")}
    cases = _identify(pd.DataFrame({"pattern": patterns, **fields}))
    if 3 * (patterns.max() + 1) > cases.max() + 1 or np.any(weights != np.round(weights)):
        return rows[np.unique(cases, return_index=True)[1]], np.bincount(cases, weights[rows]), False
    copies = np.minimum(weights[rows], LEAST_FOLDS).astype(int)
    return np.repeat(rows, copies), np.repeat(weights[rows] / copies, copies), True


def assign_folds(outcome: Outcome, members: int, generator: np.random.Generator) -> np.ndarray:
    """A fold for each row, or -1. Subjects stay together, and folds get like shares of causes and times."""
    # Numbered from 0 as they appear. Mostly they are already, and a hash table of them all is large.
    in_order = np.array_equal(outcome.subject, np.arange(len(outcome)))
    subjects = outcome.subject if in_order else pd.factorize(outcome.subject)[0]
    count, folds = subjects.max() + 1, max(members, LEAST_FOLDS)
    if count < folds:
        raise InputError(
            f"FlowSurvival holds rows out, so it needs {folds} distinct rows or subjects, but got {count}. "
            "Give more data, or use a Weibull model."
        )
    last = slice(None) if in_order else _last_rows(subjects, outcome.time)
    order = np.lexsort((generator.random(count), outcome.time[last], outcome.cause[last]))
    rounds = generator.permuted(np.tile(np.arange(folds, dtype=np.int16), (-(-count // folds), 1)), axis=1)
    lots = generator.random(len(rounds))
    # One full round always stays, however many rows its subjects have.
    rounds[(lots * len(outcome) > _MOST_HELD_OUT * folds) & (lots != lots[: count // folds].min())] = -1
    fold = np.empty(count, np.int16)
    fold[order] = rounds.ravel()[:count]
    return fold[subjects]


def _last_rows(subjects: np.ndarray, time: np.ndarray) -> np.ndarray:
    last, by_time = np.zeros(subjects.max() + 1, int), np.argsort(time, kind="stable")
    last[subjects[by_time]] = by_time
    return last


def _identify(frame: pd.DataFrame) -> np.ndarray:
    """Equal codes for equal rows, numbered as they first appear."""
    return pd.factorize(pd.util.hash_pandas_object(frame, index=False))[0]
