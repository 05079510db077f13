"""The look that all figures share. Nothing here changes Matplotlib's global settings."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from survflow.storage import atomic_write

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette, which readers with any kind of colour vision can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#6b7280"
SIZE = (5.6, 3.8)


def axes(ax: Axes | None, xlabel: object = "", ylabel: object = "", height: float = SIZE[1]) -> Axes:
    """Label the user's `ax`, or else a new pyplot one in the shared style."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = styled(plt.figure(figsize=(SIZE[0], height), layout="constrained").add_subplot())
    ax.set(xlabel=plain(xlabel), ylabel=plain(ylabel))
    return ax


def styled(ax: Axes) -> Axes:
    ax.set_prop_cycle(color=COLORS)
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(GREY)
    ax.tick_params(color=GREY, labelsize=9)
    ax.grid(color="#e5e7eb", linewidth=0.6)
    ax.set_axisbelow(True)
    return ax


def band(ax: Axes, x: ArrayLike, lower: ArrayLike, upper: ArrayLike, color: Any, **settings: Any) -> None:
    ax.fill_between(x, lower, upper, **{"color": color, "alpha": 0.16, "linewidth": 0, **settings})


def save_figure(path: Path, panels: Sequence[Callable[[Axes], Any]], height: float = SIZE[1]) -> None:
    """Have each of `panels` draw on axes of its own, side by side. The suffix gives the format."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(SIZE[0] * len(panels), height), layout="constrained")
    for place, draw in enumerate(panels, 1):
        draw(styled(figure.add_subplot(1, len(panels), place)))
    with atomic_write(path) as draft:
        figure.savefig(draft, format=path.suffix[1:].lower(), dpi=200)


def legend(ax: Axes, **settings: Any) -> None:
    ax.legend(**{"frameon": False, "fontsize": 9, **settings})


def plain(text: object, longest: int = 60) -> str:
    """A user's text as a label: not read as mathematics, not hidden from a legend, and of a size to fit."""
    label = "".join(letter if letter.isprintable() else " " for letter in str(text))
    if len(label) > longest:
        label = f"{label[: longest - 11]}…{label[-10:]}"
    return (" " if label.startswith("_") else "") + label.replace("$", r"\$")
