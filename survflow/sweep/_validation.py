"""Cross-validation: the same folds, times and censoring weights for every trial."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from survflow._errors import InputError, listing, unchecked
from survflow.censoring import continued_rows
from survflow.data import Outcome, as_frame, check_choice, check_weights
from survflow.metrics import (
    Expected,
    Losses,
    Rows,
    ScoringPlan,
    causes_to_score,
    concordance,
    event_free,
    events_of,
    has_common_period,
    period_scores,
    plan_scoring,
    time_average,
    weighted_mean,
)
from survflow.metrics.kernels import binomial_terms, brier_terms
from survflow.multistate import MultiState, PanelForecasts
from survflow.sweep._estimators import distribution_from, gives_curves, has_density, risk_from, unwrap
from survflow.sweep._folds import Folds, make_splits

_METRICS = ("auto", "brier", "binomial", "concordance", "log_likelihood")
_LOSSES = {"brier": brier_terms, "binomial": binomial_terms}
_PERIOD_LOSSES = {"brier": "brier", "binomial": "log_loss"}


class CrossValidation:
    """Scores a model fold by fold. A score is that of `cause`, or else the mean over the causes."""

    def __init__(
        self,
        model: Any,
        X: Any,
        y: np.ndarray,
        weights: Any,
        *,
        folds: Folds,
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
        exact = not outcome.kinds & {"upper", "cutoff"}
        pieces = outcome.has_states or continued_rows(outcome)  # these allow no censoring weights
        self._by_period = exact and pieces and has_common_period(outcome)
        allowed = {"concordance": exact and not outcome.has_states}
        allowed |= dict.fromkeys(_LOSSES, self._by_period or (exact and not pieces))
        if metric == "auto":
            by_likelihood = not allowed["brier"] or (pieces and cause is None and has_density(model))
            metric = "log_likelihood" if by_likelihood else "brier"
            metric = metric if gives_curves(model) else "concordance"
        self.metric = metric
        if not allowed.get(metric, True):
            raise InputError(f"This kind of outcome allows no {metric} score. Use the metric log_likelihood.")
        if times and metric not in _LOSSES:
            raise InputError(f"The metric {metric} takes no times. Leave them out.")
        if times and self._by_period:
            raise InputError("A panel is scored one period ahead, so it takes no times. Leave them out.")
        if cause is not None and (metric not in allowed or cause not in map(str, outcome.causes)):
            remedy = f"The causes are {listing(outcome.causes)}." if outcome.causes else "Leave it out."
            remedy = remedy if metric in allowed else "Leave it out, or choose the metric brier or binomial."
            raise InputError(f"Cannot score the cause {cause!r} by {metric}. {remedy}")
        self.rows, self.cause, self.times = Rows(X, y, check_weights(weights, len(y))), cause, times
        self.given_weights = None if weights is None else self.rows.weights
        self.splits, described = make_splits(folds, self.rows, seed)
        self.design = {"folds": described, "cause": cause, "times": times, "seed": seed, "metric": metric}
        self._plans: dict[tuple[int, Any], ScoringPlan] = {}

    @property
    def lower_is_better(self) -> bool:
        return self.metric in _LOSSES

    def score(self, fitted: Any, fold: int) -> float:
        score = self._score(fitted, self.rows[self.splits[fold].test], fold)
        if not np.isfinite(score):
            raise InputError(f"The {self.metric} score is {score} in fold {fold + 1}.")
        return score

    def _score(self, fitted: Any, held: Rows, fold: int) -> float:
        if self._scorer is not None:
            weighted = {} if self.given_weights is None else {"sample_weight": held.weights}
            return float(self._scorer(fitted, held.X, held.y, **weighted))
        model, X = unwrap(fitted, held.X)
        if isinstance(model, MultiState):
            return self._score_of_states(fitted, self.splits[fold].test)
        causes = causes_to_score(self.rows.y, self.cause, model)
        if self.metric == "concordance" and list(causes) == [None]:
            return concordance(held.y, risk_from(model, X), sample_weight=held.weights)
        distribution, outcome, scores = distribution_from(model, X), Outcome.parse(held.y), []
        if self.metric == "log_likelihood":
            if distribution.has_jumps:
                raise InputError(f"{type(model).__name__} has no density to score. Choose another metric.")
            return weighted_mean(unchecked(model.log_likelihood, X, held.y), held.weights)
        for cause in causes:
            if cause is not None and distribution.causes and str(cause) not in map(str, distribution.causes):
                raise InputError(
                    f"The training rows of fold {fold + 1} have no {cause!r}. Give it more rows."
                )
            if self.metric == "concordance":
                risk = distribution.incidence([distribution.follow_up.max()], cause, warn=False)[:, 0]
                scores.append(concordance(held.y, risk, cause=cause, sample_weight=held.weights))
            elif self._by_period:
                chance = Expected.of(distribution, outcome, cause).chance
                scores.append(self._loss(chance, events_of(outcome, distribution, cause), held.weights))
            else:
                if (fold, cause) not in self._plans:
                    self._plans[fold, cause] = plan_scoring(held, self.times or None, None, cause, "auto")
                setup = self._plans[fold, cause]
                assert setup.status is not None
                survival = event_free(distribution, setup.times, cause, outcome.entry)
                curve = Losses(_LOSSES[self.metric], survival, setup.status).mean(held.weights)
                scores.append(time_average(curve, setup.times) if len(curve) > 1 else curve[0])
        return float(np.mean(scores))

    def _loss(self, chance: np.ndarray, events: np.ndarray, weights: np.ndarray) -> float:
        return period_scores(chance, events, weights)[_PERIOD_LOSSES[self.metric]][0]

    def _score_of_states(self, fitted: Any, test: np.ndarray) -> float:
        """Each row is forecast from its subject's earlier rows, whichever fold those are in.

        What the fold's training rows lack has no chance under any settings. So such a move has no likelihood,
        and a subject that is ever in such a state is not scored.
        """
        model, _ = unwrap(fitted, self.rows[test[:1]].X)
        y, states = self.rows.y, pd.Index(model.states_).astype(str)
        outcome = Outcome.parse(y)
        state, entered = (states.get_indexer(y[name].astype(str)) for name in ("state", "cause"))
        strangers = outcome.subject[(state < 0) | (outcome.event & (entered < 0))]
        test = test[~np.isin(outcome.subject[test], strangers)]
        others = np.setdiff1d(np.flatnonzero(np.isin(outcome.subject, outcome.subject[test])), test)
        rows, moved, weights = self.rows[np.r_[others, test]], outcome.event[test], self.rows.weights[test]
        if self.metric == "log_likelihood":
            if model.transitions_.has_steps:
                raise InputError("Step hazards have no density to score. Use the flow or Weibull.")
            known = ~moved | model.transitions_.allowed[state[test], entered[test]]
            values = unchecked(model.log_likelihood, unwrap(fitted, rows.X)[1], rows.y)[len(others) :]
            return weighted_mean(values[known], weights[known])
        X = as_frame(unwrap(fitted, self.rows[test].X)[1])
        forecasts = PanelForecasts(model.transitions_, model.schema_, rows.y, len(test))
        chances = forecasts.move_chances(X, np.arange(len(test)))[0]
        targets = states.get_indexer([self.cause] if self.cause else list(map(str, outcome.causes)))
        if not len(targets := targets[targets >= 0]):
            raise InputError(f"A fold's training rows have no move to {self.cause!r}. Give it more rows.")
        return float(
            np.mean([self._loss(chances[:, k], moved & (entered[test] == k), weights) for k in targets])
        )
