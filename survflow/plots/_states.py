"""Subjects that move between states."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from survflow._errors import InputError
from survflow.metrics import as_times
from survflow.multistate import MultiState, Process
from survflow.plots._style import COLORS, axes, legend, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 97


def occupation(process: Process, times: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """The share of the subjects in each state over time, stacked.

    Args:
        process: A model's `predict_process`. Select one subject to draw its own chances.
        times: (times,) From today, or one horizon to draw up to.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    if not isinstance(process, Process):
        raise InputError("Give the result of a MultiState model's predict_process.")
    grid = np.sort(as_times(times))
    grid = np.linspace(0, grid[0], _POINTS) if len(grid) == 1 else grid
    return stack(
        axes(ax, "Time from today", "Share in each state"),
        grid,
        process.occupation(grid).mean(axis=0),
        process.states,
    )


def stack(ax: Axes, times: np.ndarray, shares: np.ndarray, states: tuple[str | int, ...]) -> Axes:
    """`shares` is (times, states)."""
    colors = [*COLORS[:-1], "#9ca3af", "#F0E442"]
    ax.stackplot(times, shares.T, labels=[plain(state) for state in states], colors=colors, alpha=0.85)
    ax.set(xlim=(times[0], times[-1]), ylim=(0, 1))
    legend(ax, loc="center left", bbox_to_anchor=(1, 0.5), reverse=True)
    return ax


def moves(model: MultiState, *, ax: Axes | None = None) -> Axes:
    """The table of the moves in training: each cell has their number, and is shaded by its share of the row.

    Args:
        model: A fitted `MultiState`.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    if not isinstance(model, MultiState):
        raise InputError("Give a fitted MultiState model.")
    table = (
        model.moves_table()["moves"].unstack().reindex(index=list(model.models_), columns=list(model.states_))
    )
    shares = table.div(table.sum(axis=1), axis=0).to_numpy()
    ax = axes(ax, "To", "From")
    ax.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    for row, column in np.argwhere(shares > 0):
        color = "white" if shares[row, column] > 0.6 else "black"
        ax.text(column, row, f"{table.iloc[row, column]:,.0f}", ha="center", va="center", color=color, size=9)
    ax.set_xticks(range(table.shape[1]), [plain(state, 20) for state in table.columns])
    ax.set_yticks(range(len(table)), [plain(state, 20) for state in table.index])
    ax.grid(False)
    return ax
