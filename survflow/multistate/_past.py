"""A subject's past as a small vector, which each move updates. Training and simulation share the recurrence.

Everything here takes NumPy or JAX arrays, with any leading axes.
"""

from typing import NamedTuple

import numpy as np

DEPTH = 3  # how many earlier stays are remembered one by one
_MEMORIES = (2.0, 8.0)  # in typical stays: how fast the recent shares of time forget
_NEVER = 1e30


class Past(NamedTuple):
    """What was known when the present stay began, and how far it has got. `live` states can be left."""

    age: np.ndarray  # (..., 1), at the start of the stay
    stayed: np.ndarray  # (..., 1), the part of the stay whose hazards have been counted
    lag: np.ndarray  # (..., 1), the part that is still to be counted
    moves: np.ndarray  # (..., 1)
    states: np.ndarray  # (..., DEPTH * live), indicators of the last stays' states, latest first
    lengths: np.ndarray  # (..., DEPTH)
    spent: np.ndarray  # (..., live)
    since: np.ndarray  # (..., live), from last leaving each state to the start of the stay
    recent: np.ndarray  # (..., memories * live), shares of time that forget

    @classmethod
    def new(cls, ages: np.ndarray, live: int) -> "Past":
        """That of subjects who are first seen at these ages."""
        widths = 1, 1, 1, DEPTH * live, DEPTH, live, live, len(_MEMORIES) * live
        past = cls(ages[:, None].astype(float), *(np.zeros((len(ages), width)) for width in widths))
        return past._replace(since=past.since + _NEVER)

    def take(self, rows: np.ndarray | slice | tuple[slice | int | None, ...]) -> "Past":
        return Past(*(field[rows] for field in self))

    def put(self, rows: np.ndarray, other: "Past") -> None:
        for field, values in zip(self, other, strict=True):
            field[rows] = values

    def after(self, state: np.ndarray, length: np.ndarray, typical: float) -> "Past":
        """Once a stay of `length`, (..., 1), has ended. `state` is its indicator, (..., live)."""
        xp = self.age.__array_namespace__()
        live, zero = state.shape[-1], xp.zeros_like(self.age)
        state = xp.broadcast_to(state, self.spent.shape)
        kept = xp.repeat(xp.exp(-length / (typical * xp.asarray(_MEMORIES))), live, axis=-1)
        return Past(
            age=self.age + length,
            stayed=zero,
            lag=zero,
            moves=self.moves + 1,
            states=xp.concat([state, self.states[..., :-live]], axis=-1),
            lengths=xp.concat([length, self.lengths[..., :-1]], axis=-1),
            spent=self.spent + state * length,
            since=(self.since + length) * (1 - state),
            recent=kept * self.recent + (1 - kept) * xp.concat([state] * len(_MEMORIES), axis=-1),
        )

    def features(self, state: np.ndarray, typical: float) -> np.ndarray:
        """The columns of `feature_names`, for a stay in the state whose indicator is `state`."""
        xp = self.age.__array_namespace__()
        total = xp.sum(self.spent, axis=-1, keepdims=True)
        columns = [
            xp.broadcast_to(state, self.spent.shape),
            xp.log1p(self.age / typical),
            xp.log1p(self.moves),
            self.spent / xp.where(total > 0, total, 1.0),
            typical / (typical + self.since),
            self.states,
            xp.log1p(self.lengths / typical),
            self.recent,
        ]
        return xp.concat(columns, axis=-1)


def feature_names(live: list[str]) -> tuple[list[str], list[str], list[str], list[str]]:
    """In four runs: the state, the age, a brief summary of the past, and its detail."""
    earlier = range(1, DEPTH + 1)
    brief = ["log moves", *(f"{what} {state}" for what in ("share of", "recency of") for state in live)]
    detail = [f"stay -{k} in {state}" for k in earlier for state in live]
    detail += [f"log length of stay -{k}" for k in earlier]
    detail += [f"share of {state} over {memory:g} stays" for memory in _MEMORIES for state in live]
    runs = [f"in {state}" for state in live], ["log age at entry"], brief, detail
    state, age, summary, rest = ([f"[{name}]" for name in run] for run in runs)
    return state, age, summary, rest
