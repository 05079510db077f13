"""An outcome with states, checked and put in order: each subject's rows, and the stays that they make up."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from survflow._errors import InputError, listing, suggestion
from survflow.data import Outcome, RowError, as_vector, checked_array, level_text
from survflow.multistate._past import Past


@dataclasses.dataclass(frozen=True)
class Histories:
    """One value a row, with the rows sorted by subject and time."""

    row: np.ndarray  # the position in y
    subject: np.ndarray  # a position in `ids`, which are in order of first appearance
    start: np.ndarray
    stop: np.ndarray
    state: np.ndarray  # a position in `states`
    entered: np.ndarray  # likewise, or -1 if the row ends in no move
    ids: np.ndarray
    states: tuple[str | int, ...]

    @classmethod
    def parse(
        cls, y: np.ndarray, rows: int | None = None, states: Sequence[str | int] | None = None
    ) -> Histories:
        """Without a model's `states`, they are in order of the median age at which they are first met."""
        outcome, y = Outcome.parse(y, rows), checked_array(y)
        if not outcome.has_states:
            raise InputError(
                "y does not say which state each row is in. Build it as survflow.outcome(stop, "
                "cause=entered, entry=start, subject=id, state=during)."
            )
        outcome.allow("entry", "cause", "state", by="MultiState")
        ids = pd.unique(y["subject"]) if "subject" in (y.dtype.names or ()) else np.arange(len(y))
        states = _in_order(y, outcome) if states is None else tuple(states)
        entered = np.full(len(y), -1)
        entered[outcome.event] = state_positions(y["cause"][outcome.event], states)
        order = np.lexsort((outcome.time, outcome.entry, outcome.subject))
        fields = outcome.subject, outcome.entry, outcome.time, state_positions(y["state"], states), entered
        subject, start, stop, state, entered = (field[order] for field in fields)
        histories = cls(order, subject, start, stop, state, entered, ids, states)
        histories._check()
        return histories

    def __len__(self) -> int:
        return len(self.row)

    @property
    def follows(self) -> np.ndarray:
        """Whether each row is of the same subject as the one before."""
        return np.r_[False, self.subject[1:] == self.subject[:-1]]

    @property
    def final_state(self) -> np.ndarray:
        """The state that each row leaves its subject in."""
        return np.where(self.entered >= 0, self.entered, self.state)

    @property
    def continues(self) -> np.ndarray:
        """Whether each row goes on with the stay of the one before. A stay may span a gap in the records."""
        return self.follows & (np.roll(self.entered, 1) < 0) & (np.roll(self.state, 1) == self.state)

    def pasts(self, live: np.ndarray, typical: float) -> tuple[Past, Past]:
        """The past at the start of each row, and that of each subject at the end of its last."""
        opens, follows = ~self.continues, self.follows
        stay = np.cumsum(opens) - 1
        # After a gap, a subject that is in the state it last entered has been there since it did.
        unbroken = follows & (np.roll(self.entered, 1) == self.state)
        began = np.where(unbroken, np.roll(self.stop, 1), self.start)[opens]
        indicator = (self.state[opens, None] == live).astype(float)
        first = np.flatnonzero(~follows[opens])
        rank = np.arange(len(began)) - first[self.subject[opens]]
        past = Past.new(began, len(live))
        by_rank = np.split(np.argsort(rank, kind="stable"), np.cumsum(np.bincount(rank))[:-1])
        for own in by_rank[1:]:
            length = (began[own] - began[own - 1])[:, None]
            past.put(own, past.take(own - 1).after(indicator[own - 1], length, typical))
        rows = past.take(stay)._replace(stayed=(self.start - began[stay])[:, None])
        last = np.r_[~follows[1:], True]
        ends = past.take(stay[last])._replace(stayed=(self.stop - began[stay])[last, None])
        moved = self.entered[last] >= 0
        ends.put(moved, ends.after(indicator[stay[last]], ends.stayed, typical).take(moved))
        return rows, ends

    def refuse(self, bad: np.ndarray, problem: str, remedy: str) -> None:
        """Raise if any row is `bad`, naming the subject. `problem` may hold {state}, {entered}, {before}."""
        if bad.any():
            at = np.flatnonzero(bad)[np.argmin(self.row[bad])]
            codes = self.state[at], self.entered[at], self.final_state[at - 1]
            state, entered, before = (repr(self.states[code]) for code in codes)
            who = listing([self.ids[self.subject[at]]])
            said = f"Subject {who} {problem.format(state=state, entered=entered, before=before)}"
            span = f" (from {self.start[at]:g} to {self.stop[at]:g})"
            raise RowError(said, int(self.row[at]), span, int(bad.sum()), remedy)

    def _check(self) -> None:
        follows, last_stop = self.follows, np.roll(self.stop, 1)
        self.refuse(
            follows & (self.start < last_stop),
            "has rows that overlap in time",
            "Give each row's start as entry, at or after the end of the row before, and remove repeats.",
        )
        self.refuse(
            follows & (self.start == last_stop) & (self.state != np.roll(self.final_state, 1)),
            "was left in {before} by the row before, but is in {state}",
            "A row's cause is the state entered at its end, which the next row is then in.",
        )
        self.refuse(
            (self.entered >= 0) & (self.start == self.stop),
            "moves to {entered} after no time in {state}",
            "Start the subject in the state entered, or part the two moves by one unit of time.",
        )


def state_positions(labels: np.typing.ArrayLike, states: Sequence[str | int]) -> np.ndarray:
    """Where each label stands in `states`. 1, 1.0 and "1" are one label."""
    codes, found = pd.factorize(as_vector(np.atleast_1d(np.asarray(labels, object)), "state"))
    if np.any(codes < 0):
        raise InputError(f"A state is missing. Give one of {listing(states)}.")
    known = {level_text(state): position for position, state in enumerate(states)}
    if unknown := [text for text in map(level_text, found) if text not in known]:
        raise InputError(
            f"The state {listing(unknown)} was never seen in training, which had {listing(states, 20)}."
            f"{suggestion(unknown[0], known) or ' Use one of those, or fit the model on rows that have it.'}"
        )
    return np.array([known[level_text(label)] for label in found], int)[codes]


def _in_order(y: np.ndarray, outcome: Outcome) -> tuple[str | int, ...]:
    met = pd.DataFrame(
        {
            "subject": np.r_[outcome.subject, outcome.subject[outcome.event]],
            "state": np.r_[y["state"], y["cause"][outcome.event]],
            "age": np.r_[outcome.entry, outcome.time[outcome.event]],
        }
    )
    if y["state"].dtype.kind == "i":
        return tuple(np.unique(met["state"]).tolist())
    ages = met.groupby(["state", "subject"])["age"].min().groupby("state").median()
    left = set(np.unique(y["state"][outcome.event]))
    return tuple(sorted(map(str, ages.index), key=lambda state: (state not in left, ages[state], state)))
