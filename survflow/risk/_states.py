"""A book whose loans move between states. Their default is the first passage into a state of default."""

from __future__ import annotations

import dataclasses

import numpy as np
import pandas as pd

from survflow._errors import InputError
from survflow.core import AnyModel, Distribution, Steps, SurvivalModel, as_model, combine_causes
from survflow.data import level_text, refuse_rows
from survflow.multistate import (
    Future,
    Histories,
    MultiState,
    Past,
    Readout,
    default_states,
    loss_states,
    project,
    state_positions,
    workout_states,
)
from survflow.risk._book import IN_DEFAULT, Book, ages, labels, loan_names, stages
from survflow.risk._scenario import path_of

_DRAWS_IN_ALL, _MOST_DRAWS = 1 << 13, 64
_MOST_READINGS = 480


def risk_model(model: AnyModel | MultiState, table: pd.DataFrame | None = None) -> SurvivalModel | MultiState:
    return model if isinstance(model, MultiState) else as_model(model, table)


def staged_by_state(model: AnyModel | MultiState, book: Book) -> Book:
    """With the loans in default in stage 3, and those in arrears in stage 2 at least."""
    if not isinstance(model, MultiState):
        if given := [name for name in ("state", "past") if getattr(book, name) is not None] + [
            "arrears"
        ] * len(path_of(book.arrears)):
            raise InputError(
                f"The book's {given[0]} needs a model of states. Fit a MultiState, or with --state."
            )
        return book
    if book.state is None:
        raise InputError(
            "The model follows loans through states, so the book needs state: each loan's today."
        )
    now = state_positions(labels(book, "state"), model.states_)
    defaults = default_states(model, book.cause)
    defaulted = np.isin(now, defaults)
    refuse_rows(
        ~defaulted & ~np.isin(now, model.transitions_.live) & (stages(book) < IN_DEFAULT),
        "The loan is in a state that no loan leaves",
        "Remove it if it is closed, or add that state to cause if it is in default.",
        labels(book, "state"),
    )
    late = np.isin(now, state_positions(path_of(book.arrears), model.states_))
    refuse_rows(
        np.isin(now, workout_states(model, defaults)) & ~late & (stages(book) < 2),
        "The loan is in a state that only follows a default",
        "Add that state to cause if it is still a default, or to arrears if it is a cure.",
        labels(book, "state"),
    )
    stage = np.maximum(stages(book), np.select([defaulted, late], [IN_DEFAULT, 2], 1))
    return book if np.array_equal(stage, stages(book)) else dataclasses.replace(book, stage=stage)


@dataclasses.dataclass(frozen=True, eq=False)
class Standing:
    """Each loan's state and past today. `standing[rows]` selects some."""

    state: np.ndarray
    past: Past
    streams: np.ndarray  # of random numbers: a loan keeps its own in every block and scenario
    draws: int
    exits: np.ndarray  # (states, exits), 1 where a state is that way out. The first is default
    default: int  # the state that gives that exit its name

    @classmethod
    def of(cls, model: MultiState, book: Book) -> Standing:
        transitions, state = model.transitions_, state_positions(labels(book, "state"), model.states_)
        past = transitions.assumed_past(state, ages(book))
        if book.past is not None:
            known = Histories.parse(book.past, None, model.states_)
            names = pd.Index([level_text(name) for name in known.ids])
            place = names.get_indexer([level_text(name) for name in loan_names(book)["name"]])
            if not len(rows := np.flatnonzero(place >= 0)):
                raise InputError("No subject of past is a loan of the book. Give the book those ids as id.")
            past.put(
                rows, Future.after(transitions, known).moved_to(place[rows], state[rows], ages(book)[rows])
            )
        losses = loss_states(model, default_states(model, book.cause))
        default = np.isin(np.arange(len(model.states_)), losses)
        others = np.setdiff1d(np.flatnonzero(~default), transitions.live)
        exits = np.c_[default, np.eye(len(default))[:, others]]
        draws = 1 if transitions.markov else int(np.clip(_DRAWS_IN_ALL // len(state), 1, _MOST_DRAWS))
        return cls(state, past, np.arange(len(state)), draws, exits, int(losses[0]))

    def __getitem__(self, rows: slice | np.ndarray) -> Standing:
        return dataclasses.replace(
            self, state=self.state[rows], past=self.past.take(rows), streams=self.streams[rows]
        )

    def at_origination(self, model: MultiState) -> Standing:
        """The same loans when they were new, in the state in which most time is spent."""
        state = np.full(len(self.state), model.usual_state_)
        return dataclasses.replace(
            self, state=state, past=model.transitions_.assumed_past(state, 0.0 * state)
        )

    def example(self, model: MultiState) -> Distribution:
        """A distribution with the exits as its causes, which a scenario's `hazard` may name."""
        names = tuple(model.states_[state] for state in (self.default, *self.exits.argmax(axis=0)[1:]))
        return combine_causes([Steps.of(np.ones(1), np.ones((1, 1)), 1.0)] * len(names), names)


@dataclasses.dataclass(frozen=True)
class ExitHazards:
    """A process seen as competing risks: the cumulative hazard of each way out of the book, at some times."""

    times: np.ndarray  # even steps from 0
    values: np.ndarray  # (fits, exits, loans, times)
    ages: np.ndarray  # (loans,), at time 0

    @classmethod
    def of(cls, future: Future, exits: np.ndarray, horizon: float, last: float, fits: int) -> ExitHazards:
        """Up to `last`, in steps that depend only on the whole book's `horizon`."""
        period = future.transitions.resolution
        step = period * np.ceil(horizon / period / _MOST_READINGS) if period else horizon / 96
        times, count = step * np.arange(np.ceil(last / step - 1e-9) + 1), len(exits)
        moved = np.broadcast_to(exits, (count, *exits.shape)).copy()
        readout = Readout.empty(*exits.shape)._replace(moved=moved, stops=exits.sum(axis=1))
        gone = project(future, np.arange(len(future.state)), times, readout, fits)[0][bool(fits) :]
        # Each step's fall in survival, shared as the exits' chances are.
        total = np.diff(-np.log(np.clip(1 - gone.sum(axis=-1, keepdims=True), 1e-12, 1.0)), axis=2).clip(0)
        chances = np.diff(gone, axis=2).clip(0)
        rises = total * chances / np.maximum(chances.sum(axis=-1, keepdims=True), 1e-300)
        values = np.cumsum(np.pad(rises, ((0, 0), (0, 0), (1, 0), (0, 0))), axis=2)
        return cls(times, np.moveaxis(values, -1, 1), future.ages)

    def at(self, rows: slice | np.ndarray, ages: np.ndarray) -> np.ndarray:
        """(fits, exits, rows, ages). Within a step the hazards are level."""
        place = np.clip((ages - self.ages[rows, None]) / self.times[1], 0, len(self.times) - 1)
        cell, loans = (
            np.minimum(place.astype(int), len(self.times) - 2),
            np.arange(len(self.ages))[rows, None],
        )
        before, after = (self.values[:, :, loans, cell + k] for k in (0, 1))
        return before + (place - cell) * (after - before)
