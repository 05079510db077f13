"""A sweep's leaderboard as figures."""

from __future__ import annotations

import functools
import os
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd

from survflow.plots._page import Page
from survflow.plots._style import COLORS, GREY, axes, legend, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class SweepResult(Protocol):
    """What the report reads of a search's result. The layers keep `plots` from importing `sweep`."""

    @property
    def leaderboard(self) -> pd.DataFrame: ...
    @property
    def metric(self) -> str: ...
    @property
    def settings(self) -> dict[str, Any]: ...


def sweep_report(result: SweepResult, path: str | os.PathLike[str], *, subtitle: str = "") -> None:
    """Write a sweep's leaderboard, and figures of the score by trial and by setting, as one HTML file.

    Args:
        result: What `survflow.sweep.search` returned.
        path: The file to write.
        subtitle: A line under the title.
    """
    sweep_page(result.leaderboard, result.metric, sorted(result.settings), subtitle).write(path)


def sweep_page(board: pd.DataFrame, metric: str, settings: list[str], subtitle: str) -> Page:
    """`board` has the best trial first."""
    page, best = Page("Sweep", subtitle), board.iloc[0]
    counts = {f"Trials {state}": count for state, count in board["state"].value_counts().items()}
    page.facts({f"Best {metric}": best["score"], **counts})
    page.text(
        "The best of many scores flatters its trial. Judge the refitted model on rows the sweep never saw."
    )
    page.section("Search")
    page.figure(
        functools.partial(_progress, board, metric),
        "Mean scores over the folds. Trials with none are along the top.",
    )
    for name in settings:
        page.figure(functools.partial(_by_setting, board, metric, name), f"Scores by {name}.")
    page.section("Leaderboard")
    page.table(board.dropna(axis=1, how="all"), digits=5)
    return page


def _progress(board: pd.DataFrame, metric: str, ax: Axes) -> None:
    complete = board[board["state"] == "complete"].reset_index(drop=True)
    in_order = complete.sort_values("trial")
    leaders = complete["score"].to_numpy()[np.minimum.accumulate(in_order.index)]
    ax.step(in_order["trial"], leaders, where="post", color=COLORS[1], label="best so far")
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    _points(board, board["trial"], axes(ax, "Trial", metric))


def _by_setting(board: pd.DataFrame, metric: str, name: str, ax: Axes) -> None:
    values = board[name]
    if values.dtype.kind not in "iuf":
        codes, labels = pd.factorize(values.astype(str), sort=True)
        values = pd.Series(codes, board.index)
        ax.set_xticks(range(len(labels)), [plain(label) for label in labels])
        ax.set_xlim(-0.5, len(labels) - 0.5)
    elif 0 < 20 * values.min() < values.max():
        ax.set_xscale("log")
    _points(board, values, axes(ax, name, metric))


def _points(board: pd.DataFrame, values: pd.Series, ax: Axes) -> None:
    complete = board["state"] == "complete"
    ax.scatter(values[complete], board["score"][complete], 22, color=COLORS[0], label="complete")
    for state, marker in (("pruned", "|"), ("failed", "x")):
        if len(shown := values[board["state"] == state]):
            ax.plot(
                shown,
                np.ones(len(shown)),
                marker,
                color=GREY,
                label=state,
                transform=ax.get_xaxis_transform(),
                clip_on=False,
            )
    ax.scatter(values[:1], board["score"][:1], 130, marker="*", color=COLORS[1], label="best", zorder=3)
    legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1.02), ncols=5, columnspacing=1)
