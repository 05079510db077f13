"""From histories to fitted transitions."""

from __future__ import annotations

import copy
import dataclasses
import warnings
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone

from survflow._errors import InputError, SurvflowWarning, recorded_warnings, warn
from survflow.censoring import AalenJohansen
from survflow.core import SurvivalModel, choose_resolution
from survflow.data import Outcome, level_text, outcome
from survflow.flow import Job
from survflow.hazards import Cox, Weibull
from survflow.multistate._histories import Histories
from survflow.multistate._newcomers import Routes
from survflow.multistate._past import feature_names
from survflow.multistate._transitions import Exits, State, Transitions

# These have no way to let the state change the other effects, so each state gets its own.
ONE_FOR_EACH_STATE = (Cox, Weibull, AalenJohansen)
MOST_STATES = 50

FitCopy = Callable[[SurvivalModel, Job], SurvivalModel]


def count_moves(histories: Histories, weights: np.ndarray) -> np.ndarray:
    """The weight of the moves from each state to each: (states, states)."""
    size, moved = len(histories.states), histories.entered >= 0
    cells = histories.state[moved] * size + histories.entered[moved]
    return np.bincount(cells, weights[moved], size * size).reshape(size, size)


def allowed_moves(
    histories: Histories, weights: np.ndarray, declared: Collection[tuple[State, State]] | None
) -> np.ndarray:
    seen = count_moves(histories, weights) > 0
    if not seen.any():
        raise InputError("No row ends in a move, so there is nothing to learn from. Check cause.")
    if declared is None:
        _refuse_stays_given_as_moves(histories)
        return seen
    place = {level_text(state): position for position, state in enumerate(histories.states)}
    pairs = list(declared) if isinstance(declared, Collection) else [None]
    if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
        raise InputError('moves must be pairs of states, as in [("well", "ill"), ("ill", "dead")].')
    allowed = np.zeros_like(seen)
    for origin, destination in pairs:
        cell = place.get(level_text(origin)), place.get(level_text(destination))
        if None in cell or not seen[cell]:
            warn(
                f"The move from {origin!r} to {destination!r} never happens in training, so its chance is 0."
            )
        else:
            allowed[cell] = True
    histories.refuse(
        (histories.entered >= 0) & (weights > 0) & ~allowed[histories.state, histories.entered],
        "moves from {state} to {entered}, which moves does not allow,",
        "Correct the row, or add that move.",
    )
    return allowed


def fit_transitions(
    model: SurvivalModel,
    covariates: pd.DataFrame,
    histories: Histories,
    weights: np.ndarray,
    allowed: np.ndarray,
    clock: str,
    past: bool,
    resolution: float | str | None,
    fit_copy: FitCopy,
    validation: tuple[pd.DataFrame, Histories, np.ndarray] | None,
    earlier: Transitions | None,
) -> Transitions:
    """`covariates` and `weights` are in the order of `histories`. A warm start goes on from `earlier`."""
    separate = isinstance(model, ONE_FOR_EACH_STATE)
    used = _at_risk(histories, weights, allowed)
    moved, length = used & (histories.entered >= 0), histories.stop - histories.start
    step = choose_resolution(resolution, Outcome.parse(outcome(histories.stop[moved], True)))
    lengths = np.bincount(np.cumsum(~histories.continues), length * used)
    exposure = np.bincount(histories.state, weights * length * used, len(allowed))
    moves = count_moves(histories, weights)
    leaving = moves.sum(axis=1)
    steps_in_age = isinstance(model, Cox | AalenJohansen) and clock == "age"
    transitions = Transitions(
        states=histories.states,
        allowed=allowed,
        exits=(),
        clock=clock,
        markov=clock == "age" and not past,
        resolution=step,
        typical=float(np.median(lengths[lengths > 0])),
        shortest=float(np.min(exposure[leaving > 0] / leaving[leaving > 0])),
        follow_up=float(histories.stop[used].max()),
        jumps=np.unique(histories.stop[moved]) if steps_in_age else None,
        ties=model.ties if isinstance(model, Cox) else None,
        routes=None if clock == "age" and not past else Routes.learn(histories, moves, exposure),
    )
    if model.get_params().get("resolution", 0) in ("auto", None):
        model = clone(model).set_params(resolution=step)

    live, causes = transitions.live, [cause_label(state) for state in histories.states]
    sizes = [len(run) for run in feature_names([""] * len(live))]
    wanted = [not separate, past or (clock == "state" and not separate), past, past and not separate]
    candidates = np.flatnonzero(np.repeat(wanted, sizes))
    if earlier is not None:  # its weights read the past in its own way
        if (earlier.clock, earlier.live.tolist()) != (clock, live.tolist()):
            raise InputError(
                "A warm start needs the same clock, and moves out of the same states, as the earlier fit. "
                "Fit afresh, with warm_start=False."
            )
        transitions = dataclasses.replace(transitions, typical=earlier.typical)
    stays = _Stays.of(transitions, covariates, histories, weights)

    def fit(own: _Stays) -> Exits:
        if earlier is None:
            start, chosen = clone(model), candidates[_informative(own.features[:, candidates], separate)]
        else:
            start, chosen = copy.deepcopy(earlier.exits[0].model), earlier.exits[0].features
            start.set_params(**model.get_params(deep=False))
        held = validation and _Stays.of(transitions, *validation).arguments(transitions, chosen)
        fitted = fit_copy(start, Job(*own.arguments(transitions, chosen), held))
        return Exits(fitted, chosen, np.array([causes.index(str(cause)) for cause in fitted.causes_]))

    if not separate:
        return dataclasses.replace(transitions, exits=(fit(stays),))
    exits = []
    for state in live:
        with warnings.catch_warnings(action="ignore", category=SurvflowWarning), recorded_warnings() as notes:
            exits.append(fit(_Stays(*(field[stays.state == state] for field in stays))))
        # That a state empties for a while is no fault here: those who enter it later fill it again.
        for note in () if isinstance(model, AalenJohansen) else notes:
            warn(f"In the state {histories.states[state]!r}: {note}")
    return dataclasses.replace(transitions, exits=tuple(exits))


class _Stays(NamedTuple):
    """Histories as the rows of a competing-risks problem."""

    covariates: pd.DataFrame
    features: np.ndarray  # of the past
    y: np.ndarray
    weights: np.ndarray
    state: np.ndarray

    @classmethod
    def of(
        cls, transitions: Transitions, covariates: pd.DataFrame, histories: Histories, weights: np.ndarray
    ) -> _Stays:
        used = _at_risk(histories, weights, transitions.allowed)
        first, last = _joined_rows(covariates, histories, weights, used)
        state, live, in_state = histories.state[first], transitions.live, transitions.clock == "state"
        before = histories.pasts(live, transitions.typical)[0].take(first)
        features = before.features((state[:, None] == live).astype(float), transitions.typical)
        y = outcome(
            histories.stop[last] - (before.age[:, 0] if in_state else 0.0),
            event=histories.entered[last] >= 0,
            cause=np.array([*map(cause_label, histories.states), ""])[histories.entered[last]],
            entry=transitions.time(before)[:, 0] if in_state else histories.start[first],
            subject=histories.subject[first],
        )
        return cls(covariates.iloc[first], features, y, weights[first], state)

    def arguments(
        self, transitions: Transitions, chosen: np.ndarray
    ) -> tuple[pd.DataFrame, np.ndarray, np.ndarray | None]:
        """Those of `fit`, for a model that reads the `chosen` features."""
        weights = None if np.all(self.weights == 1) else self.weights
        return transitions.table(self.covariates, self.features, chosen), self.y, weights


def _at_risk(histories: Histories, weights: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    return (
        np.asarray(allowed.any(axis=1))[histories.state] & (weights > 0) & (histories.stop > histories.start)
    )


def cause_label(state: State) -> str:
    """What the models call the move into a state: its label, unless that would mean a censoring."""
    try:
        kept = bool(outcome([1.0], cause=[str(state)])["event"][0])
    except InputError:
        kept = False
    return str(state) if kept else f"state {state}"


def _joined_rows(
    covariates: pd.DataFrame, histories: Histories, weights: np.ndarray, used: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The first and last rows of each run in which nothing changes. As one row it has the same likelihood."""
    same = histories.continues & (histories.start == np.roll(histories.stop, 1))
    same &= (weights == np.roll(weights, 1)) & used & np.roll(used, 1)
    for _, column in covariates.items():
        codes = pd.factorize(column)[0]
        same &= codes == np.roll(codes, 1)
    return np.flatnonzero(used & ~same), np.flatnonzero(used & ~np.roll(same, -1))


def _informative(features: np.ndarray, independent: bool) -> np.ndarray:
    """The columns that vary, or with `independent` those that the earlier ones do not determine."""
    varies = np.ptp(features, axis=0) > 1e-9
    if independent and varies.any():
        scatter = np.atleast_2d(np.corrcoef(features[:, varies], rowvar=False))
        for place, column in enumerate(np.flatnonzero(varies)):
            varies[column] = scatter[place, place] > 1e-3
            if varies[column]:
                scatter = scatter - np.outer(scatter[place], scatter[place]) / scatter[place, place]
    return varies


def _refuse_stays_given_as_moves(histories: Histories) -> None:
    """On a panel, the next period's state as cause would make each period's stay a recurrent event."""
    lengths, inner = histories.stop - histories.start, np.roll(histories.follows, -1)
    repeats = histories.entered == histories.state
    if inner.sum() >= 20 and repeats.any() and np.ptp(lengths[inner]) <= 0.12 * lengths[inner].max():
        histories.refuse(
            repeats & np.all(histories.entered[inner] >= 0),
            "ends a period by entering {entered}, where it already is",
            "That would be a recurrent event. Leave cause missing where the state does not change, or list "
            "such moves in moves if they are events.",
        )
