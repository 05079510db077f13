"""Cox's proportional hazards model."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import logsumexp
from sklearn.utils.validation import check_is_fitted

from survflow._errors import InputError, warn
from survflow.censoring import coefficients_matter
from survflow.core import Distribution, Steps, combine_causes
from survflow.data import (
    Cause,
    Covariates,
    Outcome,
    Schema,
    as_frame,
    by_label,
    check_choice,
    check_weights,
    has_names,
    level_text,
)
from survflow.hazards._baseline import LARGEST_LOG_JUMP, draw_curve, summarise_jumps
from survflow.hazards._causes import cause_position
from survflow.hazards._covariance import normal_draws
from survflow.hazards._linear import LinearModel
from survflow.hazards._partial_fit import PartialFit, fit_partial
from survflow.hazards._partial_likelihood import PartialLikelihood
from survflow.hazards._residuals import RowsAtRisk
from survflow.hazards._strata import find_strata, running_sums, strata_codes, strata_schema
from survflow.hazards._stratified_steps import StratifiedSteps, Subdistribution
from survflow.hazards._summary import quadratic_form
from survflow.runtime import saveable

_GUESS_MATTERS = 0.05  # warn if misreading the weights would move a coefficient by this many standard errors


@saveable("hazards.Cox")
class Cox(LinearModel):
    """Proportional hazards with a free baseline. Takes entry times, weights and competing causes.

    Args:
        ties: "efron" or "breslow", for the partial likelihood and the baseline alike.
        alpha: A ridge penalty: alpha / 2 times the sum of the squared standardised coefficients.
        strata: A column of X, or a list of them. Each combination of their values has its own baseline.
        robust: Whether standard errors are sandwich estimates, clustered by the outcome's subject.
        weights_as: "counts" takes a weight of 2 as the row twice. "sampling" takes it as one row that
            matters twice as much, as R does. "auto" is "counts" for whole weights and plain errors, and
            warns if the guess moves a coefficient.
        fine_gray: A cause. The model is then Fine and Gray's (1999) for its incidence, with robust errors.

    Attributes:
        coef_: Log hazard ratios in X's own units; one row for each of `causes_` if y names causes.
        coef_names_: The feature of each coefficient, such as "age" or "grade=B".
        standard_errors_: Laid out as `coef_`.
        log_partial_likelihood_: Summed over causes, without the penalty.

    Example:
        >>> cox = Cox(strata="site", robust=True).fit(X, y)
        >>> print(cox.summary())
        >>> lower, upper = cox.credible_band(X[:3], [12, 24])
    """

    # A model pickled before these settings existed takes its values from here.
    strata: str | int | Sequence[str | int] | None = None
    weights_as: str = "auto"
    fine_gray: Cause = None

    def __init__(
        self,
        ties: str = "efron",
        *,
        alpha: float = 0.0,
        strata: str | int | Sequence[str | int] | None = None,
        robust: bool = False,
        weights_as: str = "auto",
        fine_gray: Cause = None,
    ) -> None:
        self.ties = ties
        self.alpha = alpha
        self.strata = strata
        self.robust = robust
        self.weights_as = weights_as
        self.fine_gray = fine_gray

    def fit(self, X: Covariates | None, y: np.ndarray, sample_weight: ArrayLike | None = None) -> Cox:
        """Maximise the partial likelihood of each cause, and estimate its baseline hazard.

        Args:
            X: The covariates and any columns of `strata`, of shape (rows, columns). None fits a baseline
                alone.
            y: An outcome of shape (rows,), with any delayed entry and competing causes.
            sample_weight: Of shape (rows,), read as `weights_as` says.

        Returns:
            The fitted model.
        """
        check_choice(self.ties, "ties", ("efron", "breslow"))
        check_choice(self.weights_as, "weights_as", ("auto", "counts", "sampling"))
        table, outcome, weights = self._prepare(X, y, sample_weight, "entry", "cause")
        features, stratum = self._learn_columns(table, weights)
        # Rows in time order make every gather and scatter run through memory once.
        order = np.lexsort((outcome.time, stratum))
        order = order[weights[order] > 0]
        features, stratum, outcome, weights = features[order], stratum[order], outcome[order], weights[order]
        self.strata_follow_up_ = np.zeros(len(self.strata_))
        np.maximum.at(self.strata_follow_up_, stratum, outcome.time)
        causes = list(range(max(len(outcome.causes), 1)))
        if self.fine_gray is not None:
            causes = [cause_position(outcome.causes, self.fine_gray, "fine_gray")]
            self.causes_ = (outcome.causes[causes[0]],)
        fits = [self._fit_cause(features, outcome, weights, stratum, cause) for cause in causes]
        events = np.bincount(outcome.cause[outcome.event], weights[outcome.event])[causes]
        self.event_shares_ = events / events.sum()
        self.slopes_ = np.array([fit.slopes for fit in fits])
        self.parameter_covariance_ = np.array([fit.covariance for fit in fits])
        self.coef_ = self._by_cause(self.slopes_ / self.encoder_.scale)
        kept = np.array([fit.kept for fit in fits])
        self.standard_errors_ = self._by_cause(self._errors(self.parameter_covariance_, kept))
        self.log_partial_likelihood_ = sum(fit.value for fit in fits)
        gain = max(sum(fit.value - fit.null_value for fit in fits), 0.0)
        self.tests_: dict[str, Any] = {"likelihood ratio": (2 * gain, sum(fit.degrees for fit in fits))}
        if self._is_robust:
            walds = [quadratic_form(fit.slopes, fit.covariance) for fit in fits]
            self.tests_["robust Wald"] = tuple(map(sum, zip(*walds, strict=True)))
        self._set_offsets((features @ self.slopes_.T)[outcome.event])
        self._set_baselines(fits)
        return self

    @property
    def baseline_(self) -> Distribution:
        """The distribution at the features' training mean: one row, or one for each of `strata_names_`."""
        check_is_fitted(self, "slopes_")
        stratum = np.arange(len(self.strata_names_))
        return self._distribution(self._log_ratios(np.zeros((len(stratum), self.slopes_.shape[1]))), stratum)

    @property
    def strata_names_(self) -> list[tuple[str, ...]]:
        """For each stratum, its level in each column of `strata`."""
        check_is_fitted(self, "slopes_")
        levels = [column.levels or () for column in self._strata_schema().columns]
        return [
            tuple(own[code] for own, code in zip(levels, codes, strict=True))
            for codes in getattr(self, "strata_", [()])
        ]

    def predict_distribution(self, X: Covariates) -> Distribution:
        """A step curve for each row of `X`, which has shape (rows, columns)."""
        features, stratum = self._rows(X)
        if getattr(self, "baseline_underflows_", False):
            warn(
                "The baseline hazard falls by more than 12 orders of magnitude, so risks from a late age on, "
                "or along a path, lose their digits. If a column drifts with time, take its trend out."
            )
        return self._distribution(self._log_ratios(features), stratum)

    def predict(self, X: Covariates) -> np.ndarray:
        """The log hazard ratio to the training mean. Causes are averaged by their share of the events.

        Args:
            X: The covariates, of shape (rows, columns).

        Returns:
            An array of shape (rows,), higher for an earlier event.
        """
        return logsumexp(self._rows(X)[0] @ self.slopes_.T + np.log(self.event_shares_), axis=1)

    @by_label("X", "y", "sample_weight")
    def residuals(
        self,
        X: Covariates,
        y: np.ndarray,
        kind: str = "martingale",
        *,
        cause: Cause = None,
        sample_weight: ArrayLike | None = None,
    ) -> np.ndarray | pd.DataFrame:
        """Residuals as in R, at the fitted coefficients and with the baseline of the rows given.

        Args:
            X, y, sample_weight: As they were given to `fit`.
            kind: "martingale", the event less the number expected; "deviance", its more symmetric form;
                "schoenfeld", an event's features less their mean among those at risk; or "scaled-schoenfeld",
                whose local mean follows the coefficient over time.
            cause: Which cause's, if the model has several.

        Returns:
            For the first two, (rows,). For Schoenfeld's, a DataFrame with a column for each feature and a row
            for each event, indexed by its time and sorted by stratum and time.
        """
        check_choice(kind, "kind", ("martingale", "deviance", "schoenfeld", "scaled-schoenfeld"))
        rows = self._on_rows(X, y, sample_weight, cause)
        slopes = self.slopes_[rows.cause]
        if kind in ("martingale", "deviance"):
            return rows.martingale(slopes, kind == "deviance")
        found = rows.schoenfeld(slopes, self.encoder_.scale, kind == "scaled-schoenfeld")
        return found.set_axis(self.coef_names_, axis=1)

    def _on_rows(self, X: Any, y: Any, sample_weight: Any, cause: Any) -> RowsAtRisk:
        check_is_fitted(self, "slopes_")
        outcome = Outcome.parse(y, None if X is None else len(as_frame(X))).allow("entry", "cause", by="Cox")
        features, stratum = self._rows(np.empty((len(outcome), 0)) if X is None else X)
        weights = check_weights(sample_weight, len(outcome))
        index = cause_position(self.causes_, cause)
        if self.fine_gray is None:
            outcome, own = outcome.with_causes(self.causes_), index
        else:
            own = cause_position(outcome.causes, self.fine_gray, "fine_gray")
        event = outcome.cause == own
        outcome.require_events(weights * event)
        likelihood = self._likelihood(outcome, own, weights, stratum, self._counts(weights))
        return RowsAtRisk(likelihood, likelihood.centered(features)[0], outcome, index, event)

    def _ranked_outcome(self, outcome: Outcome) -> Outcome:
        if self.fine_gray is None:
            return outcome
        # A row that ended in another cause never has this one, so it outlasts every event.
        event = outcome.cause == cause_position(outcome.causes, self.fine_gray, "fine_gray")
        time = np.where(outcome.event & ~event, outcome.time.max(), outcome.time)
        upper, cause = np.where(event, time, np.inf), np.where(event, outcome.cause, -1)
        return dataclasses.replace(outcome, time=time, event=event, upper=upper, cause=cause)

    @property
    def _is_robust(self) -> bool:
        return self.robust or self.fine_gray is not None

    def _counts(self, weights: np.ndarray) -> bool:
        """Whether the weights are taken as repeated rows."""
        whole = bool(np.all(weights == np.round(weights)))
        if self.weights_as == "counts" and not whole:
            raise InputError('weights_as="counts" needs whole weights. Round them, or use "sampling".')
        return self.weights_as == "counts" or (self.weights_as == "auto" and whole and not self._is_robust)

    def _likelihood(
        self, outcome: Outcome, cause: int, weights: np.ndarray, stratum: np.ndarray, counts: bool
    ) -> PartialLikelihood:
        efron, fine_gray = self.ties == "efron", self.fine_gray is not None
        return PartialLikelihood(
            outcome, cause, weights, efron, counts=counts, stratum=stratum, fine_gray=fine_gray
        )

    def _fit_cause(
        self, features: np.ndarray, outcome: Outcome, weights: np.ndarray, stratum: np.ndarray, cause: int
    ) -> PartialFit:
        title = f"Cox, for the cause {outcome.causes[cause]!r}," if outcome.causes else "Cox"
        counts = self._counts(weights)
        likelihood = self._likelihood(outcome, cause, weights, stratum, counts)
        fit = fit_partial(
            likelihood, features, outcome, self.coef_names_, title, self.alpha, self._is_robust, counts
        )
        guessed = self.weights_as == "auto" and np.any(weights > 1) and np.all(weights == np.round(weights))
        if guessed and coefficients_matter():
            # One Newton step estimates how far the fit would move if the weights were read the other way.
            other = self._likelihood(outcome, cause, weights, stratum, not counts)
            centered = other.centered(features)[0]
            gradient = other.slopes(centered, centered @ fit.slopes)[0] - self.alpha * fit.slopes
            moves = np.abs(fit.inverse @ gradient) / np.sqrt(np.maximum(np.diag(fit.inverse), 1e-300))
            if moves.max(initial=0.0) > _GUESS_MATTERS:
                readings = ["sampling weights, as in R", "counts of repeated rows"]
                warn(
                    f"{title} took the whole weights as {readings[counts]}. As {readings[not counts]}, "
                    f"the coefficient of {self.coef_names_[moves.argmax()]!r} would move by "
                    f"{moves.max():.2g} standard errors. Say which they are: "
                    'weights_as="counts" or "sampling".'
                )
        return fit

    def _learn_columns(self, table: Any, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's features and stratum."""
        frame = as_frame(table)
        numbered = isinstance(table, pd.DataFrame) and not has_names(table) and table.columns.is_unique
        labels = tuple(map(level_text, table.columns)) if numbered else ()
        schema = strata_schema(() if self.strata is None else self.strata, frame, labels)
        if not schema.columns:
            self.strata_ = np.zeros((1, 0), int)
            return self._learn_features(table, weights), np.zeros(len(frame), int)
        features = self._learn_features(frame.drop(columns=schema.names), weights)
        columns = {column.name: column for column in (*schema.columns, *self.schema_.columns)}
        self._remember_columns(
            Schema(tuple(columns[name] for name in frame.columns), has_names(table), labels)
        )
        codes = strata_codes(self._strata_schema(), frame)
        counted, stratum = weights > 0, np.zeros(len(codes), int)  # the fit leaves the other rows out
        self.strata_ = pd.DataFrame(codes[counted]).drop_duplicates().to_numpy()
        stratum[counted] = find_strata(self.strata_, codes[counted])
        return features, stratum

    def _strata_schema(self) -> Schema:
        covariates = set(self.encoder_.schema.names)
        return Schema(tuple(column for column in self.schema_.columns if column.name not in covariates), True)

    def _rows(self, X: Any) -> tuple[np.ndarray, np.ndarray]:
        """Each row's features and stratum."""
        check_is_fitted(self, "slopes_")
        if not (schema := self._strata_schema()).columns:
            features = self._features(X)
            return features, np.zeros(len(features), int)
        frame = self.schema_.align(X)
        return self._features(frame), find_strata(self.strata_, strata_codes(schema, frame))

    def _set_baselines(self, fits: list[PartialFit]) -> None:
        self.baseline_times_, self.baseline_edges_ = [fit.times for fit in fits], []
        self.baseline_curves_, self.baseline_spread_, self.baseline_underflows_ = [], [], False
        for fit, offset in zip(fits, self.offsets_, strict=True):
            edges = np.searchsorted(fit.stratum, np.arange(len(self.strata_) + 1))
            sizes = np.exp(np.minimum(fit.jumps.log_sizes + offset, LARGEST_LOG_JUMP))
            curve = running_sums(sizes, edges)
            self.baseline_edges_.append(edges)
            self.baseline_curves_.append(curve)
            self.baseline_spread_.append(summarise_jumps(sizes, fit.jumps.events, fit.jumps.means, edges))
            self.baseline_underflows_ |= fit.converged and bool(np.any(sizes <= 1e-12 * curve))

    def _distribution(self, log_ratios: np.ndarray, stratum: np.ndarray, curves: Any = None) -> Distribution:
        parts: list[Distribution] = []
        for cause, times in enumerate(self.baseline_times_):
            curve = np.minimum((curves or self.baseline_curves_)[cause], 1e150)
            multiplier = np.exp(log_ratios[cause])
            if len(getattr(self, "strata_", ())) <= 1 and self.fine_gray is None:
                parts.append(Steps(times, curve[None], stratum, multiplier, self.follow_up_))
                continue
            fields = times, curve, self.baseline_edges_[cause], self.strata_follow_up_, stratum, multiplier
            if self.fine_gray is not None:
                return Subdistribution(*fields, self.causes_)
            parts.append(StratifiedSteps(*fields))
        return combine_causes(parts, self.causes_)

    def _posterior(self, X: Any, n: int) -> Callable[[slice], Iterator[Distribution]]:
        self._require_covariance()
        features, stratum = self._rows(X)
        by_cause = [normal_draws(matrix, n, cause) for cause, matrix in enumerate(self.parameter_covariance_)]
        centers = np.array([spread["center"] for spread in self.baseline_spread_])
        baselines = list(zip(self.baseline_curves_, self.baseline_edges_, self.baseline_spread_, strict=True))

        def draws(rows: slice) -> Iterator[Distribution]:
            for draw, shifts in enumerate(np.stack(by_cause, axis=1)):
                moves = shifts @ features[rows].T - np.sum(shifts * centers, axis=1, keepdims=True)
                curves = [draw_curve(*own, shifts[k], (k, draw)) for k, own in enumerate(baselines)]
                yield self._distribution(self._log_ratios(features[rows], moves), stratum[rows], curves)

        return draws

    def _coef_covariance(self) -> np.ndarray:
        return self.parameter_covariance_

    def _notes(self) -> list[str]:
        if self.fine_gray is None:
            return super()._notes()
        return ["Fine-Gray: the ratios are of subdistribution hazards. Standard errors are robust."]
