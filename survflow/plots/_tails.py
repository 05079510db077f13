"""Figures for choosing a threshold and checking a tail. `y` is an outcome, or plain uncensored values."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survflow._errors import InputError, unchecked
from survflow.censoring import KaplanMeier
from survflow.data import Covariates, Outcome, as_floats, by_label, check_choice, check_weights, outcome
from survflow.extremes import (
    ConditionalTail,
    GeneralizedPareto,
    GPDFit,
    parse_amounts,
    tied_to,
    without_gains,
)
from survflow.plots._style import COLORS, GREY, axes, legend, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from survflow.trees import ParetoTree

_POINTS = 150
_FEWEST_EXCESSES = 5


@by_label("y", "sample_weight")
def hill(
    y: ArrayLike,
    threshold: float | None = None,
    *,
    sample_weight: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Hill's estimate, corrected for censoring, against the number of excesses. Look for a flat stretch.

    Args:
        y: Amounts of either sign, or a right-censored outcome, of shape (rows,).
        threshold: A value to mark.
        sample_weight: How many cases each row stands for. Shape (rows,).
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    amounts, weights = _read(y, sample_weight)
    thresholds = _thresholds(amounts.time[(weights > 0) & (amounts.time > 0)])
    path = unchecked(ConditionalTail().fit, None, without_gains(amounts), weights).hill_path(None, thresholds)
    ax = axes(ax, "Values above the threshold", "Tail index")
    ax.fill_between(
        path.excesses, path.lower, path.upper, color=COLORS[0], alpha=0.18, lw=0, label="95% interval"
    )
    ax.plot(path.excesses, path.tail_index, color=COLORS[0], label="Hill's estimate")
    if threshold is not None:
        ax.axvline(
            weights @ (amounts.time > threshold),
            color=GREY,
            ls="--",
            lw=1,
            label=f"Threshold {_text(threshold)}",
        )
    if len(path):
        ax.set_ylim(0, 1.25 * max(path.upper.median(), path.tail_index.quantile(0.95)))
    _number_axes(ax, log="x")
    legend(ax)
    return ax


@by_label("y", "sample_weight")
def mean_excess(
    y: ArrayLike, fit: GPDFit | None = None, *, sample_weight: ArrayLike | None = None, ax: Axes | None = None
) -> Axes:
    """The mean excess over each threshold, which a generalized Pareto tail makes a straight line.

    Under censoring the mean is Kaplan-Meier's and stops at the largest value, as the fitted one then does.

    Args:
        y: Amounts of either sign, or a right-censored outcome, of shape (rows,).
        fit: A `fit_gpd` result, whose line is added.
        sample_weight: How many cases each row stands for. Shape (rows,).
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    amounts, weights = _read(y, sample_weight)
    thresholds = _thresholds(amounts.time[(weights > 0) & (amounts.time != 0)])
    origin = thresholds.min(initial=0.0)  # Kaplan-Meier takes no negative value
    model = KaplanMeier(robust=False).fit(
        None, outcome(np.maximum(amounts.time - origin, 0), amounts.event), weights
    )
    rows, end = np.empty((len(thresholds), 0)), model.follow_up_ + origin
    means = (
        unchecked(model.predict_distribution, rows)
        .given_survival(thresholds - origin)
        .mean(end - thresholds, warn=False)
    )
    ax = axes(ax, "Threshold", "Mean excess")
    ax.plot(thresholds, means, "o", color=COLORS[0], ms=3, label="Observed")
    if fit is not None and (fit.censored or fit.shape < 1):
        starts = np.linspace(fit.threshold, thresholds.max(initial=fit.threshold), 50)
        scales = np.maximum(fit.scale + fit.shape * (starts - fit.threshold), 1e-300)
        law = GeneralizedPareto(np.zeros(50), scales, np.full(50, fit.shape), np.inf)
        ax.plot(
            starts,
            law.mean(end - starts if fit.censored else None, warn=False),
            color=COLORS[1],
            label="Fitted",
        )
    ax.set_ylim(bottom=0)
    _number_axes(ax)
    legend(ax)
    return ax


@by_label("y", "sample_weight")
def tail_qq(
    y: ArrayLike, fit: GPDFit, *, sample_weight: ArrayLike | None = None, ax: Axes | None = None
) -> Axes:
    """The uncensored values above the threshold against the fitted quantiles, at Kaplan-Meier's positions.

    Args:
        y: Amounts of either sign, or a right-censored outcome, of shape (rows,).
        fit: The `fit_gpd` result to check.
        sample_weight: How many cases each row stands for. Shape (rows,).
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    return _qq(*_read(y, sample_weight), fit.threshold, fit.scale, fit.shape, ax)


@by_label("X", "y", "sample_weight")
def leaf_qq(
    model: ParetoTree,
    X: Covariates,
    y: ArrayLike,
    leaf: int,
    *,
    sample_weight: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """As `tail_qq`, for the rows in one leaf of a `ParetoTree`.

    Args:
        model: The fitted tree.
        X: The covariates, of shape (rows, columns).
        y: Amounts of either sign, or a right-censored outcome, of shape (rows,).
        leaf: Its number in `leaf_table`.
        sample_weight: How many cases each row stands for. Shape (rows,).
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    leaves, (amounts, weights) = model.leaf_table(), _read(y, sample_weight)
    check_choice(int(leaf) if isinstance(leaf, np.integer) else leaf, "leaf", range(len(leaves)))
    inside = as_floats(unchecked(model.apply, X), "X", len(amounts)) == leaf
    ax = _qq(amounts, weights * inside, model.threshold_, leaves["scale"][leaf], leaves["shape"][leaf], ax)
    ax.set_title(plain(f"Leaf {leaf}: {leaves['rule'][leaf]}"), fontsize=10)
    return ax


def tail_index(
    model: ConditionalTail, X: Covariates, column: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """A conditional tail's index and its 95% interval, against one covariate.

    Args:
        model: The fitted tail.
        X: The rows to estimate at, of shape (rows, columns).
        column: The covariate on the horizontal axis. By default, the model's first.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    frame = model.schema_.align(X)
    column = next(iter(frame), None) if column is None else column
    check_choice(column, "column", model.schema_.names)
    table = (
        unchecked(model.tail_table, X)
        .assign(x=as_floats(frame[column], f"Column {column!r}"))
        .sort_values("x")
    )
    table.loc[table.pooled, ["tail_index", "lower", "upper"]] = np.nan
    ax = axes(ax, column, "Tail index")
    ax.fill_between(
        table.x, table.lower, table.upper, color=COLORS[0], alpha=0.18, lw=0, label="95% interval"
    )
    ax.plot(table.x, table.tail_index, color=COLORS[0], label="Estimate")
    ax.set_ylim(0, None if table.pooled.all() else 1.3 * max(table.upper.median(), table.tail_index.max()))
    legend(ax)
    return ax


def _read(y: ArrayLike, sample_weight: ArrayLike | None) -> tuple[Outcome, np.ndarray]:
    amounts = parse_amounts(y, "A tail plot")
    return amounts, check_weights(sample_weight, len(amounts))


def _thresholds(values: np.ndarray) -> np.ndarray:
    """Observed values from the median up, closer together where few lie above."""
    values = np.sort(values)[::-1]
    if len(values) <= _FEWEST_EXCESSES:
        raise InputError(f"A tail plot needs more than {_FEWEST_EXCESSES} positive values. Give more rows.")
    chosen = values[
        np.geomspace(_FEWEST_EXCESSES, max(len(values) // 2, _FEWEST_EXCESSES), _POINTS).astype(int)
    ]
    return np.unique(chosen[chosen < values[0]])


def _qq(
    amounts: Outcome, weights: np.ndarray, threshold: float, scale: float, shape: float, ax: Axes | None
) -> Axes:
    above = (tied_to(amounts.time, threshold) > threshold) & (weights > 0)
    if not amounts.event[above].any():
        raise InputError(f"No uncensored value exceeds the threshold {threshold:g}. Give more rows.")
    law = GeneralizedPareto(np.array([threshold]), np.array([scale]), np.array([shape]), np.inf)
    origin = min(threshold, 0.0)
    model = KaplanMeier(robust=False).fit(
        None, outcome(amounts.time[above] - origin, amounts.event[above]), weights[above]
    )
    reached = np.r_[0.0, model.predict_distribution().incidence(model.times_, warn=False)[0]]
    points = pd.DataFrame(
        {
            "fitted": law.quantile((reached[1:] + reached[:-1]) / 2, warn=False)[0],
            "observed": model.times_ + origin,
        }
    )
    if len(points) > 4 * _POINTS:  # every one of the largest, and a selection of the rest
        points = points.iloc[-np.unique(np.geomspace(1, len(points), 4 * _POINTS).astype(int))]
    ax = axes(ax, "Fitted quantile", "Observed")
    ends = points.min(axis=None), points.max(axis=None)
    ax.plot(ends, ends, color=GREY, lw=1)
    ax.plot(points.fitted, points.observed, "o", color=COLORS[0], ms=3)
    _number_axes(ax, log="xy" if ends[1] > 100 * ends[0] > 0 else "")
    return ax


def _number_axes(ax: Axes, log: str = "") -> None:
    """Short tick labels, since amounts run to billions. `log` names the logarithmic axes."""
    from matplotlib.ticker import NullFormatter

    ax.set(**{f"{which}scale": "log" for which in log})
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(lambda value, _: _text(value))
        axis.set_minor_formatter(NullFormatter())


def _text(value: float) -> str:
    for least, unit, name in ((1e9, 1e9, "bn"), (1e6, 1e6, "m"), (1e4, 1e3, "k")):
        if least <= abs(value) < 1e13:
            return f"{value / unit:.5g}{name}"
    return f"{value:.5g}"
