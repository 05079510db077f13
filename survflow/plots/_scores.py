"""Figures of what `survflow.metrics` returns."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from survflow._errors import InputError
from survflow.data import check_integer
from survflow.metrics import MODEL, TITLES, DCalibration, Evaluation
from survflow.plots._style import COLORS, GREY, axes, legend, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def calibration(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Observed against predicted chances. The diagonal is perfect.

    Args:
        table: What `metrics.calibration` returns.
        ax: The axes to draw on. By default, a new figure.

    Returns:
        The axes.
    """
    ax = axes(ax, "Predicted chance of the event", "Observed")
    top = min(1.05 * max(table["predicted"].max(), table["upper"].max()), 1.02)
    ax.plot([0, top], [0, top], color=GREY, linewidth=1, linestyle="--")
    errors = [table["observed"] - table["lower"], table["upper"] - table["observed"]]
    ax.errorbar(table["predicted"], table["observed"], np.abs(errors), fmt="o", color=COLORS[0], elinewidth=1)
    ax.set(xlim=(0, top), ylim=(0, top))
    return ax


def d_calibration(result: DCalibration, *, ax: Axes | None = None) -> Axes:
    """The bins of `metrics.d_calibration`. A calibrated model fills them evenly.

    Args:
        result: What `metrics.d_calibration` returns.
        ax: The axes to draw on. By default, a new figure.

    Returns:
        The axes.
    """
    ax, bins = axes(ax, "Predicted survival at the row's own event time", "Share of rows"), len(result.shares)
    ax.bar((np.arange(bins) + 0.5) / bins, result.shares, 0.92 / bins, color=COLORS[0])
    ax.axhline(1 / bins, color="black", linewidth=1, linestyle="--")
    ax.set_xlim(0, 1)
    return ax


def brier_scores(evaluation: Evaluation, *, ax: Axes | None = None) -> Axes:
    """The Brier score over time of the model and its baselines.

    Args:
        evaluation: What `metrics.evaluate` returns.
        ax: The axes to draw on. By default, a new figure.

    Returns:
        The axes.
    """
    if evaluation.brier.empty:
        raise InputError(f"This evaluation has no Brier scores. {evaluation.notes[0]}")
    ax = axes(ax, "Time", "Brier score")
    for name, scores in evaluation.brier.items():
        width, marker = 2.6 if name == MODEL else 1.2, "o" if len(scores) < 10 else None
        ax.plot(scores.index, scores, label=name, linewidth=width, marker=marker)
    legend(ax)
    return ax


def importances(table: pd.DataFrame, *, top: int = 20, ax: Axes | None = None) -> Axes:
    """The most important columns, with their spread over the shuffles.

    Args:
        table: What `metrics.permutation_importance` returns.
        top: How many columns to show.
        ax: The axes to draw on. By default, a new figure.

    Returns:
        The axes.
    """
    shown = table.head(check_integer(top, "top"))
    ax = axes(ax, f"Fall in {TITLES.get(table.attrs.get('metric', ''), 'the score')} when shuffled")
    places = -np.arange(len(shown))
    ax.barh(places, shown["importance"], xerr=shown["std"], color=COLORS[0], error_kw={"linewidth": 1})
    ax.set_yticks(places, [plain(name, 32) for name in shown["column"]])
    ax.set_ylim(0.4 - max(len(shown), 5), 0.6)
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.grid(False, axis="y")
    return ax
