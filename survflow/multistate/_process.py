"""Each subject's whole future: the questions that a multi-state model answers."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtri

from survflow._errors import ExtrapolationWarning, InputError, listing, warn
from survflow.data import Seed, as_floats, as_seed, check_choice, check_integer, check_number
from survflow.multistate._future import Future
from survflow.multistate._histories import state_positions
from survflow.multistate._jackknife import Counts
from survflow.multistate._projection import project
from survflow.multistate._sampling import sample_stays
from survflow.multistate._step import Readout
from survflow.multistate._transitions import State

States = State | Sequence[State]

_QUESTIONS = ("occupation", "incidence", "time_in_state", "expected_moves")
_EXACT_FITS, _SIMULATED_FITS = 400, 100


class _Question(NamedTuple):
    times: np.ndarray
    readout: Readout
    axes: tuple[slice | int, ...]  # which of the axes (subjects, times, answers) the user gets
    most: float = np.inf  # that an answer can be


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Process:
    """The futures of some subjects, from `MultiState.predict_process`. `process[rows]` selects some.

    Times count from today: the end of each subject's rows. The answers of a Markov model are exact. The
    others are simulated, with the same random numbers in every question: see `simulation_error`.

    Example:
        >>> stays = sf.outcome([2, 5, 3], cause=["ill", "dead", ""], entry=[0, 2, 0], subject=[1, 1, 2],
        ...                    state=["well", "ill", "well"])
        >>> chain = sf.MultiState(sf.censoring.AalenJohansen()).fit(None, stays)
        >>> chain.predict_process(None, state="well").occupation([2])
        array([[[0.5, 0.5, 0. ]]])
    """

    _future: Future
    _rows: np.ndarray
    _ids: np.ndarray
    _counts: Counts | None

    @property
    def states(self) -> tuple[State, ...]:
        """The labels of the states, in the order of the answers' last axis."""
        return self._future.transitions.states

    @property
    def subjects(self) -> np.ndarray:
        """Each subject's id, (subjects,), in the order in which they first appeared."""
        return self._ids[self._rows]

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, rows: int | slice | ArrayLike) -> Process:
        return dataclasses.replace(self, _rows=np.atleast_1d(self._rows[rows]))  # type: ignore[index]

    def __repr__(self) -> str:
        return f"<Process of {len(self)} subjects, states {listing(self.states)}>"

    def occupation(self, times: ArrayLike) -> np.ndarray:
        """The chance of being in each state.

        Args:
            times: From today, (times,).

        Returns:
            The probabilities, (subjects, times, states).
        """
        return self._answer(self._occupation(times))

    def incidence(self, times: ArrayLike, state: State | Sequence[State]) -> np.ndarray:
        """The chance of having entered a state by each time, whatever follows: its first passage.

        It is 1 for a subject that is there today. If the state can recur, it is that of the next event.

        Args:
            times: From today, (times,).
            state: One of `states`, or a list of them to ask about the first that is entered.

        Returns:
            The probabilities, (subjects, times).
        """
        return self._answer(self._incidence(times, state))

    def time_in_state(self, horizon: float) -> np.ndarray:
        """The mean time in each state from today to `horizon`, as (subjects, states)."""
        return self._answer(self._time_in_state(horizon))

    def expected_moves(
        self,
        times: ArrayLike,
        origin: State | Sequence[State] | None = None,
        destination: State | Sequence[State] | None = None,
    ) -> np.ndarray:
        """The mean number of moves by each time. For a recurrent event it is the mean count.

        Args:
            times: From today, (times,).
            origin, destination: One of `states`, or a list of them. None is any.

        Returns:
            The means, (subjects, times).
        """
        return self._answer(self._expected_moves(times, origin, destination))

    def sample(self, n: int, horizon: float, seed: Seed = 0) -> pd.DataFrame:
        """Draw whole histories.

        Args:
            n: The number of histories for each subject.
            horizon: The time from today at which they are cut off.
            seed: A whole number or a NumPy generator. None draws afresh.

        Returns:
            A row for each stay, with its `subject`, `draw`, `start`, `stop` and `state`, and the state
            `entered` at its end, which is missing at the horizon.
        """
        n, horizon = check_integer(n, "n"), check_number(horizon, "horizon")
        self._check_reach(horizon)
        stays = sample_stays(self._future, self._rows, n, horizon, as_seed(seed))
        subject, draw, start, stop, *codes = stays
        state, entered = (pd.Categorical.from_codes(own, list(self.states)) for own in codes)
        columns = {"draw": draw, "start": start, "stop": stop, "state": state, "entered": entered}
        return pd.DataFrame({"subject": self.subjects[subject], **columns})

    def simulation_error(self, question: str, *arguments: ArrayLike | None) -> np.ndarray:
        """The standard error that simulation leaves in an answer. It is 0 for a Markov model.

        Args:
            question: "occupation", "incidence", "time_in_state" or "expected_moves".
            *arguments: As that method takes them.

        Returns:
            An array in the answer's shape. Four times the `draws` of `predict_process` halve it.
        """
        asked = self._parse(question, arguments)
        return np.sqrt(project(self._future, self._rows, asked.times, asked.readout)[1])[asked.axes]

    def standard_error(self, question: str, *arguments: ArrayLike | None) -> np.ndarray:
        """The standard error of an answer, from the uncertainty of the fit.

        Aalen-Johansen's is the infinitesimal jackknife by subject. The others' are from their posteriors.

        Args:
            question, *arguments: As in `simulation_error`.

        Returns:
            An array in the answer's shape.
        """
        asked = self._parse(question, arguments)
        return (self._fits(asked).std(axis=0, ddof=1) if self._counts is None else self._jackknife(asked))[
            asked.axes
        ]

    def band(
        self, question: str, *arguments: ArrayLike | None, level: float = 0.95
    ) -> tuple[np.ndarray, np.ndarray]:
        """Pointwise bounds on an answer, from the uncertainty of the fit.

        Args:
            question, *arguments: As in `simulation_error`.
            level: The coverage of each pair of bounds.

        Returns:
            The lower and the upper bounds, each in the answer's shape.
        """
        asked, tail = self._parse(question, arguments), (1 - check_number(level, "level", 0, 1)) / 2
        if self._counts is None:
            lower, upper = np.quantile(self._fits(asked), [tail, 1 - tail], axis=0)
        else:
            # Normal in the log odds of a bounded answer, and in the logarithm of a count.
            value = self._answer(asked._replace(axes=()))
            rest = 1 - value / asked.most
            slope = np.where(value * rest > 1e-12, value * rest, np.inf)
            factor = np.exp(np.minimum(-ndtri(tail) * self._jackknife(asked) / slope, 300))
            lower, upper = (value * f / (rest + f * (1 - rest)) for f in (1 / factor, factor))
        return lower[asked.axes], np.minimum(upper, asked.most)[asked.axes]

    def _parse(self, question: str, arguments: tuple[ArrayLike | None, ...]) -> _Question:
        check_choice(question, "question", _QUESTIONS)
        return getattr(self, f"_{question}")(*arguments)

    def _answer(self, asked: _Question) -> np.ndarray:
        means = project(self._future, self._rows, asked.times, asked.readout)[0][0]
        return means.clip(0, asked.most)[asked.axes]

    def _fits(self, asked: _Question) -> np.ndarray:
        fits = _EXACT_FITS if self._future.transitions.markov else _SIMULATED_FITS
        return project(self._future, self._rows, asked.times, asked.readout, fits)[0][1:]

    def _jackknife(self, asked: _Question) -> np.ndarray:
        assert self._counts is not None
        starts = np.c_[self._future.state, self._future.ages][self._rows]
        distinct, place = np.unique(starts, axis=0, return_inverse=True)
        errors = [
            self._counts.standard_errors(int(state), age, asked.times, asked.readout)
            for state, age in distinct
        ]
        return np.array(errors)[place.ravel()]

    def _occupation(self, times: ArrayLike) -> _Question:
        count = len(self.states)
        return _Question(
            self._times(times), Readout.empty(count, count)._replace(occupied=np.eye(count)), (), 1.0
        )

    def _incidence(self, times: ArrayLike, state: States) -> _Question:
        readout = first_passage(self._future.transitions.allowed, self._mask(state))
        return _Question(self._times(times), readout, np.s_[:, :, 0], 1.0)

    def _time_in_state(self, horizon: float) -> _Question:
        count, horizon = len(self.states), check_number(horizon, "horizon")
        readout = Readout.empty(count, count)._replace(spent=np.eye(count))
        return _Question(self._times(horizon), readout, np.s_[:, 0], horizon)

    def _expected_moves(
        self, times: ArrayLike, origin: States | None = None, destination: States | None = None
    ) -> _Question:
        moved = np.outer(self._mask(origin), self._mask(destination))[..., None]
        return _Question(
            self._times(times), Readout.empty(len(moved), 1)._replace(moved=moved), np.s_[:, :, 0]
        )

    def _mask(self, states: States | None) -> np.ndarray:
        if states is None:
            return np.ones(len(self.states))
        return np.isin(np.arange(len(self.states)), state_positions(states, self.states)).astype(float)

    def _times(self, times: ArrayLike) -> np.ndarray:
        grid = as_floats(np.atleast_1d(times), "times")
        if len(grid) == 0 or np.any((grid < 0) | np.isinf(grid)):
            raise InputError("times must be one or more finite times from today, of 0 or more.")
        self._check_reach(float(grid.max()))
        return grid

    def _check_reach(self, horizon: float) -> None:
        transitions = self._future.transitions
        moving = np.isin(self._future.state[self._rows], transitions.live)
        beyond = moving & (self._future.ages[self._rows] + horizon > transitions.follow_up * (1 + 1e-6))
        if horizon > 0 and beyond.any():
            then = (
                "No move was seen there, so none is predicted"
                if transitions.jumps is not None
                else "That is extrapolated"
            )
            warn(
                f"The times asked for take {beyond.sum()} of {len(self)} subjects beyond the follow-up, "
                f"which ends at the age of {transitions.follow_up:g}. {then}.",
                ExtrapolationWarning,
            )


def first_passage(allowed: np.ndarray, targets: np.ndarray) -> Readout:
    """The chance of having entered any of the states whose indicator is `targets`."""
    count = len(targets)
    moved = np.broadcast_to(targets[:, None], (count, count, 1)).copy()
    started = (targets * ~np.diag(allowed))[:, None]
    return Readout.empty(count, 1)._replace(moved=moved, started=started, stops=targets)
