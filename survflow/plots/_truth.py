"""The demo's figure: fitted curves beside the true ones."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from survflow._errors import unchecked
from survflow.core import SurvivalModel
from survflow.data import Simulation
from survflow.plots._style import COLORS, GREY, legend, styled
from survflow.storage import atomic_write

_STYLES = ({"color": COLORS[0], "linewidth": 2}, {"color": COLORS[1], "linewidth": 1.3, "linestyle": "--"})


def save_against_truth(models: dict[str, SurvivalModel], book: Simulation, path: Path) -> None:
    """The chance of default in each month, for three loans that lean to each of the three true regimes."""
    months = np.arange(0.0, 67)
    titles = ("A weak borrower", "A highly geared loan", "A typical loan")
    by_share = np.argsort(book.shares, axis=0)
    rows = [by_share[-len(by_share) // 20, 0], by_share[-len(by_share) // 20, 1]]
    rows.append(np.abs(book.shares - np.median(book.shares, axis=0)).sum(axis=1).argmin())
    truth = book.survival(months)[rows]
    fitted = {
        name: unchecked(model.predict_distribution, book.X.iloc[rows]).survival(months, warn=False)
        for name, model in models.items()
    }

    figure = Figure(figsize=(10, 3), layout="constrained")
    panels = figure.subplots(1, 3, sharey=True)
    for row, (ax, title) in enumerate(zip(panels, titles, strict=True)):
        styled(ax).set(xlabel="Month", title=title)
        ax.fill_between(
            months[1:], -100 * np.diff(truth[row]), color=GREY, alpha=0.25, linewidth=0, label="truth"
        )
        for (name, survival), style in zip(fitted.items(), _STYLES, strict=True):
            ax.plot(months[1:], -100 * np.diff(survival[row]), label=name, **style)
    panels[0].set(ylabel="Chance of default in the month (%)", ylim=(0, None))
    legend(panels[-1])
    with atomic_write(path) as draft:
        figure.savefig(draft, dpi=130)
