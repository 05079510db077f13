"""Which of a model's states are a loan's default."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csgraph

from survflow._errors import InputError, listing
from survflow.data import level_text
from survflow.multistate._estimator import MultiState
from survflow.multistate._histories import state_positions
from survflow.multistate._transitions import State


def named_default(model: MultiState) -> list[State]:
    return [state for state in model.states_ if level_text(state).casefold() in ("default", "defaulted")]


def default_states(model: MultiState, cause: State | Sequence[State] | None) -> np.ndarray:
    """The positions of the states in `cause`, or else of the one that is called default."""
    if not np.size(states := named_default(model) if cause is None else cause):
        raise InputError(
            f"The model has the states {listing(model.states_, 20)}. Say which are default, with cause "
            "(--cause)."
        )
    return state_positions(states, model.states_)


def loss_states(model: MultiState, defaults: np.ndarray) -> np.ndarray:
    """With the final states that mostly follow a default. A direct write-off is no prepayment."""
    counts = model.move_counts_
    after = counts[np.union1d(defaults, workout_states(model, defaults))].sum(axis=0) > counts.sum(axis=0) / 2
    return np.r_[defaults, np.setdiff1d(np.flatnonzero(after), np.r_[defaults, model.transitions_.live])]


def workout_states(model: MultiState, defaults: np.ndarray) -> np.ndarray:
    """Those that can be left, and are reached only through a default: a foreclosure, say, or a probation."""
    moves = model.transitions_.allowed.copy()
    later = csgraph.breadth_first_order(moves, model.usual_state_, return_predecessors=False)
    moves[defaults] = False
    before = csgraph.breadth_first_order(moves, model.usual_state_, return_predecessors=False)
    return np.setdiff1d(np.intersect1d(later, model.transitions_.live), np.r_[before, defaults])
