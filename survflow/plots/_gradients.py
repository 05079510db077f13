"""Which variables matter, and for whom."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from survflow.data import as_floats, as_frame, as_vector, check_integer
from survflow.plots._style import COLORS, GREY, axes, legend, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from numpy.typing import ArrayLike

    from survflow.gradients import GradientSelector

_MOST_DOTS = 300


def gradient_importances(
    gradients: GradientSelector | ArrayLike,
    names: ArrayLike | None = None,
    *,
    top: int = 20,
    xlabel: str = "Gradient",
    ax: Axes | None = None,
) -> Axes:
    """The `top` variables by mean absolute gradient, as bars, with a dot for each row's signed gradient.

    Args:
        gradients: A fitted `GradientSelector`, or a table of shape (points, variables).
        names: The variables' names. By default, those of the selector or of the table's columns.
        top: The most variables to show.
        xlabel: The label of the horizontal axis.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    frame = as_frame(getattr(gradients, "gradients_", gradients))
    names = getattr(gradients, "gradient_names_", frame.columns) if names is None else names
    names = as_vector(names, "names", frame.shape[1])
    matrix = as_floats(frame.to_numpy().ravel(), "gradients").reshape(frame.shape)
    sizes = np.abs(matrix).mean(axis=0)
    order = np.argsort(-sizes, kind="stable")[: check_integer(top, "top")]
    places, dots = np.arange(len(order)), matrix[:: -(-len(matrix) // _MOST_DOTS), order]
    jitter = np.random.default_rng(0).uniform(-0.25, 0.25, dots.shape)
    ax = axes(ax, xlabel)
    ax.barh(places, sizes[order], 0.7, color=COLORS[5], alpha=0.5, label="mean absolute value")
    ax.scatter(dots, places + jitter, s=4, color=COLORS[0], alpha=0.5, linewidths=0, label="one row")
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.set_yticks(places, [plain(name) for name in names[order]])
    ax.set_ylim(len(order) - 0.4, -0.6)
    ax.grid(False, axis="y")
    legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, markerscale=2.5)
    return ax
