"""Sampled paths of the economy, and the losses over them."""

from __future__ import annotations

import functools
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from survflow._errors import InputError, suggestion
from survflow.plots._page import Page
from survflow.plots._scenarios import as_money, legend_above
from survflow.plots._style import COLORS, GREY, axes, band, plain
from survflow.scenarios import ScenarioPaths

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from survflow.risk import PathLosses, Scenario

_FANS = ((0.01, 0.99), (0.05, 0.95), (0.25, 0.75))
_PAST_LENGTHS = 6  # how many times as much history as future is shown
_MOST_CHARTS = 12


def fan_chart(
    paths: ScenarioPaths,
    series: str,
    *,
    tables: Mapping[str, pd.DataFrame] | None = None,
    worst: ScenarioPaths | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One series' history, and its paths' median with bands that hold 50%, 90% and 98% of them.

    Args:
        paths: From `ScenarioGenerator.sample`.
        series: One of their columns.
        tables: Dated tables to draw as well, such as a supervisor's, by name.
        worst: Paths whose median is drawn too, such as a stress test's `sampled.worst_paths()`.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    if series not in paths.columns:
        raise InputError(f"The paths have no series {series!r}.{suggestion(series, paths.columns)}")
    place, periods = paths.columns.index(series), paths.values.shape[1]
    past = paths.history[series].iloc[-_PAST_LENGTHS * periods :]
    ax, ahead = axes(ax), np.arange(periods + 1)
    ax.set_ylabel(textwrap.fill(plain(series), 28))

    def from_today(values: np.ndarray) -> np.ndarray:
        return np.r_[past.iloc[-1], values]

    ax.plot(np.arange(1 - len(past), 1), past, color="black", linewidth=1.2)
    for pair in _FANS:
        low, high = np.quantile(paths.values[..., place], pair, axis=0)
        band(ax, ahead, from_today(low), from_today(high), COLORS[0])
    for label, own, color in (("median", paths, COLORS[0]), ("worst losses", worst, COLORS[1])):
        if own is not None:
            ax.plot(ahead, from_today(np.median(own.values[..., place], axis=0)), color=color, label=label)
    for index, (name, table) in enumerate((tables or {}).items()):
        if np.isfinite(values := paths.of_table(table)[:, place]).any():
            color = COLORS[2 + index % (len(COLORS) - 2)]
            ax.plot(ahead[: len(values) + 1], from_today(values), "--", color=color, label=plain(name, 30))
    dates = [*past.index, *paths.dates]
    ticks = np.arange(len(dates))[(len(past) - 1) % (step := max(len(dates) // 5, 1)) :: step]
    ax.set_xticks(ticks + 1 - len(past), [str(dates[tick]) for tick in ticks])
    ax.axvline(0, color=GREY, linewidth=0.6)
    legend_above(ax)
    return ax


def add_fans(page: Page, scenarios: Sequence[Scenario], worst: ScenarioPaths | None = None) -> None:
    """If one of the scenarios is sampled."""
    from survflow.risk import SampledScenario

    if (sampled := next((each for each in scenarios if isinstance(each, SampledScenario)), None)) is None:
        return
    paths, series, tables = sampled.paths, sampled.series, sampled.beside
    page.section("Sampled economies")
    tail = " The worst losses' line is the median economy behind the worst 1% of them." * (worst is not None)
    page.text(f"The bands hold 50%, 90% and 98% of the {len(paths):,} paths.{tail}")
    for name in series[:_MOST_CHARTS]:
        draw = functools.partial(_fan, paths, name, tables, worst)
        page.figure(draw, f"The history and the paths of {name}.", height=3.3 + 0.1 * len(tables))
    for name, table in tables.items():
        rows = paths.severity(table).reset_index(names="series")
        rows["share"] = [f"{share:.1%}" for share in rows["share"]]
        page.table(rows.rename(columns=str.capitalize), f"The share of the paths that go as far as {name}.")


def add_path_losses(page: Page, losses: PathLosses) -> None:
    def draw(ax: Axes) -> None:
        axes(ax, "Loss", "Share of the draws, %")
        edges = np.linspace(losses.losses.min(), np.quantile(losses.losses, 0.999) + 1e-9, 61)
        for values, label in ((losses.losses, "loss"), (losses.path_losses, "a path's expected loss")):
            shares = 100 * np.histogram(values, edges)[0] / len(values)
            ax.stairs(shares, edges, label=label, fill=label == "loss", linewidth=1.4, alpha=0.8)
        ax.axvline(np.quantile(losses.losses, 0.99), color=GREY, linestyle="--", label="VaR 99%")
        as_money(ax.xaxis)
        legend_above(ax)

    page.figure(draw, f"The loss over all paths, up to horizon {losses.horizon:g}.", height=3.3)
    shares = losses.variance_shares()
    table = {"Source": shares.index.str.capitalize(), "Share": [f"{share:.1%}" for share in shares]}
    page.table(table, "Where the variance of the loss comes from.")


def _fan(
    paths: ScenarioPaths,
    series: str,
    tables: Mapping[str, pd.DataFrame],
    worst: ScenarioPaths | None,
    ax: Axes,
) -> None:
    fan_chart(paths, series, tables=tables, worst=worst, ax=ax)
