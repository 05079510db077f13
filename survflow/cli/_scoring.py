"""What `evaluate` and `report` share."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import pydantic

import survflow as sf
from survflow.cli._inputs import read_outcome
from survflow.cli._options import OutcomeOptions
from survflow.cli._output import format_table
from survflow.cli._section import Positional

if TYPE_CHECKING:
    import pandas as pd

    from survflow.data import Table
    from survflow.metrics import Evaluation


class ScoringOptions(OutcomeOptions):
    """The scores."""

    model: Positional[Path]
    """A file written by `survflow fit`."""
    data: Positional[Path]
    """The table to score: rows that the model was not fitted on."""
    train: Path | None = None
    """The table to fit the baselines on. By default, a panel's earlier periods, or else folds of DATA."""
    times: tuple[float, ...] = ()
    """The grid of the Brier and binomial scores. By default, from the 5% to the 90% point of the times."""
    horizon: float | None = None
    """The time of the AUC and the calibration. By default, the middle of the grid."""
    score_cause: str | None = None
    """The one competing cause to score. By default, each in turn."""
    censoring: Literal["auto", "kaplan-meier", "cox", "beran"] = "auto"
    """The model behind the censoring weights. auto takes cox if censoring depends on the covariates."""
    resamples: pydantic.NonNegativeInt = 200
    """The number of bootstrap resamples; 0 gives no intervals."""
    seed: pydantic.NonNegativeInt = 0
    """The seed of the resamples and the folds."""


def scoring_arguments(options: ScoringOptions, model: Any, table: Table) -> dict[str, Any]:
    """The arguments of `metrics.evaluate`, but for the cause."""
    X, y, weights = read_rows(options, model, table)
    train = training_table(options, model, table)
    censoring = {
        "auto": "auto",
        "kaplan-meier": sf.censoring.KaplanMeier(),
        "cox": sf.hazards.Cox(alpha=1.0),
        "beran": sf.censoring.Beran(),
    }
    return {
        "model": model,
        "X": X,
        "y": y,
        "sample_weight": weights,
        "train": None if train is None else read_rows(options, model, train),
        "times": options.times or None,
        "horizon": options.horizon,
        "censoring": censoring[options.censoring],
        "resamples": options.resamples,
        "seed": options.seed,
    }


def read_rows(options: OutcomeOptions, model: Any, table: Table) -> tuple[Any, Any, Any]:
    """X, y and the weights. A bad cell is named now, by its place in this table and not in some sample."""
    X = table.frame_for(model.schema_)
    with table.located():
        model.schema_.codes(X)
    return X, *read_outcome(table, options, model)


def training_table(options: Any, model: Any, table: Table) -> Table | None:
    """The rows to fit the baselines on: --train, or else those of a panel before the ones scored."""
    from survflow.data import PanelTable

    if options.train is not None:
        return options.read(options.train, model, training=True)
    return table.earlier() if isinstance(table, PanelTable) else None


def format_counts(table: pd.DataFrame, level: float) -> str:
    """Observed and expected events as text, with the numbers aligned to the right."""
    from survflow.metrics import counts_text

    text = counts_text(table, level)
    for name in text.columns[1:]:
        text[name] = text[name].str.rjust(max(len(name), text[name].str.len().max()))
    return format_table(text)


def summarise(evaluations: list[Evaluation], rows: int) -> dict[str, Any]:
    parts = [
        {
            "cause": found.cause,
            "censoring": found.censoring,
            "censoring_p_value": found.censoring_p_value,
            "times": found.brier.index,
            "horizon": found.horizon,
            "scores": found.scores,
            "calibration": found.calibration,
            "d_calibration_p_value": found.d_calibration.p_value,
            "counts": None if found.counts is None else found.counts.reset_index(),
            "notes": found.notes,
        }
        for found in evaluations
    ]
    return {"rows": rows, "evaluations": parts}
