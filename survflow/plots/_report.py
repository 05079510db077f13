"""The page that says how well a model does on a set of rows."""

from __future__ import annotations

import functools
import os
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from survflow._errors import InputError, quietly, recorded_warnings
from survflow.core import AnyModel, SurvivalModel, as_model
from survflow.data import Cause, Covariates, Outcome, Seed, as_seed, by_label, check_weights
from survflow.explain import contrast, contributions, effect
from survflow.metrics import (
    Evaluation,
    causes_to_score,
    counts_text,
    covariates,
    distribution_of,
    evaluate,
    mean_gap,
    p_text,
    permutation_importance,
)
from survflow.plots import _explanations as figures
from survflow.plots._curves import risk_groups, survival_curves
from survflow.plots._page import Page
from survflow.plots._scores import brier_scores, calibration, d_calibration, importances
from survflow.plots._style import SIZE
from survflow.storage import check_writable

_CURVES = 30
_SHUFFLED_CELLS = 30_000  # rows times columns, beyond which importance is measured on a sample of the rows
_LEAST_SHUFFLED_ROWS = 1000
_ROWS, _EVALUATIONS = 100, 256
_MOST_COLUMNS, _MOST_LEVELS = 100, 30
_EFFECTS = 3


@by_label("X", "y", "sample_weight")
def report(
    model: AnyModel,
    X: Covariates | None,
    y: np.ndarray,
    path: str | os.PathLike[str],
    *,
    title: str = "Model report",
    subtitle: str | None = None,
    cause: Cause = None,
    sample_weight: ArrayLike | None = None,
    seed: Seed = 0,
    **settings: Any,
) -> list[Evaluation]:
    """Write one self-contained HTML page of scores, curves, calibration and variable importance.

    Args:
        model: A fitted survival model, or a Pipeline or a search that ends in one.
        X: The covariates of held-out rows: (rows, columns).
        y: The outcome, from `survflow.outcome`: (rows,).
        path: The file to write.
        title: The page's heading.
        subtitle: A line under it. By default, the model's class.
        cause: The competing cause to score. By default, each gets its own part.
        sample_weight: Case weights: (rows,).
        seed: The same seed gives the same result.
        settings: Further arguments of `metrics.evaluate`.

    Returns:
        What `metrics.evaluate` found, for each part of the page.

    Example:
        >>> report(model, X_test, y_test, "report.html", train=(X_train, y_train))
    """
    check_writable(path)
    X, outcome, seed = covariates(X, y), Outcome.parse(y), as_seed(seed)
    page, evaluations = Page(title, subtitle or type(model).__name__), []
    model = as_model(model, X)
    events = {f"Events: {label}": np.sum(outcome.cause == k) for k, label in enumerate(outcome.causes)}
    subjects = outcome.subject.max() + 1
    counts = {"Subjects": subjects} if subjects < len(outcome) else {}
    counts |= events or {"Events": outcome.event.sum()}
    counts["Censored"] = f"{1 - len(np.unique(outcome.subject[outcome.event])) / subjects:.0%}"
    page.facts(
        {
            "Rows": len(outcome),
            **counts,
            "Longest time": np.where(outcome.event, outcome.upper, outcome.time).max(),
        }
    )
    with recorded_warnings() as cautions:
        for label in causes_to_score(y, cause, model):
            found = evaluate(model, X, y, cause=label, sample_weight=sample_weight, seed=seed, **settings)
            evaluations.append(found)
            _add_scores(page, found)
            _add_figures(page, found, model, X, y, sample_weight, seed)
    if cautions:
        page.section("Warnings")
    for message in cautions:
        page.warning(message)
    page.write(path)
    return evaluations


def _add_scores(page: Page, found: Evaluation) -> None:
    page.section("Scores" if found.cause is None else f"Scores for the cause {found.cause}")
    page.table(
        found.table(),
        "Higher is better for C, the AUC and the likelihood; lower for the Brier and binomial scores. Ranges "
        "are 95% bootstrap intervals, paired for the differences.",
    )
    page.text(" ".join(found.notes))


def _add_figures(page: Page, found: Evaluation, model: Any, X: Any, y: Any, weights: Any, seed: int) -> None:
    cause, distribution = found.cause, distribution_of(model, X)
    about, order = "" if cause is None else f": {cause}", np.random.default_rng(seed).permutation(len(y))
    page.section(f"Curves{about}" if found.counts is None else f"Curves and calibration{about}")
    # A panel's row holds its covariates for one period, so its whole curve says nothing of what was seen.
    if found.counts is None and not Outcome.parse(y).kinds & {"upper", "cutoff"}:
        page.figure(
            lambda ax: risk_groups(model, X, y, cause=cause, sample_weight=weights, ax=ax),
            "The mean predicted curve of each risk group, and the nonparametric estimate for its rows.",
        )
    some = distribution[order[:_CURVES]]
    page.figure(
        lambda ax: survival_curves(some, cause=cause, ax=ax),
        f"The predicted curves of {len(some)} random rows.",
    )

    if found.counts is None:
        page.section(f"Calibration{about}")
        _add_calibration(page, found)
    else:
        _add_counts(page, found)

    page.section(f"Accuracy and variable importance{about}")
    if not found.brier.empty:
        page.figure(lambda ax: brier_scores(found, ax=ax), "The Brier score at each time. Lower is better.")
    if model.schema_.columns:
        _add_importance(page, model, X, y, cause, weights, order, seed)
        time = found.horizon or distribution.follow_up.max() / 2
        add_explanations(
            page, model, model.schema_.align(X), time, cause, check_weights(weights, len(y)), seed
        )


def _add_counts(page: Page, found: Evaluation) -> None:
    when = "in a row's own period" if found.horizon is None else f"by time {found.horizon:.5g}"
    page.figure(
        lambda ax: calibration(found.calibration, ax=ax),
        f"The chance of the event {when}, in groups of like predictions, with 95% intervals.",
    )
    page.table(
        counts_text(found.counts, 0.95),
        f"Observed against expected events, by predicted risk ({p_text(found.d_calibration.p_value)}).",
    )


def _add_calibration(page: Page, found: Evaluation) -> None:
    cause = found.cause
    if (table := found.calibration) is not None:
        page.figure(
            lambda ax: calibration(table, ax=ax),
            f"The chance of the event by time {found.horizon:.5g}, in groups of like predictions, with 95% "
            f"intervals. The mean gap is {mean_gap(table):.3f}.",
        )
    page.figure(
        lambda ax: d_calibration(found.d_calibration, ax=ax),
        f"D-calibration{', for an event of any cause' if cause else ''}: a calibrated model fills the bins "
        f"evenly ({p_text(found.d_calibration.p_value)}).",
    )


def _add_importance(
    page: Page,
    model: SurvivalModel,
    X: Covariates,
    y: np.ndarray,
    cause: Cause,
    weights: np.ndarray | None,
    order: np.ndarray,
    seed: int,
) -> None:
    frame = model.schema_.align(X)
    rows, stands_for = _sample(
        Outcome.parse(y).event, order, max(_SHUFFLED_CELLS // frame.shape[1], _LEAST_SHUFFLED_ROWS)
    )
    weights = check_weights(weights, len(order))[rows] * stands_for
    try:
        falls = permutation_importance(
            model, frame.iloc[rows], y[rows], cause=cause, sample_weight=weights, seed=seed
        )
    except InputError as error:
        page.text(f"Variable importance could not be measured on {len(rows):,} rows. {error}")
        return
    page.figure(
        lambda ax: importances(falls, ax=ax),
        f"Permutation importance on {len(rows):,} rows, with the spread over five shuffles. Correlated "
        "columns share their credit.",
        height=max(SIZE[1], 0.22 * min(len(falls), 20) + 0.8),
    )


def _sample(event: np.ndarray, order: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """About `size` rows of a random `order`, up to half of them events, and the rows that each stands for."""
    groups = [order[event[order]], order[~event[order]]]
    taken = [groups[0][: max(size // 2, size - len(groups[1]))]]
    taken.append(groups[1][: size - len(taken[0])])
    factors = [
        np.full(len(some), len(group) / max(len(some), 1)) for some, group in zip(taken, groups, strict=True)
    ]
    return np.concatenate(taken), np.concatenate(factors)


def add_explanations(
    page: Page,
    model: SurvivalModel,
    frame: pd.DataFrame,
    time: float,
    cause: Cause,
    weights: np.ndarray,
    seed: int,
) -> None:
    """Contributions on a sample of the rows, the leading columns' effects, and a contrast in the first."""
    page.section("Explanations" if cause is None else f"Explanations: {cause}")
    if frame.shape[1] > _MOST_COLUMNS:
        page.text(f"With over {_MOST_COLUMNS} columns these take long. Ask for them with survflow explain.")
        return
    generator, uneven = np.random.default_rng(seed), np.ptp(weights) > 0
    count = _ROWS if uneven else min(_ROWS, len(frame))
    rows = frame.iloc[generator.choice(len(frame), count, replace=uneven, p=weights / weights.sum())]
    given: dict[str, Any] = {"cause": cause, "seed": seed}
    with quietly():  # the scores have given them
        found = contributions(model, rows, time, background=rows, evaluations=_EVALUATIONS, **given)
        page.figure(
            lambda ax: figures.contributions(found, ax=ax),
            f"How far each column moves the risk of {count} random rows from their mean (Shapley values).",
        )
        page.figure(
            lambda ax: figures.contributions(found, int(found.risk.argmax()), ax=ax),
            "From that mean to the risk of the riskiest of those rows.",
        )
        sizes = found.values.abs().mean().sort_values(ascending=False, kind="stable")
        drawable = {one.name for one in model.schema_.columns if len(one.levels or ()) <= _MOST_LEVELS}
        names = [name for name in sizes.index[sizes > 0] if name in drawable][:_EFFECTS]
        effects = [effect(model, rows, name, time=time, **given) for name in names]
        for name, table in zip(names, effects, strict=True):
            page.figure(
                functools.partial(_draw_effect, table),
                f"The mean risk if all of those rows had each value of {name}"
                f"{', with a 95% band' if 'lower' in table else ''}.",
            )
        if names and len(values := effects[0].sort_values("risk")["value"].tolist()) > 1:
            high, low = ({names[0]: value} for value in (values[-1], values[0]))
            compared = contrast(model, rows, high, low, horizon=time, **given)
            page.figure(
                lambda ax: figures.contrast(compared, ax=ax),
                f"The mean curves at the riskiest and the safest of those values of {names[0]}. Like the "
                "figures before it, this describes the model, and need not be a causal effect.",
            )


def _draw_effect(table: pd.DataFrame, ax: Axes) -> None:
    figures.effect(table, ax=ax)
