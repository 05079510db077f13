"""The report of a stress test, and its figures."""

from __future__ import annotations

import functools
import os
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from survflow.plots._page import Page, cell_text
from survflow.plots._style import COLORS, axes, legend, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from survflow.risk import ReverseStress, StressTest

_MOST_BARS = 12
_LARGEST_NAMES = 10


def stress_report(
    test: StressTest,
    path: str | os.PathLike[str],
    *,
    subtitle: str | None = None,
    reverse: ReverseStress | None = None,
) -> None:
    """Write what `survflow.risk.stress` found as one HTML file, with any reverse stress test."""
    page, baseline = Page("Stress test", subtitle or ""), test.losses["baseline"]
    level, last = test.levels[-1], baseline.horizon
    tail = f"{100 * level:.10g}%"
    worst = max(test.losses, key=lambda name: test.losses[name].expected_loss)
    facts = {"Loans": len(test.book.table), "Exposure": baseline.exposure}
    for name in dict.fromkeys(["baseline", worst]):
        facts[f"Expected loss, {name}"] = test.losses[name].expected_loss
        facts[f"Shortfall at {tail}, {name}"] = _at(test.summary, last).set_index("scenario")[
            _shortfall(level)
        ][name]
    page.facts(facts)
    page.text(f"Headline losses are up to horizon {last:g}, in the model's unit of time.")
    for note in test.notes:
        page.warning(note)

    page.section("Losses")
    page.table(
        test.table().rename(columns=lambda name: name[0].upper() + name[1:]),
        "VaR is the value at risk, and ES the expected shortfall: the mean loss beyond it."
        + (
            f" Capital is Basel's IRB requirement for {test.book.asset_class} exposures today; risk-weighted "
            "assets are 12.5 times it."
            if "capital" in test.summary
            else ""
        ),
    )
    if pinned := [each.name for each in test.scenarios if each.factor_quantile is not None]:
        page.text(
            f"Where the systematic factor is held fixed ({', '.join(pinned)}), VaR and ES measure only the "
            "risk that is left, and can be below the baseline's."
        )
    height = max(3.8, 0.35 * len(test.losses) + 1)
    page.figure(
        functools.partial(_measures, test),
        f"Losses up to horizon {last:g}, with 95% Monte Carlo intervals.",
        height=height,
    )
    page.figure(
        functools.partial(_exceedance, test),
        f"The probability of losing more than each amount by horizon {last:g}.",
        height=height,
    )
    page.section("Scenarios")
    page.table([{"Scenario": each.name, "What changes": each.describe()} for each in test.scenarios])
    if reverse is not None:
        page.text(
            f"The reverse stress test is the smallest shock found that raises the expected loss by horizon "
            f"{reverse.horizon:g} from {cell_text(reverse.baseline_loss)} to {cell_text(reverse.loss)}. "
            f"Its length is {reverse.distance:.3g} standard units."
        )
        page.table(reverse.table().rename(columns=str.capitalize))

    page.section("Defaults and contributions")
    page.figure(
        functools.partial(_defaults, test), "Defaults so far: the mean, and the range from 5% to 95%."
    )
    page.figure(
        functools.partial(_shares, test, worst),
        f"Shares of the exposure, and of the shortfall at {tail} by horizon {last:g}.",
    )
    if test.book.segment is not None:
        page.table(
            _by_scenario(test.segments, ["horizon", "segment", "exposure"], "contribution"),
            f"Contributions to the shortfall at {tail}. They add up to it.",
        )
    page.table(
        _largest_names(test, worst),
        f"The loans that add most to that shortfall under {worst}, by horizon {last:g}.",
    )

    page.section("Tranches")
    cuts = test.tranches
    spans = [
        f"{100 * low:g}% to {100 * high:g}%"
        for low, high in zip(cuts["attachment"], cuts["detachment"], strict=True)
    ]
    rates = cuts.assign(tranche=spans, rate=(100 * cuts["loss_rate"]).round(3))
    page.table(
        _by_scenario(rates, ["horizon", "tranche"], "rate"),
        "Expected loss, in percent of each tranche's size.",
    )
    page.section("Method")
    page.text(_method(test))
    page.table(
        _precision(test),
        "Half the width of each 95% Monte Carlo interval. It leaves out the model's own error.",
        digits=2,
    )
    page.write(path)


def _shortfall(level: float) -> str:
    from survflow.risk import measure_column

    return measure_column("expected_shortfall", level)


def _at(table: pd.DataFrame, horizon: float) -> pd.DataFrame:
    return table[table["horizon"] == horizon]


def _by_scenario(table: pd.DataFrame, keys: list[str], value: str) -> pd.DataFrame:
    """A column for each scenario. All have the same rows in the same order."""
    parts = {name: part.reset_index(drop=True) for name, part in table.groupby("scenario", sort=False)}
    values = pd.DataFrame({name: part[value] for name, part in parts.items()})
    return pd.concat([parts["baseline"][keys].rename(columns=str.capitalize), values], axis=1)


def _largest_names(test: StressTest, scenario: str) -> pd.DataFrame:
    names = _at(test.contributions, test.losses[scenario].horizon)
    top = np.argsort(-names.loc[names["scenario"] == scenario, "contribution"].to_numpy(), kind="stable")
    keys = ["name", "exposure"] if test.book.segment is None else ["name", "segment", "exposure"]
    return _by_scenario(names.astype({"name": str}), keys, "contribution").iloc[top[:_LARGEST_NAMES]]


def _precision(test: StressTest) -> pd.DataFrame:
    summary = test.summary
    measures = [name.removesuffix("_lower") for name in summary if name.endswith("_lower")]
    table = test.table().drop(columns=["defaults", "capital"], errors="ignore")
    table[table.columns[2:]] = np.column_stack(
        [(summary[f"{m}_upper"] - summary[f"{m}_lower"]) / 2 for m in measures]
    )
    return table.assign(horizon=[f"{h:g}" for h in table["horizon"]]).rename(
        columns=lambda name: name[0].upper() + name[1:]
    )


def _method(test: StressTest) -> str:
    book, baseline = test.book, test.losses["baseline"]

    def source(value: Any) -> str:
        if isinstance(value, str):
            return "Basel's" if value == "basel" else f"from the column {value}"
        if isinstance(value, int | float):
            return f"{value:g}"
        return "given for each loan" if np.ndim(value) else "random"

    copula = "Gaussian copula" if book.dof is None else f"Student copula of {book.dof:g} degrees of freedom"
    sentences = [
        f"All scenarios share the same {len(baseline.losses):,} draws"
        + (", shifted toward large losses and weighted" if np.ptp(baseline.weights) > 1e-9 else ""),
        f"Defaults are joined by a {copula}, on "
        + (
            "one factor"
            if book.sector is None
            else f"sector factors with correlation {book.sector_correlation:g}"
        ),
        f"The asset correlation is {source(book.correlation)}",
        f"The loss given default is {source(book.lgd)}"
        + ("" if book.lgd_sd is None else f" on average, with a standard deviation of {book.lgd_sd:g}"),
        "Loans are taken as new" if book.age is None else "Each loan is conditioned on its age",
        "Balances stay as they are today"
        if book.interest_rate is None
        else "Balances amortise by level payments",
        f"Losses are discounted at {100 * book.discount_rate:g}% a year"
        if book.discount_rate
        else "Losses are not discounted",
    ]
    return ". ".join(sentences) + "."


def _style(index: int) -> dict[str, Any]:
    if index == 0:  # dashed and on top, since a scenario may run exactly along the baseline
        return {"color": COLORS[0], "linestyle": "--", "zorder": 3}
    return {"color": COLORS[index % len(COLORS)], "linestyle": ("-", ":", "-.")[index // len(COLORS) % 3]}


def _money(ax: Axes) -> None:
    from matplotlib.ticker import EngFormatter

    if ax.get_xlim()[1] > 1e4:
        ax.xaxis.set_major_formatter(lambda value, _: EngFormatter(sep="")(value).replace("G", "bn"))


def _measures(test: StressTest, ax: Axes) -> None:
    rows, level = _at(test.summary, test.losses["baseline"].horizon), test.levels[-1]
    axes(ax, "Loss")
    for offset, name, label in (
        (-0.2, "expected_loss", "Expected loss"),
        (0.2, _shortfall(level), f"Shortfall at {100 * level:.10g}%"),
    ):
        errors = np.maximum([rows[name] - rows[f"{name}_lower"], rows[f"{name}_upper"] - rows[name]], 0)
        ax.barh(np.arange(len(rows)) + offset, rows[name], 0.38, xerr=errors, label=label)
    ax.set_yticks(range(len(rows)), [plain(name) for name in rows["scenario"]])
    ax.invert_yaxis()
    _money(ax)
    legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)


def _exceedance(test: StressTest, ax: Axes) -> None:
    axes(ax, "Loss", "Probability of a larger loss").set_yscale("log")
    chances = np.geomspace(0.9, (1 - test.levels[-1]) / 3, 200)
    for index, (name, result) in enumerate(test.losses.items()):
        ax.plot(
            [result._sample.quantile(1 - chance) for chance in chances],
            chances,
            label=plain(name),
            **_style(index),
        )
    _money(ax)
    legend(ax)


def _defaults(test: StressTest, ax: Axes) -> None:
    axes(ax, "Time from today", "Defaults")
    for index, (name, rows) in enumerate(test.defaults.groupby("scenario", sort=False)):
        time, mean, low, high = (np.r_[0, rows[key]] for key in ("time", "mean", "q5", "q95"))
        ax.plot(time, mean, label=plain(name), **_style(index))
        ax.fill_between(time, low, high, color=_style(index)["color"], alpha=0.08, linewidth=0)
    legend(ax, loc="upper left")


def _shares(test: StressTest, worst: str, ax: Axes) -> None:
    table, key = (test.contributions, "name") if test.book.segment is None else (test.segments, "segment")
    table = _at(table, test.losses[worst].horizon)
    bars = {"Exposure": table.loc[table["scenario"] == worst, "exposure"].to_numpy()}
    for name in dict.fromkeys(["baseline", worst]):
        bars[f"Shortfall, {name}"] = table.loc[table["scenario"] == name, "contribution"].to_numpy()
    top = np.argsort(-bars[f"Shortfall, {worst}"], kind="stable")[:_MOST_BARS]
    axes(ax, "Share, %", key.capitalize())
    for index, (label, values) in enumerate(bars.items()):
        place = np.arange(len(top)) + 0.8 * ((index + 0.5) / len(bars) - 0.5)
        ax.barh(place, 100 * values[top] / (values.sum() or 1), 0.76 / len(bars), label=plain(label))
    ax.set_yticks(range(len(top)), [plain(name) for name in table[key].iloc[top]])
    ax.invert_yaxis()
    legend(ax, loc="lower right")
