"""Simulate a book's losses under stress scenarios, against a baseline."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import pydantic

import survflow as sf
from survflow._errors import InputError, recorded_warnings
from survflow.cli._book import BookFile, DrawOptions, reconciliation_text
from survflow.cli._job import DividedOptions, report_shares, writes_results
from survflow.cli._options import Probability, TablePath
from survflow.cli._output import Result, format_table, format_value
from survflow.cli._scenarios import ScenarioOptions

if TYPE_CHECKING:
    import pandas as pd

    from survflow.core import SurvivalModel
    from survflow.risk import Book, ReverseStress, StressTest

_TABLES = ("out", "contributions_out", "draws_out", "defaults_out")
_SETTINGS = {"levels", "tranches", "n", "seed", "importance", "periods", "uncertainty", "loans_per_path"}
_LARGEST = 20


class Options(ScenarioOptions, DrawOptions, DividedOptions):
    horizons: tuple[pydantic.PositiveFloat, ...]
    """The times, counted from today in the model's unit, up to which losses are summed."""
    levels: tuple[Probability, ...] = (0.99, 0.999)
    """The levels of the value at risk and the shortfall. Contributions are at the highest."""
    tranches: tuple[Annotated[float, pydantic.Field(ge=0, le=1)], ...] = (0.03, 0.07, 0.15)
    """Attachment points, as shares of today's exposure."""
    n: pydantic.PositiveInt = 100_000
    """The number of draws."""
    importance: Probability | None = None
    """Aim the draws at losses beyond this level, and weight them."""
    uncertainty: Annotated[int, pydantic.Field(ge=2)] | None = None
    """Run this many draws of the model's parameters too, such as 100, for an interval of each measure."""
    loans_per_path: Annotated[int, pydantic.Field(ge=2)] | None = None
    """How many loans stand for the book on each sampled path. By default, all of a small book."""
    worst_paths_out: TablePath | None = None
    """A table of the sampled paths behind the worst 1% of the losses."""
    reverse: tuple[str, ...] = ()
    """Covariates for a reverse stress test: their smallest shift that reaches --reverse-loss."""
    reverse_loss: pydantic.PositiveFloat | None = None
    """The expected loss to reach by the last horizon."""
    reverse_quantile: Probability | None = None
    """Reach that loss with the systematic factor held at this quantile."""
    out: TablePath | None = None
    """A table of the measures and their intervals, by scenario and horizon."""
    report: Path | None = None
    """An HTML report with figures."""
    contributions_out: TablePath | None = None
    """A table of every loan's contribution to the shortfall."""
    draws_out: TablePath | None = None
    """A table, such as draws.parquet, of each draw's weight and loss."""
    defaults_out: TablePath | None = None
    """A table, such as defaults.parquet, of every simulated default. It is written in blocks."""


def run(options: Options) -> Result:
    from survflow.io import write_table
    from survflow.risk import SampledScenario
    from survflow.runtime import dividing

    with recorded_warnings() as notes, dividing():
        file = BookFile.open(options)
        scenarios = options.all_scenarios(file.model, file.reader.origin.month)
        if not any(isinstance(scenario, SampledScenario) for scenario in scenarios):
            options.refuse_unused(["worst_paths_out"], "without sampled paths")
        with file.book(scenarios) as book:
            reverse = _reverse(options, file.model, book)
            if reverse:
                weight = 0.0 if any(each.weight is not None for each in scenarios) else None
                scenarios.append(dataclasses.replace(reverse.scenario, weight=weight))
            settings = options.model_dump(include=_SETTINGS)
            test = sf.risk.stress(file.model, book, scenarios, options.horizons, verbose=True, **settings)
    test, shares = dataclasses.replace(test, notes=tuple(notes)), report_shares()
    if not writes_results():
        return Result(None)
    tables = (test.summary, test.contributions, _draws(test), _defaults(test))
    for key, table in zip(_TABLES, tables, strict=True):
        if path := getattr(options, key):
            write_table(table, path)
    if options.worst_paths_out and test.sampled is not None:
        test.sampled.worst_paths().save(options.worst_paths_out)
    if options.report:
        sf.plots.stress_report(test, options.report, subtitle=file.describe(), reverse=reverse)
    return Result(_summary(test, reverse) | {"devices": shares}, _text(test, reverse))


def _reverse(options: Options, model: SurvivalModel, book: Book) -> ReverseStress | None:
    if not (options.reverse or options.reverse_loss or options.reverse_quantile):
        return None
    if not (options.reverse and options.reverse_loss):
        raise InputError("A reverse stress test needs both --reverse and --reverse-loss. Give both.")
    return sf.risk.reverse_stress(
        model,
        book,
        options.reverse,
        options.reverse_loss,
        max(options.horizons, default=0),
        factor_quantile=options.reverse_quantile,
        periods=options.periods,
    )


def _draws(test: StressTest) -> Iterator[pd.DataFrame]:
    import pandas as pd

    for name, result in test.losses.items():
        for horizon in result.horizons:
            losses = result.at(horizon).losses
            yield pd.DataFrame(
                {
                    "scenario": name,
                    "horizon": horizon,
                    "draw": range(len(losses)),
                    "weight": result.weights,
                    "loss": losses,
                }
            )


def _defaults(test: StressTest) -> Iterator[pd.DataFrame]:
    ids = test.contributions["name"].array[: len(test.book.table)]
    ids = ids.astype("string") if ids.dtype.kind == "O" else ids  # so that an empty block has the same type
    for name, result in test.losses.items():
        for block in result.default_events():
            block.insert(0, "scenario", name)
            yield block.assign(name=ids[block["name"].to_numpy()]).astype({"scenario": "string"})


def _summary(test: StressTest, reverse: ReverseStress | None) -> dict[str, Any]:
    largest = test.contributions.sort_values("contribution", ascending=False, kind="stable")
    summary = {
        "names": len(test.book.table),
        "exposure": test.losses[test.scenarios[0].name].exposure,
        "scenarios": {scenario.name: scenario.describe() for scenario in test.scenarios},
        "reconciliation": test.book.reconciliation,
        "assumptions": test.assumptions(),
        "correlation": {"lowest": test.correlation.min(), "highest": test.correlation.max()},
        "record": test.record,
        "losses": test.summary,
        "periods": test.periods,
        "defaults": test.defaults,
        "tranches": test.tranches,
        "contribution_level": test.levels[-1],
        "segments": test.segments,
        "largest_contributions": largest.groupby(["scenario", "horizon"]).head(_LARGEST),
    }
    if test.sampled is not None:
        summary["variance_shares"] = test.sampled.variance_shares().to_dict()
    if reverse:
        summary["reverse"] = vars(reverse) | {
            "scenario": reverse.scenario.name,
            "shift": reverse.scenario.shift,
        }
    return summary


def _text(test: StressTest, reverse: ReverseStress | None) -> str:
    def whole(table: pd.DataFrame) -> pd.DataFrame:
        return table.assign(horizon=[int(h) if h.is_integer() else h for h in table["horizon"]])

    text = "\n\n".join(
        [reconciliation_text(test.book), format_table(whole(test.table())), test.assumptions()]
    )
    if "weight" in test.summary:
        means = (
            (test.summary["weight"] * test.summary["expected_loss"]).groupby(test.summary["horizon"]).sum()
        )
        parts = (f"{format_value(mean)} by horizon {horizon:g}" for horizon, mean in means.items())
        text += f"\n\nThe expected loss, weighted over the scenarios: {', '.join(parts)}."
    if test.uncertainty:
        text += (
            f"\n\n95% intervals, from the simulation's noise and from {test.uncertainty} fits of the model:\n"
        )
        text += format_table(whole(test.intervals()))
    if reverse:
        text += f"\n\nThe smallest shock with an expected loss of {format_value(reverse.loss)}:\n"
        text += format_table(reverse.table())
    return text
