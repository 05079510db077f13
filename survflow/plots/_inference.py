"""The figures of a classical analysis: groups' curves, and a Cox coefficient over time."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri
from sklearn.base import BaseEstimator

from survflow._errors import InputError, listing, suggestion, unchecked
from survflow.censoring import Groups
from survflow.core import final_step
from survflow.data import Cause, Covariates, by_label, check_number, level_text
from survflow.hazards import coefficient_over_time, proportionality_test
from survflow.metrics import as_times, p_text
from survflow.plots._style import COLORS, GREY, SIZE, axes, band, legend, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LINES = ("-", "--", ":", "-.")
_MOST_POINTS, _MOST_MARKS = 2000, 300
_ROW_POINTS = 12  # the height of a line of the table
_HEADINGS = {"at_risk": "Number at risk", "events": "Events so far", "censored": "Censored so far"}
_SPLINE_KNOTS = 4


@by_label("y", "group", "sample_weight")
def kaplan_meier(
    y: np.ndarray,
    group: ArrayLike | None = None,
    *,
    cause: Cause = None,
    times: ArrayLike | None = None,
    level: float | None = 0.95,
    scale: str = "log-log",
    sample_weight: ArrayLike | None = None,
    robust: bool | str = "auto",
    ax: Axes | None = None,
) -> Axes:
    """Each group's Kaplan-Meier curve, with its band and censoring marks, above `censoring.risk_table`.

    Args:
        y: The outcomes, with or without entry times.
        group: (rows,) Each row's label. Without it there is one curve.
        cause: Draw the Aalen-Johansen incidence of this competing cause instead.
        times: The ticks, and so the columns of the table. The last one ends the axis.
        level, scale: Of the pointwise bands, as in `KaplanMeier.survival_band`. None draws no bands.
        sample_weight, robust: As in `censoring.logrank_test`.
        ax: Where to draw. The table needs room beneath it, which a constrained layout makes.

    Returns:
        The axes.

    Example:
        >>> kaplan_meier(y, X["arm"]).figure.savefig("survival.pdf")
    """
    groups = Groups.of(y, group, cause, sample_weight, "kaplan_meier", robust=robust)
    ax = _draw_groups(groups, times, level, scale, ax)
    if len(groups.labels) > 1:
        name = getattr(group, "name", None)
        legend(ax, title=None if name is None else plain(name), title_fontsize=9)
    return ax


def groups_height(count: int) -> float:
    """The inches that a figure of this many groups needs."""
    return SIZE[1] + (3 * count + 4.5) * _ROW_POINTS / 72


def _draw_groups(groups: Groups, times: Any, level: float | None, scale: str, ax: Axes | None) -> Axes:
    from matplotlib.ticker import MaxNLocator

    title = "Survival" if groups.cause is None else f"Incidence of {groups.cause}"
    ax, rows = axes(ax, "Time", title, groups_height(len(groups.labels))), groups.outcome
    ticks = np.array(MaxNLocator(7, steps=[1, 2, 2.5, 5, 10]).tick_values(0, rows.time.max() or 1.0))
    ticks = ticks[ticks <= rows.time.max()] if times is None else np.unique(as_times(times))
    end = (rows.time.max() if times is None else ticks[-1]) or 1.0
    censored, colors = groups.censored(), itertools.cycle(COLORS)
    table = groups.risk_table(ticks)
    tops = {column: j * (len(groups.labels) + 1.4) for j, column in enumerate(_HEADINGS)}
    for k, (curve, color) in enumerate(zip(groups.curves(), colors, strict=False)):
        last, label = min(curve.follow_up_, end), plain(level_text(groups.labels[k]), 24)
        jumps = _thinned(curve.times_[curve.times_ < last], _MOST_POINTS)
        marks = _thinned(
            np.unique(rows.time[censored & (groups.group == k) & (rows.time <= end)]), _MOST_MARKS
        )
        grid, fitted = np.unique(np.r_[0.0, jumps, marks, last]), curve.predict_distribution()
        if groups.cause is None:
            heights = fitted.survival(grid, warn=False)[0]
        else:
            heights = fitted.incidence(grid, 1, warn=False)[0] if 1 in curve.causes_ else 0 * grid
        line = _LINES[k // len(COLORS) % len(_LINES)]
        ax.step(grid, heights, where="post", color=color, linestyle=line, linewidth=1.5, label=label)
        ax.plot(marks, heights[np.searchsorted(grid, marks)], "|", color=color, markersize=5, mew=0.7)
        if level is not None and groups.cause is None:
            band(
                ax, grid, *unchecked(curve.survival_band, grid, level=level, scale=scale), color, step="post"
            )
        elif level is not None and 1 in curve.causes_:
            band(
                ax,
                grid,
                *unchecked(curve.incidence_band, grid, 1, level=level, scale=scale),
                color,
                step="post",
            )
        for column, top in tops.items():
            _table_row(
                ax, top + k + 1, label, ticks, table[column].to_numpy().reshape(-1, len(ticks))[k], color
            )
    for column, top in tops.items():
        place = (-8, -44 - _ROW_POINTS * top)
        ax.annotate(
            _HEADINGS[column], (0, 0), place, "axes fraction", "offset points", fontsize=9, weight="bold"
        )
    ax.set_xticks(ticks)
    ax.set(xlim=(-0.02 * end, 1.02 * end), ylim=(0, 1.02 if groups.cause is None else None))
    return ax


@by_label("X", "y", "sample_weight")
def proportionality(
    cox: BaseEstimator,
    X: Covariates,
    y: np.ndarray,
    feature: str | None = None,
    *,
    cause: Cause = None,
    level: float = 0.95,
    sample_weight: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A Cox coefficient over time: scaled Schoenfeld residuals, and a spline through them with its band.

    Under proportional hazards the spline follows the dashed line. Time is spaced as in the test, by the
    Kaplan-Meier curve.

    Args:
        cox, X, y, cause, sample_weight: As in `hazards.proportionality_test`.
        feature: One of `coef_names_`. By default the first of the column with the smallest p-value.
        level: The coverage of the band at each time.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    from scipy.interpolate import CubicSpline

    cox, X = final_step(cox, X)
    given: dict[str, Any] = {"cause": cause, "sample_weight": sample_weight}
    test, names = proportionality_test(cox, X, y, **given).iloc[:-1], cox.coef_names_.tolist()
    if not names:
        raise InputError("This Cox model has no coefficients to draw. Fit it with covariates.")
    p_values = test["p_value"].to_numpy()[cox.coef_terms_]
    feature = names[p_values.argmin()] if feature is None else feature
    if feature not in names:
        hint = suggestion(str(feature), names) or f" Use one of {listing(names)}."
        raise InputError(f"The model has no coefficient {feature!r}.{hint}")
    j = names.index(feature)
    times, clock, values, weights, subject, coef = coefficient_over_time(cox, X, y, j, cause, sample_weight)
    ax = axes(ax, "Time", f"Log hazard ratio of {feature}")
    some = slice(None, None, len(times) // _MOST_POINTS + 1)
    ax.plot(clock[some], values[some], "o", color=GREY, markersize=2.5, alpha=0.4, mew=0)
    knots = np.unique(np.quantile(clock, np.linspace(0, 1, _SPLINE_KNOTS), method="nearest"))
    if len(knots) > 1:
        basis, grid = (
            CubicSpline(knots, np.eye(len(knots)), bc_type="natural"),
            np.linspace(knots[0], knots[-1], 100),
        )
        design = basis(clock)
        responses = np.linalg.pinv((design.T * weights) @ design) @ (design.T * weights)
        heights = responses @ values
        spread = np.average((values - design @ heights) ** 2, weights=weights) * responses @ responses.T
        if cox.robust_:
            influences = np.array(
                [np.bincount(subject, own) for own in responses * (values - design @ heights)]
            )
            spread = influences @ influences.T
        curve, errors = basis(grid) @ heights, np.sqrt(np.sum(basis(grid) @ spread * basis(grid), axis=1))
        margin = ndtri(0.5 + check_number(level, "level", 0, 1) / 2) * errors
        ax.plot(grid, curve, color=COLORS[0])
        band(ax, grid, curve - margin, curve + margin, COLORS[0])
    ax.axhline(coef, color="black", linewidth=1, linestyle="--")
    ticks = np.unique(np.minimum(np.searchsorted(clock, np.linspace(0, clock[-1], 7)), len(clock) - 1))
    ax.set_xticks(clock[ticks], [f"{time:.0f}" if time >= 100 else f"{time:.3g}" for time in times[ticks]])
    column = plain(test.index[cox.coef_terms_[j]], 32)
    ax.set_title(f"Test of {column}: {p_text(p_values[j])}", loc="right", fontsize=9, color=GREY)
    return ax


def _table_row(ax: Axes, line: float, label: str, ticks: np.ndarray, counts: np.ndarray, color: str) -> None:
    down = -44 - _ROW_POINTS * line
    style: dict[str, Any] = {"textcoords": "offset points", "fontsize": 8.5, "annotation_clip": False}
    texts = [f"{count:,.0f}" if count >= 10 else f"{count:.2g}" for count in counts]
    ax.annotate(
        label, (0, 0), (-6 - 2.8 * len(texts[0]), down), "axes fraction", ha="right", color=color, **style
    )
    for tick, text in zip(ticks, texts, strict=True):
        ax.annotate(text, (tick, 0), (0, down), ax.get_xaxis_transform(), ha="center", **style)


def _thinned(times: np.ndarray, most: int) -> np.ndarray:
    """No more than a figure can show."""
    return times[:: len(times) // most + 1]
