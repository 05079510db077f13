"""The report of a book's expected credit loss."""

from __future__ import annotations

import functools
import os
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from survflow._errors import InputError
from survflow.multistate import MultiState
from survflow.plots._economies import add_fans
from survflow.plots._page import Page, add_record, amounts
from survflow.plots._scenarios import (
    add_reconciliation,
    add_scenarios,
    as_money,
    book_sentences,
    legend_above,
    legend_height,
    line_style,
    loss_table,
    time_axis,
)
from survflow.plots._states import moves, stack
from survflow.plots._style import COLORS, axes, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from survflow.risk import ExpectedCreditLoss

_LOSSES = {"twelve_month": "12-month loss", "lifetime": "Lifetime loss", "provision": "Provision"}
_SHARES = {"coverage": "Coverage", "twelve_month_pd": "12-month PD", "lifetime_pd": "Lifetime PD"}
_STAGE_COLORS = {1: COLORS[0], 2: COLORS[4], 3: COLORS[1]}
_MOST_BARS, _LARGEST_LOANS, _YEARS_SHOWN = 12, 10, 5


def ecl_report(
    result: ExpectedCreditLoss, path: str | os.PathLike[str], *, subtitle: str | None = None
) -> None:
    """Write what `survflow.risk.expected_credit_loss` found as one HTML file.

    Args:
        result: The result of `expected_credit_loss`.
        path: The file to write.
        subtitle: A line under the title, such as the names of the model and the book.
    """
    from survflow.risk import ExpectedCreditLoss

    if not isinstance(result, ExpectedCreditLoss):
        raise InputError(f"Give the result of risk.expected_credit_loss, not a {type(result).__name__}.")
    page, book, total = Page("Expected credit loss", subtitle or ""), result.book, result.summary.iloc[-1]
    exposure = result.loans["exposure"].sum()
    page.facts(
        {
            "Loans": len(result.loans),
            "Exposure": exposure,
            "Provision": total["provision"],
            "Coverage": f"{total['provision'] / (exposure or 1):.2%}",
            "12-month loss": total["twelve_month"],
            "Lifetime loss": total["lifetime"],
        }
    )
    page.text(f"Losses are weighted over the scenarios. {result.rule}")
    for note in result.notes:
        page.warning(note)

    add_reconciliation(page, book)
    page.section("By scenario")
    _add_summary(page, result)
    height = 3.2 + legend_height(result.summary["scenario"])
    period = "quarter" if book.year == 4 else "month"
    for column, caption in (
        ("defaults", f"Defaults expected in each {period}, among the loans not yet in default."),
        ("expected_loss", "The expected loss from defaults up to each time."),
    ):
        page.figure(functools.partial(_through_time, result, column), caption, height=height)

    _add_years(page, result)
    _add_cash_flows(page, result)
    if isinstance(result.model, MultiState):
        _add_states(page, result, result.model)

    page.section("By stage" if book.segment is None else "By stage and segment")
    page.table(_texts(result.stages), "Coverage is the provision as a share of the exposure.")
    if book.segment is not None:
        height = max(2.6, 0.3 * min(result.segments["segment"].nunique(), _MOST_BARS) + 1.4)
        for column in ("exposure", "provision"):
            page.figure(
                functools.partial(_bars, result, column), f"The {column} by segment and stage.", height=height
            )
        page.table(_texts(result.segments))
    largest = result.loans.nlargest(_LARGEST_LOANS, "provision").astype({"name": str})
    page.table(
        _texts(
            largest.drop(
                columns=["origination_lifetime_pd", *["segment"] * (book.segment is None)], errors="ignore"
            )
        ),
        "The loans with the largest provisions. PD is the probability of default.",
    )

    add_scenarios(page, result.scenarios, book, result.periods["time"].max())
    add_fans(page, result.scenarios)
    page.section("Method")
    sentences = [
        f"Each {period}'s chance of default, after any prepayment, is multiplied by the discounted balance "
        "and the loss given default",
        *book_sentences(book, at_own_rate=True),
        "A loan in stage 3 loses its balance times the loss given default, today",
    ]
    page.text(". ".join(sentences) + ".")
    add_record(page, result.record)
    page.write(path)


def _add_summary(page: Page, result: ExpectedCreditLoss) -> None:
    summary = result.summary
    table = _texts(summary[["scenario", *_LOSSES, "coverage"]])
    table.insert(1, "Weight", [f"{100 * weight:.4g}%" for weight in summary["weight"]])
    page.table(table, "Each scenario's provision uses the same stages.")
    if result.uncertainty:
        table = table[["Scenario"]].copy()
        for name, heading in _LOSSES.items():
            sides = (
                amounts(summary[f"{name}_model_{side}"], summary["lifetime"].max())
                for side in ("lower", "upper")
            )
            table[heading] = [f"{low} to {high}" for low, high in zip(*sides, strict=True)]
        page.table(
            table,
            f"From {result.uncertainty} fits that the model's training data leave plausible. It does "
            "not allow "
            "for a model of the wrong form, or a wrong scenario.",
            over=("95% interval for the model's fit", len(_LOSSES)),
        )


def _add_years(page: Page, result: ExpectedCreditLoss) -> None:
    periods, impaired = (
        result.periods,
        result.by_scenario[np.tile(result.loans["stage"] == 3, len(result.scenarios))],
    )
    years = np.minimum(np.ceil(periods["time"] / (result.book.year or 1) - 1e-9), _YEARS_SHOWN + 1).astype(
        int
    )
    losses = periods.groupby([years, "scenario"])["expected_loss"].sum().unstack()[result.summary["scenario"]]
    losses.index = [f"Year {year}" if year <= _YEARS_SHOWN else "Later" for year in losses.index]
    if len(impaired):
        today = impaired.groupby("scenario", observed=False)["lifetime"].sum().to_numpy()
        today = np.r_[today, today @ result.summary["weight"].iloc[:-1]]
        losses.iloc[0] -= today
        losses = pd.concat([pd.DataFrame([today], ["In default today"], losses.columns), losses])
    shown = losses.iloc[:, :1] if len(result.scenarios) == 1 else losses
    page.table(
        loss_table(shown, result.loans["exposure"].sum()),
        "The expected loss from each year's defaults, and its rate on today's exposure.",
    )


def _add_cash_flows(page: Page, result: ExpectedCreditLoss) -> None:
    flows = result.cash_flows[result.cash_flows["scenario"] == result.summary["scenario"].iloc[-1]]
    years = flows.groupby(np.ceil(flows["time"] / (result.book.year or 1) - 1e-9).astype(int))
    sums = years[["interest", "scheduled_principal", "prepayment", "default", "loss"]].sum()
    table = pd.concat([years["balance"].first(), sums], axis=1).head(2 * _YEARS_SHOWN)
    table = table.apply(amounts, largest=table["balance"].max()).rename(
        columns=lambda name: name.replace("_", " ").capitalize()
    )
    for name in ("cpr", "cdr"):
        table[name.upper()] = [f"{rate:.2%}" for rate in years[name].mean()[table.index]]
    page.table(
        table.reset_index(names="Year"),
        "Expected cash flows of the loans not yet in default, weighted and undiscounted. CPR and CDR are the "
        "annual rates of prepayment and default.",
    )


def _add_states(page: Page, result: ExpectedCreditLoss, model: MultiState) -> None:
    def draw(ax: Axes) -> None:
        (label, unit), shares = time_axis(result.book), result.occupation()
        stack(
            axes(ax, label, "Share in each state"),
            shares.index.to_numpy() / unit,
            shares.to_numpy(),
            model.states_,
        )

    page.section("States")
    page.figure(draw, f"Where today's performing loans go under {result.scenarios[0].name}, if none matured.")
    page.figure(lambda ax: moves(model, ax=ax), "The moves that the model learned from.")


def _texts(table: pd.DataFrame) -> pd.DataFrame:
    largest = table[list(_LOSSES)].to_numpy().max()
    texts = {name: amounts(table[name], largest) for name in _LOSSES}
    texts |= {name: [f"{share:.2%}" for share in table[name]] for name in _SHARES if name in table}
    if "exposure" in table:
        texts["exposure"] = amounts(table["exposure"])
    return table.assign(**texts).rename(columns=lambda name: (_LOSSES | _SHARES).get(name, name.capitalize()))


def _through_time(result: ExpectedCreditLoss, column: str, ax: Axes) -> None:
    label, unit = time_axis(result.book)
    axes(ax, label, "Defaults" if column == "defaults" else "Expected loss so far")
    in_default = result.stages.loc[result.stages["stage"] == 3, "loans"].sum()
    for index, (name, rows) in enumerate(result.periods.groupby("scenario", sort=False)):
        weighted = index == len(result.scenarios)
        if weighted and index == 1:
            break
        values = rows[column].to_numpy()
        values = np.r_[values[0] - in_default, values[1:]] if column == "defaults" else np.cumsum(values)
        style = {"color": "black", "linewidth": 1.0} if weighted else line_style(index)
        ax.plot(rows["time"] / unit, values, label=plain(name), **style)
    ax.set(xlim=(0, None), ylim=(0, None))
    as_money(ax.yaxis)
    legend_above(ax)


def _bars(result: ExpectedCreditLoss, column: str, ax: Axes) -> None:
    provisions = result.segments.groupby("segment", sort=False)["provision"].sum()
    shown = provisions.index[provisions.index.isin(provisions.nlargest(_MOST_BARS).index)]
    table = result.segments.pivot(index="segment", columns="stage", values=column).loc[shown].fillna(0.0)
    axes(ax, column.capitalize(), "Segment" if len(shown) == len(provisions) else "Largest segments")
    for stage, values in table.items():
        left = table.cumsum(axis=1)[stage] - values
        ax.barh(range(len(table)), values, 0.7, left, color=_STAGE_COLORS[stage], label=f"Stage {stage}")
    ax.set_yticks(range(len(table)), [plain(name, 24) for name in table.index])
    ax.invert_yaxis()
    as_money(ax.xaxis)
    legend_above(ax)
