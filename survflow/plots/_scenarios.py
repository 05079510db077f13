"""What the reports of a stress test and of provisions share: the scenarios, the book, and their look."""

from __future__ import annotations

import functools
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from survflow._errors import listing
from survflow.plots._page import Page, amounts
from survflow.plots._style import COLORS, axes, legend, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

    from survflow.risk import Book, Scenario

_MOST_CHARTS = 12


def add_scenarios(page: Page, scenarios: Sequence[Scenario], book: Book, horizon: float) -> None:
    """A table that says what each scenario changes, and a chart of each variable that follows a path."""
    from survflow.risk import scenario_paths

    page.section("Scenarios")
    table = pd.DataFrame({"Scenario": [each.name for each in scenarios]})
    if any(each.weight is not None for each in scenarios):
        table["Weight"] = [f"{100 * (each.weight or 0):.4g}%" for each in scenarios]
    page.table(table.assign(**{"What changes": [each.describe() for each in scenarios]}))
    paths = scenario_paths(scenarios, book.year)
    names, variables = [each.name for each in scenarios], list(dict.fromkeys(paths["variable"]))
    for variable in variables[:_MOST_CHARTS]:
        rows = paths[paths["variable"] == variable]
        last = rows["time"].max()
        end = last + (np.diff(np.unique(np.r_[0.0, rows["time"]]))[-1])
        caption = f"The path of {variable}." + (
            " The last value holds from then on." if end < horizon else ""
        )
        draw = functools.partial(_path, rows, names, book, end)
        page.figure(draw, caption, height=2.8 + legend_height(rows["label"].unique()))
    if rest := variables[_MOST_CHARTS:]:
        page.text(f"Not drawn: {listing(rest, 50)}.")


def add_reconciliation(page: Page, book: Book) -> None:
    page.section("The book" if book.today is None else f"The book in {book.today}")
    table = book.reconciliation
    table = table.assign(
        item=[item[0].upper() + item[1:] for item in table["item"]], balance=amounts(table["balance"])
    )
    page.table(
        table.rename(columns=str.capitalize), "Every loan that was read, at its last reported balance."
    )


def loss_table(losses: pd.DataFrame, exposure: float) -> pd.DataFrame:
    """From losses with a row for each period and a column for each scenario, each with its rate beside it."""
    largest = losses.to_numpy().max()
    texts = {
        name: [
            f"{text} ({loss / (exposure or 1):.2%})"
            for text, loss in zip(amounts(own, largest), own, strict=True)
        ]
        for name, own in losses.items()
    }
    return pd.concat([pd.DataFrame({"Period": losses.index}), pd.DataFrame(texts)], axis=1)


def book_sentences(book: Book, at_own_rate: bool = False) -> list[str]:
    """The assumptions about each loan."""
    rate: Any = book.discount_rate
    if np.ndim(rate) or isinstance(rate, str):
        discounting = f"Losses are discounted at a rate {source(rate)}"
    elif rate:
        discounting = f"Losses are discounted at {100 * rate:g}% a year"
    elif rate is None and at_own_rate and book.interest_rate is not None:
        discounting = "Losses are discounted at each loan's effective interest rate"
    else:
        discounting = "Losses are not discounted"
    following = [book.follows_balance] if isinstance(book.follows_balance, str) else book.follows_balance
    return [
        f"The loss given default is {source(book.lgd)}"
        + ("" if book.lgd_sd is None else f" on average, with a standard deviation of {book.lgd_sd:g}"),
        "Loans are taken as new" if book.age is None else "Each loan is conditioned on its age",
        "Balances stay as they are today"
        if book.interest_rate is None
        else "Balances amortise by level payments"
        + (f", taking {', '.join(following)} with them" if len(following) else ""),
        discounting,
    ]


def source(value: object) -> str:
    """Where a setting of the book comes from."""
    if isinstance(value, str):
        return "Basel's" if value == "basel" else f"from the column {value}"
    if isinstance(value, int | float):
        return f"{value:g}"
    return "given for each loan" if np.iterable(value) else "random"


def line_style(index: int) -> dict[str, Any]:
    if index == 0:  # dashed and on top, since a scenario may run exactly along the baseline
        return {"color": COLORS[0], "linestyle": "--", "zorder": 3}
    return {"color": COLORS[index % len(COLORS)], "linestyle": ("-", ":", "-.")[index // len(COLORS) % 3]}


def time_axis(book: Book) -> tuple[str, float]:
    """Its label, and what to divide the model's times by."""
    return ("Time from today", 1.0) if book.year is None else ("Years from today", book.year)


def as_money(axis: Axis) -> None:
    from matplotlib.ticker import EngFormatter

    if max(axis.get_view_interval()) > 1e4:
        axis.set_major_formatter(lambda value, _: EngFormatter(sep="")(value).replace("G", "bn"))


def legend_above(ax: Axes) -> None:
    """Outside the axes, since a scenario's name may be as wide as they are."""
    labels = ax.get_legend_handles_labels()[1]
    columns = _legend_columns(labels)
    legend(ax, loc="lower right", bbox_to_anchor=(1, 1), ncols=columns, borderaxespad=0.2, columnspacing=1.2)


def legend_height(labels: Any) -> float:
    """In inches."""
    return 0.2 * -(-len(labels) // _legend_columns([plain(label) for label in labels]))


def _legend_columns(labels: Sequence[str]) -> int:
    return int(np.clip(76 // (max(map(len, labels), default=0) + 8), 1, 4))


def _path(rows: pd.DataFrame, names: list[str], book: Book, end: float, ax: Axes) -> None:
    label, unit = time_axis(book)
    axes(ax, label)
    ax.set_ylabel(textwrap.fill(plain(rows["variable"].iloc[0]), 28))
    for (name, own), steps in rows.groupby(["scenario", "label"], sort=False):
        times, values = np.r_[steps["time"], end] / unit, np.r_[steps["value"], steps["value"].iloc[-1]]
        ax.plot(times, values, drawstyle="steps-post", label=plain(own), **line_style(names.index(name)))
    ax.set_xlim(0, end / unit)
    ax.ticklabel_format(axis="y", useOffset=False)
    legend_above(ax)
