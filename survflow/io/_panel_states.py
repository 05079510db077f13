"""A panel of statuses as moves: each row goes from the status of the row before to its own."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from survflow._errors import listing
from survflow.io._histories import Histories

_ENOUGH = 10  # rows from which to learn that a status ends a history
_STRAY_SHARE = 0.1


class Moves(NamedTuple):
    fields: dict[str, np.ndarray]  # of `outcome`
    usable: np.ndarray
    notes: list[str]
    cautions: list[str]


def panel_moves(histories: Histories, statuses: np.ndarray, periods_old: np.ndarray, training: bool) -> Moves:
    """A row whose period starts in an unknown status is not usable, and only gives the next row its state."""
    codes, labels = pd.factorize(statuses)
    origin, usable, notes, cautions = codes[histories.previous], histories.elapsed == 1, [], []
    new = histories.first & (periods_old > 0) & (periods_old < 1.5)
    if (start := _starting_state(codes, origin, usable, new)) is not None:
        origin, usable = np.where(new, start, origin), usable | new
        notes.append(f"New subjects are taken to start in {listing([labels[start]])}.")
    if unknown := np.sum(~usable):
        notes.append(
            f"{unknown:,} rows have no row in the period before, so they only give the next its state."
        )
    moved = usable & (origin != codes)
    if training:
        count, earlier = len(labels), histories.period < histories.period.max()
        going_on = np.bincount(codes[histories.previous[~histories.first]], minlength=count)
        rows, leaving = (
            np.bincount(codes[earlier], minlength=count),
            np.bincount(origin[moved], minlength=count),
        )
        staying = np.bincount(origin[usable & ~moved], minlength=count)
        # Its few rows that go on would otherwise teach that everyone leaves a status such as prepaid.
        closing = (rows >= _ENOUGH) & (going_on <= _STRAY_SHARE * rows) & (leaving > 0)
        closing |= (leaving > 0) & (rows - going_on >= _ENOUGH) & (staying == 0) & (going_on < rows / 2)
        if closing.any():
            cautions.append(
                f"Most histories end at {listing(labels[closing])}, so that is taken as final, and the "
                f"{leaving[closing].sum():,} moves out of it are left out."
            )
        final = usable & (closing | (leaving == 0))[origin]
        if final.any():
            notes.append(f"{final.sum():,} rows come after a final state, and are left out.")
        usable, moved = usable & ~final, moved & ~final
    state = np.where(usable, labels[origin], statuses)
    return Moves(
        {"state": state, "cause": np.where(moved, statuses, ""), "event": moved}, usable, notes, cautions
    )


def _starting_state(codes: np.ndarray, origin: np.ndarray, known: np.ndarray, new: np.ndarray) -> int | None:
    """The usual status after the first period, if the others are no commoner than the moves out of it."""
    if not new.any():
        return None
    start = int(np.bincount(codes[new]).argmax())
    if not (later := known & (origin == start)).any():
        return None
    usual = new.sum() * np.mean(codes[later] != start)
    return start if np.sum(codes[new] != start) <= 1.5 * usual + 3 * np.sqrt(usual) + 1 else None
