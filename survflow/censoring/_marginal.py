"""Kaplan-Meier, Nelson-Aalen and Aalen-Johansen: one curve for everybody."""

import abc
from typing import ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri
from sklearn.utils.validation import check_is_fitted

from survflow._errors import ExtrapolationWarning, warn
from survflow.censoring._counting import count, hazard_jumps, product_limit_jumps, rank_rows
from survflow.censoring._variance import Sensitivity, greenwood, influences, jackknife
from survflow.core import (
    Distribution,
    Steps,
    SurvivalModel,
    cause_position,
    checked_times,
    checking,
    combine_causes,
)
from survflow.data import (
    Cause,
    Covariates,
    Outcome,
    Schema,
    as_frame,
    check_choice,
    check_number,
    snap_times,
    use_sandwich,
)
from survflow.storage import saveable

Band = tuple[np.ndarray, np.ndarray]

_ON_THE_LEVEL = 1e-9  # how near a curve must come to a probability to count as lying on it


class Interval(NamedTuple):
    """An estimate and its confidence bounds."""

    estimate: float
    lower: float
    upper: float


class Marginal(SurvivalModel):
    """An estimate that uses no covariate: `X` only says how many rows there are, and may be None.

    Attributes:
        times_: The distinct event times.
        events_: The weight of the events at each of them, with a row for each cause.
        survivors_: The weight of the rows at risk that outlive each of them.
    """

    _kinds: ClassVar[tuple[str, ...]] = ("entry", "cause")
    _needs_events = False
    _reads_covariates = False
    rows_: dict[str, np.ndarray] | None = None  # what the jackknife needs

    def __init__(self, *, robust: bool | str = "auto") -> None:
        self.robust = robust

    @property
    def robust_(self) -> bool:
        """Whether intervals rest on each subject's influence."""
        check_is_fitted(self)
        return self.rows_ is not None

    def fit(self, X: Covariates | None, y: np.ndarray, sample_weight: ArrayLike | None = None) -> Self:
        """Count the events and the rows at risk.

        Args:
            X: None, or any table with a row for each outcome. Its columns are not used.
            y: (rows,) From `survflow.outcome`, with or without entry times.
            sample_weight: (rows,) Sampling weights if intervals are robust, and otherwise counts of rows.

        Returns:
            The model itself.
        """
        outcome, weights = self._start_fit(X, y, sample_weight, *self._kinds)
        self._remember_columns(Schema((), False))
        self._count(outcome[weights > 0], weights[weights > 0])
        if len(gaps := self.times_[:-1][self.survivors_[:-1] == 0]):
            warn(
                f"Nobody at risk outlives time {gaps[0]:g}, although rows enter later, so the estimate from "
                "there on is unreliable. Start the clock later, when more rows have entered."
            )
        return self

    def predict_distribution(self, X: Covariates | None = None) -> Distribution:
        """The estimate as a `Distribution`: of one row, or the same for each row of `X`."""
        check_is_fitted(self)
        rows = 1 if X is None else len(as_frame(X))
        events = self.events_.sum(axis=0)
        curves = np.cumsum(self._jumps(events) * (self.events_ / events), axis=1)
        parts = [
            Steps(self.times_, curve[None], np.zeros(rows, int), np.ones(rows), self.follow_up_)
            for curve in curves
        ]
        return combine_causes(parts, self.causes_)

    def predict(self, X: Covariates | None) -> np.ndarray:
        """The same risk for every row of `X`: (rows,)."""
        return np.repeat(super().predict(None), 1 if X is None else len(as_frame(X)))

    def _count(self, outcome: Outcome, weights: np.ndarray) -> None:
        sets, causes = rank_rows(outcome), range(max(len(outcome.causes), 1))
        self.times_ = sets.times
        self.events_ = np.array([count(sets, weights * (outcome.cause == k), np)[0] for k in causes])
        self.survivors_ = count(sets, weights, np)[1]
        self.rows_ = None
        if use_sandwich(self.robust, outcome, weights):
            self.rows_ = {"entered": sets.entered, "left": sets.left, "weight": weights}
            self.rows_ |= {"cause": outcome.cause, "subject": outcome.subject}

    def _variance(self, of: Sensitivity) -> np.ndarray:
        at_risk = self.events_.sum(axis=0) + self.survivors_
        if self.rows_ is None or not len(at_risk):
            return greenwood(of, self.events_ / at_risk, at_risk)
        return jackknife(of, self.events_ / at_risk, at_risk, self.rows_)

    @abc.abstractmethod
    def _jumps(self, events: np.ndarray) -> np.ndarray:
        """The rise in minus the log survival at each time, from all causes."""

    def _at(self, times: ArrayLike | None, curve: np.ndarray, variance: np.ndarray) -> Band:
        """A curve and its variance, which start from 0 and are given at `times_`, read at `times`."""
        if times is None:
            return curve, variance
        with checking(self, None, times):
            grid = checked_times(self.predict_distribution(), np.ravel(times))[0]
        spent = np.searchsorted(self.times_, snap_times(grid, self.times_), side="right")
        return np.r_[0.0, curve][spent], np.r_[0.0, variance][spent]


class ProductLimit(Marginal):
    """The intervals that Kaplan-Meier and Aalen-Johansen share."""

    _event_is_final = True

    def survival_band(
        self, times: ArrayLike | None = None, *, level: float = 0.95, scale: str = "log-log"
    ) -> Band:
        """Pointwise bounds on the survival. Where the curve has reached 0, so have both.

        Args:
            times: (times,), by default `times_`.
            level: The coverage at each time.
            scale: The scale of the normal approximation: "log-log", or "log", which is R's default.

        Returns:
            The lower and the upper bounds, each (times,).
        """
        check_is_fitted(self)
        hazard = np.cumsum(self._jumps(self.events_.sum(axis=0)))
        variance = self._variance(Sensitivity.of_sum(np.ones((len(self.events_), 1)) * self._inflation()))
        low, high = _hazard_band(*self._at(times, hazard, variance), level, scale)
        return np.exp(-high), np.exp(-low)

    def quantile_interval(
        self, prob: float = 0.5, *, level: float = 0.95, scale: str = "log-log"
    ) -> Interval:
        """The median or another quantile, with Brookmeyer and Crowley's (1982) interval, as R gives them.

        The bounds are where those of `survival_band` cross 1 - `prob`. Each of the three is inf if its curve
        never gets there, and is the middle of the stretch if its curve lies flat exactly on that value.

        Args:
            prob: The probability of an event by the time that is wanted.
            level, scale: As in `survival_band`.

        Returns:
            A named tuple of `estimate`, `lower` and `upper`.
        """
        target = 1 - check_number(prob, "prob", 0, 1)
        low, high = self.survival_band(level=level, scale=scale)
        survival = np.exp(-np.cumsum(self._jumps(self.events_.sum(axis=0))))

        def crossing(curve: np.ndarray) -> float:
            reaches = np.r_[self.times_[curve <= target + _ON_THE_LEVEL], np.inf][0]
            passes = np.r_[self.times_[curve < target - _ON_THE_LEVEL], self.follow_up_][0]
            return float(reaches + passes) / 2

        # That the last row at risk has failed does not bound the curve from above.
        return Interval(crossing(survival), crossing(low), crossing(np.where(survival > 0, high, 1.0)))

    def restricted_mean(self, horizon: float, *, cause: Cause = None, level: float = 0.95) -> Interval:
        """The mean time without an event up to `horizon`, or with `cause` the mean time lost to that cause.

        These are the areas under the survival and under the incidence. The interval is normal.

        Args:
            horizon: The time at which the area ends.
            cause: The label of a competing cause.
            level: The coverage of the interval.

        Returns:
            A named tuple of `estimate`, `lower` and `upper`.
        """
        check_is_fitted(self)
        horizon, quantile = check_number(horizon, "horizon"), _normal_quantile(level)
        if horizon > self.follow_up_ * (1 + 1e-9) and np.all(self.survivors_ > 0):
            warn(
                f"The horizon {horizon:g} lies beyond the follow-up ({self.follow_up_:g}), where the curve "
                "is taken as flat. A horizon within it avoids that.",
                ExtrapolationWarning,
            )
        area, sensitivity = self._time_lost(horizon, cause)
        variance = self._variance(sensitivity)
        estimate, margin = horizon - area if cause is None else area, quantile * np.sqrt(variance[-1:].sum())
        return Interval(float(estimate), float(estimate - margin), float(estimate + margin))

    def _jumps(self, events: np.ndarray) -> np.ndarray:
        return product_limit_jumps(events, self.survivors_, np)

    def _inflation(self) -> np.ndarray:
        """One over the chance of outliving each time, or 0 where nobody does."""
        at_risk = self.events_.sum(axis=0) + self.survivors_
        return at_risk / np.where(self.survivors_ > 0, self.survivors_, np.inf)

    def _incidence(self, cause: Cause) -> Sensitivity:
        """The incidence of `cause`, or of any, with its response to the hazards."""
        chosen = np.ones(len(self.events_), bool)
        if cause is not None:
            chosen = np.arange(len(chosen)) == cause_position(self.predict_distribution().causes, cause)
        events = self.events_.sum(axis=0)
        before = np.exp(-np.r_[0.0, np.cumsum(self._jumps(events))][:-1])
        incidence = np.cumsum(before * self.events_[chosen].sum(axis=0) / (events + self.survivors_))
        through = self._inflation()
        return Sensitivity(chosen[:, None] * before + incidence * through, through, incidence)

    def _time_lost(self, horizon: float, cause: Cause) -> tuple[float, Sensitivity]:
        """The area under the incidence up to `horizon`, with its response to the hazards."""
        direct, through, incidence = self._incidence(cause)
        ends = np.minimum(self.times_, horizon)
        pieces = incidence * np.diff(ends, append=horizon)
        later = np.cumsum(pieces[::-1])[::-1]
        return pieces.sum(), Sensitivity.of_sum((horizon - ends) * direct - later * through)

    def _influences(self, of: Sensitivity, time: float) -> np.ndarray:
        """Each training row's influence on an estimate at `time`. The fit must be robust."""
        assert self.rows_ is not None
        at_risk = self.events_.sum(axis=0) + self.survivors_
        passed = int(np.searchsorted(self.times_, time, side="right"))
        return influences(of, self.events_ / at_risk, at_risk, self.rows_, passed)


@saveable("censoring.KaplanMeier")
class KaplanMeier(ProductLimit):
    """The product-limit estimate, with entry times and weights. For competing risks see `AalenJohansen`.

    Args:
        robust: Whether intervals rest on each subject's influence. Otherwise they are Greenwood's. "auto"
            is True for weights that are not whole, and for subjects that cluster or recur.

    Example:
        >>> curve = sf.censoring.KaplanMeier().fit(None, sf.outcome([2, 3, 5, 8, 9], [1, 1, 1, 0, 1]))
        >>> median, lower, upper = curve.quantile_interval(0.5)
        >>> median
        5.0
    """

    _kinds = ("entry",)


@saveable("censoring.NelsonAalen")
class NelsonAalen(Marginal):
    """The cumulative hazard as a sum of events over rows at risk. Its survival is exp(-cumulative hazard).

    With recurrent events it is the mean number of events that a subject has had.

    Args:
        robust: As in `KaplanMeier`. Otherwise the variance is Aalen's.
    """

    def cumulative_hazard_band(self, times: ArrayLike | None = None, *, level: float = 0.95) -> Band:
        """Pointwise bounds on the cumulative hazard, normal on the log scale.

        Args:
            times: (times,), by default `times_`.
            level: The coverage at each time.

        Returns:
            The lower and the upper bounds, each (times,).
        """
        check_is_fitted(self)
        events = self.events_.sum(axis=0)
        hazard, variance = np.cumsum([self._jumps(events), events / (events + self.survivors_) ** 2], axis=1)
        if self.robust_:
            variance = self._variance(Sensitivity.of_sum(np.ones(self.events_.shape)))
        return _hazard_band(*self._at(times, hazard, variance), level, "log-log")

    def _jumps(self, events: np.ndarray) -> np.ndarray:
        return hazard_jumps(events, self.survivors_, np)


@saveable("censoring.AalenJohansen")
class AalenJohansen(ProductLimit):
    """The incidence of competing causes. The survival is Kaplan-Meier's, for the first event of any cause.

    Args:
        robust: As in `KaplanMeier`. R's intervals for causes are always robust. The two kinds agree unless
            there are weights, entry times or clusters.

    Example:
        >>> ends = sf.outcome([1, 2, 3, 4], cause=["default", "prepaid", "", "default"])
        >>> sf.censoring.AalenJohansen().fit(None, ends).predict_distribution().incidence([2], "default")
        array([[0.25]])
    """

    def incidence_band(
        self,
        times: ArrayLike | None = None,
        cause: Cause = None,
        *,
        level: float = 0.95,
        scale: str = "log-log",
    ) -> Band:
        """Pointwise bounds on the incidence of `cause`, or of any. They are 0 before its first event.

        Args:
            times: (times,), by default `times_`.
            cause: The label of a competing cause.
            level, scale: As in `survival_band`.

        Returns:
            The lower and the upper bounds, each (times,).
        """
        check_is_fitted(self)
        sensitivity = self._incidence(cause)
        incidence, variance = self._at(times, sensitivity.value, self._variance(sensitivity))
        positive = np.where(incidence > 0, np.minimum(incidence, 1.0), 1.0)
        low, high = _hazard_band(-np.log(positive), variance / positive**2, level, scale)
        return np.exp(-high) * (incidence > 0), np.exp(-low) * (incidence > 0)


def _hazard_band(hazard: np.ndarray, variance: np.ndarray, level: float, scale: str) -> Band:
    """A normal interval for minus the log of a probability, or for the logarithm of that."""
    check_choice(scale, "scale", ("log-log", "log"))
    margin = _normal_quantile(level) * np.sqrt(variance)
    if scale == "log":
        return np.maximum(hazard - margin, 0.0), hazard + margin
    factor = np.exp(np.minimum(margin / np.where(hazard > 0, hazard, 1.0), 600.0))
    return hazard / factor, hazard * factor


def _normal_quantile(level: float) -> float:
    return float(ndtri(0.5 + check_number(level, "level", 0, 1) / 2))
