"""Figures for choosing a threshold and checking a tail. `y` is an outcome, or plain uncensored values."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from survflow._errors import InputError
from survflow.censoring import KaplanMeier
from survflow.core import silent_quantile
from survflow.data import Outcome, as_floats, check_choice, check_weights, outcome
from survflow.extremes import ConditionalTail, GeneralizedPareto, GPDFit, as_outcome
from survflow.plots._style import COLORS, GREY, axes, legend, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 150
_FEWEST_EXCESSES = 5


def hill(
    y: Any, threshold: float | None = None, *, sample_weight: Any = None, ax: Axes | None = None
) -> Axes:
    """Hill's estimate, corrected for censoring, against the number of excesses. Look for a flat stretch."""
    seen, weights = _read(y, sample_weight)
    path = ConditionalTail().fit(None, y, sample_weight).hill_path(None, _thresholds(seen, weights))
    ax = axes(ax, "Values above the threshold", "Tail index")
    ax.fill_between(
        path.excesses, path.lower, path.upper, color=COLORS[0], alpha=0.18, lw=0, label="95% interval"
    )
    ax.plot(path.excesses, path.tail_index, color=COLORS[0], label="Hill's estimate")
    if threshold is not None:
        ax.axvline(
            weights @ (seen.time > threshold),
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


def mean_excess(
    y: Any, fit: GPDFit | None = None, *, sample_weight: Any = None, ax: Axes | None = None
) -> Axes:
    """The mean excess over each threshold, which a generalized Pareto tail makes a straight line.

    Under censoring the mean is Kaplan-Meier's and stops at the largest value, as the fitted one then does.
    """
    seen, weights = _read(y, sample_weight)
    model, thresholds = KaplanMeier().fit(None, as_outcome(y), sample_weight), _thresholds(seen, weights)
    rows, end = np.empty((len(thresholds), 0)), model.follow_up_
    means = model.predict_distribution(rows).given_survival(thresholds).mean(end - thresholds)
    ax = axes(ax, "Threshold", "Mean excess")
    ax.plot(thresholds, means, "o", color=COLORS[0], ms=3, label="Observed")
    if fit is not None and (fit.censored or fit.shape < 1):
        starts = np.linspace(fit.threshold, thresholds.max(initial=fit.threshold), 50)
        scales = np.maximum(fit.scale + fit.shape * (starts - fit.threshold), 1e-300)
        law = GeneralizedPareto(np.zeros(50), scales, np.full(50, fit.shape), np.inf)
        ax.plot(starts, law.mean(end - starts if fit.censored else None), color=COLORS[1], label="Fitted")
    ax.set_ylim(bottom=0)
    _number_axes(ax)
    legend(ax)
    return ax


def tail_qq(y: Any, fit: GPDFit, *, sample_weight: Any = None, ax: Axes | None = None) -> Axes:
    """The uncensored values above the threshold against the fitted quantiles, at Kaplan-Meier's positions."""
    return _qq(*_read(y, sample_weight), fit._pareto(1), ax)


def leaf_qq(
    model: Any, X: Any, y: Any, leaf: int, *, sample_weight: Any = None, ax: Axes | None = None
) -> Axes:
    """As `tail_qq`, for the rows in one leaf of a `ParetoTree`, numbered as in its `leaf_table`."""
    leaves, (seen, weights) = model.leaf_table(), _read(y, sample_weight)
    check_choice(int(leaf) if isinstance(leaf, np.integer) else leaf, "leaf", range(len(leaves)))
    inside = as_floats(model.apply(X), "X", len(seen)) == leaf
    threshold, scale, shape = np.array([[model.threshold_], [leaves["scale"][leaf]], [leaves["shape"][leaf]]])
    ax = _qq(seen, weights * inside, GeneralizedPareto(threshold, scale, shape, np.inf), ax)
    ax.set_title(plain(f"Leaf {leaf}: {leaves['rule'][leaf]}"), fontsize=10)
    return ax


def tail_index(model: ConditionalTail, X: Any, column: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The index and its interval at the rows of `X`, against `column`: by default the model's first."""
    frame = model.schema_.align(X)
    column = next(iter(frame), None) if column is None else column
    check_choice(column, "column", model.schema_.names)
    table = model.tail_table(X).assign(x=as_floats(frame[column], f"Column {column!r}")).sort_values("x")
    table.loc[table.pooled, ["tail_index", "lower", "upper"]] = np.nan
    ax = axes(ax, column, "Tail index")
    ax.fill_between(
        table.x, table.lower, table.upper, color=COLORS[0], alpha=0.18, lw=0, label="95% interval"
    )
    ax.plot(table.x, table.tail_index, color=COLORS[0], label="Estimate")
    ax.set_ylim(0, None if table.pooled.all() else 1.3 * max(table.upper.median(), table.tail_index.max()))
    legend(ax)
    return ax


def _read(y: Any, sample_weight: Any) -> tuple[Outcome, np.ndarray]:
    seen = Outcome.parse(as_outcome(y)).allow(by="A tail plot")
    return seen, check_weights(sample_weight, len(seen))


def _thresholds(seen: Outcome, weights: np.ndarray) -> np.ndarray:
    """Observed values from the median up, closer together where few lie above."""
    values = np.sort(seen.time[(weights > 0) & (seen.time > 0)])[::-1]
    if len(values) <= _FEWEST_EXCESSES:
        raise InputError(f"A tail plot needs more than {_FEWEST_EXCESSES} positive values. Give more rows.")
    chosen = values[
        np.geomspace(_FEWEST_EXCESSES, max(len(values) // 2, _FEWEST_EXCESSES), _POINTS).astype(int)
    ]
    return np.unique(chosen[chosen < values[0]])


def _qq(seen: Outcome, weights: np.ndarray, law: GeneralizedPareto, ax: Axes | None) -> Axes:
    above = (seen.time > law.threshold[0]) & (weights > 0)
    if not seen.event[above].any():
        raise InputError(f"No uncensored value exceeds the threshold {law.threshold[0]:g}. Give more rows.")
    model = KaplanMeier().fit(None, outcome(seen.time[above], seen.event[above]), weights[above])
    reached = np.r_[0.0, model.predict_distribution().incidence(model.times_)[0]]
    points = pd.DataFrame(
        {"fitted": silent_quantile(law, (reached[1:] + reached[:-1]) / 2)[0], "seen": model.times_}
    )
    if len(points) > 4 * _POINTS:  # every one of the largest, and a selection of the rest
        points = points.iloc[-np.unique(np.geomspace(1, len(points), 4 * _POINTS).astype(int))]
    ax = axes(ax, "Fitted quantile", "Observed")
    ends = points.min(axis=None), points.max(axis=None)
    ax.plot(ends, ends, color=GREY, lw=1)
    ax.plot(points.fitted, points.seen, "o", color=COLORS[0], ms=3)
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
        if least <= value < 1e13:
            return f"{value / unit:.5g}{name}"
    return f"{value:.5g}"
