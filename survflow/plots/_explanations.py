"""Figures of what `survflow.explain` returns."""

from __future__ import annotations

import numbers
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from survflow._errors import InputError
from survflow.data import Cause, check_integer
from survflow.explain import Contrast, Contributions
from survflow.plots._style import COLORS, GREY, axes, band, legend, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LOWERS, _RAISES = COLORS[:2]
_MOST_DOTS = 500
_BAR_LABEL: dict[str, Any] = {
    "textcoords": "offset points",
    "va": "center",
    "fontsize": 8,
    "bbox": {"color": "white", "pad": 0.5},
}


def contributions(
    found: Contributions, row: int | None = None, *, top: int = 12, ax: Axes | None = None
) -> Axes:
    """One row's steps from the baseline to its risk, or a dot for each row's contribution from each column.

    Args:
        found: From `explain.contributions`.
        row: A position among the rows explained. By default all of them are shown.
        top: The most columns to show, by the size of their contributions.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    if not isinstance(found, Contributions):
        raise InputError(f"Give the result of explain.contributions, not a {type(found).__name__}.")
    top = check_integer(top, "top")
    if row is None and len(found.values) > 1:
        ax = _dots(found, top, ax)
    elif check_integer(row or 0, "row", 0) >= len(found.values):
        raise InputError(f"row is {row}, but {len(found.values)} rows were explained. Count from 0.")
    else:
        ax = _waterfall(found, row or 0, top, ax)
    ax.grid(False, axis="y")
    ax.tick_params(axis="y", length=0)
    return ax


def effect(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """A column's effect on the mean risk, with its band if it has one.

    Args:
        table: What `explain.effect` returns.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    if not isinstance(table, pd.DataFrame) or not {"value", "risk"} <= set(table.columns):
        raise InputError("Give the table that explain.effect returns.")
    about = table.attrs
    ax = axes(ax, about.get("column", ""), f"Mean {_risk_name(about.get('time'), about.get('cause'))}")
    smooth = table["value"].dtype.kind in "iuf" and len(table) > 3 and table["value"].notna().all()
    if smooth:
        table = table.sort_values("value")
        ax.plot(table["value"], table["risk"], color=COLORS[0])
        if "lower" in table:
            band(ax, table["value"], table["lower"], table["upper"], COLORS[0])
    else:
        labels, places = [plain(_value_text(value), 24) for value in table["value"]], np.arange(len(table))
        slanted = sum(map(len, labels)) > 40
        ax.plot(places, table["risk"], "o", color=COLORS[0])
        if "lower" in table:
            ax.vlines(places, table["lower"], table["upper"], color=COLORS[0])
        ax.set_xticks(places, labels, rotation=40 * slanted, ha="right" if slanted else "center")
        ax.set_xlim(-0.5, len(table) - 0.5)
    ax.set_ylim(0, 1.08 * table.get("upper", table["risk"]).max() or 1)
    return ax


def contrast(found: Contrast, *, ax: Axes | None = None) -> Axes:
    """The mean curves under two settings. The shaded area between them is the difference in restricted means.

    Args:
        found: What `explain.contrast` returns.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    if not isinstance(found, Contrast):
        raise InputError(f"Give the result of explain.contrast, not a {type(found).__name__}.")
    ax = axes(ax, "Time", "Mean survival" if found.cause is None else f"Mean incidence of {found.cause}")
    curves = found.curves
    for name, label, color in zip("ab", found.labels, COLORS, strict=False):
        ax.plot(curves.index, curves[name], color=color, label=plain(label))
    label = f"Difference in area: {found.difference:.3g}"
    if found.lower is not None and found.level is not None:
        label += f" ({100 * found.level:g}%: {found.lower:.3g} to {found.upper:.3g})"
    ax.fill_between(curves.index, curves["a"], curves["b"], color=GREY, alpha=0.18, linewidth=0, label=label)
    ax.set(xlim=(0, found.horizon), ylim=(0, None))
    legend(ax)
    return ax


def _waterfall(found: Contributions, row: int, top: int, ax: Axes | None) -> Axes:
    values, risk = found.values.iloc[row].to_numpy(), found.risk.iloc[row]
    order = np.argsort(-np.abs(values), kind="stable")
    shown = order if len(order) <= top else order[: top - 1]
    labels = [
        f"{plain(found.rows.columns[j], 24)} = {plain(_value_text(found.rows.iat[row, j]), 20)}"
        for j in shown
    ]
    steps = values[shown]
    if rest := len(order) - len(shown):
        labels, steps = [*labels, f"{rest} other columns"], np.r_[steps, values.sum() - steps.sum()]
    ax = axes(ax, _risk_name(found.time, found.cause, "Risk"))
    ends, places = found.baseline + np.cumsum(steps), -np.arange(len(steps))
    ax.barh(places, steps, 0.62, ends - steps, color=np.where(steps > 0, _RAISES, _LOWERS))
    ax.vlines(ends[:-1], places[1:] - 0.31, places[:-1] + 0.31, color=GREY, linewidth=0.6)
    for place, step, right in zip(places, steps, np.maximum(ends, ends - steps), strict=True):
        ax.annotate(f"{step:+.2g}", (right, place), (4, 0), **_BAR_LABEL)
    ax.axvline(
        found.baseline, color=GREY, linewidth=1, linestyle="--", label=f"Baseline {found.baseline:.3g}"
    )
    ax.axvline(risk, color="black", linewidth=1, label=f"This row {risk:.3g}")
    low, high = min(ends.min(), found.baseline), max(ends.max(), found.baseline)
    margin = high - low or 0.01
    ax.set(xlim=(low - 0.05 * margin, high + 0.18 * margin), ylim=(0.4 - max(len(steps), 4), 0.6))
    ax.set_yticks(places, labels)
    legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    return ax


def _dots(found: Contributions, top: int, ax: Axes | None) -> Axes:
    from matplotlib.colors import LinearSegmentedColormap

    ax = axes(ax, f"Contribution to the {_risk_name(found.time, found.cause)}")
    names = found.values.abs().mean().sort_values(ascending=False, kind="stable").index[:top]
    shades = LinearSegmentedColormap.from_list("", [_LOWERS, "#d1d5db", _RAISES]).with_extremes(bad=GREY)
    some = slice(None, None, len(found.values) // _MOST_DOTS + 1)
    for place, name in enumerate(names):
        values, own = found.values[name].to_numpy()[some], found.rows[name].iloc[some]
        ranks = (own.rank() - 0.5) / own.count() if own.dtype.kind in "biuf" else np.full(len(own), np.nan)
        jitter = np.random.default_rng(place).uniform(-0.28, 0.28, len(values))
        ax.scatter(values, jitter - place, 9, shades(np.asarray(ranks, float)), alpha=0.8, linewidths=0)
    for color, label in ((_LOWERS, "Low value"), (_RAISES, "High value"), (GREY, "Label or missing")):
        ax.scatter([], [], 16, color, label=label)
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.set_yticks(-np.arange(len(names)), [plain(name, 32) for name in names])
    ax.set_ylim(0.4 - max(len(names), 4), 0.6)
    legend(ax, loc="lower right", bbox_to_anchor=(1, 1), ncols=3, handletextpad=0, columnspacing=1)
    return ax


def _risk_name(time: float | None, cause: Cause, word: str = "risk") -> str:
    return f"{word}{'' if cause is None else f' of {cause}'}{'' if time is None else f' by time {time:.5g}'}"


def _value_text(value: object) -> str:
    if pd.isna(value):
        return "missing"
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return f"{value:,.0f}" if 1000 <= abs(float(value)) < 1e12 else f"{value:.3g}"
    return str(value)
