"""Write one HTML page on a model: scores, curves, calibration and variable importance."""

from pathlib import Path

import survflow as sf
from survflow.cli._inputs import load_model
from survflow.cli._output import Result
from survflow.cli._scoring import ScoringOptions, scoring_arguments, summarise


class Options(ScoringOptions):
    out: Path = Path("report.html")
    """The page to write."""
    title: str = "Model report"
    """The page's heading."""


def run(options: Options) -> Result:
    model = load_model(options.model)
    table = options.read(options.data, model)
    arguments = scoring_arguments(options, model, table)
    subtitle = f"{type(model).__name__} from {options.model.name}, scored on {options.data.name}"
    with table.located():
        found = sf.plots.report(
            **arguments, path=options.out, title=options.title, subtitle=subtitle, cause=options.score_cause
        )
    return Result({"out": options.out, **summarise(found, len(table))}, f"Wrote {options.out}")
