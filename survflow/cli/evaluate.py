"""Score a model on a table, beside Kaplan-Meier, Cox and Weibull baselines."""

from __future__ import annotations

from typing import TYPE_CHECKING

from survflow.cli._inputs import load_model
from survflow.cli._options import TablePath
from survflow.cli._output import Result, format_table, format_value
from survflow.cli._scoring import ScoringOptions, format_counts, scoring_arguments, summarise

if TYPE_CHECKING:
    from survflow.metrics import Evaluation


class Options(ScoringOptions):
    out: TablePath | None = None
    """A file for the scores, as a table."""


def run(options: Options) -> Result:
    import pandas as pd

    from survflow.data import PanelTable
    from survflow.metrics import causes_to_score, evaluate

    model = load_model(options.model)
    table = options.read(options.data, model)
    arguments = scoring_arguments(options, model, table)
    with table.located():
        found = [
            evaluate(**arguments, cause=one)
            for one in causes_to_score(arguments["y"], options.score_cause, model)
        ]
    scores = [one.scores if one.cause is None else one.scores.assign(cause=one.cause) for one in found]
    text = "\n\n".join(
        [*([table.describe()] if isinstance(table, PanelTable) else []), *map(_describe, found)]
    )
    return Result(summarise(found, len(table)), text, pd.concat(scores) if options.out else None)


def _describe(found: Evaluation) -> str:
    from survflow.metrics import mean_gap, p_text

    heading = [] if found.cause is None else [f"Cause: {format_value(found.cause)}", ""]
    if found.counts is not None:
        tables = [format_table(found.table()), "", format_counts(found.counts, 0.95), ""]
        return "\n".join([*heading, *tables, *found.notes])
    checks = [f"D-calibration: {p_text(found.d_calibration.p_value)}."]
    if found.calibration is not None:
        checks.insert(0, f"Mean calibration gap at the horizon: {mean_gap(found.calibration):.3f}.")
    return "\n".join([*heading, format_table(found.table()), "", " ".join(checks), *found.notes])
