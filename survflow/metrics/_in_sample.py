"""Whether a back-test's rows are those that the model learned from."""

from __future__ import annotations

import numpy as np
import pandas as pd

from survflow._errors import InputError
from survflow.core import final_step
from survflow.data import (
    Covariates,
    Schema,
    event_hashes,
    panel_record,
    read_date,
    remembered_panel,
    row_hashes,
)
from survflow.metrics._rounds import Round
from survflow.runtime import hash_data

_MOST_ROWS = 50_000
_BY_CHANCE = 0.02  # the share of other rows that may look like a training event, if rows can be told apart


def is_in_sample(model: object, tested: Round, periods: pd.Index) -> bool:
    """By the hashes of the training events. Where covariates are too coarse for that, also by the periods."""
    final, X = final_step(tested.model, tested.rows.X)
    schema, y = getattr(final, "schema_", None) or Schema.learn(X), tested.rows.y
    known = getattr(final, "event_hashes_", None)
    if known is None and _overlaps_fit(model, tested, periods):
        return True
    if known is None and tested.train is not None:
        known = event_hashes(schema, final_step(tested.model, tested.train.X)[1], tested.train.y)
    return known is not None and has_training_rows(model, schema, X, y, known, periods)


def has_training_rows(
    model: object, schema: Schema, X: Covariates, y: np.ndarray, known: np.ndarray, periods: pd.Index
) -> bool:
    """`known` are the hashes of the training events."""
    if not y["event"].any():
        return False
    others = np.flatnonzero(~y["event"])
    events = row_hashes(schema, X, y, np.flatnonzero(y["event"]))
    chance = np.isin(row_hashes(schema, X, y, others[:: len(others) // _MOST_ROWS + 1]), known)
    matched, by_chance = np.isin(events, known), chance.sum() / max(len(chance), 1)
    if by_chance < _BY_CHANCE:
        return bool(matched.sum() >= 3 and matched.mean() > 20 * by_chance)
    record = panel_record(model)
    if record is not None and set(record.periods) & set(periods.astype(str)):
        return True
    return len(known) >= 10 and np.array_equal(known, event_hashes(schema, X, y))


def _overlaps_fit(model: object, tested: Round, periods: pd.Index) -> bool:
    """For a model of format 2, which has only its cut-off and the hash of all its data."""
    if (panel := remembered_panel(model)) is None:
        return False
    if panel.until is None:
        rows, known = tested.model_columns(tested.rows), getattr(model, "run_", {}).get("data_sha256")
        return known == hash_data(rows.X, rows.y, rows.weights if panel.weight else None)
    try:
        return bool(read_date(periods[0], "period").up_to(panel.until, "until")[0])
    except InputError:  # the periods are labelled in a way of the user's own
        return False
