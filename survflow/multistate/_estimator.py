"""The multi-state model as a scikit-learn estimator."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from survflow._errors import InputError, listing
from survflow.censoring import AalenJohansen
from survflow.core import Estimator, SurvivalModel
from survflow.data import (
    Covariates,
    Schema,
    Seed,
    as_floats,
    as_frame,
    as_seed,
    as_vector,
    by_label,
    check_choice,
    check_integer,
    check_weights,
    event_hashes,
    refuse_rows,
    warn_of_new_ranges,
)
from survflow.flow import Checkpointer, Fitting, FlowSurvival, Job, Validation, checked_validation
from survflow.multistate._fitting import (
    MOST_STATES,
    ONE_FOR_EACH_STATE,
    FitCopy,
    allowed_moves,
    cause_label,
    count_moves,
    fit_transitions,
)
from survflow.multistate._future import Future
from survflow.multistate._histories import Histories, state_positions
from survflow.multistate._jackknife import Counts
from survflow.multistate._likelihood import log_likelihood
from survflow.multistate._on_panel import PanelForecasts
from survflow.multistate._paths import follow_path
from survflow.multistate._process import Process
from survflow.multistate._transitions import State, Transitions
from survflow.storage import saveable

_MOST_LEVELS = 2**24 - 2  # the model inside has its own limit
_DRAWS_IN_ALL, _FEWEST_DRAWS, _MOST_DRAWS = 1 << 11, 4, 256


@saveable("multistate.MultiState")
class MultiState(Estimator):
    """Subjects that move between states. Each stay is a problem of competing risks for a survival model.

    One flow, or one model of your own, serves all states. It reads the covariates, the state, the age at
    which the stay began and a summary of the past, and its clock is the time in the state. Cox, Weibull and
    Aalen-Johansen fit each move on its own, and are Markov: their clock is the age, and they read no past.

    Args:
        model: A survival model that takes causes and entry times; by default `FlowSurvival()`. Its causes are
            the states entered, so `monotone={"default": {"ltv": 1}}` signs the moves into default.
        moves: The pairs (origin, destination) that can happen. By default, those seen in training. Any other
            has probability 0. A move to the same state is a recurrent event.
        past: Whether the model reads a summary of the earlier stays, or "auto" to choose as above.
        clock: "state" for the time in the state, "age", or "auto" to choose as above.
        resolution: The step in which ages were recorded, None if they are exact, or "auto" to find it. A
            subject makes at most one move in a step.

    Attributes:
        states_: The labels of the states.
        resolution_: The step that was used, or None.
        follow_up_: The last age in the training data.

    Example:
        >>> stays = sf.outcome([2, 5, 3], cause=["ill", "dead", ""], entry=[0, 2, 0], subject=[1, 1, 2],
        ...                    state=["well", "ill", "well"])
        >>> sf.MultiState(sf.censoring.AalenJohansen()).fit(None, stays).states_
        ('well', 'ill', 'dead')
    """

    def __init__(
        self,
        model: SurvivalModel | None = None,
        *,
        moves: Sequence[tuple[State, State]] | None = None,
        past: bool | str = "auto",
        clock: str = "auto",
        resolution: float | str | None = "auto",
    ) -> None:
        self.model = model
        self.moves = moves
        self.past = past
        self.clock = clock
        self.resolution = resolution

    def fit(
        self,
        X: Covariates | None,
        y: np.ndarray,
        sample_weight: ArrayLike | None = None,
        *,
        validation: Validation | None = None,
        **training: Any,
    ) -> MultiState:
        """Learn the hazard of every move.

        Args:
            X: The covariates during each row, (rows, columns), or None. Rows may be in any order.
            y: (rows,) From `survflow.outcome`, with `state`. A row is a whole stay, or any part of one.
            sample_weight: (rows,) Case weights, as the model takes them.
            validation: For a flow, `(X, y)` or `(X, y, sample_weight)`: histories that decide when to stop.
            training: For a flow, `callback`, `checkpoint`, `resume` and `checkpoint_seconds`, as in its own
                `fit`. A flow with `warm_start` goes on from this model's last fit.

        Returns:
            The fitted model.
        """
        given = [*training, *["validation"] * (validation is not None)]
        if given and not isinstance(self._settings()[0], FlowSurvival):
            raise InputError(f"Only a flow takes {listing(given)}. Leave that out.")

        def fit(model: SurvivalModel, job: Job) -> SurvivalModel:
            settings: dict[str, Any] = training | ({"validation": job.validation} if given else {})
            return model.fit(*job[:3], **settings)

        return self._fit(Job(X, y, sample_weight, validation), fit)

    def _prepare(self, job: Job, checkpointer: Checkpointer) -> Fitting:
        """All of a fit but the training of its flow, which `fit_together` does before it calls `_finish`."""
        prepared = []

        def prepare(model: SurvivalModel, stays: Job) -> SurvivalModel:
            flow = cast(FlowSurvival, model)
            prepared.append(flow._prepare(stays._replace(callback=job.callback), checkpointer))
            return flow

        self._fit(job, prepare)
        return prepared[0]

    def _finish(self, fitting: Fitting) -> MultiState:
        cast(FlowSurvival, self.transitions_.exits[0].model)._finish(fitting)
        return self

    def _fit(self, job: Job, fit_copy: FitCopy) -> MultiState:
        (model, clock, past), (X, y, sample_weight) = self._settings(), job[:3]
        warm = isinstance(model, FlowSurvival) and model.warm_start and self.__sklearn_is_fitted__()
        earlier = self.transitions_ if warm else None
        if earlier and not isinstance(earlier.exits[0].model, FlowSurvival):
            raise InputError(
                "A warm start needs an earlier fit of a flow. Fit afresh, with warm_start=False."
            )
        states = earlier.states if earlier else None
        histories = Histories.parse(y, None if X is None else len(as_frame(X)), states)
        if self.past is True and "subject" not in (y.dtype.names or ()):
            raise InputError(
                "To read the past, the model must know whose each row is. Give each row's subject."
            )
        if len(histories.states) > MOST_STATES:
            raise InputError(f"y has {len(histories.states)} states; the limit is {MOST_STATES}. Merge some.")
        weights = check_weights(sample_weight, len(histories))[histories.row]
        blind = X is None or isinstance(model, AalenJohansen)
        self._remember_columns(Schema((), False) if blind else Schema.learn(X, most_levels=_MOST_LEVELS))
        covariates = self._covariates(X, len(histories)).iloc[histories.row]
        allowed = allowed_moves(histories, weights, self.moves)
        resolution = model.get_params().get("resolution") if self.resolution == "auto" else self.resolution
        resolution = "auto" if resolution is None and self.resolution == "auto" else resolution
        held = None if job.validation is None else self._validation(job.validation, histories.states)
        self.transitions_: Transitions = fit_transitions(
            model, covariates, histories, weights, allowed, clock, past, resolution, fit_copy, held, earlier
        )
        self.states_, self.resolution_ = histories.states, self.transitions_.resolution
        self.follow_up_ = self.transitions_.follow_up
        self.move_counts_ = count_moves(histories, weights)
        self.exposures_ = np.bincount(
            histories.state, weights * (histories.stop - histories.start), len(allowed)
        )
        self.event_hashes_ = event_hashes(self.schema_, self._covariates(X, len(y)), y)
        counted = isinstance(model, AalenJohansen) and self.transitions_.markov
        self.counts_ = Counts.of(histories, weights) if counted else None
        return self

    @property
    def models_(self) -> dict[State, SurvivalModel]:
        """The fitted model of each state that can be left. A flow is the same one for all."""
        check_is_fitted(self)
        transitions = self.transitions_
        return {
            self.states_[state]: transitions.exits_of(slot).model
            for slot, state in enumerate(transitions.live)
        }

    @property
    def usual_state_(self) -> int:
        """The position of the state in which most time is spent, among those that can be left."""
        return int(self.transitions_.live[self.exposures_[self.transitions_.live].argmax()])

    def moves_table(self) -> pd.DataFrame:
        """The moves in the training data.

        Returns:
            A DataFrame indexed by origin and destination, with the number of `moves`, the `time_at_risk` in
            the origin, and the `rate`, which is their ratio.
        """
        check_is_fitted(self)
        origin, destination = np.nonzero(self.transitions_.allowed)
        labels = np.array(self.states_, object)
        index = pd.MultiIndex.from_arrays(
            [labels[origin], labels[destination]], names=["origin", "destination"]
        )
        moves, time = self.move_counts_[origin, destination], self.exposures_[origin]
        return pd.DataFrame({"moves": moves, "time_at_risk": time, "rate": moves / time}, index)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The coefficients of each move, for Cox and Weibull.

        Args:
            level: The coverage of the hazard ratios' intervals.

        Returns:
            The models' own summaries as one DataFrame, indexed by origin, destination and feature.
        """
        if not hasattr(next(iter(self.models_.values())), "summary"):
            raise InputError("Only Cox and Weibull have coefficients. Compare predicted processes instead.")
        tables = {state: pd.DataFrame(model.summary(level)) for state, model in self.models_.items()}  # type: ignore[attr-defined]
        table = pd.concat(tables, names=["origin", "destination", "feature"])
        return table.rename(index={cause_label(state): state for state in self.states_}, level="destination")

    @by_label("X", "y")
    def log_likelihood(self, X: Covariates | None, y: np.ndarray) -> np.ndarray:
        """The log-likelihood of each row, given its subject's earlier rows.

        With a resolution it is a log probability: on a panel, that of the next state.

        Args:
            X, y: As for `fit`.

        Returns:
            The log-likelihoods, (rows,). A move that is not allowed has minus infinity.
        """
        histories, covariates = self._read(X, y)
        result = np.empty(len(histories))
        result[histories.row] = log_likelihood(self.transitions_, covariates, histories)
        return result

    @by_label("X", "y", "sample_weight")
    def score(self, X: Covariates | None, y: np.ndarray, sample_weight: ArrayLike | None = None) -> float:
        """The mean of `log_likelihood` over the rows of `X` and `y`, weighted by any `sample_weight`."""
        values = self.log_likelihood(X, y)
        weights = check_weights(sample_weight, len(values))
        return float(np.average(values[weights > 0], weights=weights[weights > 0]))

    @by_label("X", "y", "state", "age")
    def predict_process(
        self,
        X: Covariates | None = None,
        y: np.ndarray | None = None,
        *,
        state: State | ArrayLike | None = None,
        age: ArrayLike | None = None,
        path: pd.DataFrame | None = None,
        draws: int | None = None,
        seed: Seed = 0,
    ) -> Process:
        """Each subject's future: from the end of its rows in `y`, or from `state` for new subjects.

        Args:
            X: The covariates. With `y`, each subject goes on with those of its last row. Otherwise each row
                is a subject.
            y: The subjects' histories so far, as for `fit`.
            state: Without `y`, the state today: one label, or one for each row.
            age: With `state`, the age today, by default 0. A subject in a state in which subjects start has
                been there all along. Any other has just arrived, by the likeliest route.
            path: Covariates that change. Each row holds from its `start`, a time from today, until the next.
                Its other columns replace those of `X`, for all subjects or for the one in a column `subject`.
            draws: How many times a model that is not Markov is simulated for each subject. By default 256
                for a few subjects, falling to 4 for thousands.
            seed: Of that simulation.

        Returns:
            A `Process` with a row for each subject, in the order in which they first appear.
        """
        check_is_fitted(self)
        if (y is None) == (state is None) or (y is not None and age is not None):
            raise InputError(
                "Give either y, the subjects' histories so far, or their state and any age today."
            )
        if y is not None:
            histories, covariates = self._read(X, y)
            future, ids = Future.after(self.transitions_, histories), histories.ids
            today = covariates[~np.roll(histories.follows, -1)]
        else:
            rows = max(np.asarray(state).size, np.asarray(age).size) if X is None else len(as_frame(X))
            today, ids = self._covariates(X, rows), np.arange(rows)
            now = state_positions(as_vector(state, "state", rows), self.states_)
            ages = as_floats(0.0 if age is None else age, "age", rows)
            refuse_rows((ages < 0) | np.isinf(ages), "age is negative or infinite", "Correct it.", ages)
            future = Future(self.transitions_, now, self.transitions_.assumed_past(now, ages), ids)
        if draws is None:
            draws = int(np.clip(_DRAWS_IN_ALL >> (len(ids) - 1).bit_length(), _FEWEST_DRAWS, _MOST_DRAWS))
        draws = max(check_integer(draws, "draws", 2) * (not self.transitions_.markov), 1)
        covariates_at, changes = follow_path(today, ids, path)
        for table in (today, *([] if path is None else [as_frame(path)])):
            if own := tuple(column for column in self.schema_.columns if column.name in table):
                warn_of_new_ranges(Schema(own, named=True), table)
        future = dataclasses.replace(
            future, covariates=covariates_at, changes=changes, draws=draws, seed=as_seed(seed)
        )
        return Process(future, np.arange(len(ids)), ids, self.counts_)

    def _on_panel(self, y: np.ndarray) -> PanelForecasts:
        """What a panel, which knows nothing of states, checks its fitted model by."""
        return PanelForecasts(self.transitions_, self.schema_, y)

    def _settings(self) -> tuple[SurvivalModel, str, bool]:
        model = FlowSurvival() if self.model is None else self.model
        if not isinstance(model, SurvivalModel):
            raise InputError(
                f"model must be a survival model, not a {type(model).__name__}. To transform X, put the "
                "MultiState at the end of a Pipeline."
            )
        check_choice(self.clock, "clock", ("auto", "age", "state"))
        check_choice(self.past, "past", ("auto", True, False))
        separate, settings = isinstance(model, ONE_FOR_EACH_STATE), model.get_params()
        past = not separate if self.past == "auto" else bool(self.past)
        if past and (isinstance(model, AalenJohansen) or settings.get("formula")):
            raise InputError(
                "Neither AalenJohansen nor a formula can read the past. Leave past at its default."
            )
        if unfit := [name for name in ("fine_gray", "frailty") if settings.get(name) not in (None, False)]:
            raise InputError(
                f"A model with {unfit[0]} does not give the hazard of each move, so it cannot be followed "
                "through states. Leave that out; past=True lets earlier moves raise the hazard of later ones."
            )
        return model, ("age" if separate else "state") if self.clock == "auto" else self.clock, past

    def _read(self, X: Covariates | None, y: np.ndarray) -> tuple[Histories, pd.DataFrame]:
        check_is_fitted(self)
        histories = Histories.parse(y, None if X is None else len(as_frame(X)), self.states_)
        return histories, self._covariates(X, len(histories)).iloc[histories.row]

    def _validation(
        self, given: Validation, states: Sequence[State]
    ) -> tuple[pd.DataFrame, Histories, np.ndarray]:
        X, y, sample_weight = checked_validation(given)
        histories = Histories.parse(y, None if X is None else len(as_frame(X)), states)
        weights = check_weights(sample_weight, len(histories))[histories.row]
        return self._covariates(X, len(histories)).iloc[histories.row], histories, weights

    def _covariates(self, X: Covariates | None, rows: int) -> pd.DataFrame:
        if X is None and self.schema_.columns:
            raise InputError("The model was fitted on covariates, so it needs X.")
        return pd.DataFrame(index=range(rows)) if X is None else self.schema_.align(X)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "transitions_")
