"""Compare a model's expected events with those observed, by period, vintage and grade."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pydantic

import survflow as sf
from survflow._errors import InputError, recorded_warnings
from survflow.cli._inputs import load_model
from survflow.cli._options import OutcomeOptions, Probability, TablePath
from survflow.cli._output import Result, format_table, format_value
from survflow.cli._scoring import format_counts, read_rows, training_table
from survflow.cli._section import Positional, split_list

if TYPE_CHECKING:
    import pandas as pd

    from survflow.core import SurvivalModel
    from survflow.data import PanelTable
    from survflow.metrics import Backtest, RollRates
    from survflow.multistate import MultiState


class Options(OutcomeOptions):
    model: Positional[Path]
    """A file written by `survflow fit`."""
    data: Positional[Path]
    """The panel: a row for each subject and reporting date."""
    grade: str | None = None
    """The column of grades or segments. By default, bands of predicted risk."""
    vintage: str | None = None
    """The column of vintages. By default, the year in which each subject began."""
    score_cause: str | None = None
    """The one competing cause to count. By default, each in turn. For a model of states, those of default."""
    train: Path | None = None
    """The panel to fit the challenger on. By default, the earlier periods of DATA, or else folds of it."""
    refit_at: tuple[str, ...] = ()
    """Cut-off dates. The model is fitted again up to each, and forecasts the periods up to the next."""
    year: pydantic.PositiveFloat | None = None
    """The length of a year in the model's unit of time, if the periods are only numbered."""
    level: Probability = 0.95
    """The level of the intervals and of the test."""
    seed: pydantic.NonNegativeInt = 0
    """The seed of the challenger's folds."""
    out: TablePath | None = None
    """A file for the counts and scores of every period, vintage and grade."""
    report: Path | None = None
    """An HTML page to write."""


def run(options: Options) -> Result:
    from survflow.data import PanelTable
    from survflow.metrics import verdict

    with recorded_warnings() as warned:
        model = load_model(options.model, states=True)
        table = options.read(options.data, model)
        if not isinstance(table, PanelTable):
            raise InputError("A back-test needs a panel. Name the column of reporting dates with --period.")
        if hasattr(model, "predict_process"):
            return _roll_rates(options, model, table, warned)
        kind, described, found = _backtests(options, model, table)
    found = [dataclasses.replace(one, warnings=tuple(warned)) for one in found]
    if options.report:
        subtitle = f"{kind} from {options.model.name}, on {options.data.name}"
        sf.plots.backtest_report(found, options.report, subtitle=subtitle)
    written = [f"Wrote {path}." for path in (options.out, options.report) if path]
    text = "\n\n".join([described, *map(_describe, found), *map(verdict, found), *written])
    summary = {"passed": all(one.passed for one in found), "backtests": list(map(_summarise, found))}
    return Result(summary, text, _one_table(found) if options.out else None)


def _roll_rates(options: Options, model: MultiState, table: PanelTable, warned: list[str]) -> Result:
    import pandas as pd

    from survflow.metrics import RollRates, moves_text, scores_text

    options.refuse_unused(["train", "refit_at", "seed"], "with a model of states")
    X, y, weights = read_rows(options, model, table)
    cause = split_list(options.score_cause) if options.score_cause else None
    settings = {"past": table.past(), "sample_weight": weights, "year": options.year, "level": options.level}
    with table.located():
        found = sf.metrics.backtest(model, X, y, cause=cause, **_labels(options, table), **settings)
    assert isinstance(found, RollRates)
    found = dataclasses.replace(found, warnings=tuple(warned))
    if options.report:
        subtitle = f"{options.model.name}, on {options.data.name}"
        sf.plots.backtest_report(found, options.report, subtitle=subtitle)
    tables = {name: one.reset_index() for name, one in {"move": found.moves, **_tables(found)}.items()}
    texts = [
        table.describe(),
        format_table(moves_text(found.moves, found.level)),
        *([] if found.cohorts is None else [format_counts(found.cohorts, found.level)]),
        format_table(scores_text(found.scores)),
        "\n".join(found.notes),
        found.verdict(),
        *(f"Wrote {path}." for path in (options.out, options.report) if path),
    ]
    summary = vars(found) | {f"{name}s": one for name, one in tables.items()}
    long = pd.concat(
        [
            one.assign(by=name, group=one[name].astype(str) if name in one else "")
            for name, one in tables.items()
        ]
    )
    long = long[["by", "origin", "destination", "group", *found.moves.columns]]
    long = long.astype({"origin": "string", "destination": "string"})
    summary["scores"] = found.scores.reset_index()
    return Result(summary, "\n\n".join(texts), long if options.out else None)


def _labels(options: Options, table: PanelTable) -> dict[str, Any]:
    return {
        "period": table.period,
        "vintage": table.labels(options.vintage) if options.vintage else table.vintage,
        "grade": table.frame([options.grade]).iloc[:, 0] if options.grade else None,
    }


def _backtests(options: Options, model: SurvivalModel, table: PanelTable) -> tuple[str, str, list[Backtest]]:
    """The kind of model, the tested rows in words, and the test of each cause."""
    from survflow.metrics import backtest_causes

    if options.refit_at and (options.train or options.since):
        raise InputError(
            "With --refit-at, the cut-offs decide which rows train. Leave out --train and --since."
        )
    table = table.with_earlier() if options.refit_at else table
    X, y, weights = read_rows(options, model, table)
    train = None if options.refit_at else training_table(options, model, table)
    with table.located():
        found = backtest_causes(
            model,
            X,
            y,
            [options.score_cause] if options.score_cause else model.causes_ or [None],
            _labels(options, table),
            train=None if train is None else read_rows(options, model, train),
            refit_at=[table.period_at(date, "--refit-at") for date in options.refit_at],
            sample_weight=weights,
            year=options.year,
            level=options.level,
            seed=options.seed,
        )
    return type(model).__name__, table.describe(), found


def _tables(found: Backtest | RollRates) -> dict[str, pd.DataFrame]:
    tables = {
        "period": found.periods,
        "cohort": found.cohorts,
        "vintage": found.vintages,
        "grade": found.grades,
    }
    return {name: table for name, table in tables.items() if table is not None}


def _describe(found: Backtest) -> str:
    from survflow.metrics import scores_text

    heading = [] if found.cause is None else [f"Cause: {format_value(found.cause)}"]
    tables = [format_counts(table, found.level) for table in _tables(found).values()]
    tables.append(format_table(scores_text(found.scores)))
    moved = ", ".join(f"{format_value(name)} {index:.3f}" for name, index in found.stability.head(5).items())
    closing = [*found.notes, *([f"The highest stability indices: {moved}."] if moved else [])]
    return "\n\n".join([*heading, *tables, "\n".join(closing)])


def _summarise(found: Backtest) -> dict[str, Any]:
    tables = {f"{name}s": table.reset_index() for name, table in _tables(found).items()}
    whole = {"total": found.total.to_dict(), "scores": found.scores.reset_index()}
    return vars(found) | tables | whole | {"stability": found.stability.to_dict()}


def _one_table(results: list[Backtest]) -> pd.DataFrame:
    import pandas as pd

    parts = []
    for found in results:
        for name, table in _tables(found).items():
            keys = ({} if found.cause is None else {"cause": found.cause}) | {"by": name}
            labels = pd.DataFrame({**keys, "group": table.index.astype(str)})
            parts.append(labels.join(table.reset_index(drop=True)))
    return pd.concat(parts, ignore_index=True)
