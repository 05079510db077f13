"""Simulate a book's losses under stress scenarios, against a baseline."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import pydantic

import survflow as sf
from survflow._errors import InputError
from survflow.cli._book import BookOptions, open_book
from survflow.cli._flags import explain, read_config
from survflow.cli._options import TablePath, toml_value
from survflow.cli._output import Result, format_table, format_value

if TYPE_CHECKING:
    import pandas as pd

    from survflow.risk import ReverseStress, StressTest

Level = Annotated[float, pydantic.Field(gt=0, lt=1)]
_TABLES = ("out", "contributions_out", "draws_out", "defaults_out")
_LARGEST = 20


class Options(BookOptions):
    scenarios: Path | None = None
    """A TOML file of [[scenario]] tables. It may set any other option too."""
    scenario: Any = None
    """One scenario or a list of them, in TOML, such as '{name = "worse", hazard = 2}'."""
    horizons: tuple[pydantic.PositiveFloat, ...]
    """The times, counted from today in the model's unit, up to which losses are summed."""
    levels: tuple[Level, ...] = (0.99, 0.999)
    """The levels of the value at risk and the shortfall. Contributions are at the highest."""
    tranches: tuple[Annotated[float, pydantic.Field(ge=0, le=1)], ...] = (0.03, 0.07, 0.15)
    """Attachment points, as shares of today's exposure."""
    n: pydantic.PositiveInt = 100_000
    """The number of draws."""
    importance: Level | None = None
    """Aim the draws at losses beyond this level, and weight them."""
    reverse: tuple[str, ...] = ()
    """Covariates for a reverse stress test: their smallest shift that reaches --reverse-loss."""
    reverse_loss: pydantic.PositiveFloat | None = None
    """The expected loss to reach by the last horizon."""
    reverse_quantile: Level | None = None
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

    @pydantic.model_validator(mode="wrap")
    @classmethod
    def _add_scenario_file(cls, values: Any, check: Any) -> Any:
        if isinstance(values.get("scenario"), str):
            values = values | {"scenario": toml_value(values["scenario"])}
        if not isinstance(path := values.get("scenarios"), str):
            return check(values)
        filed = read_config(path)
        both = [part["scenario"] for part in (filed, values) if "scenario" in part]
        joined = [item for part in both for item in (part if isinstance(part, list) else [part])]
        try:
            return check(filed | values | {"scenario": joined})
        except pydantic.ValidationError as error:
            if any(problem["loc"][0] in filed.keys() - values.keys() for problem in error.errors()):
                raise InputError(explain(error, cls, path, set(values))) from None
            raise


def run(options: Options) -> Result:
    from survflow.io import write_table
    from survflow.risk import parse_scenarios, recorded_warnings

    scenarios = parse_scenarios(options.scenario)
    selecting = [name for scenario in scenarios for shock in scenario._parts for name in shock.where]
    with recorded_warnings() as notes, open_book(options, selecting) as (model, book, _):
        reverse = _reverse(options, model, book)
        settings = options.model_dump(include={"levels", "tranches", "n", "seed", "importance", "periods"})
        scenarios += [reverse.scenario] if reverse else []
        test = sf.risk.stress(model, book, scenarios, options.horizons, verbose=True, **settings)
    test = dataclasses.replace(test, notes=tuple(notes))
    tables = (test.summary, test.contributions, _draws(test), _defaults(test))
    for key, table in zip(_TABLES, tables, strict=True):
        if path := getattr(options, key):
            write_table(table, path)
    if options.report:
        subtitle = f"{options.model.name} on {options.book.name}"
        sf.plots.stress_report(test, options.report, subtitle=subtitle, reverse=reverse)
    return Result(_summary(test, reverse), _text(test, reverse))


def _reverse(options: Options, model: Any, book: Any) -> ReverseStress | None:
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
        "exposure": test.losses["baseline"].exposure,
        "scenarios": {scenario.name: scenario.describe() for scenario in test.scenarios},
        "losses": test.summary,
        "defaults": test.defaults,
        "tranches": test.tranches,
        "contribution_level": test.levels[-1],
        "segments": test.segments,
        "largest_contributions": largest.groupby(["scenario", "horizon"]).head(_LARGEST),
    }
    if reverse:
        summary["reverse"] = vars(reverse) | {
            "scenario": reverse.scenario.name,
            "shift": reverse.scenario.shift,
        }
    return summary


def _text(test: StressTest, reverse: ReverseStress | None) -> str:
    text = format_table(
        test.table().assign(horizon=lambda table: [int(h) if h.is_integer() else h for h in table["horizon"]])
    )
    if reverse:
        text += f"\n\nThe smallest shock with an expected loss of {format_value(reverse.loss)}:\n"
        text += format_table(reverse.table())
    return text
