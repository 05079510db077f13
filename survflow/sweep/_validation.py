"""Cross-validation: the same folds, times and censoring weights for every trial."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from sklearn.model_selection import StratifiedKFold

from survflow._errors import InputError, listing
from survflow.censoring import continued_rows
from survflow.core import has_jumps
from survflow.data import Covariates, Outcome, check_choice, check_weights
from survflow.metrics import (
    Losses,
    Rows,
    ScoringPlan,
    causes_to_score,
    concordance,
    event_free,
    plan_scoring,
    time_average,
    weighted_mean,
)
from survflow.metrics.kernels import binomial_terms, brier_terms
from survflow.multistate import Histories, MultiState
from survflow.sweep._estimators import distribution_from, fit_copies, risk_from, unwrap

_METRICS = ("auto", "brier", "binomial", "concordance", "log_likelihood")
_LOSSES = {"brier": brier_terms, "binomial": binomial_terms}
_HOLDOUT_PARTS = 5


def assign_folds(outcome: Outcome, folds: int, seed: int) -> np.ndarray:
    """A fold for each row: whole subjects, with like shares of each cause and of the censored.

    A saved study goes on with the folds that it began with, so this assignment must never change.
    """
    endings = np.full(outcome.subject.max() + 1, -1)
    np.maximum.at(endings, outcome.subject, outcome.cause)
    if outcome.has_states:  # a history has many moves, so only having any is balanced
        endings = np.minimum(endings, 0)
    if (rarest := np.bincount(endings[endings >= 0]).min()) < folds:
        raise InputError(f"Only {rarest} subjects have the rarest event: too few to split {folds} ways.")
    fold = np.empty(len(endings), int)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # a fold may well have no censored row
        splits = StratifiedKFold(folds, shuffle=True, random_state=seed % 2**32).split(endings, endings)
        for index, (_, held) in enumerate(splits):
            fold[held] = index
    return fold[outcome.subject]


def _score_of_states(model: MultiState, X: Covariates, held: Rows) -> float:
    """A move that the fold's training rows lack has no chance under any settings, so it is not scored."""
    if model.transitions_.has_steps:
        raise InputError("The step hazards of this model have no density to score. Use the flow or Weibull.")
    histories = Histories.parse(held.y, None, model.states_)
    known = (histories.entered < 0) | model.transitions_.allowed[histories.state, histories.entered]
    rows = histories.row[known]
    return weighted_mean(model.log_likelihood(X, held.y)[rows], held.weights[rows])


class CrossValidation:
    """Scores a model fold by fold. One fold means one split that holds out a fifth.

    With competing risks, a score is that of `cause`, or else the mean over the causes.
    """

    def __init__(
        self,
        X: Any,
        y: np.ndarray,
        weights: Any,
        *,
        folds: int,
        metric: str | Callable[..., float] = "auto",
        cause: Any = None,
        times: Sequence[float] = (),
        seed: int = 0,
    ) -> None:
        self._scorer = metric if callable(metric) else None
        if callable(metric):
            metric = f"{getattr(metric, '__name__', type(metric).__name__)}()"
        else:
            check_choice(metric, "metric", _METRICS)
        outcome = Outcome.parse(y).require_events()
        ranked = not outcome.kinds & {"upper", "cutoff"} and not outcome.has_states
        weighted = ranked and not continued_rows(outcome)
        self.metric = ("brier" if weighted else "log_likelihood") if metric == "auto" else metric
        if (self.metric in _LOSSES and not weighted) or (self.metric == "concordance" and not ranked):
            raise InputError(
                f"This kind of outcome allows no {self.metric} score. Use the metric log_likelihood."
            )
        if times and self.metric not in _LOSSES:
            raise InputError(f"The metric {self.metric} takes no times. Leave them out.")
        has_causes = self.metric in (*_LOSSES, "concordance")
        if cause is not None and (not has_causes or cause not in map(str, outcome.causes)):
            known = (
                f"The causes are {listing(outcome.causes)}."
                if has_causes and outcome.causes
                else "Leave it out."
            )
            raise InputError(f"Cannot score the cause {cause!r} by {self.metric}. {known}")
        self.rows, self.cause = Rows(X, y, check_weights(weights, len(y))), cause
        self.given_weights = None if weights is None else self.rows.weights
        self.folds, self.times = folds, times
        self._fold = assign_folds(outcome, folds if folds > 1 else _HOLDOUT_PARTS, seed)
        self._plans: dict[tuple[int, Any], ScoringPlan] = {}

    @property
    def lower_is_better(self) -> bool:
        return self.metric in _LOSSES

    def scores(self, model: Any) -> Iterator[float]:
        parts = (self.rows[np.flatnonzero(self._fold != fold)] for fold in range(self.folds))
        for fold, fitted in enumerate(fit_copies(model, parts, self.rows, self.given_weights is not None)):
            held = self.rows[np.flatnonzero(self._fold == fold)]
            score = self._score(fitted, held, fold)
            if not np.isfinite(score):
                raise InputError(f"The {self.metric} score is {score} in fold {fold + 1}.")
            yield score

    def _score(self, model: Any, held: Rows, fold: int) -> float:
        if self._scorer is not None:
            weighted = {} if self.given_weights is None else {"sample_weight": held.weights}
            return float(self._scorer(model, held.X, held.y, **weighted))
        model, X = unwrap(model, held.X)
        if isinstance(model, MultiState):
            return _score_of_states(model, X, held)
        causes = causes_to_score(self.rows.y, self.cause, model)
        if self.metric == "concordance" and list(causes) == [None]:
            return concordance(held.y, risk_from(model, X), sample_weight=held.weights)
        distribution, scores = distribution_from(model, X), []
        if self.metric == "log_likelihood":
            if has_jumps(distribution):
                raise InputError(f"{type(model).__name__} has no density to score. Choose another metric.")
            return weighted_mean(model.log_likelihood(X, held.y), held.weights)
        for cause in causes:
            if self.metric == "concordance":
                risk = distribution.incidence([distribution.follow_up.max()], cause)[:, 0]
                scores.append(concordance(held.y, risk, cause=cause, sample_weight=held.weights))
                continue
            if (fold, cause) not in self._plans:
                self._plans[fold, cause] = plan_scoring(held, self.times or None, None, cause, "auto")
            setup = self._plans[fold, cause]
            assert setup.status is not None
            survival = event_free(distribution, setup.times, cause, Outcome.parse(held.y).entry)
            curve = Losses(_LOSSES[self.metric], survival, setup.status).mean(held.weights)
            scores.append(time_average(curve, setup.times) if len(curve) > 1 else curve[0])
        return float(np.mean(scores))
