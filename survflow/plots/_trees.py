"""A tree as a diagram."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING

import numpy as np

from survflow._errors import InputError
from survflow.data import check_integer
from survflow.plots._style import GREY, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from survflow.trees import CensoredTree, ParetoTree

_POINTS = 9.0
_LETTERS = 20  # in a line of a box
_COLUMN_INCHES, _LINE_INCHES = 1.75, 0.16  # at that type size


def tree_diagram(model: CensoredTree | ParetoTree, *, max_depth: int = 4, ax: Axes | None = None) -> Axes:
    """Draw a fitted `CensoredTree` or `ParetoTree` from left to right, down to `max_depth` splits.

    A box gives its condition and its estimate. Darker leaves have a higher prediction, or shape.

    Args:
        model: The fitted tree.
        max_depth: The most splits to show on the way to a leaf.
        ax: The axes to draw on. By default, those of a new figure that fits the diagram.

    Returns:
        The axes.
    """
    from matplotlib import colormaps
    from sklearn.utils.validation import check_is_fitted

    from survflow.trees import SingleTree, node_texts

    if not isinstance(model, SingleTree):
        raise InputError(f"tree_diagram draws one tree, not a {type(model).__name__}. Fit a single tree.")
    check_is_fitted(model)
    nodes, leaves = model.tree_.nodes, model.tree_.leaves
    shown = np.flatnonzero(nodes["depth"] <= check_integer(max_depth, "max_depth"))
    is_end = (nodes["left"] == 0) | (nodes["depth"] == max_depth)
    ends = sorted(shown[is_end[shown]], key=lambda index: nodes["start"][index])
    height = dict(zip(ends, np.arange(len(ends)) + 0.5, strict=True))
    for index in shown[~is_end[shown]][::-1]:
        height[index] = (height[nodes["left"][index]] + height[nodes["left"][index] + 1]) / 2

    labels, summaries = node_texts(model)
    boxes = {}
    for index in shown:
        condition = textwrap.wrap(labels[index].replace("<=", "≤"), _LETTERS, max_lines=3, placeholder=" …")
        first, last = np.searchsorted(nodes["start"][leaves], [nodes["start"][index], nodes["stop"][index]])
        name = f"leaf {first}" if last == first + 1 else f"leaves {first} to {last - 1} …"
        boxes[index] = [*condition, *summaries[index], *([name] if is_end[index] else [])]

    columns = nodes["depth"][shown].max() + 1
    size = (_COLUMN_INCHES * columns, _LINE_INCHES * (max(map(len, boxes.values())) + 1.2) * len(ends))
    ax, points = _canvas(ax, size)
    ax.set(xlim=(-0.5, columns - 0.5), ylim=(len(ends), 0))
    values = model.tree_.values[:, -1]
    low, span = values[ends].min(), np.ptp(values[ends]) or 1.0
    for index in shown:
        x, y = nodes["depth"][index], height[index]
        if index:
            above = height[nodes["parent"][index]]
            ax.plot([x - 1, x - 0.5, x - 0.5, x], [above, above, y, y], color=GREY, linewidth=0.8, zorder=1)
        fill = colormaps["Blues"](0.08 + 0.42 * (values[index] - low) / span) if is_end[index] else "white"
        frame = {"boxstyle": "round,pad=0.35", "facecolor": fill, "edgecolor": GREY, "linewidth": 0.8}
        text = "\n".join(map(plain, boxes[index]))
        ax.text(x, y, text, ha="center", va="center", fontsize=points, bbox=frame).set_in_layout(False)
    return ax


def _canvas(ax: Axes | None, inches: tuple[float, float]) -> tuple[Axes, float]:
    """Bare axes of this size, or else the user's and the type size at which the diagram fits them."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.figure(figsize=inches).add_axes((0, 0, 1, 1))
    ax.set_axis_off()
    room = np.array(ax.bbox.size) / ax.figure.dpi
    return ax, _POINTS * min(1.0, *(room / inches))
