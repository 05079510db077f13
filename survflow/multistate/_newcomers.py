"""The past that is assumed for a subject of whom only today's state and age are known."""

from __future__ import annotations

import dataclasses

import numpy as np
from scipy.sparse import csgraph

from survflow.multistate._histories import Histories
from survflow.multistate._past import Past
from survflow.storage import saveable

_USUAL = 0.02  # the share of the subjects that makes a state one in which subjects start


@saveable("multistate.Routes")
@dataclasses.dataclass(frozen=True)
class Routes:
    """A model has seen no late loan without a past, so it is given the likeliest one: the direct route."""

    before: np.ndarray  # each state's predecessor on the likeliest way to it; -1 where subjects start
    latest: np.ndarray  # the age by which nearly all who start in each state have done so
    stays: np.ndarray  # the mean length of a stay in each

    @classmethod
    def learn(cls, histories: Histories, moves: np.ndarray, exposure: np.ndarray) -> Routes:
        first, count = ~histories.follows, len(histories.states)
        starts = np.flatnonzero(np.bincount(histories.state[first], minlength=count) >= _USUAL * first.sum())
        leaving = np.maximum(moves.sum(axis=1), 1e-300)
        costs = np.where(moves > 0, 1e-6 - np.log(np.maximum(moves, 1e-300) / leaving[:, None]), 0.0)
        before = csgraph.dijkstra(costs, indices=starts, return_predecessors=True, min_only=True)[1]
        latest = np.full(count, np.inf)
        for state in starts:
            latest[state] = np.quantile(
                histories.start[first & (histories.state == state)], 0.95, method="lower"
            )
        return cls(np.maximum(before, -1), latest, exposure / leaving)

    def past(
        self, state: np.ndarray, ages: np.ndarray, live: np.ndarray, typical: float, step: float | None
    ) -> Past:
        """One who is where subjects start has been there all along. Any other has just arrived."""
        past = Past.new(ages, len(live))
        for now in np.intersect1d(state, live):
            rows, route = np.flatnonzero(state == now), [now]
            while self.before[route[0]] >= 0:
                route.insert(0, self.before[route[0]])
            between = self.stays[route[1:-1]]
            between = np.maximum(np.round(between / step), 1) * step if step else between
            first = self.stays[route[0]] if len(route) > 1 else 0.0
            first = np.ceil(first / step) * step if step else first
            # A subject too young for the route has taken it faster.
            lengths = between * np.minimum(ages[rows, None] / (between.sum() + (step or 0.0) + 1e-300), 1.0)
            left = ages[rows] - lengths.sum(axis=1)
            began = np.clip(left - first, 0.0, self.latest[route[0]])
            own = Past.new(began, len(live))._replace(stayed=(left - began)[:, None])
            for place, earlier in enumerate(route[:-1]):
                length = lengths[:, [place - 1]] if place else own.stayed
                own = own.after((live == earlier).astype(float), length, typical)
            past.put(rows, own)
        return past
