"""Smooth backfitting of a multiplicative hazard (Hiabu, Mammen, Martínez-Miranda and Nielsen, 2021)."""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import logsumexp
from sklearn.utils.validation import check_is_fitted

from survflow._errors import InputError, listing, suggestion, warn
from survflow.core import (
    KERNELS,
    Distribution,
    SurvivalModel,
    cause_position,
    combine_causes,
    deal_folds,
    predicting,
)
from survflow.data import (
    Cause,
    Covariates,
    Outcome,
    Schema,
    Seed,
    as_seed,
    check_choice,
    check_integer,
    check_number,
    require_every_cause,
)
from survflow.hazards._axes import Axis, Bandwidth, check_bandwidth
from survflow.hazards._backfit import Backfit
from survflow.hazards._multiplicative import Factors
from survflow.storage import saveable

_FOLDS = 10
_MOST_COLUMNS = {"constant": 2000, "linear": 2}


@saveable("hazards.SmoothBackfitting")
class SmoothBackfitting(SurvivalModel):
    """The hazard a0(t) a1(x1) ... ad(xd), with a smooth factor of any shape for time and for each column.

    It is fitted by smooth backfitting (Hiabu, Mammen, Martínez-Miranda and Nielsen, 2021), which updates one
    factor at a time in repeated sweeps. Time and the columns are its "axes". It takes entry times, (start,
    stop] rows, weights and competing causes. Each level of a categorical column has a factor of its own, and
    so have a column's missing values.

    Each factor becomes its smoothed events over its smoothed exposure, weighted by the other factors, so a
    sweep is linear in rows and columns. Sweeps raise a concave likelihood, are extrapolated as by Anderson
    (1965), and run in float64, since one table's hazards can span more than float32 holds. A column is
    rounded to 63 points and time to 128 intervals. Half an event is added in each window and level, which
    pulls a factor toward its mean where data are thin. The baseline expects as many events as were seen.

    "cv" takes up to four rounds. Each fits the model, then scores each axis's bandwidths by ten-fold
    likelihood with the other factors fixed. Bands are a Bayesian bootstrap of subjects at those bandwidths.

    Args:
        bandwidth: "cv", a number in the axis's own unit, or a share of the data such as "20%", which smooths
            on ranks. One for all axes, a list with time's first, or a dict by name (the rest are "cv").
        kernel: "epanechnikov", "biweight" or "gaussian".
        pilot: The local smoother: "constant", or "linear", which is less biased at the edges and takes up to
            two columns.
        resamples: How many bootstrap refits to keep for `component_band`.
        tol: Sweeps stop when no log factor moves by this much.
        max_iter: The most sweeps.
        random_state: Decides the folds of "cv" and the bootstrap.

    Attributes:
        bandwidth_: By axis name, in the form that `bandwidth` takes.
        convergence_: Has `converged`, `sweeps` and `change`. With causes, both are dicts by cause.

    Example:
        >>> model = SmoothBackfitting().fit(X, y)
        >>> model.component("age", [40, 60, 80])
    """

    def __init__(
        self,
        bandwidth: Bandwidth | Sequence[Bandwidth] | Mapping[str | int, Bandwidth] = "cv",
        *,
        kernel: str = "epanechnikov",
        pilot: str = "constant",
        resamples: int = 0,
        tol: float = 1e-6,
        max_iter: int = 5000,
        random_state: Seed = 0,
    ) -> None:
        self.bandwidth = bandwidth
        self.kernel = kernel
        self.pilot = pilot
        self.resamples = resamples
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state

    def fit(
        self, X: Covariates | None, y: np.ndarray, sample_weight: ArrayLike | None = None
    ) -> SmoothBackfitting:
        """Choose any bandwidths that are "cv", and fit the factors of each cause.

        Args:
            X: The covariates, of shape (rows, columns), or None for a smooth baseline alone.
            y: An outcome of shape (rows,), with any delayed entry and competing causes.
            sample_weight: How much each row counts, of shape (rows,).

        Returns:
            The fitted model.
        """
        check_choice(self.kernel, "kernel", KERNELS)
        check_choice(self.pilot, "pilot", _MOST_COLUMNS)
        check_integer(self.resamples, "resamples", 0)
        check_integer(self.max_iter, "max_iter")
        check_number(self.tol, "tol")
        outcome, weights = self._start_fit(X, y, sample_weight, "entry", "cause")
        require_every_cause(outcome, weights)
        table, kept = np.empty((len(outcome), 0)) if X is None else X, weights > 0
        self._remember_columns(Schema.learn(table))
        given = self._given_bandwidths()
        outcome, weights, codes = outcome[kept], weights[kept], self.schema_.codes(table).T[:, kept]
        self.axes_ = [
            Axis.of_column(*pair, weights) for pair in zip(self.schema_.columns, codes, strict=True)
        ]
        places = np.array([axis.places(row) for axis, row in zip(self.axes_, codes, strict=True)], np.int32)
        with jax.enable_x64(True):
            fits = [
                self._fit_cause(cause, places.reshape(codes.shape), outcome, weights, given)
                for cause in range(len(self.causes_) or 1)
            ]
        self.factors_, self.replicates_, bandwidths, reports = map(list, zip(*fits, strict=True))
        self.bandwidth_, self.convergence_ = self._by_cause(bandwidths), self._by_cause(reports)
        self.n_iter_ = max(report.sweeps for report in reports)
        events = np.bincount(outcome.cause[outcome.event], weights[outcome.event])
        self.event_shares_ = events / events.sum()
        return self

    def component(self, j: int | str, values: ArrayLike, *, cause: Cause = None) -> np.ndarray:
        """One fitted factor of the hazard.

        A column's factor has a geometric mean of 1 over the training rows, and is flat beyond their range.

        Args:
            j: A column's name or position, or "time" for the baseline hazard.
            values: Where to evaluate the factor, of any shape.
            cause: Which cause's factor, if the model has several.

        Returns:
            An array of the shape of `values`.
        """
        index = self._cause_index(cause)
        return self._evaluate([self.factors_[index]], j, values)[0]

    def component_band(
        self, j: int | str, values: ArrayLike, *, level: float = 0.95, cause: Cause = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Pointwise bootstrap limits for `component`. They show its variance, not its smoothing bias.

        Args:
            j, values, cause: As in `component`.
            level: The coverage of the band at each value.

        Returns:
            The lower and the upper limits, each of the shape of `values`.
        """
        index, tail = self._cause_index(cause), (1 - check_number(level, "level", high=1.0)) / 2
        if not self.replicates_[index]:
            raise InputError("This model has no bootstrap. Fit it with resamples=200, say.")
        lower, upper = np.quantile(
            self._evaluate(self.replicates_[index], j, values), [tail, 1 - tail], axis=0
        )
        return lower, upper

    def predict_distribution(self, X: Covariates) -> Distribution:
        """The distribution of the time to the event for each row of `X`, which is (rows, columns)."""
        pairs = zip(self._log_ratios(X), self.factors_, strict=True)
        return combine_causes(
            [fit.distribution(ratios, self.follow_up_) for ratios, fit in pairs], self.causes_
        )

    @predicting
    def predict(self, X: Covariates) -> np.ndarray:
        """A risk score: the sum of the columns' log factors. Causes are averaged by their share of events.

        Args:
            X: The covariates, of shape (rows, columns).

        Returns:
            An array of shape (rows,), higher for an earlier event.
        """
        return logsumexp(self._log_ratios(X) + np.log(self.event_shares_)[:, None], axis=0)

    def _fit_cause(
        self,
        cause: int,
        places: np.ndarray,
        outcome: Outcome,
        weights: np.ndarray,
        given: list[Bandwidth | None],
    ) -> tuple[Any, ...]:
        happened = outcome.cause == cause
        generator, linear = np.random.default_rng(as_seed(self.random_state)), self.pilot == "linear"
        problem = Backfit(
            self.axes_, places, dataclasses.replace(outcome, event=happened), weights, self.kernel
        )
        subjects = pd.factorize(outcome.subject)[0]
        folds, count = deal_folds(subjects, _FOLDS, generator, strata=happened), subjects.max() + 1
        bandwidths = problem.choose(given, folds, linear, self.max_iter)
        factors, report = problem.fit(bandwidths, linear, self.tol, self.max_iter)
        # Exponential weights are the Bayesian bootstrap, in which no level ever loses all its rows.
        draws = (weights * generator.exponential(size=count)[subjects] for _ in range(self.resamples))
        refits = [problem.fit(bandwidths, linear, max(self.tol, 1e-4), self.max_iter, draw) for draw in draws]
        if failed := [one for one in (report, *(refit[1] for refit in refits)) if not one.converged]:
            warn(
                f"Smooth backfitting did not converge in {len(failed)} of {1 + len(refits)} fits: a log "
                f"factor still moved by {failed[0].change:.2g} in sweep {failed[0].sweeps}. "
                "Raise max_iter or the bandwidths."
            )
        named = zip(["time", *self.schema_.names], bandwidths, strict=True)
        return (
            factors,
            [refit[0] for refit in refits],
            {name: h for name, h in named if h is not None},
            report,
        )

    def _given_bandwidths(self) -> list[Bandwidth | None]:
        names = ["time", *self.schema_.names]
        setting: Any = self.bandwidth
        if "time" in names[1:]:
            raise InputError(
                'X has a column named "time", which is the name of the baseline. Rename or drop it.'
            )
        if len(names) - 1 > (most := _MOST_COLUMNS[self.pilot]):
            other = ', or use pilot="constant"' if self.pilot == "linear" else ""
            raise InputError(
                f"X has {len(names) - 1} columns; the {self.pilot} pilot takes {most}. Select some{other}."
            )
        if isinstance(setting, Mapping):
            named = {names[self._position(key) + 1]: value for key, value in setting.items()}
        elif isinstance(setting, list | tuple) or np.ndim(setting):
            if len(setting) != len(names):
                raise InputError(
                    f"bandwidth has {len(setting)} values. Give one for each of {listing(names)}."
                )
            named = dict(zip(names, setting, strict=True))
        else:
            named = dict.fromkeys(names, setting)
        given = [check_bandwidth(named.get(name, "cv"), name) for name in names]
        for j, column in enumerate(self.schema_.columns, 1):
            if column.levels is not None:
                if isinstance(setting, Mapping) and given[j] is not None:
                    raise InputError(
                        f"Column {column.name!r} is categorical, so it has no bandwidth. Leave it out."
                    )
                given[j] = None
        return given

    def _position(self, j: Any) -> int:
        """The position of a column, or -1 for time."""
        names = ["time", *self.schema_.names]
        if isinstance(j, str) and j in names:
            return names.index(j) - 1
        if isinstance(j, numbers.Integral) and 0 <= int(j) < len(names) - 1:
            return int(j)
        hint = suggestion(str(j), names) or f" Use a column's position from 0, or one of {listing(names)}."
        raise InputError(f"There is no axis {j!r}.{hint}")

    def _cause_index(self, cause: Cause) -> int:
        check_is_fitted(self, "factors_")
        return cause_position(self.causes_, cause)

    def _evaluate(self, fits: list[Factors], j: int | str, values: ArrayLike) -> np.ndarray:
        column, flat = self._position(j), np.asarray(values, dtype=object).ravel()
        if column < 0:
            found = [
                fit.distribution(np.zeros(1), self.follow_up_).hazard(flat, warn=False)[0] for fit in fits
            ]
        else:
            codes = Schema((self.schema_.columns[column],), False).codes(flat[:, None])[:, 0]
            found = [np.exp(fit.log_factor(column, self.axes_[column], codes)) for fit in fits]
        return np.reshape(found, (len(fits), *np.shape(values)))

    def _log_ratios(self, X: Covariates) -> np.ndarray:
        check_is_fitted(self, "factors_")
        codes = self.schema_.codes(X)
        ratios = np.zeros((len(self.factors_), len(codes)))
        for j, axis in enumerate(self.axes_):
            if axis.shares[-1] == 0 and np.isnan(codes[:, j]).any():
                warn(
                    f"Column {self.schema_.names[j]!r} has missing values, but had none in training. "
                    "Their factor is 1."
                )
            ratios += [fit.log_factor(j, axis, codes[:, j]) for fit in self.factors_]
        return ratios

    def _by_cause(self, values: list[Any]) -> Any:
        return dict(zip(self.causes_, values, strict=True)) if self.causes_ else values[0]


def locate_factor(model: Any, j: int | str, cause: Cause) -> tuple[int, int]:
    """The positions of a cause and of a column, or -1 for time, in a fitted `SmoothBackfitting`."""
    if not isinstance(model, SmoothBackfitting):
        raise InputError(
            f"Only a SmoothBackfitting has factors, not a {type(model).__name__}. For any other model, see "
            "survflow.explain.effect."
        )
    return model._cause_index(cause), model._position(j)
