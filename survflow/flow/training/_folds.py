"""Which rows each member of the ensemble holds out."""

from __future__ import annotations

import numpy as np
import pandas as pd

from survflow._errors import InputError
from survflow.core import deal_folds
from survflow.data import Outcome
from survflow.runtime import releasing, row_slices

LEAST_FOLDS = 5
_MOST_HELD_OUT = 8192  # rows for each member; more would only slow the checks
_ROWS_FOR_MERGING = 1_000_000
_ROWS_FOR_FIFTHS, _LEAST_GROUPS = 5000, 20
_HELD_OUT_EVENTS, _MOST_HELD_OUT_FOR_EVENTS = 1000, 65_536  # for each member, where events are rare
_MOST_ALIKE = 50  # more rows with one pattern of covariates are a population, not copies
_HASH_CELLS = 1 << 22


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


def as_effective_cases(weights: np.ndarray) -> np.ndarray:
    """Scaled to add up to the effective sample size, against which the priors are weighed."""
    weights = weights / weights.max()
    return weights * weights.sum() / (weights @ weights)


def find_groups(encoded: np.ndarray, outcome: Outcome) -> np.ndarray:
    """A hash for each row, equal for those of one subject, or else for those with the same covariates.

    A network can recall a row, so one held out from its double would reward it for doing so. Subjects with
    the same whole history are doubles too, as one person's accounts may be.
    """
    hashes = np.empty(len(encoded), np.uint64)
    for rows in releasing(row_slices(len(encoded), max(_HASH_CELLS // (encoded.shape[1] + 1), 4096))):
        hashes[rows] = pd.util.hash_pandas_object(pd.DataFrame(encoded[rows]).assign(constant=0), index=False)
    if not np.array_equal(outcome.subject, np.arange(len(outcome))):
        subjects, found = pd.factorize(outcome.subject)
        if len(found) < len(outcome):
            for field in (outcome.time, outcome.cause):
                hashes = pd.util.hash_array(hashes ^ pd.util.hash_array(field))
            histories = np.zeros(len(found), np.uint64)
            np.add.at(histories, subjects, hashes)
            _, first, kind, alike = np.unique(
                histories, return_index=True, return_inverse=True, return_counts=True
            )
            doubles = np.where(alike[kind] <= _MOST_ALIKE, first[kind], np.arange(len(found)))
            return pd.util.hash_array(doubles[subjects])
    ordered = np.sort(hashes)
    common = np.unique(ordered[_MOST_ALIKE:][ordered[_MOST_ALIKE:] == ordered[:-_MOST_ALIKE]])
    apart = np.flatnonzero(np.isin(hashes, common))
    hashes[apart] = pd.util.hash_array(apart)
    return hashes


def assign_folds(
    groups: np.ndarray, outcome: Outcome, members: int, generator: np.random.Generator, counted: bool = False
) -> np.ndarray:
    """A fold for each row, or -1. `groups` stay together, and folds get like shares of causes and times.

    A fold is a fifth of a small table, and an ever smaller share of a larger one.
    """
    if counted:  # equal rows are different cases
        groups = pd.util.hash_array(outcome.subject)
    rows, folds = len(groups), max(members, LEAST_FOLDS)
    held = min(rows / LEAST_FOLDS / max(rows / _ROWS_FOR_FIFTHS, 1) ** (1 / 3), _MOST_HELD_OUT)
    held = max(held, min(_HELD_OUT_EVENTS / outcome.event.mean(), rows / 10, _MOST_HELD_OUT_FOR_EVENTS))
    # Only a random share of the groups is dealt, which spares sorting millions of them.
    lots = (groups * (generator.integers(2**63, dtype=np.uint64) | np.uint64(1))) >> np.uint64(40)
    dealt = np.flatnonzero(lots < 2**24 * min(held * folds / rows, 1))
    if len(np.unique(groups[dealt])) < _LEAST_GROUPS * folds:  # too few to leave to chance
        dealt, groups = np.arange(rows), outcome.subject
        if (count := len(np.unique(groups))) < folds:
            raise InputError(
                f"FlowSurvival holds rows out, so it needs {folds} distinct rows or subjects, but got "
                f"{count}. Give more data, or use a Weibull model."
            )
    fold = np.full(rows, -1, np.int16)
    fold[dealt] = deal_folds(
        groups[dealt], folds, generator, strata=outcome.cause[dealt], order_by=outcome.time[dealt]
    )
    return fold


def sample_rows(event: np.ndarray, most: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Up to `most` rows, and factors for their weights. Rare events are all kept."""
    generator, events, others = np.random.default_rng(seed), int(event.sum()), int((~event).sum())
    kept_events = min(events, max(most // 2, most - others))
    kept_others = min(others, most - kept_events)
    chosen = (
        generator.choice(np.flatnonzero(kind), kept, replace=False)
        for kind, kept in ((event, kept_events), (~event, kept_others))
    )
    rows = np.sort(np.concatenate(list(chosen)))
    return rows, np.where(event[rows], 1.0, kept_events / events * others / max(kept_others, 1))


def _identify(frame: pd.DataFrame) -> np.ndarray:
    """Equal codes for equal rows, numbered as they first appear."""
    return pd.factorize(pd.util.hash_pandas_object(frame, index=False))[0]
