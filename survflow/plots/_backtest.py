"""The page of a back-test."""

from __future__ import annotations

import functools
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from survflow._errors import InputError
from survflow.metrics import SCORE_TITLES, Backtest, RollRates, counts_text, moves_text, scores_text, verdict
from survflow.plots._page import Page, add_record
from survflow.plots._style import COLORS, GREY, SIZE, axes, legend, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TICKS = 6
_MOST_GROUPS_DRAWN = 30
_MOST_COLUMNS = 15
_SHIFTED = 0.25  # the stability index above which a population is customarily said to have shifted


def backtest_report(
    result: Backtest | RollRates | Sequence[Backtest],
    path: str | os.PathLike[str],
    *,
    title: str = "Back-test",
    subtitle: str = "",
) -> None:
    """Write one self-contained HTML page of a back-test.

    Args:
        result: What `metrics.backtest` returned, or a list with one for each cause.
        path: The file to write.
        title: The page's heading.
        subtitle: A line under it.
    """
    if isinstance(result, RollRates):
        _roll_rates_page(result, Page(title, subtitle)).write(path)
        return
    results = list(result) if isinstance(result, Sequence) else [result]
    if not results or not all(isinstance(found, Backtest) for found in results):
        raise InputError("backtest_report takes what metrics.backtest returns, or a list of those.")
    page = Page(title, subtitle)
    for warning in dict.fromkeys(warning for found in results for warning in found.warnings):
        page.warning(warning)
    for add in (_add_backtest, _add_long_tables):
        for found in results:
            add(page, found, "" if found.cause is None else f": {found.cause}")
    add_record(page, results[0].record)
    page.write(path)


def _roll_rates_page(found: RollRates, page: Page) -> Page:
    for warning in found.warnings:
        page.warning(warning)
    share = f"{100 * found.level:g}%"
    page.section("Verdict")
    result = "In-sample" if found.in_sample else "Passed" if found.passed else "Failed"
    counts = {f"{name.title()} moves": round(found.moves[name].sum()) for name in ("observed", "expected")}
    page.facts({"Back-test": result, **counts})
    (page.text if found.passed and not found.challenger_wins else page.warning)(found.verdict())
    page.text(" ".join(found.notes))
    page.section("Roll rates")
    page.table(
        _unbroken(moves_text(found.moves, found.level)),
        "The rates are for one period: as observed, under the model, and in the training rows' matrix.",
    )
    page.table(scores_text(found.scores), f"Scores of the next state: lower is better. Ranges are {share}.")
    _add_cohorts(page, found, "")
    page.section("By period")
    for (origin, destination), own in found.periods.groupby(level=[0, 1], sort=False):
        page.figure(
            functools.partial(_rates_in_time, own.droplevel([0, 1]), found.level),
            f"From {origin} to {destination}. The band is the model's {share} range.",
        )
    for name, table in (("vintage", found.vintages), ("grade", found.grades)):
        if table is not None:
            page.section(f"By {name}")
            text = counts_text(table.droplevel([0, 1]), found.level)
            text.insert(0, "Move", [f"{origin} → {destination}" for origin, destination, _ in table.index])
            page.table(_unbroken(text))
    add_record(page, found.record)
    return page


def _add_cohorts(page: Page, found: Backtest | RollRates, about: str) -> None:
    if found.cohorts is not None:
        page.section(f"Twelve-month PD by yearly cohort{about}")
        rates = {
            f"{name.title()} rate": [f"{rate:.2f}%" for rate in _rates(found.cohorts)[name]]
            for name in ("observed", "expected")
        }
        page.table(
            _unbroken(counts_text(found.cohorts, found.level)).assign(**rates),
            "Each cohort is the loans at risk in that period, forecast for a year from their covariates "
            "then, on the path that the economy took.",
        )


def _add_backtest(page: Page, found: Backtest, about: str) -> None:
    total, periods, share = found.total, found.periods, f"{100 * found.level:g}%"
    page.section(f"Verdict{about}")
    page.facts(
        {
            "Back-test": "In-sample" if found.in_sample else "Passed" if found.passed else "Failed",
            "Rows at risk": round(total["at_risk"]),
            "Observed events": round(total["observed"]),
            "Expected events": f"{total['expected']:,.1f}",
            "AUC": f"{auc:.3f}" if np.isfinite(auc := found.scores["model"]["auc"]) else "none",
        }
    )
    (page.text if found.passed and not found.challenger_wins else page.warning)(verdict(found))
    page.text(" ".join(found.notes))

    page.section(f"By period{about}")
    page.figure(
        lambda ax: _rates_in_time(periods, found.level, ax),
        f"The share of the rows at risk that had the event. The band is the model's {share} range.",
    )
    page.figure(
        lambda ax: _against_challenger(
            periods.filter(like="expected").cumsum(),
            "expected",
            "Events so far",
            ax,
            periods["observed"].cumsum(),
        ),
        "Observed and expected events, added up over the periods.",
    )
    _add_cohorts(page, found, about)
    for name, table in (("vintage", found.vintages), ("grade", found.grades)):
        if table is not None:
            _add_groups(page, name, table, found.level, about)

    page.section(f"Scores beside the challenger{about}")
    page.table(
        scores_text(found.scores),
        f"Higher is better for the AUC, and lower for the others. Ranges are {share} intervals.",
    )
    for name in SCORE_TITLES:
        _add_score(page, periods, name)

    page.section(f"Population stability{about}")
    page.figure(
        lambda ax: _stability_in_time(periods["stability"], ax),
        f"The stability index of the predicted risk. Above {_SHIFTED}, a population is said to have shifted.",
    )
    if len(found.stability):
        shown = found.stability.head(_MOST_COLUMNS)
        page.figure(
            lambda ax: _stability_by_column(shown, ax),
            "The stability index of the covariates that moved most, over all periods.",
        )


def _add_groups(page: Page, name: str, table: pd.DataFrame, level: float, about: str) -> None:
    page.section(f"By {name}{about}")
    share, shown = f"{100 * level:g}%", table[table["at_risk"] > 0]
    if len(shown) <= _MOST_GROUPS_DRAWN:
        height = max(0.7 * SIZE[1], 0.24 * len(shown) + 1.1)
        page.figure(
            lambda ax: _rates_by_group(shown, level, ax),
            f"Each {name}'s rate of events in a period, with the model's {share} range.",
            height=height,
        )
        page.figure(
            lambda ax: _ratios(shown, level, ax),
            "The same as a multiple of what was expected.",
            height=height,
        )
    if name == "grade":
        tests = "A small binomial or Jeffreys p-value says that the model expected too few events."
        page.table(_unbroken(counts_text(table, level)), tests)


def _add_score(page: Page, periods: pd.DataFrame, name: str) -> None:
    gaps = " A period without events has none." if name == "auc" and periods[name].isna().any() else ""
    page.figure(
        lambda ax: _against_challenger(periods, name, SCORE_TITLES[name], ax),
        f"{SCORE_TITLES[name]} by period.{gaps}",
    )


def _add_long_tables(page: Page, found: Backtest, about: str) -> None:
    page.section(f"Counts{about}")
    chance = f"Even a right model falls outside its range up to {100 * (1 - found.level):.3g}% of the time."
    for table in (found.periods, found.vintages):
        if table is not None:
            page.table(_unbroken(counts_text(table, found.level)), chance)


def _unbroken(text: pd.DataFrame) -> pd.DataFrame:
    return text.replace({"too many": "too\xa0many", "too few": "too\xa0few"})


def _rates(table: pd.DataFrame) -> pd.DataFrame:
    return 100 * table[["observed", "expected", "lower", "upper"]].div(table["at_risk"], axis=0)


def _rates_in_time(periods: pd.DataFrame, level: float, ax: Axes) -> None:
    places, rates = _time_axis(ax, periods.index, "Events, % of the rows at risk"), _rates(periods)
    ax.bar(
        places, rates["upper"] - rates["lower"], 1.0, rates["lower"], color=COLORS[0], alpha=0.18, linewidth=0
    )
    ax.plot(
        places, rates["expected"], color=COLORS[0], label="Expected", marker="_" if len(places) < 2 else ""
    )
    _observed(ax, places, rates["observed"].to_numpy(), periods, level)
    ax.set_ylim(bottom=0)


def _observed(ax: Axes, x: np.ndarray, y: np.ndarray, table: pd.DataFrame, level: float) -> None:
    outside = table["p_value"].to_numpy() < 1 - level
    ax.plot(x[~outside], y[~outside], "o", color="black", markersize=3.5, label="Observed", clip_on=False)
    if outside.any():
        ax.plot(x[outside], y[outside], "D", color=COLORS[1], markersize=4.5, label="Outside", clip_on=False)
    legend(ax, loc="lower left", bbox_to_anchor=(0, 1), ncols=3, borderaxespad=0)


def _against_challenger(
    table: pd.DataFrame, column: str, label: str, ax: Axes, observed: pd.Series | None = None
) -> None:
    places, marker = _time_axis(ax, table.index, label), "." if len(table) < 60 else ""
    ax.plot(places, table[column], color=COLORS[0], linewidth=3, marker=marker, label="Model")
    if table[f"challenger_{column}"].notna().any():
        ax.plot(
            places,
            table[f"challenger_{column}"],
            color=COLORS[4],
            linewidth=1.2,
            marker=marker,
            label="Challenger",
        )
    if observed is not None:
        ax.plot(places, observed, color="black", linestyle="--", marker=marker, label="Observed")
    legend(ax, loc="lower left", bbox_to_anchor=(0, 1), ncols=3, borderaxespad=0)


def _rates_by_group(table: pd.DataFrame, level: float, ax: Axes) -> None:
    _ranges(_rates(table), table, level, axes(ax, "Events, % of the rows at risk"))


def _ratios(table: pd.DataFrame, level: float, ax: Axes) -> None:
    expected = table["expected"].where(table["expected"] > 0)
    _ranges(
        table[["observed", "expected", "lower", "upper"]].div(expected, axis=0),
        table,
        level,
        axes(ax, "Observed over expected"),
    )


def _ranges(values: pd.DataFrame, table: pd.DataFrame, level: float, ax: Axes) -> None:
    places = _label_axis(ax, table.index)
    ax.barh(places, values["upper"] - values["lower"], 0.6, values["lower"], color=COLORS[0], alpha=0.18)
    ax.plot(
        values["expected"], places, "|", color=COLORS[0], markersize=10, markeredgewidth=2, label="Expected"
    )
    _observed(ax, values["observed"].to_numpy(), places, table, level)
    ax.use_sticky_edges = False
    ax.autoscale(axis="x")
    ax.set_xlim(left=0)


def _stability_in_time(indices: pd.Series, ax: Axes) -> None:
    ax.plot(_time_axis(ax, indices.index, "Stability index"), indices, marker=".")
    ax.axhline(_SHIFTED, color=GREY, linewidth=1, linestyle="--")
    ax.set_ylim(bottom=0)


def _stability_by_column(indices: pd.Series, ax: Axes) -> None:
    ax.barh(_label_axis(axes(ax, "Stability index"), indices.index), indices, 0.6, color=COLORS[0])
    ax.axvline(_SHIFTED, color=GREY, linewidth=1, linestyle="--")


def _time_axis(ax: Axes, labels: pd.Index, ylabel: str) -> np.ndarray:
    places = np.arange(len(labels))
    ticks = places[:: -(-len(labels) // _MOST_TICKS)]
    axes(ax, "", ylabel).set_xticks(ticks, [plain(label, 12) for label in labels.astype(str)[ticks]])
    return places


def _label_axis(ax: Axes, labels: pd.Index) -> np.ndarray:
    places = -np.arange(len(labels))
    ax.set_yticks(places, [plain(label, 24) for label in labels.astype(str)])
    ax.set_ylim(0.4 - len(labels), 0.6)
    ax.grid(False, axis="y")
    return places
