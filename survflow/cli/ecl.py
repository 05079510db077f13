"""Work out a book's expected credit loss and provisions, under IFRS 9 or CECL."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import pydantic

import survflow as sf
from survflow._errors import recorded_warnings
from survflow.cli._book import BookFile, reconciliation_text
from survflow.cli._job import DividedOptions, report_shares, writes_results
from survflow.cli._options import TablePath
from survflow.cli._output import Result, format_table
from survflow.cli._scenarios import ScenarioOptions

if TYPE_CHECKING:
    import pandas as pd

    from survflow.risk import ExpectedCreditLoss

_HEADINGS = {"twelve_month": "12-month loss", "lifetime": "lifetime loss"}
_MOST_SEGMENT_ROWS = 40


class Options(ScenarioOptions, DividedOptions):
    horizon: pydantic.PositiveFloat | None = None
    """The longest lifetime, counted from today in the model's unit. Loans without a --term need it."""
    origination_pd: str | None = None
    """The column of first-year PDs expected at origination. A loan whose risk has risen goes to stage 2."""
    origination_lifetime_pd: str | None = None
    """Instead, the column of PDs that were expected at origination for the life that is left today."""
    pd_ratio: Annotated[float, pydantic.Field(ge=1)] | None = None
    """The factor by which the PD a year over the remaining life must have risen for that. By default 2."""
    pd_increase: Annotated[float, pydantic.Field(ge=0, lt=1)] | None = None
    """The amount, such as 0.005, by which it must have risen as well."""
    cecl: bool = False
    """Provide for the lifetime loss in every stage."""
    uncertainty: Annotated[int, pydantic.Field(ge=2)] | None = None
    """Run this many draws of the model's parameters too, such as 100, for an interval of each total."""
    out: TablePath | None = None
    """A table with a row for each loan: its stage, PDs, losses and provision, weighted and by scenario."""
    segments_out: TablePath | None = None
    """A table of the totals by segment and stage."""
    left_out: TablePath | None = None
    """A table of the loans that were read but left out, each with the reason."""
    marginal_out: TablePath | None = None
    """A table, such as marginal.parquet, of each loan's exposure, PD and loss in each period and scenario."""
    cash_flows_out: TablePath | None = None
    """A table of the expected cash flows in each period and scenario, with CPR and CDR."""
    reduce: Annotated[int, pydantic.Field(ge=1, le=20)] | None = None
    """Reduce sampled paths to this many weighted scenarios, and say what those miss."""
    reduced_out: TablePath | None = None
    """A dated table of those scenarios, which --scenarios takes."""
    report: Path | None = None
    """An HTML report with figures."""


def run(options: Options) -> Result:
    from survflow.io import write_table
    from survflow.risk import marginal_blocks
    from survflow.runtime import dividing

    if options.reduce is None:
        options.refuse_unused(["reduced_out"], "without --reduce")
    with recorded_warnings() as notes, dividing():
        file = BookFile.open(options)
        scenarios = options.all_scenarios(file.model, file.reader.origin.month)
        columns = options.model_dump(include={"origination_pd", "origination_lifetime_pd"}, exclude_none=True)
        given = {key: file.table.numbers(name, missing=True) for key, name in columns.items()}
        with file.book(scenarios, **columns) as book:
            result = sf.risk.expected_credit_loss(
                file.model,
                book,
                scenarios,
                origination_pd=given.get("origination_pd"),
                origination_lifetime_pd=given.get("origination_lifetime_pd"),
                verbose=True,
                **options.model_dump(include={"horizon", "pd_ratio", "pd_increase", "cecl", "uncertainty"}),
            )
        reduced = result.reduce_paths(options.reduce) if options.reduce else None
    result, shares = dataclasses.replace(result, notes=tuple(notes)), report_shares()
    if not writes_results():
        return Result(None)
    if options.marginal_out:
        write_table(marginal_blocks(result), options.marginal_out)
    if options.left_out:
        write_table(result.book.left_out, options.left_out)
    if options.segments_out:
        write_table(result.segments, options.segments_out)
    if options.cash_flows_out:
        write_table(result.cash_flows, options.cash_flows_out)
    if reduced and options.reduced_out:
        write_table(reduced.dated_table, options.reduced_out)
    if options.report:
        sf.plots.ecl_report(result, options.report, subtitle=file.describe())
    summary = {
        "loans": len(result.loans),
        "exposure": result.loans["exposure"].sum(),
        **{name: result.summary[name].iloc[-1] for name in ("twelve_month", "lifetime", "provision")},
        "rule": result.rule,
        "reconciliation": result.book.reconciliation,
        "record": result.record,
        "scenarios": result.summary,
        "stages": result.stages,
        "segments": result.segments,
        "devices": shares,
    }
    text = _text(result)
    if reduced:
        summary["reduced"] = {
            key: getattr(reduced, key) for key in ("table", "provision_gap", "variance_missed", "restaged")
        }
        text += f"\n\n{format_table(reduced.table.rename(columns=_HEADINGS))}\n\n{reduced.misses()}"
    return Result(summary, text, _by_loan(result) if options.out else None)


def _by_loan(result: ExpectedCreditLoss) -> pd.DataFrame:
    """The weighted columns, and then each scenario's, as in "lifetime (adverse)"."""
    table = result.loans.reset_index(drop=True)
    if len(result.scenarios) == 1:
        return table
    columns = {
        f"{measure} ({scenario})": values.to_numpy()
        for scenario, rows in result.by_scenario.groupby("scenario", observed=True)
        for measure, values in rows.drop(columns=["scenario", "name"]).items()
    }
    return table.assign(**columns)


def _text(result: ExpectedCreditLoss) -> str:
    summary = result.summary[["scenario", "weight", "twelve_month", "lifetime", "provision"]]
    if result.uncertainty:
        lower, upper = (result.summary[f"provision_model_{side}"] for side in ("lower", "upper"))
        summary = summary.assign(**{"model's 2.5%": lower, "model's 97.5%": upper})
    by_segment = result.book.segment is not None and len(result.segments) <= _MOST_SEGMENT_ROWS
    tables = [summary, result.stages, *([result.segments] if by_segment else [])]
    texts = [format_table(table.rename(columns=_HEADINGS).assign(**_percent(table))) for table in tables]
    return "\n\n".join([reconciliation_text(result.book), *texts, result.rule])


def _percent(table: pd.DataFrame) -> dict[str, list[str]]:
    return {"coverage": [f"{share:7.2%}" for share in table["coverage"]]} if "coverage" in table else {}
