"""Kaplan-Meier, Nelson-Aalen and Aalen-Johansen: one curve for everybody."""

import abc
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import ndtri
from sklearn.utils.validation import check_is_fitted

from survflow._errors import warn
from survflow.censoring._counting import count, hazard_jumps, product_limit_jumps, rank_rows
from survflow.core import Distribution, Steps, SurvivalModel, combine_causes
from survflow.data import Schema, as_frame, check_choice, check_number
from survflow.runtime import saveable


class Marginal(SurvivalModel):
    """An estimate that uses no covariate: `X` only says how many rows there are, and may be None.

    Attributes:
        times_: The distinct event times.
        events_: The weight of the events at each of them, with a row for each cause.
        survivors_: The weight of the rows at risk that outlive each of them.
    """

    _kinds: ClassVar[tuple[str, ...]] = ("entry", "cause")

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Weights count as frequencies: a weight of 2 is the row twice."""
        outcome, weights = self._start_fit(X, y, sample_weight, *self._kinds)
        outcome, weights = outcome[weights > 0], weights[weights > 0]
        sets = rank_rows(outcome)
        causes = range(max(len(outcome.causes), 1))
        self._remember_columns(Schema((), False))
        self.times_ = sets.times
        self.events_ = np.array([count(sets, weights * (outcome.cause == k), np)[0] for k in causes])
        self.survivors_ = count(sets, weights, np)[1]
        if len(gaps := self.times_[:-1][self.survivors_[:-1] == 0]):
            warn(
                f"Nobody at risk outlives time {gaps[0]:g}, although rows enter later, so the estimate from "
                "there on is unreliable. Start the clock later, when more rows have entered."
            )
        return self

    def predict_distribution(self, X: Any = None) -> Distribution:
        check_is_fitted(self)
        rows = 1 if X is None else len(as_frame(X))
        events = self.events_.sum(axis=0)
        curves = np.cumsum(self._jumps(events) * self.events_ / events, axis=1)
        parts = [
            Steps(self.times_, curve[None], np.zeros(rows, int), np.ones(rows), self.follow_up_)
            for curve in curves
        ]
        return combine_causes(parts, self.causes_)

    def predict(self, X: Any) -> np.ndarray:
        """The same risk for every row."""
        return np.repeat(super().predict(None), 1 if X is None else len(as_frame(X)))

    @abc.abstractmethod
    def _jumps(self, events: np.ndarray) -> np.ndarray:
        """The rise in minus the log survival at each time, from all causes."""

    def _hazard_band(
        self, variances: np.ndarray, times: Any, level: float, scale: str
    ) -> tuple[np.ndarray, np.ndarray]:
        """A normal interval for minus the log survival, or for the logarithm of that."""
        quantile = ndtri(0.5 + check_number(level, "level", 0, 1) / 2)
        grid = self.times_ if times is None else np.ravel(times)
        hazard = self.predict_distribution().cumulative_hazard(grid)[0]
        spent = np.searchsorted(self.times_, grid, side="right")
        margin = quantile * np.sqrt(np.r_[0.0, np.cumsum(variances)][spent])
        if scale == "log":
            return np.maximum(hazard - margin, 0.0), hazard + margin
        factor = np.exp(np.minimum(margin / np.where(hazard > 0, hazard, 1.0), 600.0))
        return hazard / factor, hazard * factor


@saveable("censoring.KaplanMeier")
class KaplanMeier(Marginal):
    """The product-limit estimate, with entry times and weights. For competing risks see `AalenJohansen`."""

    _kinds = ("entry",)

    def survival_band(
        self, times: Any = None, *, level: float = 0.95, scale: str = "log-log"
    ) -> tuple[np.ndarray, np.ndarray]:
        """Greenwood's pointwise lower and upper bounds on the survival at `times`, by default `times_`.

        `scale` is "log-log" or "log", R's default. Where the curve has reached 0, so have both bounds.
        """
        check_is_fitted(self)
        check_choice(scale, "scale", ("log-log", "log"))
        rates = hazard_jumps(self.events_[0], self.survivors_, np)
        variances = rates / np.where(self.survivors_ > 0, self.survivors_, np.inf)
        low, high = self._hazard_band(variances, times, level, scale)
        return np.exp(-high), np.exp(-low)

    def _jumps(self, events: np.ndarray) -> np.ndarray:
        return product_limit_jumps(events, self.survivors_, np)


@saveable("censoring.NelsonAalen")
class NelsonAalen(Marginal):
    """The cumulative hazard as a sum of events over rows at risk. Its survival is exp(-cumulative hazard)."""

    def cumulative_hazard_band(
        self, times: Any = None, *, level: float = 0.95
    ) -> tuple[np.ndarray, np.ndarray]:
        """Pointwise lower and upper bounds at `times`, from Aalen's variance on the log scale."""
        check_is_fitted(self)
        events = self.events_.sum(axis=0)
        return self._hazard_band(events / (events + self.survivors_) ** 2, times, level, "log-log")

    def _jumps(self, events: np.ndarray) -> np.ndarray:
        return hazard_jumps(events, self.survivors_, np)


@saveable("censoring.AalenJohansen")
class AalenJohansen(Marginal):
    """The incidence of competing causes. The survival is Kaplan-Meier's, for the first event of any cause."""

    def _jumps(self, events: np.ndarray) -> np.ndarray:
        return product_limit_jumps(events, self.survivors_, np)
