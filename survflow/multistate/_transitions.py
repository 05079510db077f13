"""The fitted hazards of all moves: which model serves each state, what it reads, and on which clock."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
import pandas as pd

from survflow._errors import InputError, unchecked
from survflow.core import Distribution, SurvivalModel, Uncertain, cause_hazards, hazard_rises, mean_survival
from survflow.multistate._newcomers import Routes
from survflow.multistate._past import Past, feature_names
from survflow.storage import saveable

# The label of a state.
State: TypeAlias = str | int
# From a distribution and times, (rows, times), to each cause's cumulative hazard there.
Hazards: TypeAlias = Callable[[Distribution, np.ndarray], np.ndarray]


@saveable("multistate.Exits")
@dataclasses.dataclass(frozen=True)
class Exits:
    """A competing-risks model of the ways out of a state. All states may share one."""

    model: SurvivalModel
    features: np.ndarray  # which of the past's features it reads, after the covariates
    destinations: np.ndarray  # the state that each of its causes leads to


@saveable("multistate.Transitions")
@dataclasses.dataclass(frozen=True)
class Transitions:
    states: tuple[State, ...]
    allowed: np.ndarray  # (origins, destinations)
    exits: tuple[Exits, ...]  # one for all `live` states, or one for each
    clock: str  # "age" or "state"
    markov: bool
    resolution: float | None
    typical: float  # the median length of a stay: the unit of the past's features
    shortest: float  # the least of the states' mean stays, which a step of the projection must resolve
    follow_up: float
    jumps: np.ndarray | None  # the ages at which hazards jump, if they are step curves of age
    ties: str | None  # how Cox made those jumps
    routes: Routes | None = None  # if the past matters

    @property
    def has_steps(self) -> bool:
        """Whether the hazards are step curves, which are flat after the last move that was seen."""
        return self.jumps is not None or self.ties is not None

    def assumed_past(self, state: np.ndarray, ages: np.ndarray) -> Past:
        if self.routes is None:
            return Past.new(ages, len(self.live))
        return self.routes.past(state, ages, self.live, self.typical, self.resolution)

    @property
    def live(self) -> np.ndarray:
        """The states that can be left."""
        return np.flatnonzero(self.allowed.any(axis=1))

    def exits_of(self, slot: int) -> Exits:
        """For the state at this position in `live`."""
        return self.exits[min(slot, len(self.exits) - 1)]

    def table(self, covariates: pd.DataFrame, features: np.ndarray, chosen: np.ndarray) -> pd.DataFrame:
        """The covariates with the `chosen` columns of the past's features, as a model reads them."""
        names = np.concatenate(feature_names([str(self.states[state]) for state in self.live]))
        own = pd.DataFrame(features[:, chosen], columns=names[chosen].astype(object))
        return pd.concat([covariates.reset_index(drop=True), own], axis=1)

    def table_of(self, slot: int, covariates: pd.DataFrame, past: Past) -> pd.DataFrame:
        """What the model of one state reads."""
        features = past.features(np.eye(len(self.live))[slot], self.typical)
        return self.table(covariates, features, self.exits_of(slot).features)

    def distributions(
        self, slot: int, covariates: pd.DataFrame, past: Past, fits: int = 0
    ) -> Iterator[Distribution]:
        """The stays in one state under the fitted model, and then under `fits` draws from its posterior."""
        exits, table = self.exits_of(slot), self.table_of(slot, covariates, past)
        yield unchecked(exits.model.predict_distribution, table)
        if fits:
            if not isinstance(exits.model, Uncertain):
                raise InputError(
                    f"A {type(exits.model).__name__} does not know how uncertain its fit is. Use "
                    "FlowSurvival, Cox or Weibull, or AalenJohansen on the clock of age."
                )
            yield from unchecked(exits.model.posterior_distributions, table, fits)

    def time(self, past: Past) -> np.ndarray:
        """The models' clock, (..., 1), where the past's hazards are counted up to."""
        return past.stayed + past.age if self.clock == "age" else past.stayed

    def rises(
        self, slot: int, distribution: Distribution, times: np.ndarray, read: Hazards = cause_hazards
    ) -> np.ndarray:
        """The rise of each move's cumulative hazard between `times`: (rows, times - 1, states)."""
        return self.rises_of(slot, read(distribution, on_lattice(times, self.resolution)))

    def rises_of(self, slot: int, hazards: np.ndarray) -> np.ndarray:
        """The same from each cause's cumulative hazard, (causes, rows, times)."""
        own = hazard_rises(hazards[..., :-1], hazards[..., 1:])
        rises = np.zeros((hazards.shape[1], hazards.shape[2] - 1, len(self.states)))
        rises[..., self.exits_of(slot).destinations] = np.moveaxis(own, 0, -1)
        return rises * self.allowed[self.live[slot]]


def on_lattice(times: np.ndarray, resolution: float | None) -> np.ndarray:
    """Sums of periods miss a whole number of them by rounding, and would then miss a point mass there."""
    if resolution is None:
        return times
    xp = times.__array_namespace__()
    whole = xp.round(times / resolution) * resolution
    slack = 16 * np.finfo(times.dtype).eps
    return xp.where(xp.abs(times - whole) <= 16 * slack * whole, whole * (1 + slack), times)


def chances(rises: np.ndarray, ties: str | None = None) -> np.ndarray:
    """The chance of each move in a step that allows one, from the rises of their hazards, (..., states).

    Moves share the fall in survival by their rises, as in the likelihood. Cox's jumps are made for each move
    alone: Breslow's is its chance, and Efron's is minus the log of the chance that it does not happen.
    """
    xp = rises.__array_namespace__()
    if ties is not None:
        alone = rises if ties == "breslow" else -xp.expm1(-rises)
        return alone / xp.maximum(xp.sum(alone, axis=-1, keepdims=True), 1.0)
    total = xp.sum(rises, axis=-1, keepdims=True)
    return rises * mean_survival(xp.ones_like(total), xp.exp(-total), total)
