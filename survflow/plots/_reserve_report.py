"""The pages of `survflow reserve`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from survflow.plots._page import Page, cell_text
from survflow.plots._style import COLORS, GREY, axes, legend, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LARGEST = 15
_MOST_POINTS = 2000
_MOST_ORIGINS = 10
_METHODS = {"chain_ladder": "Chain ladder", "forecast": "In-sample forecast"}


def open_claims_page(
    source: str, about: str, result: Any, bounds: pd.DataFrame, claims: pd.DataFrame
) -> Page:
    page = Page("Reserves for open claims", source)
    page.facts({"Reserve": result.reserve, "Paid so far": claims["paid"].sum(), "Open claims": len(claims)})
    page.text(about)
    if result.outlasting >= 0.005:
        page.warning(
            f"An estimated {result.outlasting:.0%} of claims take longer than any settlement seen. They are "
            "taken to cost what the slowest settled claims did. The intervals do not cover that assumption."
        )
    page.table(bounds)
    if len(claims):
        page.figure(
            lambda ax: _payments(result, ax), "What may really be paid, over the bootstrap replicates."
        )
        page.figure(lambda ax: _by_age(claims, ax), "Open claims. An unusual one has few comparable claims.")
        page.section("The largest reserves")
        page.table(claims.nlargest(_LARGEST, "reserve"))
    return page


def run_off_page(
    source: str,
    about: str,
    ladder: Any,
    totals: dict[str, float],
    by_origin: pd.DataFrame,
    by_period: pd.DataFrame,
) -> Page:
    page = Page("Run-off", source)
    page.facts({_METHODS[name]: total for name, total in totals.items()})
    page.text(about)
    caption = "Development so far, and dashed the chain ladder's completion."
    page.figure(lambda ax: _development(ladder, by_origin["origin"], ax), caption)
    page.figure(lambda ax: _future(by_period, ax), "What is expected in each future period.")
    titles = {"origin": "Origin", "latest": "Latest", "periods_ahead": "Periods ahead", **_METHODS}
    page.section("By origin period")
    page.table(by_origin.rename(columns=titles))
    page.section("By future period")
    page.table(by_period.rename(columns=titles))
    return page


def _payments(result: Any, ax: Axes) -> None:
    axes(ax, "Total still to pay", "Replicates").hist(result.payments, 25, color=COLORS[5], edgecolor="white")
    ax.axvline(result.reserve, color=COLORS[1], label="Reserve")
    for end, label in zip(result.payment_interval, (f"{100 * result.level:g}% interval", None), strict=True):
        ax.axvline(end, color=GREY, linestyle="--", label=label)
    ax.locator_params(axis="x", nbins=4)
    _in_full(ax.xaxis)
    legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)


def _by_age(claims: pd.DataFrame, ax: Axes) -> None:
    axes(ax, "Age", "Reserve")
    shown = claims.iloc[:: -(-len(claims) // _MOST_POINTS)]
    for unusual, part in shown.groupby("unusual"):
        style: dict[str, Any] = {"color": COLORS[int(unusual)], "label": "Unusual" if unusual else "Ordinary"}
        ax.plot(part["age"], part["reserve"], ".", alpha=0.5, **style)
    ax.set_ylim(bottom=0)
    _in_full(ax.yaxis)
    legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)


def _development(ladder: Any, origins: pd.Series, ax: Axes) -> None:
    from matplotlib import colormaps

    axes(ax, "Development period", "Total so far")
    count, periods = len(ladder.known), np.arange(ladder.known.shape[1]) + 1
    for row in np.unique(np.linspace(0, count - 1, _MOST_ORIGINS).round().astype(int)):
        values, seen, color = (
            ladder.completed[row],
            ladder.known[row].sum(),
            colormaps["viridis"](0.9 * row / count),
        )
        ax.plot(
            periods[:seen],
            values[:seen],
            marker="o",
            markevery=[-1],
            ms=3,
            color=color,
            label=plain(origins[row]),
        )
        ax.plot(periods[seen - 1 :], values[seen - 1 :], "--", linewidth=1, color=color)
    ax.locator_params(axis="x", integer=True)
    _in_full(ax.yaxis)
    legend(ax, loc="upper left", bbox_to_anchor=(1, 1), fontsize=8, handlelength=1)


def _future(by_period: pd.DataFrame, ax: Axes) -> None:
    axes(ax, "Periods ahead", "Expected")
    for shift, name in enumerate(by_period.columns[1:]):
        ax.bar(by_period["periods_ahead"] + 0.4 * shift - 0.2, by_period[name], 0.4, label=_METHODS[name])
    ax.locator_params(axis="x", integer=True)
    _in_full(ax.yaxis)
    legend(ax)


def _in_full(axis: Any) -> None:
    axis.set_major_formatter(lambda value, _: cell_text(value))
