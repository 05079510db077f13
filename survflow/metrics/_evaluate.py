"""A model's scores beside those of simple baselines, with the weights that the data call for."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survflow._errors import InputError, unchecked
from survflow.core import AnyModel, as_model, final_step, warn_of_extrapolation
from survflow.data import (
    Cause,
    Covariates,
    Outcome,
    Seed,
    as_frame,
    as_seed,
    by_label,
    check_integer,
    check_subjects,
    warn_of_new_ranges,
)
from survflow.metrics._auc import RiskOrder
from survflow.metrics._calibration import DCalibration, calibration_table, d_calibration, panel_calibration
from survflow.metrics._concordance import Pairs
from survflow.metrics._dependence import p_text
from survflow.metrics._expected import is_panel
from survflow.metrics._forecasts import FOLDS, Predictions, Rows, baseline_forecasts, forecast
from survflow.metrics._inputs import Censoring
from survflow.metrics._plan import ScoringPlan, plan_scoring
from survflow.metrics._resampling import comparison, percentiles, replicate
from survflow.metrics._scores import Losses, time_average, weighted_mean
from survflow.metrics.kernels import binomial_terms, brier_terms

MODEL = "Model"
TITLES = {
    "concordance": "Harrell's C",
    "auc": "AUC at the horizon",
    "brier": "Brier score",
    "binomial": "Binomial score",
    "log_likelihood": "Log-likelihood",
}
_LEVEL = 0.95
_ROWS_IN_A_GROUP = 30
_EVENTS_RESAMPLED_EXACTLY = 500
_COLUMNS = ["metric", "model", "score", "lower", "upper", "gap", "gap_lower", "gap_upper", "p_value"]

Score = Callable[[np.ndarray], float]  # of the rows' weights


@dataclasses.dataclass(frozen=True)
class Evaluation:
    """What `evaluate` found.

    Attributes:
        scores: A row for each metric and model: score, lower and upper. A baseline's row adds gap, the
            model's score minus its own, with gap_lower, gap_upper and p_value. Intervals are 95%.
        brier: The Brier score of each model (columns) at each time (index).
        horizon: The time of the AUC and the calibration; None if the rows allow no censoring weights.
        calibration: The model's `calibration` at `horizon`. For a panel, of each row's own period. None for
            intervals and right truncation.
        d_calibration: What `d_calibration` gives. For a panel, it tests `counts`.
        cause: The cause that was scored; None for the first event of any cause.
        censoring: The name of the censoring model behind the weights.
        censoring_p_value: From `censoring_dependence`.
        notes: Sentences on how the scores were made, and on any that are missing.
        counts: For a panel, observed against expected events by predicted risk, as in `Backtest.grades`.
    """

    scores: pd.DataFrame
    brier: pd.DataFrame
    horizon: float | None
    calibration: pd.DataFrame | None
    d_calibration: DCalibration
    cause: Cause
    censoring: str | None
    censoring_p_value: float | None
    notes: tuple[str, ...]
    counts: pd.DataFrame | None = None

    def table(self) -> pd.DataFrame:
        """The scores as text for reading.

        Returns:
            A row for each metric and model, with the score and the difference from each baseline.
        """

        def span(value: float, lower: float, upper: float, sign: str = "") -> str:
            ends = "" if np.isnan(lower) else f" ({lower:{sign}.4f} to {upper:{sign}.4f})"
            return "" if np.isnan(value) else f"{value:{sign}.4f}{ends}"

        rows = list(self.scores.itertuples())
        return pd.DataFrame(
            {
                "Metric": [TITLES[row.metric] if row.model == MODEL else "" for row in rows],
                "Of": [row.model for row in rows],
                "Score": [span(row.score, row.lower, row.upper) for row in rows],
                "Model minus baseline": [span(row.gap, row.gap_lower, row.gap_upper, "+") for row in rows],
            }
        )

    def __repr__(self) -> str:
        return "\n".join([self.table().to_string(index=False), "", *self.notes])


@by_label("X", "y", "sample_weight", "censoring")
def evaluate(
    model: AnyModel,
    X: Covariates | None,
    y: np.ndarray,
    *,
    train: tuple[Covariates, np.ndarray] | tuple[Covariates, np.ndarray, ArrayLike | None] | None = None,
    times: ArrayLike | None = None,
    horizon: float | None = None,
    cause: Cause = None,
    censoring: Censoring | Literal["auto"] = "auto",
    sample_weight: ArrayLike | None = None,
    resamples: int = 200,
    seed: Seed = 0,
) -> Evaluation:
    """Score a fitted model on held-out rows, beside Kaplan-Meier, Cox and Weibull baselines.

    With weights that depend on covariates, a row counts at a time only if it had over a 5% chance of being
    followed that far. That rule ignores its outcome, so the true model still scores best. The baselines have
    `alpha=0.1`, get a Pipeline's transformed columns, and have no log-likelihood if they fall in steps. The
    bootstrap resamples subjects with the models and weights fixed, and above 500 events it approximates each
    concordance linearly.

    Args:
        model: A fitted survival model, or a Pipeline or a search that ends in one.
        X: The covariates: (rows, columns). None for a model that takes none.
        y: The outcome, from `survflow.outcome`: (rows,).
        train: (X, y) or (X, y, sample_weight) to fit the baselines on. Without it, each fold of these rows
            is predicted by baselines fitted on the other folds.
        times: The grid of the integrated scores. By default, from the 5% to the 90% point of the times.
        horizon: The time of the AUC and the calibration. By default, the middle of `times`.
        cause: The competing cause to score. None scores the first event of any cause.
        censoring: "auto" takes Cox weights if censoring depends on the covariates, and Kaplan-Meier weights
            if not. Otherwise as in `brier_score`.
        sample_weight: Case weights: (rows,).
        resamples: The number of bootstrap resamples; 0 gives no intervals.
        seed: The same seed gives the same result.

    Returns:
        The scores with their intervals, the calibration, and notes on how they were made.

    Example:
        >>> print(evaluate(model, X_test, y_test, train=(X_train, y_train)))
    """
    resamples = check_integer(resamples, "resamples, unless 0,", 20) if resamples != 0 else 0
    seed, given, taught = as_seed(seed), Rows.of(X, y, sample_weight), Rows.of_training(train)
    whole = as_model(model, given.X)
    # Behind transformers, the baselines get the columns that the model gets.
    (model, rows), taught = _as_model_sees(whole, given), taught and _as_model_sees(whole, taught)[1]
    distribution = unchecked(model.predict_distribution, rows.X)
    outcome, resolution = Outcome.parse(y, len(distribution)), getattr(model, "resolution_", None)
    raw = None if model is whole or isinstance(censoring, str) else whole.schema_.align(given.X)
    plan = plan_scoring(rows, times, horizon, cause, censoring, raw)
    check_subjects(y)
    warn_of_new_ranges(model.schema_, rows.X)
    if len(plan.times):
        warn_of_extrapolation(distribution, plan.times[-1:])
    ranked = plan.cohort is not None
    forecasts = {MODEL: forecast(model, rows, plan.times, cause, ranked)}
    baselines, skipped = baseline_forecasts(rows, taught, plan.times, cause, ranked, resolution, seed)
    source = f"cross-fitted on {FOLDS} folds of these rows, which is fair only if the model never saw them"
    source = "fitted on the training rows" if train else source
    notes = [*plan.notes, f"The baselines were {source}.", *skipped]

    scorers, brier = {}, {}
    for name, predicted in (forecasts | baselines).items():
        scorers[name], curve = _scorers(predicted, plan)
        if curve is not None:
            brier[name] = curve.mean(rows.weights)
    records = []
    for metric in (metric for metric in TITLES if metric in scorers[MODEL]):
        scores = {name: found[metric] for name, found in scorers.items() if metric in found}
        try:
            estimates = [score(rows.weights) for score in scores.values()]
        except InputError as error:
            notes.append(f"{TITLES[metric]} is missing. {error}")
            continue
        draws = None
        try:
            if resamples and np.isfinite(estimates).all():
                draws = replicate(
                    functools.partial(_each, scores), outcome.subject, rows.weights, resamples, seed
                )
        except InputError as error:
            notes.append(f"{TITLES[metric]} has no interval. {error}")
        records += _records(metric, list(scores), estimates, draws)
    if not records:
        raise InputError(f"These rows allow no score. {' '.join(notes)}")

    table, counts = None, None
    if is_panel(outcome):
        table, counts, test = panel_calibration(outcome, distribution, cause, rows.weights)
        notes.append(
            f"The model expected {counts['expected'].sum():,.1f} events in these rows, and "
            f"{counts['observed'].sum():,.0f} happened ({p_text(test.p_value)}, in total and by risk)."
        )
    else:
        test = d_calibration(y, distribution, resolution=resolution or "auto", sample_weight=rows.weights)
    if plan.at_horizon is not None:
        bins = int(np.clip(len(outcome) // _ROWS_IN_A_GROUP, 2, 10))
        chances = 1 - forecasts[MODEL]["survival"][:, plan.column]
        table = calibration_table(chances, plan.at_horizon, rows.weights, bins)
    return Evaluation(
        scores=pd.DataFrame(records, columns=_COLUMNS),
        brier=pd.DataFrame(brier, index=pd.Index(plan.times, name="time")),
        horizon=None if plan.at_horizon is None else float(plan.times[plan.column]),
        calibration=table,
        d_calibration=test,
        cause=cause,
        censoring=plan.censoring,
        censoring_p_value=plan.p_value,
        notes=tuple(notes),
        counts=counts,
    )


def causes_to_score(y: np.ndarray, cause: Cause, model: Any = None) -> tuple[Any, ...]:
    """`cause` if it is given, and otherwise each competing cause that `model` can be scored on alone."""
    outcome = Outcome.parse(y)
    apart = cause is None and "cause" in outcome.kinds and not outcome.kinds & {"upper", "cutoff"}
    if apart and getattr(model, "fine_gray", None) is not None:  # such a model speaks of one cause only
        return model.causes_
    return outcome.causes if apart else (cause,)


def _as_model_sees(model: AnyModel, rows: Rows) -> tuple[Any, Rows]:
    """The model at the end of any pipeline, and the rows with its own covariates if it uses any."""
    final, X = final_step(model, rows.X)
    return final, dataclasses.replace(
        rows, X=final.schema_.align(X) if final.schema_.columns else as_frame(X)
    )


def _scorers(predicted: Predictions, plan: ScoringPlan) -> tuple[dict[str, Score], Losses | None]:
    """Each score that the forecast allows, and its Brier losses."""
    scorers: dict[str, Score] = {}
    if "likelihood" in predicted:
        scorers["log_likelihood"] = functools.partial(weighted_mean, predicted["likelihood"])
    if plan.cohort is not None:
        pairs, weights = Pairs(plan.cohort, predicted["risk"]), plan.cohort.weights
        many = np.count_nonzero(weights[plan.cohort.cases]) > _EVENTS_RESAMPLED_EXACTLY
        scorers["concordance"] = pairs.linearised(weights) if many else pairs.concordance
    if plan.status is None or plan.at_horizon is None:
        return scorers, None
    survival, (failed, spared, _) = predicted["survival"], plan.at_horizon
    ranking, horizon = RiskOrder(-survival[:, plan.column]), plan.times[plan.column]
    brier, binomial = (Losses(loss, survival, plan.status) for loss in (brier_terms, binomial_terms))

    def average(losses: Losses, weights: np.ndarray) -> float:
        scores, times = losses.mean(weights)[plan.integrated], plan.times[plan.integrated]
        return time_average(scores, times) if len(times) > 1 else float(scores[0])

    scorers["auc"] = lambda weights: ranking.auc(weights * failed, weights * spared, horizon)
    scorers["brier"] = functools.partial(average, brier)
    scorers["binomial"] = functools.partial(average, binomial)
    return scorers, brier


def _each(scores: dict[str, Score], weights: np.ndarray) -> list[float]:
    return [score(weights) for score in scores.values()]


def _records(metric: str, names: list[str], estimates: list[float], draws: np.ndarray | None) -> list[tuple]:
    """The rows of `Evaluation.scores` for one metric. The model comes first."""
    records = []
    for j, (name, estimate) in enumerate(zip(names, estimates, strict=True)):
        ends, gap = (np.nan, np.nan), (estimates[0] - estimate if j else np.nan, np.nan, np.nan, np.nan)
        if draws is not None:
            ends = percentiles(draws[:, j], _LEVEL)
            gap = comparison(gap[0], draws[:, 0] - draws[:, j], _LEVEL) if j else gap
        records.append((metric, name, estimate, *ends, *gap))
    return records
