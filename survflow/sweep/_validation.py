"""Cross-validation: the same folds, times and censoring weights for every trial."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.model_selection import StratifiedKFold

from survflow._errors import InputError
from survflow.censoring import continued_rows
from survflow.core import has_jumps
from survflow.data import Outcome, check_weights
from survflow.metrics import (
    Losses,
    Plan,
    Rows,
    causes_to_score,
    concordance,
    event_free,
    plan,
    time_average,
    weighted_mean,
)
from survflow.metrics.kernels import binomial_terms, brier_terms

_LOSSES = {"brier": brier_terms, "binomial": binomial_terms}
_HOLDOUT_PARTS = 5


def assign_folds(outcome: Outcome, folds: int, seed: int) -> np.ndarray:
    """A fold for each row: whole subjects, with like shares of each cause and of the censored."""
    endings = np.full(outcome.subject.max() + 1, -1)
    np.maximum.at(endings, outcome.subject, outcome.cause)
    if (rarest := np.bincount(endings[endings >= 0]).min()) < folds:
        raise InputError(f"Only {rarest} subjects have the rarest event: too few to split {folds} ways.")
    fold = np.empty(len(endings), int)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # a fold may well have no censored row
        splits = StratifiedKFold(folds, shuffle=True, random_state=seed % 2**32).split(endings, endings)
        for index, (_, held) in enumerate(splits):
            fold[held] = index
    return fold[outcome.subject]


class CrossValidation:
    """Scores a model fold by fold. One fold means one split that holds out a fifth.

    With competing risks, a score is that of `cause`, or else the mean over the causes.
    """

    def __init__(
        self,
        X: Any,
        y: np.ndarray,
        weights: np.ndarray | None,
        *,
        folds: int,
        metric: str = "auto",
        cause: Any = None,
        times: Sequence[float] = (),
        seed: int = 0,
    ) -> None:
        outcome = Outcome.parse(y)
        ranked = not outcome.kinds & {"upper", "cutoff"}
        weighted = ranked and not continued_rows(outcome)
        self.metric = ("brier" if weighted else "log_likelihood") if metric == "auto" else metric
        if (self.metric in _LOSSES and not weighted) or (self.metric == "concordance" and not ranked):
            raise InputError(
                f"This kind of outcome allows no {self.metric} score. Use --metric log_likelihood."
            )
        if times and self.metric not in _LOSSES:
            raise InputError(f"--times does not apply to {self.metric}. Leave it out.")
        if cause is not None and (self.metric == "log_likelihood" or cause not in map(str, outcome.causes)):
            raise InputError(f"Cannot score the cause {cause!r} by {self.metric}. Check --score-cause.")
        self.rows, self.causes = Rows(X, y, check_weights(weights, len(y))), causes_to_score(y, cause)
        self.folds, self.times = folds, times
        self._fold = assign_folds(outcome, folds if folds > 1 else _HOLDOUT_PARTS, seed)
        self._plans: dict[tuple[int, Any], Plan] = {}

    @property
    def lower_is_better(self) -> bool:
        return self.metric in _LOSSES

    def scores(self, model: Any) -> Iterator[float]:
        for fold in range(self.folds):
            seen, held = (
                self.rows[np.flatnonzero(rows)] for rows in (self._fold != fold, self._fold == fold)
            )
            fitted = clone(model).fit(seen.X, seen.y, sample_weight=seen.weights)
            score = self._score(fitted, held, fold)
            if not np.isfinite(score):
                raise InputError(f"The {self.metric} score is {score} in fold {fold + 1}.")
            yield score

    def _score(self, model: Any, held: Rows, fold: int) -> float:
        distribution, scores = model.predict_distribution(held.X), []
        if self.metric == "log_likelihood":
            if has_jumps(distribution):
                raise InputError(f"{type(model).__name__} has no density to score. Choose another --metric.")
            return weighted_mean(model.log_likelihood(held.X, held.y), held.weights)
        for cause in self.causes:
            if self.metric == "concordance":
                risk = (
                    distribution.incidence([model.follow_up_], cause)[:, 0]
                    if cause
                    else model.predict(held.X)
                )
                scores.append(concordance(held.y, risk, cause=cause, sample_weight=held.weights))
                continue
            if (fold, cause) not in self._plans:
                self._plans[fold, cause] = plan(held, self.times or None, None, cause, "auto")
            setup = self._plans[fold, cause]
            assert setup.status is not None
            survival = event_free(distribution, setup.times, cause, Outcome.parse(held.y).entry)
            curve = Losses(_LOSSES[self.metric], survival, setup.status).mean(held.weights)
            scores.append(time_average(curve, setup.times) if len(curve) > 1 else curve[0])
        return float(np.mean(scores))
