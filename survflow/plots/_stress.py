"""The report of a stress test, and its figures."""

from __future__ import annotations

import functools
import itertools
import os
import textwrap
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from survflow._errors import InputError
from survflow.plots._economies import add_fans, add_path_losses
from survflow.plots._page import Page, add_record, amounts, cell_text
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
from survflow.plots._style import axes, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from survflow.risk import LossDistribution, ReverseStress, StressTest

_MOST_BARS = 12
_LARGEST_NAMES = 10


def stress_report(
    test: StressTest,
    path: str | os.PathLike[str],
    *,
    subtitle: str | None = None,
    reverse: ReverseStress | None = None,
) -> None:
    """Write what `survflow.risk.stress` found as one HTML file.

    Args:
        test: The result of `stress`.
        path: The file to write.
        subtitle: A line under the title, such as the names of the model and the book.
        reverse: The result of `reverse_stress`, to describe as well.
    """
    from survflow.risk import StressTest

    if not isinstance(test, StressTest):
        raise InputError(f"Give the result of risk.stress, not a {type(test).__name__}.")
    page = Page("Stress test", subtitle or "")
    worst = max(test.losses, key=lambda name: test.losses[name].expected_loss)
    _add_headlines(page, test, worst)
    add_reconciliation(page, test.book)
    _add_losses(page, test)
    _add_periods(page, test)
    if test.sampled is not None:
        add_fans(page, test.scenarios, test.sampled.worst_paths())
        add_path_losses(page, test.sampled)
    if test.uncertainty:
        _add_uncertainty(page, test)
    add_scenarios(page, test.scenarios, test.book, _baseline(test).horizon)
    if reverse is not None:
        page.text(
            f"The reverse stress test is the smallest shock found that raises the expected loss by horizon "
            f"{reverse.horizon:g} from {cell_text(reverse.baseline_loss)} to {cell_text(reverse.loss)}. "
            f"Its length is {reverse.distance:.3g} standard units."
        )
        page.table(reverse.table().rename(columns=str.capitalize))
    _add_contributions(page, test, worst)
    _add_tranches(page, test)
    _add_method(page, test)
    add_record(page, test.record)
    page.write(path)


def _add_headlines(page: Page, test: StressTest, worst: str) -> None:
    last = _baseline(test).horizon
    rows = _at(test.summary, last).set_index("scenario")
    facts = {"Exposure": _baseline(test).exposure}
    for name in dict.fromkeys([test.scenarios[0].name, worst]):
        facts[f"Expected loss, {name}"] = rows["expected_loss"][name]
        facts[f"Shortfall at {_tail(test)}, {name}"] = rows[_shortfall(test)][name]
    page.facts({"Loans": len(test.book.table)} | facts)
    years = (
        ""
        if test.book.year is None
        else f" ({last / test.book.year:.3g} years)".replace("(1 years", "(1 year")
    )
    text = f"Headline losses are up to horizon {last:g}{years}. Horizons are in the model's unit of time."
    if "weight" in rows:
        mean = rows["weight"] @ rows["expected_loss"]
        text += f" Weighted over the scenarios, the expected loss is {cell_text(mean)}."
    page.text(f"{text} {test.assumptions()}")
    for note in test.notes:
        page.warning(note)


def _add_losses(page: Page, test: StressTest) -> None:
    page.section("Losses")
    table, last = test.table(), _baseline(test).horizon
    money = table.columns[3:]
    table = table.assign(
        defaults=amounts(table["defaults"]),
        **{name: amounts(table[name], table[money].to_numpy().max()) for name in money},
    )
    table.insert(4, "loss rate", [f"{rate:.2%}" for rate in test.summary["loss_rate"]])
    capital = " Capital is Basel's IRB requirement today; risk-weighted assets are 12.5 times it."
    page.table(
        table.rename(columns=_heading),
        "VaR is the value at risk, and ES the expected shortfall: the mean loss beyond it."
        + capital * ("capital" in table),
    )
    if pinned := [each.name for each in test.scenarios if each.factor_quantile is not None]:
        page.text(
            f"Where the systematic factor is held fixed ({', '.join(pinned)}), VaR and ES measure only the "
            "risk that is left, and can be below the baseline's."
        )
    height = max(3.4 + legend_height(test.losses), 0.4 * len(test.losses) + 1)
    whiskers = "95% intervals for the model's fit" if test.uncertainty else "95% Monte Carlo intervals"
    page.figure(
        functools.partial(_measures, test), f"Losses up to horizon {last:g}, with {whiskers}.", height=height
    )
    page.figure(
        functools.partial(_exceedance, test),
        f"The probability of losing more than each amount by horizon {last:g}.",
        height=height,
    )


def _add_periods(page: Page, test: StressTest) -> None:
    losses = test.periods.pivot(index="time", columns="scenario", values="expected_loss")[list(test.losses)]
    losses.index = [f"{start:.3g} to {end:.3g}" for start, end in itertools.pairwise([0, *losses.index])]
    page.table(
        loss_table(losses, _baseline(test).exposure),
        "The expected loss from each period's new defaults, and its rate on today's exposure.",
    )


def _add_uncertainty(page: Page, test: StressTest) -> None:
    page.section("Uncertainty")
    page.text(
        "The simulation's interval is noise, which more draws would remove. The model's is how far a measure "
        f"moves among {test.uncertainty} fits that its training data leave plausible, and only more "
        "data would "
        "narrow it. Neither allows for a model of the wrong form, a wrong scenario or a wrong correlation."
    )
    rows = test.intervals()
    rows = rows[rows["measure"].isin(["expected loss", f"VaR {_tail(test)}", f"ES {_tail(test)}"])]
    texts = {name: amounts(rows[name], rows["estimate"].max()) for name in rows.columns[3:]}
    table = rows[["scenario", "horizon"]].assign(
        measure=rows["measure"].map(_heading), estimate=texts["estimate"]
    )
    for kind in ("simulation", "model"):
        table[kind] = [
            f"{a} to {b}" for a, b in zip(texts[f"{kind}_lower"], texts[f"{kind}_upper"], strict=True)
        ]
    page.table(table.rename(columns=_heading), over=("95% interval", 2))


def _add_contributions(page: Page, test: StressTest, worst: str) -> None:
    from survflow.risk import in_label_order

    page.section("Defaults and contributions")
    last, height = _baseline(test).horizon, 3.4 + max(legend_height(test.losses), 0.6)
    page.figure(
        functools.partial(_defaults, test),
        "Defaults so far: the mean, and the range from 5% to 95%.",
        height=height,
    )
    page.figure(
        functools.partial(_shares, test, worst),
        f"Shares of the exposure, and of the shortfall at {_tail(test)} by horizon {last:g}.",
        height=height,
    )
    over = f"Contribution to the shortfall at {_tail(test)}", len(test.losses)
    if test.book.segment is not None:
        segments = in_label_order(test.segments, "segment", test.book).sort_values("horizon", kind="stable")
        page.table(
            _contributions(test, segments, ["horizon", "segment"]),
            "By segment. At each horizon they add up to the shortfall.",
            over=over,
        )
    names = _at(test.contributions, last)
    top = np.argsort(-names.loc[names["scenario"] == worst, "contribution"].to_numpy(), kind="stable")
    places = np.add.outer(len(top) * np.arange(len(test.losses)), top[:_LARGEST_NAMES]).ravel()
    keys = ["name"] if test.book.segment is None else ["name", "segment"]
    page.table(
        _contributions(test, names.iloc[places].astype({"name": str}), keys),
        f"The loans that add most under {worst}, by horizon {last:g}.",
        over=over,
    )


def _add_tranches(page: Page, test: StressTest) -> None:
    page.section("Tranches")
    cuts = test.tranches
    spans = [
        f"{100 * low:g}% to {100 * high:g}%"
        for low, high in zip(cuts["attachment"], cuts["detachment"], strict=True)
    ]
    rates = cuts.assign(tranche=spans, rate=[f"{rate:.3%}" for rate in cuts["loss_rate"]])
    page.table(
        _by_scenario(test, rates, ["horizon", "tranche"], "rate"),
        "A tranche takes the losses between two shares of today's exposure.",
        over=("Expected loss, as a share of the tranche", len(test.losses)),
    )


def _add_method(page: Page, test: StressTest) -> None:
    book, baseline = test.book, _baseline(test)
    copula = "Gaussian copula" if book.dof is None else f"Student copula of {book.dof:g} degrees of freedom"
    factors = (
        "one factor"
        if book.sector is None
        else f"sector factors with correlation {book.sector_correlation:g}"
    )
    sentences = [
        f"All scenarios share the same {len(baseline.losses):,} draws"
        + (", shifted toward large losses and weighted" if np.ptp(baseline.weights) > 1e-9 else ""),
        f"Defaults are joined by a {copula}, on {factors}",
        *book_sentences(book),
    ]
    page.section("Method")
    page.text(". ".join(sentences) + ".")
    rows, table = test.intervals(), test.summary[["scenario", "horizon"]].copy()
    for measure, own in rows.groupby("measure", sort=False):
        halves = (own["simulation_upper"] - own["simulation_lower"]) / 2
        table[measure] = amounts(halves, rows["estimate"].max() / 10)
    page.table(
        table.rename(columns=_heading),
        "It leaves out the model's own error.",
        over=("Half the width of the 95% Monte Carlo interval", len(table.columns) - 2),
    )


def _baseline(test: StressTest) -> LossDistribution:
    return test.losses[test.scenarios[0].name]


def _tail(test: StressTest) -> str:
    return f"{100 * test.levels[-1]:.10g}%"


def _shortfall(test: StressTest) -> str:
    from survflow.risk import measure_column

    return measure_column("expected_shortfall", test.levels[-1])


def _heading(name: str) -> str:
    return name[0].upper() + name[1:]


def _at(table: pd.DataFrame, horizon: float) -> pd.DataFrame:
    return table[table["horizon"] == horizon]


def _by_scenario(test: StressTest, table: pd.DataFrame, keys: list[str], value: str) -> pd.DataFrame:
    """A column for each scenario. All have the same rows in the same order."""
    parts = {name: table[table["scenario"] == name].reset_index(drop=True) for name in test.losses}
    values = pd.DataFrame({name: part[value] for name, part in parts.items()})
    return pd.concat([parts[test.scenarios[0].name][keys].rename(columns=_heading), values], axis=1)


def _contributions(test: StressTest, table: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    texts = {name: amounts(table[name]) for name in ("exposure", "contribution")}
    return _by_scenario(test, table.assign(**texts), [*keys, "exposure"], "contribution")


def _measures(test: StressTest, ax: Axes) -> None:
    rows, kind = _at(test.summary, _baseline(test).horizon), "_model" if test.uncertainty else ""
    axes(ax, "Loss")
    for offset, name, label in (
        (-0.2, "expected_loss", "Expected loss"),
        (0.2, _shortfall(test), f"Shortfall at {_tail(test)}"),
    ):
        errors = [rows[name] - rows[f"{name}{kind}_lower"], rows[f"{name}{kind}_upper"] - rows[name]]
        ax.barh(np.arange(len(rows)) + offset, rows[name], 0.38, xerr=np.maximum(errors, 0), label=label)
    ax.set_yticks(range(len(rows)), [textwrap.fill(plain(name, 40), 20) for name in rows["scenario"]])
    ax.invert_yaxis()
    as_money(ax.xaxis)
    legend_above(ax)


def _exceedance(test: StressTest, ax: Axes) -> None:
    from survflow.risk import WeightedDraws

    axes(ax, "Loss", "Probability of a larger loss").set_yscale("log")
    chances = np.geomspace(0.9, (1 - test.levels[-1]) / 3, 200)
    for index, (name, result) in enumerate(test.losses.items()):
        draws = WeightedDraws(result.losses, result.weights)
        ax.plot(
            [draws.quantile(1 - chance) for chance in chances],
            chances,
            label=plain(name),
            **line_style(index),
        )
    ax.yaxis.set_major_formatter(lambda chance, _: f"{cell_text(100 * chance)}%")
    ax.yaxis.set_minor_formatter("")
    as_money(ax.xaxis)
    legend_above(ax)


def _defaults(test: StressTest, ax: Axes) -> None:
    label, unit = time_axis(test.book)
    axes(ax, label, "Defaults")
    for index, (name, rows) in enumerate(test.defaults.groupby("scenario", sort=False)):
        time, mean, low, high = (np.r_[0, rows[key]] for key in ("time", "mean", "q5", "q95"))
        ax.plot(time / unit, mean, label=plain(name), **line_style(index))
        ax.fill_between(time / unit, low, high, color=line_style(index)["color"], alpha=0.08, linewidth=0)
    legend_above(ax)


def _shares(test: StressTest, worst: str, ax: Axes) -> None:
    from survflow.risk import in_label_order

    if test.book.segment is None:
        table, key = test.contributions, "name"
    else:
        table, key = in_label_order(test.segments, "segment", test.book), "segment"
    table = _at(table, _baseline(test).horizon)
    own = table[table["scenario"] == worst]
    bars = {"Exposure": own["exposure"].to_numpy()}
    for name in dict.fromkeys([test.scenarios[0].name, worst]):
        bars[f"Shortfall, {name}"] = table.loc[table["scenario"] == name, "contribution"].to_numpy()
    top = np.argsort(-own["contribution"].to_numpy(), kind="stable")[:_MOST_BARS]
    top = np.sort(top) if key == "segment" else top
    axes(ax, "Share, %", key.capitalize())
    for index, (label, values) in enumerate(bars.items()):
        place = np.arange(len(top)) + 0.8 * ((index + 0.5) / len(bars) - 0.5)
        ax.barh(place, 100 * values[top] / (values.sum() or 1), 0.76 / len(bars), label=plain(label))
    ax.set_yticks(range(len(top)), [plain(name, 24) for name in own[key].iloc[top]])
    ax.invert_yaxis()
    legend_above(ax)
