"""Cox's proportional hazards model."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.linalg import block_diag
from scipy.special import chdtrc
from sklearn.utils.validation import check_is_fitted

from survflow._errors import InputError, warn
from survflow.core import cause_position, harrell_concordance, predicting
from survflow.data import (
    Cause,
    Covariates,
    Outcome,
    are_whole,
    as_frame,
    by_label,
    check_choice,
    check_weights,
    use_sandwich,
)
from survflow.hazards._covariance import rao_scott
from survflow.hazards._cox_curves import CoxCurves
from survflow.hazards._frailty import check_frailty, log_frailties
from survflow.hazards._linear import Rows
from survflow.hazards._partial_fit import PartialFit, RowsAtRisk, fit_partial
from survflow.hazards._partial_likelihood import PartialLikelihood
from survflow.hazards._robust_draws import summarise_influences
from survflow.hazards._strata import end_to_end, find_strata, refuse_lone_rows, strata_codes
from survflow.hazards._summary import quadratic_form
from survflow.storage import saveable

_GUESS_MATTERS = 0.05  # warn if misreading the weights would move a coefficient by this many standard errors


@saveable("hazards.Cox")
class Cox(CoxCurves):
    """Proportional hazards with a free baseline. Takes entry times, weights and competing causes.

    The baseline is that of a row at the training means, and survival is exp(-H). With a frailty of variance
    v, by maximum likelihood, it is (1 + v H)^(-1/v); errors take v as known, each cause has its own, and
    along a path each stretch has the mean hazard of subjects who always had its covariates. In Fine and
    Gray's model, rows that ended in another cause stay at risk, weighted by their chance of still being
    observed, which is estimated by stratum and allows for delayed entry (Geskus, 2011).

    Bands are quantiles of 500 draws. Coefficients are normal, and each jump of the baseline is gamma with its
    events as shape, given them: to first order, the errors of R's `survfit`. With robust errors, the
    coefficients and each stratum's log baseline at up to 64 jumps are drawn from their joint sandwich.

    Args:
        ties: "efron" or "breslow", for the partial likelihood and the baseline alike.
        alpha: A ridge penalty: alpha / 2 times the sum of the squared standardised coefficients.
        strata: A column of X, or a list of them. Each combination of their values has its own baseline.
        robust: Whether errors and bands are sandwich estimates, clustered by the outcome's subject. "auto" is
            True for sampling weights, and for subjects that cluster, recur or overlap.
        weights_as: "counts" takes a weight of 2 as the row twice. "sampling" takes it as one row that
            matters twice as much, as R does. "auto" is "counts" for whole weights and plain errors, and
            warns if the guess moves a coefficient.
        fine_gray: A cause. The model is then Fine and Gray's (1999) for its incidence, with robust errors.
        formula: The terms, as in R: "age + bs(size, df=4) + arm * sex". By default each column is one.
        frailty: Whether each of the outcome's subjects has an unseen gamma factor of mean 1 on its hazard.
            Coefficients then compare rows of equal frailty, and predictions are averages over it.

    Attributes:
        coef_: Log hazard ratios in X's own units; one row for each of `causes_` if y names causes.
        coef_names_: The feature of each coefficient, such as "age" or "grade=B".
        standard_errors_: Laid out as `coef_`.
        log_partial_likelihood_: Summed over causes, without the penalty. With frailty, the marginal one.
        robust_: Whether the errors are sandwich estimates.
        frailty_variance_: With `frailty`, its variance; one for each cause if y names causes.
        frailties_: With `frailty`, each subject's expected factor, in the order of their first rows.

    Example:
        >>> cox = Cox(strata="site").fit(X, y)
        >>> print(cox.summary())
        >>> lower, upper = cox.credible_band(X[:3], [12, 24])
    """

    def __init__(
        self,
        ties: str = "efron",
        *,
        alpha: float = 0.0,
        strata: str | int | Sequence[str | int] | None = None,
        robust: bool | str = "auto",
        weights_as: str = "auto",
        fine_gray: Cause = None,
        formula: str | None = None,
        frailty: bool = False,
    ) -> None:
        self.ties = ties
        self.alpha = alpha
        self.strata = strata
        self.robust = robust
        self.weights_as = weights_as
        self.fine_gray = fine_gray
        self.formula = formula
        self.frailty = frailty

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
        self._choose_errors(outcome, weights)
        (features, offset), stratum = self._learn_columns(table, weights)
        subjects = outcome.subject.max() + 1
        # Rows in time order make every gather and scatter run through memory once.
        order = np.lexsort((outcome.time, stratum))
        order = order[weights[order] > 0]
        features, stratum, outcome, weights = features[order], stratum[order], outcome[order], weights[order]
        self.strata_follow_up_ = np.zeros(len(self.strata_))
        np.maximum.at(self.strata_follow_up_, stratum, outcome.time)
        causes = list(range(max(len(outcome.causes), 1)))
        if self.fine_gray is not None:
            if not outcome.causes:
                raise InputError("fine_gray needs competing causes, but y was built without cause=.")
            causes = [cause_position(outcome.causes, self.fine_gray, "fine_gray")]
            self.causes_ = (outcome.causes[causes[0]],)
        likelihoods, fits = [], []
        for cause in causes:
            likelihood, fit = self._fit_cause(Rows(features, offset[order]), outcome, weights, stratum, cause)
            likelihoods += [likelihood] if self.robust_ else []
            fits.append(fit)
        self.influences_ = (
            summarise_influences(fits, likelihoods, outcome.subject, stratum) if self.robust_ else None
        )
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
        if influences := [fit.influence for fit in fits if fit.influence is not None]:
            joint, plain = (
                np.hstack(influences).T @ np.hstack(influences),
                block_diag(*(fit.inverse for fit in fits)),
            )
            self.tests_["likelihood ratio"] = rao_scott(2 * gain, plain, joint)
            self.tests_["robust Wald"] = quadratic_form(self.slopes_.ravel(), joint)
        for name in ("frailty_variance_", "frailty_gain_", "frailties_"):
            self.__dict__.pop(name, None)
        if shared := [fit.frailty for fit in fits if fit.frailty]:
            self.frailty_variance_ = self._by_cause(np.array([one.variance for one in shared]))
            self.frailty_gain_ = np.array([one.gain for one in shared])
            logs = [np.pad(one.log_sizes, (0, subjects - len(one.log_sizes))) for one in shared]
            self.frailties_ = self._by_cause(np.exp(logs))
        self._set_offsets((features @ self.slopes_.T)[outcome.event])
        self._set_baselines(fits)
        return self

    @predicting
    @by_label("X", "y", "sample_weight")
    def score(self, X: Covariates, y: np.ndarray, sample_weight: ArrayLike | None = None) -> float:
        """Harrell's concordance of `predict`, among the pairs of rows that share a stratum, as in R.

        Args:
            X, y, sample_weight: As in `SurvivalModel.score`.

        Returns:
            The share of comparable pairs that are ranked rightly.
        """
        risk, stratum = self.predict(X), self._rows(X)[1]
        outcome = self._ranked_outcome(Outcome.parse(y, len(risk)).allow("entry", "cause", by="score"))
        weights = check_weights(sample_weight, len(risk))
        return harrell_concordance(end_to_end(outcome, stratum), risk, weights)

    @predicting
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
        if kind == "schoenfeld":
            found = rows.schoenfeld(slopes) * np.nan_to_num(self.encoder_.scale, posinf=0.0)
        else:
            likelihood = rows.likelihood
            found = self._scaled_schoenfeld(
                rows, likelihood.deaths.sum() if likelihood.counts else len(likelihood.failed)
            )
        return found.set_axis(self.coef_names_, axis=1)

    def _scaled_schoenfeld(self, rows: RowsAtRisk, events: float) -> pd.DataFrame:
        slopes = self.slopes_[rows.cause]
        inverse = rows.inverse_information(slopes, self._kept(rows.cause), self.alpha)
        return rows.as_coefficients(slopes, inverse, events) / self.encoder_.scale

    def _kept(self, cause: int) -> np.ndarray:
        """Which features the data could tell from the others."""
        return np.isfinite(np.reshape(self.standard_errors_, self.slopes_.shape)[cause])

    def _on_rows(
        self, X: Covariates, y: np.ndarray, sample_weight: ArrayLike | None, cause: Cause
    ) -> RowsAtRisk:
        check_is_fitted(self, "slopes_")
        outcome = Outcome.parse(y, None if X is None else len(as_frame(X))).allow("entry", "cause", by="Cox")
        (features, offset), stratum = self._rows(np.empty((len(outcome), 0)) if X is None else X)
        weights = check_weights(sample_weight, len(outcome))
        index = cause_position(self.causes_, cause)
        if self.fine_gray is None:
            outcome, own = outcome.with_causes(self.causes_), index
        else:
            own = cause_position(outcome.causes, self.fine_gray, "fine_gray")
        event = outcome.cause == own
        outcome.require_events(weights * event)
        likelihood = self._likelihood(outcome, own, weights, stratum, self._counts(weights), offset)
        if variance := self._frailty_variance(index):
            likelihood.offset = offset + features @ self.slopes_[index]
            likelihood.offset = offset + log_frailties(likelihood, outcome.subject, variance)[outcome.subject]
        return RowsAtRisk(likelihood, likelihood.centered(features)[0], outcome, index, event)

    def _ranked_outcome(self, outcome: Outcome) -> Outcome:
        if self.fine_gray is None:
            return outcome
        # A row that ended in another cause never has this one, so it outlasts every event.
        event = outcome.cause == cause_position(outcome.causes, self.fine_gray, "fine_gray")
        time = np.where(outcome.event & ~event, outcome.time.max(), outcome.time)
        upper, cause = np.where(event, time, np.inf), np.where(event, outcome.cause, -1)
        return dataclasses.replace(outcome, time=time, event=event, upper=upper, cause=cause)

    def _choose_errors(self, outcome: Outcome, weights: np.ndarray) -> None:
        if not isinstance(self.frailty, bool | np.bool_):
            raise InputError(f"frailty must be True or False, not {self.frailty!r}.")
        robust = True if self.fine_gray is not None and self.robust in ("auto", False) else self.robust
        sampling = self.weights_as == "sampling"
        self.robust_ = use_sandwich(robust, outcome, weights, sampling) and not self.frailty
        if self.frailty:
            check_frailty(robust, weights, sampling, self.n_subjects_)

    def _counts(self, weights: np.ndarray) -> bool:
        """Whether the weights are taken as repeated rows."""
        whole = are_whole(weights)
        if self.weights_as == "counts" and not whole:
            raise InputError('weights_as="counts" needs whole weights. Round them, or use "sampling".')
        return self.weights_as == "counts" or (self.weights_as == "auto" and whole and not self.robust_)

    def _likelihood(
        self,
        outcome: Outcome,
        cause: int,
        weights: np.ndarray,
        stratum: np.ndarray,
        counts: bool,
        offset: np.ndarray,
    ) -> PartialLikelihood:
        efron, fine_gray = self.ties == "efron", self.fine_gray is not None
        return PartialLikelihood(
            outcome, cause, weights, efron, counts=counts, stratum=stratum, fine_gray=fine_gray, offset=offset
        )

    def _fit_cause(
        self, rows: Rows, outcome: Outcome, weights: np.ndarray, stratum: np.ndarray, cause: int
    ) -> tuple[PartialLikelihood, PartialFit]:
        features, offset = rows
        title = f"Cox, for the cause {outcome.causes[cause]!r}," if outcome.causes else "Cox"
        counts = self._counts(weights)
        likelihood = self._likelihood(outcome, cause, weights, stratum, counts, offset)
        fit = fit_partial(
            likelihood, features, outcome, self.coef_names_, title, self.alpha, self.robust_, self.frailty
        )
        guessed = self.weights_as == "auto" and np.any(weights > 1) and are_whole(weights)
        if guessed and not self.frailty:
            # One Newton step estimates how far the fit would move if the weights were read the other way.
            other = self._likelihood(outcome, cause, weights, stratum, not counts, offset)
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
        return likelihood, fit

    def _learn_columns(self, table: Any, weights: np.ndarray) -> tuple[Rows, np.ndarray]:
        """Each row's features and stratum."""
        rows, self.strata_schema_ = self._learn_features(table, weights, self.strata)
        self.strata_, stratum = np.zeros((1, 0), int), np.zeros(len(weights), int)
        if self.strata_schema_.columns:
            codes = strata_codes(self.strata_schema_, as_frame(table))[
                weights > 0
            ]  # the fit leaves the rest out
            self.strata_ = pd.DataFrame(codes).drop_duplicates().to_numpy()
            stratum[weights > 0] = find_strata(self.strata_, codes)
            refuse_lone_rows(stratum[weights > 0], self.strata_schema_.names)
        return rows, stratum

    def _notes(self) -> list[str]:
        notes = super()._notes()
        if self.fine_gray is not None:
            notes.append("Fine-Gray: the ratios are of subdistribution hazards.")
        for k, gain in enumerate(getattr(self, "frailty_gain_", ())):
            # A variance of 0 lies on the boundary, which halves the p-value.
            p_value = chdtrc(1, 2 * gain) / 2 if gain else 1.0
            notes.append(
                f"Gamma frailty{f' for {self.causes_[k]}' if self.causes_ else ''}: variance "
                f"{self._frailty_variance(k):.4g} among {self.n_subjects_:,} subjects. "
                f"Likelihood ratio against none: {2 * gain:.4g}, p = {p_value:.3g}."
            )
        return notes
