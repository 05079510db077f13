"""The factors of a multiplicative hazard."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from survflow._errors import InputError
from survflow.data import Cause
from survflow.hazards import SmoothBackfitting, locate_factor
from survflow.plots._style import COLORS, GREY, axes, band, plain, styled

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 36


def hazard_factor(
    model: SmoothBackfitting,
    j: int | str,
    *,
    level: float = 0.95,
    cause: Cause = None,
    ax: Axes | None = None,
) -> Axes:
    """One factor of a fitted `SmoothBackfitting`, with its band if the model has a bootstrap.

    Ticks along the bottom mark the deciles of the column; a missing value's factor is written in the corner.

    Args:
        model: The fitted model.
        j: A column's name or position, or "time" for the baseline hazard.
        level: The coverage of the band at each point.
        cause: The competing cause whose hazard to draw.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    from matplotlib import ticker

    index, position = locate_factor(model, j, cause)
    levels = None
    if position < 0:
        edges = model.factors_[index].edges
        ax, places = axes(ax, "Time", "Baseline hazard"), (edges[:-1] + edges[1:]) / 2
    else:
        column, axis = model.schema_.columns[position], model.axes_[position]
        ax, places, levels = axes(ax, column.name, "Hazard ratio"), axis.nodes, column.levels
        ax.axhline(1, color=GREY, linewidth=0.8)
        if axis.shares[-1]:
            note = f"missing: {model.component(j, np.nan, cause=cause):.2f}"
            ax.set_title(note, loc="right", fontsize=9, color=GREY)
    values = places if levels is None else list(levels)
    factor = model.component(j, values, cause=cause)
    bounds = model.component_band(j, values, level=level, cause=cause) if model.replicates_[index] else None
    if levels is not None or (position >= 0 and len(places) <= 2):
        labels = [f"{value:g}" for value in places] if levels is None else [plain(text) for text in levels]
        places, slanted = np.arange(len(labels)), sum(map(len, labels)) > 24
        ax.plot(places, factor, "o", color=COLORS[0])
        if bounds:
            ax.vlines(places, *bounds, color=COLORS[0])
        ax.set_xticks(places, labels, rotation=30 * slanted, ha="right" if slanted else "center")
        ax.set_xlim(-0.5, max(len(labels), 1) - 0.5)
    else:
        ax.plot(places, factor, color=COLORS[0])
        if bounds:
            band(ax, places, bounds[0], bounds[1], COLORS[0])
        if position >= 0:
            shares = np.cumsum(axis.shares[:-1]) / axis.shares[:-1].sum()
            deciles = places[np.searchsorted(shares, np.arange(1, 10) / 10)]
            ax.plot(deciles, np.full(9, 0.02), "|", color=GREY, transform=ax.get_xaxis_transform())
    if position < 0:
        ax.set_ylim(bottom=0)
        return ax
    ax.set_yscale("log")
    low, high = ax.get_ylim()
    low, high = ax.set_ylim(min(low, 0.45), max(high, 2.2))  # so that a slight effect looks slight
    ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 500 * low else (1,)))
    ax.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    ax.yaxis.set_minor_locator(ticker.NullLocator())
    return ax


def hazard_factors(
    model: SmoothBackfitting,
    names: Sequence[int | str] | int | str | None = None,
    *,
    level: float = 0.95,
    cause: Cause = None,
) -> Figure:
    """Several factors of a fitted `SmoothBackfitting`, each in its own panel.

    Args:
        model: The fitted model.
        names: Up to 36 columns, by name or position, or "time". By default, the baseline and every column.
        level, cause: As in `hazard_factor`.

    Returns:
        A new figure.
    """
    import matplotlib.pyplot as plt

    locate_factor(model, "time", cause)
    shown = ["time", *model.schema_.names] if names is None else np.array(names, object, ndmin=1).tolist()
    if not 0 < len(shown) <= _MOST_PANELS:
        raise InputError(f"{len(shown)} panels do not make a figure. Give 1 to {_MOST_PANELS} names.")
    across = min(len(shown), 3 if len(shown) <= 9 else 4)
    down = -(-len(shown) // across)
    figure = plt.figure(figsize=(3.6 * across, 2.7 * down), layout="constrained")
    for place, name in enumerate(shown, 1):
        hazard_factor(
            model, name, level=level, cause=cause, ax=styled(figure.add_subplot(down, across, place))
        )
    return figure
