"""The flow as a scikit-learn estimator."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
import optax
import pandas as pd
from jax.typing import ArrayLike as JaxArrayLike
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from survflow._errors import InputError
from survflow.core import (
    Distribution,
    Observations,
    Uncertain,
    cause_position,
    checked_times,
    checking,
    choose_resolution,
    predicting,
)
from survflow.data import (
    Cause,
    Covariates,
    Encoder,
    Outcome,
    Seed,
    as_frame,
    check_number,
    check_weights,
    checked_array,
    rows_depend,
    warn_of_new_ranges,
)
from survflow.flow._constraints import Direction, place_unseen_levels, read_constraints
from survflow.flow._encoder import learn_encoder
from survflow.flow._job import Job, Validation, checked_validation
from survflow.flow._later_rows import check_unit_of_time, count_events, refuse_training_rows
from survflow.flow._own_parts import same_signature, signature
from survflow.flow._settings import DEFAULT_RATE, check_settings
from survflow.flow._time_scale import find_masses, is_on_mass, snap_to_masses, widen_masses
from survflow.flow.prediction._gradient import encoded_gradient
from survflow.flow.training._budget import Budget
from survflow.flow.training._checkpoint import Checkpointer
from survflow.flow.training._fitting import Fitting, Rows, TrainingTable, prepare_fit
from survflow.flow.training._folds import as_effective_cases, training_rows
from survflow.flow.training._population import Callback, train
from survflow.flow.training._stream import Stream
from survflow.flow.training._warm_start import REMEDY, WarmStart, same_columns
from survflow.flow.uncertainty._draws import posterior_draws
from survflow.flow.uncertainty._laplace import Evidence, Posterior, laplace
from survflow.flow.uncertainty._linear_table import linear_table
from survflow.nn import Law
from survflow.runtime import compiling_ahead, float_type, hash_data
from survflow.storage import FilePath, saveable


@saveable("flow.FlowSurvival")
class FlowSurvival(Uncertain):
    """An ensemble of conditional continuous normalizing flows for the time to an event.

    Training starts from a linear model and relaxes the penalty on everything else for as long as held-out
    rows gain by it. Its network grows with the events. It takes every kind of outcome of `survflow.outcome`.

    Args:
        effort: Trades time for accuracy, through the settings left at "auto". A fit takes roughly this many
            times as long: 0.25 for a quick look, 4 for a final model.
        monotone: Columns in which the hazard may move only one way, at every time and value: 1 for up and -1
            for down, as in `{"unemployment": 1}`, or by cause, as in `{"default": {"unemployment": 1}}`.
            A categorical column must be ordered, or be given its levels from the lowest hazard up.
        linear: Columns that act as plain terms in the log hazard. `linear_effects` gives their coefficients.
        base: The distribution that the flow maps times to: "logistic", "normal" or "gumbel". With "gumbel",
            the linear model that training starts from has proportional hazards.
        basis: The functions that make up the flow's vector field: smooth "steps", or slower "neural" ones.
        basis_size: The number of basis functions in each stage.
        hidden: The layer widths of the covariates' network, which then has no bins; or "auto".
        network: An Equinox module to use instead, from one row of encoded features to one array. If it
            takes a `key`, it gets one in training, as for dropout.
        stages: How many flows, each depending on the covariates, are applied one after another.
        windows: Whether stages are "discrete", one after another, or overlap in learned "smooth" windows.
        shared_stage: The weight of an auxiliary loss on an unconditional stage next to the base law; None
            for no such stage.
        cure: Whether a fraction of rows, which depends on the covariates, never has the event.
        resolution: The step in which times were recorded, None if they are exact, or "auto" to find it.
        fine_detail: Whether many events may add detail in time that all rows share. False keeps it smooth.
        objective: "likelihood", or an inverse-weighted game: "brier_game" or "binomial_game".
        members: The size of the ensemble; "auto" is 5, and falls to 3 with many events.
        penalty: The ridge penalty on departures from the linear model, or "auto" to choose it from the data.
        learning_rate: Adam's rate. A wide network takes a share of it.
        optimizer: An optax optimiser to use in place of Adam and its rate. A model file does not keep it.
        batch_size: Rows in a step for each member, or "auto" to suit the data. The schedule makes up
            for any other size.
        max_steps: The most training steps, or "auto" to go on for as long as held-out rows gain.
        patience: Cool down after this many steps without a better held-out likelihood, or "auto".
        solver_steps: Fixed Runge-Kutta steps for each stage in training. Prediction takes what it needs.
        solver_tolerance: If set, train with adaptive steps at this tolerance.
        adjoint: How gradients pass through the solver: "recursive" checkpointing, "backsolve", or a plain
            "scan". "auto" is the scan, or recursive with a `solver_tolerance`.
        warm_start: Whether a later `fit` starts from the fitted weights, also after `survflow.load`. It
            needs the same columns and causes, and takes new levels.
        random_state: The seed, which reproduces the fit exactly on the same CPU. A GPU must also be told
            to be deterministic.
        verbose: Whether to show progress on stderr.

    Attributes:
        resolution_: The step that was used, or None.
        masses_: The times that got a probability of their own, because events pile up on them.
        penalty_: The penalty of the kept parameters.
        history_: A dict for each check: its `step`, `penalty`, `training_loss` and `held_out_loss`.

    Example:
        >>> model = sf.FlowSurvival(random_state=0).fit(X, y)
        >>> survival = model.predict_distribution(X).survival([12, 24])  # (rows, 2)
    """

    resolution_: float | None

    def __init__(
        self,
        *,
        effort: float = 1.0,
        monotone: Mapping[Any, Direction | Mapping[Any, Direction]] | None = None,
        linear: Sequence[str | int] | None = None,
        base: str = "logistic",
        basis: str = "steps",
        basis_size: int = 8,
        hidden: Sequence[int] | str = "auto",
        network: eqx.Module | None = None,
        stages: int = 1,
        windows: str = "discrete",
        shared_stage: float | None = None,
        cure: bool = False,
        resolution: float | str | None = "auto",
        fine_detail: bool = True,
        objective: str = "likelihood",
        members: int | str = "auto",
        penalty: float | str = "auto",
        learning_rate: float = DEFAULT_RATE,
        optimizer: optax.GradientTransformation | None = None,
        batch_size: int | str = "auto",
        max_steps: int | str = "auto",
        patience: int | str = "auto",
        solver_steps: int = 3,
        solver_tolerance: float | None = None,
        adjoint: str = "auto",
        warm_start: bool = False,
        random_state: Seed = None,
        verbose: bool = False,
    ) -> None:
        self.effort = effort
        self.monotone = monotone
        self.linear = linear
        self.base = base
        self.basis = basis
        self.basis_size = basis_size
        self.hidden = hidden
        self.network = network
        self.stages = stages
        self.windows = windows
        self.shared_stage = shared_stage
        self.cure = cure
        self.resolution = resolution
        self.fine_detail = fine_detail
        self.objective = objective
        self.members = members
        self.penalty = penalty
        self.learning_rate = learning_rate
        self.optimizer = optimizer
        self.batch_size = batch_size
        self.max_steps = max_steps
        self.patience = patience
        self.solver_steps = solver_steps
        self.solver_tolerance = solver_tolerance
        self.adjoint = adjoint
        self.warm_start = warm_start
        self.random_state = random_state
        self.verbose = verbose

    def fit(
        self,
        X: Covariates,
        y: np.ndarray,
        sample_weight: ArrayLike | None = None,
        *,
        validation: Validation | None = None,
        callback: Callback | None = None,
        checkpoint: FilePath | None = None,
        resume: bool = False,
        checkpoint_seconds: float = 60.0,
        own_share: bool = False,
    ) -> FlowSurvival:
        """Train the ensemble.

        Args:
            X: The covariates, (rows, columns).
            y: The outcome, from `survflow.outcome`: (rows,).
            sample_weight: Case weights, (rows,). Each multiplies its row's log-likelihood.
            validation: `(X, y)` or `(X, y, sample_weight)`: rows of your own, such as later dates, that
                decide when to stop. Every member then trains on all the other rows.
            callback: A function that gets each check as it is made, as in `history_`. If it raises
                `StopIteration`, the fit ends with the best weights so far.
            checkpoint: A file for the state of training. It is written at intervals, at the end, and on
                SIGTERM, after which the program exits.
            resume: Whether to go on from `checkpoint`, if that file exists.
            checkpoint_seconds: The interval between checkpoints.
            own_share: In a job of several processes, whether each is given only its own part of the rows.

        Returns:
            The fitted model.
        """
        checkpointer = Checkpointer(checkpoint, resume, checkpoint_seconds)
        fitting = self._prepare(Job(X, y, sample_weight, validation, callback), checkpointer, own_share)
        with compiling_ahead(fitting.rehearsal()):
            list(train([fitting.fit]))
        return self._finish(fitting)

    def predict_distribution(self, X: Covariates) -> Distribution:
        encoded = self.encode(X)
        return self.ensemble_.distribution(encoded, self.causes_)

    @predicting
    def encode(self, X: Covariates) -> np.ndarray:
        """A table as the numbers that the module from `to_jax` reads.

        Args:
            X: The covariates, (rows, columns), as for `predict_distribution`.

        Returns:
            An array of (rows, features), in JAX's working precision.
        """
        check_is_fitted(self)
        X = place_unseen_levels(X, self.schema_, self.level_orders_)
        return self.encoder_.transform(X, float_type())

    def to_jax(self) -> Callable[[JaxArrayLike], Law]:
        """The fitted model as an Equinox module, for use under `jit`, `grad` and `vmap`.

        Returns:
            A module from encoded rows, (..., features), to their `sf.nn.Law`. It gives the answers of
            `predict_distribution` to within 1e-4 (with a resolution, from the first period on).

        Example:
            >>> law = model.to_jax()(model.encode(X))
        """
        check_is_fitted(self)
        return self.ensemble_.module(self.causes_)

    def cumulative_hazard_gradient(self, X: Covariates, times: ArrayLike, cause: Cause = None) -> np.ndarray:
        """The slope of the cumulative hazard in each column of `X`, by automatic differentiation.

        Args:
            X: The covariates, (rows, columns).
            times: Finite times shared by all rows, or a matrix with a row for each.
            cause: The label of a competing cause. By default, the slopes are summed over all causes.

        Returns:
            The slopes, (rows, times, columns), in the columns' own units and in their order in training. A
            categorical column or a missing value has slope 0.
        """
        with checking(self, X, times):
            distribution, encoded = self.predict_distribution(X), self.encode(X)
            grid, codes = checked_times(distribution, times), self.schema_.codes(X)
        if grid.shape[1] == 0 or np.isinf(grid).any():
            raise InputError(
                "A gradient needs one time or more, all finite. Give times within the follow-up."
            )
        grid = np.broadcast_to(grid, (len(distribution), grid.shape[1]))
        gradient = encoded_gradient(self.ensemble_, encoded, grid)
        gradient = (
            gradient.sum(axis=2)
            if cause is None
            else gradient[:, :, cause_position(distribution.causes, cause)]
        )
        result = np.zeros((*grid.shape, self.n_features_in_))
        for index, column in enumerate(self.schema_.columns):
            if column.levels is None:
                feature = np.argmax(self.encoder_.source == index)
                result[:, :, index] = gradient[:, :, feature] / self.encoder_.scale[feature]
        return result * ~np.isnan(codes)[:, None]

    def linear_effects(self, level: float = 0.95) -> pd.DataFrame:
        """The coefficients of the columns named in `linear`: log hazard ratios, for one unit of each column.

        Args:
            level: The probability that an interval holds the true ratio.

        Returns:
            A DataFrame indexed by feature, or by cause and feature, with `coef`, `standard_error`,
            `hazard_ratio` and its bounds `lower` and `upper`. A level is compared with its column's first.
        """
        check_is_fitted(self)
        return linear_table(self.ensemble_, self._laplace, self.causes_, check_number(level, "level", 0, 1))

    def _prepare(self, job: Job, checkpointer: Checkpointer, own_share: bool = False) -> Fitting:
        """All of a fit that comes before its training."""
        settings, (X, y, sample_weight) = check_settings(self.get_params(deep=False)), job[:3]
        if not (job.callback is None or callable(job.callback)):
            raise InputError(f"callback must be a function of one dict, not {job.callback!r}.")
        warm = None
        if self.warm_start and self.__sklearn_is_fitted__():
            warm = WarmStart(self.encoder_, self.ensemble_, self.causes_, self.resolution_, self.penalty_)
        if pilot := checkpointer.draw_pilot(X, y, sample_weight, own_share):
            X, y, sample_weight = pilot.arguments
        outcome, weights = self._start_fit(X, y, sample_weight, "entry", "cutoff", "upper", "cause")
        if settings.objective != "likelihood":
            outcome.allow(by=f"The objective {settings.objective!r}")
        if warm is not None:
            outcome, self.causes_ = outcome.with_causes(warm.causes), warm.causes
            step = warm.resolution if self.resolution == "auto" else None
            check_unit_of_time(outcome, warm.ensemble.follow_up, step, "the earlier fit", REMEDY)
            X = same_columns(warm.encoder.schema, X)
        constraints = read_constraints(self.monotone, self.linear, X, self.causes_)
        self.level_orders_ = {name: own.order for name, own in constraints.items() if own.order}
        if warm is not None:
            warm = warm.extended(X, constraints if self.network is None else warm.encoder.schema.names)
        self.encoder_ = self._choose_encoder(X, weights, constraints, checkpointer, warm)
        self._remember_columns(self.encoder_.schema)
        self.network_signature_ = signature(self.network, len(self.encoder_.names))
        fingerprint = functools.partial(self._fingerprint, X, y, weights, job.validation)
        seed = checkpointer.begin(self, self.network_signature_, fingerprint)
        if checkpointer.design is not None:  # that fit may have had a warm start
            self.encoder_ = checkpointer.design.encoder
        self.resolution_ = choose_resolution(self.resolution, outcome[weights > 0])
        if warm is not None:
            X = place_unseen_levels(X, self.schema_, self.level_orders_)
            self.resolution_ = warm.resolution if self.resolution == "auto" else self.resolution_
        encoded = self.encoder_.transform_training(X, float_type())
        events = None if job.validation is None else count_events(encoded, outcome, weights)
        given_weights = np.ptp(weights[weights > 0]) > 0
        rows, weights, counted = training_rows(encoded, outcome, weights)
        # Whole-number weights are read as repeated rows. If they are really amounts, such as exposures, the
        # repeats would look like detail in time, so none is fitted.
        weighted_counts = counted and bool(np.any(np.diff(rows) == 0))
        if not np.array_equal(rows, np.arange(len(outcome))):
            encoded, outcome = encoded[rows], outcome[rows]
        robust = (given_weights and not counted) or rows_depend(outcome)
        if counted:
            outcome = dataclasses.replace(outcome, subject=np.arange(len(rows)))
        else:
            weights = as_effective_cases(weights)
        if earlier := checkpointer.design or (warm and warm.ensemble):
            self.masses_ = earlier.time_scale.masses
        else:
            counts = weights if counted else np.ones(len(rows))
            self.masses_ = find_masses(outcome, counts, self._first_time(), self.resolution_)
        table = TrainingTable(
            self.encoder_,
            Rows(encoded, self._observe(outcome), weights),
            outcome,
            counted,
            self.masses_,
            self.resolution_,
            self.follow_up_,
            constraints,
            None if job.validation is None else self._validation_rows(job.validation, events),
            self._allows_detail(outcome) and not weighted_counts,
            Stream(pilot, self.encoder_, self.causes_, self._observe) if pilot and pilot.scale > 1 else None,
        )
        self.posterior_: Any = Evidence.draw(
            *table.rows, outcome.subject if robust else None, table.scale, seed
        )
        size = job.sized_for or (round(table.scale * len(outcome)), round(table.scale * outcome.event.sum()))
        return prepare_fit(table, Budget(size[0], size[1], settings), seed, checkpointer, warm, job.callback)

    def _finish(self, fitting: Fitting) -> FlowSurvival:
        self.ensemble_ = fitting.ensemble()
        self.penalty_, self.history_ = fitting.fit.run.kept_penalty, fitting.fit.run.history
        return self

    def _choose_encoder(
        self,
        X: Covariates,
        weights: np.ndarray,
        uncoded: Collection[str],
        checkpointer: Checkpointer,
        warm: WarmStart | None,
    ) -> Encoder:
        saved = checkpointer.saved
        if warm is not None:
            return warm.encoder
        # A user's network is built for one indicator a level, and so were the weights of format 1.
        if self.network is not None or (saved is not None and saved.has_indicators):
            return Encoder.learn(X, weights)
        return learn_encoder(X, weights, uncoded)

    def _validation_rows(self, validation: Validation, training_events: pd.Series) -> Rows:
        X, y, sample_weight = checked_validation(validation)
        try:
            encoded = self.encoder_.transform(
                place_unseen_levels(X, self.schema_, self.level_orders_), float_type()
            )
            outcome = Outcome.parse(y, len(encoded)).with_causes(self.causes_)
            weights = check_weights(sample_weight, len(outcome))
            outcome.require_events(weights)
            kept, step = weights > 0, self.resolution_ if self.resolution == "auto" else None
            check_unit_of_time(outcome[kept], self.follow_up_, step, "the training rows")
        except InputError as error:
            raise InputError(f"In the validation rows: {error}") from error
        refuse_training_rows(training_events, count_events(encoded, outcome, weights))
        warn_of_new_ranges(self.schema_, X)
        return Rows(encoded[kept], self._observe(outcome[kept]), as_effective_cases(weights[kept]))

    def _posterior(self, X: Covariates, n: int) -> Callable[[slice], Iterable[Distribution]]:
        posterior, encoded = self._laplace(), self.encode(X)
        return lambda rows: posterior_draws(self.ensemble_, posterior, encoded[rows], self.causes_, n)

    def _draw_counts(self) -> tuple[int, int]:
        return 200, 300

    def _laplace(self) -> Posterior:
        if not hasattr(self, "posterior_"):
            raise InputError(
                "This model was saved by an earlier survflow, which kept nothing about the uncertainty of "
                "its fit. Fit it again."
            )
        self.__pre_save__()
        if self.posterior_ is None:
            raise InputError(
                "A flow has no bands under right truncation (cutoff), where they would be too narrow. Use a "
                "Weibull model, or refit the flow to bootstrap samples."
            )
        return self.posterior_

    def __pre_save__(self) -> None:
        """Turn the sample of training rows into the posterior, on first need. No file may hold them."""
        if isinstance(evidence := getattr(self, "posterior_", None), Evidence):
            truncated = evidence.observed.cutoff is not None
            self.posterior_ = None if truncated else laplace(self.ensemble_, evidence)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "ensemble_")

    def _allows_detail(self, outcome: Outcome) -> bool:
        """Whether to fit a `Warp`. It rests on a likelihood of counts, so events must fall in known bins."""
        countable = len(self.masses_) == 0 and not outcome.kinds & {"upper", "cutoff"}
        return bool(self.fine_detail and self.objective == "likelihood" and countable)

    def __post_load__(self) -> None:
        if self.network is not None and self.__sklearn_is_fitted__():
            found = signature(self.network, len(self.encoder_.names))
            if not same_signature(self.network_signature_, found):
                raise InputError(
                    f"The {type(self.network).__name__} passed as network has the saved one's sizes, but "
                    "computes something else. Build it as it was for the fit, with the same activations."
                )

    def _fingerprint(
        self, X: Covariates, y: np.ndarray, weights: np.ndarray, validation: Validation | None
    ) -> str:
        """A hash of the data, and of the features' names: their order decides what each weight means."""
        values = hash_data(as_frame(X), checked_array(y), weights)
        if validation is not None:
            X, y, given = checked_validation(validation)
            values += hash_data(as_frame(X), checked_array(y), check_weights(given, len(y)))
        return hashlib.sha256(repr((values, self.encoder_.names)).encode()).hexdigest()

    def _observe(self, outcome: Outcome) -> Observations:
        # A single period says nothing of the order of causes within it, so its mass must take them all.
        period = self.resolution_ if self.follow_up_ > 1.5 * (self.resolution_ or 0.0) else None
        observed = super()._observe(widen_masses(outcome, self.masses_, period))
        if self.resolution_ is not None:
            on_mass = is_on_mass(outcome, self.masses_)
            observed = observed._replace(offset=np.where(on_mass, -np.log(self.resolution_), observed.offset))
        return snap_to_masses(observed, self.masses_, period)
