"""S_C(t | x), the probability of staying uncensored past t, from any model of the censoring time."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone

from survflow._errors import InputError, quietly, unchecked
from survflow.censoring._beran import Beran, LocalModel
from survflow.censoring._counting import continuations, count, product_limit_jumps, rank_rows
from survflow.censoring._local import LocalSteps, Sample, Smoother
from survflow.censoring._marginal import KaplanMeier
from survflow.core import CERTAIN, LEAST_SURVIVAL, Distribution, Steps, choose_resolution, fit_copy, is_model
from survflow.data import (
    Covariates,
    Outcome,
    are_whole,
    as_floats,
    as_frame,
    check_weights,
    just_before,
    outcome,
    refuse_rows,
    take_rows,
)

# A model of the censoring time or of the event time: an estimator to fit, each row's known distribution, or a
# known function `f(times, X)` that gives the chance of outlasting one time for each row.
TimeModel: TypeAlias = BaseEstimator | Distribution | Callable[..., ArrayLike]
Hazard = Callable[[np.ndarray], np.ndarray]  # minus the log survival of some rows, at a matrix of times

_FOLDS = 5
_WIDENINGS = (1.7, 3.0, 5.0)
_MOST_DISTINCT_WEIGHTS = 64  # up to here, a closed form for each weight beats Beran's O(n^2) pass


class CensoringModel:
    """`model`, fitted on demand to the censoring times of (X, y). The one source of S_C in survflow.

    `model` is a survival estimator, which is cloned; a known function `f(times, X)` of one time a row; a
    `Distribution` of the censoring time of each row asked about; or None, for `Beran` if there are covariates
    and `KaplanMeier` if not. At a tied time events come first, so they are not at risk of that censoring.
    With `drop_last_jump`, a product-limit curve stops short of the jump that would take it to 0.
    """

    def __init__(
        self,
        model: Any,
        X: Covariates,
        y: ArrayLike | Outcome,
        sample_weight: ArrayLike | None = None,
        *,
        drop_last_jump: bool = True,
    ) -> None:
        observed = y if isinstance(y, Outcome) else Outcome.parse(y, None if X is None else len(as_frame(X)))
        self.outcome = observed.allow("entry", "cause", by="A censoring model")
        _refuse_split_rows(observed)
        if model is None:
            model = KaplanMeier() if X is None or as_frame(X).shape[1] == 0 else Beran()
        self._known = isinstance(model, Distribution) or (callable(model) and not hasattr(model, "fit"))
        if isinstance(model, type) or not (
            self._known or hasattr(model, "predict_survival_function") or is_model(model)
        ):
            raise InputError(
                f"The censoring model is {model!r}. Give a survival estimator such as KaplanMeier() or "
                "Beran(), or a function f(times, X) that returns the probability of staying uncensored."
            )
        self.model, self._X, self._drop_last = model, X, drop_last_jump
        # A row that leaves as it enters was never at risk.
        never = (observed.entry > 0) & (observed.entry == observed.time)
        self._weights = check_weights(sample_weight, len(observed)) * ~never
        self._period = 0.0
        if getattr(model, "resolution", None) is not None:
            flipped = Outcome.parse(outcome(observed.time, ~observed.event))
            self._period = choose_resolution(model.resolution, flipped) or 0.0

    def survival(
        self,
        X: Covariates,
        times: ArrayLike,
        *,
        left: bool | np.ndarray = False,
        entry: Any = None,
        rows: int | None = None,
    ) -> np.ndarray:
        """S_C(t | x) for new rows, of shape (rows, columns). Without `X`, `rows` says how many there are.

        `times` is a list shared by all rows, or a matrix with a row for each. `left` asks for the left limit
        P(C >= t), and is one flag or one for each column. With `entry`, the probability is that of staying
        uncensored from each row's entry on.
        """
        times = np.atleast_2d(np.asarray(times, float))
        rows = len(as_frame(X)) if X is not None else rows or len(times)
        return self._conditional(self._hazard(self.fitted, X, rows), times, left, entry)

    def own_survival(
        self,
        times: ArrayLike,
        *,
        left: bool | np.ndarray = False,
        leave_one_out: bool = True,
        rows: Any = None,
    ) -> np.ndarray:
        """The same for the training rows, or those at the positions `rows`, each from its own entry on.

        With `leave_one_out` no row's estimate rests on its own subject: exactly so for Kaplan-Meier and the
        kernel and neighbour forms, and by five-fold cross-fitting for any other model.
        """
        rows = np.arange(len(self.outcome)) if rows is None else rows
        times = np.atleast_2d(np.asarray(times, float))
        return self._conditional(self.own_hazard(rows, leave_one_out), times, left, self.outcome.entry[rows])

    def own_hazard(self, rows: np.ndarray, leave_one_out: bool) -> Hazard:
        if isinstance(self.model, Distribution):
            _check_length(self.model, len(self.outcome))
            return _hazard_of(self.model[rows])
        X = take_rows(self._X, rows)
        exact = isinstance(self.model, LocalModel | KaplanMeier)
        if leave_one_out and not (exact or self._known):
            return functools.partial(self._cross_fitted, rows)
        if not leave_one_out or self._known or self.fitted is None:
            return self._hazard(self.fitted, X, len(rows))
        if isinstance(self.fitted, LocalModel):
            return self._local_without(self.fitted, rows)
        return self._kaplan_meier_without(rows)

    @functools.cached_property
    def fitted(self) -> Any:
        """The model fitted to all rows; None if none of them is censored."""
        if self._known:
            return self.model
        fitted = self._fit(np.arange(len(self.outcome)))
        if isinstance(fitted, Beran) and fitted.bandwidth == "cv":
            self._widen(fitted)
        return fitted

    def _widen(self, fitted: Beran) -> None:
        """Widen the cross-validated bandwidth, up to five times, until no single weight is extreme.

        Left out of its own risk sets, a late event can otherwise get a weight of thousands.
        """
        rows, chosen = np.flatnonzero(self.outcome.event & (self._weights > 0)), fitted.bandwidth_
        if len(rows) == 0:
            return
        times, entry = self.outcome.time[rows, None], self.outcome.entry[rows]
        marginal = self._conditional(self._kaplan_meier_without(rows), times, True, entry)
        least = min(len(self.outcome) ** -0.5, marginal.min() / 2)
        for factor in _WIDENINGS:
            with quietly():
                if self._conditional(self._local_without(fitted, rows), times, True, entry).min() > least:
                    return
            fitted.bandwidth_ = factor * chosen

    def _local_without(self, fitted: LocalModel, rows: np.ndarray) -> Hazard:
        subjects = Outcome.parse(self._target).subject[rows]
        return self._hazard(fitted, take_rows(self._X, rows), len(rows), without=subjects)

    @functools.cached_property
    def _target(self) -> np.ndarray:
        """The censorings as events. An event leaves just before its time, ahead of tied censorings."""
        observed = self.outcome
        time = np.where(
            observed.event, np.maximum(self._just_before(observed.time), observed.entry), observed.time
        )
        fields = (
            {"entry": np.where(self._weights > 0, observed.entry, 0.0)} if "entry" in observed.kinds else {}
        )
        return outcome(time, ~observed.event, **fields, **_grouping(observed))

    @functools.cached_property
    def _informative(self) -> np.ndarray:
        """The weights, without events at time 0: those were never at risk of a censoring."""
        return self._weights * ~(self.outcome.event & (self.outcome.time == 0))

    def _just_before(self, times: np.ndarray) -> np.ndarray:
        """A model of recorded periods puts a censoring at t anywhere in the period that ends at t."""
        return np.maximum(times - self._period, 0.0) if self._period else just_before(times)

    def _fit(self, rows: np.ndarray) -> Any:
        rows = rows[self._informative[rows] > 0]
        y, weights = self._target[rows], self._informative[rows]
        if not y["event"].any():
            return None
        if isinstance(self.model, LocalModel):
            # All rows keep their place, so that their subjects keep their codes.
            return unchecked(clone(self.model).fit, self._X, self._target, self._informative)
        model = _for_curves_only(self.model, weights)
        return fit_copy(model, take_rows(self._X, rows), y, None if np.all(weights == 1) else weights)

    def _hazard(self, fitted: Any, X: Covariates, rows: int, without: int | np.ndarray = -1) -> Hazard:
        if fitted is None:
            return lambda times: np.zeros((rows, times.shape[1]))
        if isinstance(fitted, Distribution):
            _check_length(fitted, rows)
            return _hazard_of(fitted)
        if self._known:
            return functools.partial(_known_hazard, fitted, X, rows)
        if isinstance(fitted, LocalModel):
            smoother, points = fitted._smoother(self._drop_last), fitted._points(X)
            queries = smoother.queries(points, fitted._bandwidths(points, without), without)
            return _hazard_of(LocalSteps(smoother, queries))
        X = np.empty((rows, 0)) if X is None else X
        if not hasattr(fitted, "predict_distribution"):
            distribution: Distribution = Steps.of_functions(unchecked(fitted.predict_survival_function, X))
        else:
            distribution = unchecked(fitted.predict_distribution, X)
        if self._drop_last and isinstance(distribution, Steps):
            jumps = np.diff(distribution.curves, axis=1, prepend=0.0)
            if np.any(ending := (jumps > CERTAIN / 2)):
                distribution = dataclasses.replace(distribution, curves=np.cumsum(jumps * ~ending, axis=1))
        return _hazard_of(distribution)

    def _conditional(
        self, hazard: Hazard, times: np.ndarray, left: bool | np.ndarray, entry: Any
    ) -> np.ndarray:
        spent = hazard(np.where(left, self._just_before(times), times))
        spent = np.where(np.logical_and(left, times == 0), 0.0, spent)
        if entry is not None and np.any(entry > 0):
            before = np.minimum(hazard(entry[:, None]), 1e300) * (entry[:, None] > 0)
            spent = np.maximum(spent - before, 0.0)
        return np.where(spent < CERTAIN / 2, np.exp(-spent), 0.0)

    def _kaplan_meier_without(self, rows: np.ndarray) -> Hazard:
        return kaplan_meier_without(Outcome.parse(self._target), self._informative, rows, self._drop_last)

    @functools.cached_property
    def _folds(self) -> tuple[np.ndarray, list[Any]]:
        """Each row's fold, and the model fitted without it. Subjects are dealt out in order of their exit."""
        # Not `deal_folds`, which shuffles: saved studies hold scores that were weighted with these folds.
        _, first, subject = np.unique(self.outcome.subject, return_index=True, return_inverse=True)
        place = np.argsort(np.lexsort((self.outcome.time[first], self.outcome.event[first])))
        fold = (place % _FOLDS)[subject]
        return fold, [self._fit(np.flatnonzero(fold != k)) for k in range(fold.max() + 1)]

    def _cross_fitted(self, rows: np.ndarray, times: np.ndarray) -> np.ndarray:
        fold, models = self._folds
        result = np.empty((len(rows), times.shape[1]))
        for k in np.unique(fold[rows]):
            held = fold[rows] == k
            hazard = self._hazard(models[k], take_rows(self._X, rows[held]), held.sum())
            result[held] = hazard(times if len(times) == 1 else times[held])
        return result


class EventModel(CensoringModel):
    """As `CensoringModel`, but of the event time: `own_survival` is then a held-out S(t | x)."""

    def __init__(
        self, model: Any, X: Covariates, y: ArrayLike | Outcome, sample_weight: ArrayLike | None = None
    ) -> None:
        super().__init__(model, X, y, sample_weight, drop_last_jump=False)
        observed = self.outcome
        self._target = outcome(observed.time, observed.event, **_grouping(observed))
        self._informative = self._weights

    def _widen(self, fitted: Beran) -> None:
        """Nothing is divided by this survival."""


def _grouping(observed: Outcome) -> dict[str, np.ndarray]:
    return {"subject": observed.subject} if len(np.unique(observed.subject)) < len(observed) else {}


def _known_hazard(function: Callable[..., Any], X: Covariates, rows: int, times: np.ndarray) -> np.ndarray:
    name = "The censoring function's result"
    columns = np.broadcast_to(times, (rows, times.shape[1])).T
    survival = np.column_stack([as_floats(function(column, X), name, rows) for column in columns])
    outside = np.any((survival < 0) | (survival > 1), axis=1)
    refuse_rows(outside, f"{name} is outside [0, 1]", "Return the probability of staying uncensored.")
    return -np.log(np.maximum(survival, LEAST_SURVIVAL))


def _for_curves_only(model: Any, weights: np.ndarray) -> BaseEstimator:
    """A copy that spends nothing on standard errors, and asks nothing about them: nobody will see any."""
    plain = {"robust": False} | ({"weights_as": "counts"} if are_whole(weights) else {})
    unset = [key for key, value in model.get_params().items() if isinstance(value, str) and value == "auto"]
    return clone(model).set_params(
        **{key: plain[name] for key in unset if (name := key.rpartition("__")[2]) in plain}
    )


def _hazard_of(distribution: Distribution) -> Hazard:
    return functools.partial(distribution.cumulative_hazard, warn=False)


def _check_length(distribution: Distribution, rows: int) -> None:
    if len(distribution) != rows:
        raise InputError(
            f"The censoring distribution has {len(distribution)} rows, but y has {rows}. Match them."
        )


def continued_rows(observed: Outcome) -> bool:
    """Whether some subject's (start, stop] row begins where another of its rows ends."""
    return bool(continuations(observed)[1].any())


def _refuse_split_rows(observed: Outcome) -> None:
    if continued_rows(observed):
        raise InputError(
            "Censoring weights cannot handle (start, stop] rows that continue one another, since their ends "
            "are not censorings. Give one row for each subject."
        )


def kaplan_meier_without(
    observed: Outcome, weights: np.ndarray, rows: np.ndarray, drop_last: bool
) -> Callable[[np.ndarray], np.ndarray]:
    """Minus the log survival at a matrix of times, for each of `rows` from all other subjects."""
    if observed.subject.max() + 1 < len(observed) or len(np.unique(weights)) > _MOST_DISTINCT_WEIGHTS:
        fields = (
            np.empty((len(observed), 0)),
            observed.time,
            observed.event,
            observed.entry,
            weights,
            observed.subject,
        )
        smoother = Smoother(Sample(*(field[weights > 0] for field in fields)), "uniform", True, drop_last)
        queries = smoother.queries(np.empty((len(rows), 0)), np.inf, observed.subject[rows])
        return _hazard_of(LocalSteps(smoother, queries))
    sets = rank_rows(observed)
    events, survivors = count(sets, weights, np)
    rounding = 1e-9 * weights[weights > 0].min()

    def jumps(events: np.ndarray, survivors: np.ndarray) -> np.ndarray:
        found = product_limit_jumps(events * (events > rounding), survivors * (survivors > rounding), np)
        return np.r_[0.0, found * (found < CERTAIN) if drop_last else found]

    def hazard(times: np.ndarray) -> np.ndarray:
        """The whole sample's jumps, corrected where the row outlived them, and at its own event."""
        passed = np.broadcast_to(np.searchsorted(sets.times, times, "right"), (len(rows), times.shape[1]))
        whole = jumps(events, survivors)
        result = np.cumsum(whole)[passed]
        for weight in np.unique(weights[rows]):
            same = weights[rows] == weight
            first, last, own = (field[rows[same], None] for field in (sets.entered, sets.left, sets.event))
            change = np.cumsum(jumps(events, survivors - weight) - whole)
            result[same] += (
                change[np.clip(passed[same], first, np.maximum(last - own, first))] - change[first]
            )
            result[same] += (jumps(events - weight, survivors) - whole)[last] * (own & (passed[same] >= last))
        return result

    return hazard
