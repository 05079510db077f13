"""Rank the covariates by how steeply the outcome changes along them."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import pydantic

import survflow as sf
from survflow._errors import InputError, listing, unchecked
from survflow.cli._inputs import load_model, read_covariates, read_outcome
from survflow.cli._options import FeatureOptions, OutcomeOptions, TablePath
from survflow.cli._output import Result, format_table
from survflow.cli._section import Positional
from survflow.data import OutcomeFields, PanelFields

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from survflow.data import Table
    from survflow.gradients import Ranking

_OUTCOME_KEYS = {*OutcomeFields.model_fields, *PanelFields.model_fields}
_PLOT_FORMATS = (".png", ".svg", ".pdf", ".html")
_SHOWN = 20


class Options(OutcomeOptions, FeatureOptions):
    one_row_a_subject = True

    data: Positional[Path]
    """The table."""
    target: str | None = None
    """A numeric column to explain, instead of a time to an event."""
    model: Path | None = None
    """A fitted flow, whose own gradients are then ranked instead of estimated ones."""
    top: pydantic.PositiveInt | None = None
    """How many covariates to select. By default, those of at least average importance."""
    horizon: pydantic.PositiveFloat | None = None
    """The time up to which survival counts. By default, the one that a tenth of the rows outlast; with
    --model, half of its follow-up."""
    log_time: bool = False
    """Explain the logarithm of the time."""
    k: int | Literal["cv"] = "cv"
    """The number of neighbours, or cv."""
    alpha: float | Literal["cv"] = "cv"
    """The lasso's penalty, or cv."""
    norm: Literal["max", "euclidean"] = "max"
    """The distance between rows."""
    search: Literal["auto", "device", "tree", "approximate"] = "auto"
    """How neighbours are found."""
    points: pydantic.PositiveInt = 256
    """The most rows to average the gradients over."""
    seed: pydantic.NonNegativeInt = 0
    """Decides which rows those are."""
    out: TablePath | None = None
    """A file for the whole ranking."""
    plot: Path | None = None
    """A file for the figure: .png, .svg or .pdf, or .html for a page with the table too."""


def run(options: Options) -> Result:
    if options.plot and options.plot.suffix.lower() not in _PLOT_FORMATS:
        raise InputError(f"--plot must end in one of {listing(_PLOT_FORMATS)}, not {options.plot.name!r}.")
    flow = _load_flow(options, options.model) if options.model else None
    table = options.read(options.data)
    with table.located():
        found = _of_flow(options, flow, table) if options.model else _estimated(options, table)
    ranking, of = found.table, found.of
    if not options.model:
        of = of.replace("outcome", f"of {options.target!r}" if options.target else "time")
    about = f"Change in {of} for one standard deviation, at {len(found.gradients):,} rows."
    shown = ranking.head(max(_SHOWN, options.top or 0))
    if options.plot:
        _draw(options.plot, found, shown, about, options.data.name)
    selected = ranking["covariate"][ranking["selected"]].tolist()
    verdict = f"Selected {len(selected)} of {len(ranking):,}: {listing(selected, _SHOWN)}"
    text = "\n\n".join([about, format_table(shown), verdict])
    summary = {"gradient_of": of, "points": len(found.gradients), "selected": selected, "ranking": ranking}
    return Result(summary, text, ranking if options.out else None)


def _estimated(options: Options, table: Table) -> Ranking:
    if options.target:
        unused = (_OUTCOME_KEYS - {"weight"}) | {"horizon", "log_time"}
        options.refuse_unused(unused, "with --target", "Leave one of them out.")
        if table.find(options.target) in map(table.find, options.features):
            raise InputError(f"--features names {options.target!r}, which is the outcome. Leave it out.")
        y, weights = table.numbers(options.target), table.case_weights(options.weight)
        # Without the outcome's flags, which would ask for a time column.
        plain = FeatureOptions(**options.model_dump(include={"features", "drop", "categorical"}))
        X = read_covariates(table, plain, exclude=[options.target, options.weight])
    elif not _OUTCOME_KEYS & options.model_fields_set:
        raise InputError("Say what to explain: give --time and --event, or --target, or --model.")
    else:
        y, weights = read_outcome(table, options)
        X = read_covariates(table, options, y=y)
    _check_top(options, X.shape[1])
    selector = unchecked(
        sf.gradients.GradientSelector(
            **options.model_dump(include={"k", "alpha", "norm", "search", "log_time"}),
            horizon=options.horizon or "auto",
            n_points=options.points,
            random_state=options.seed,
        ).fit,
        X,
        y,
        weights,
    )
    return sf.gradients.rank_covariates(selector, top=options.top)


def _load_flow(options: Options, path: Path) -> Any:
    unused = {"target", "log_time", "k", "alpha", "norm", "search", "features", "drop", "categorical"}
    options.refuse_unused(_OUTCOME_KEYS | unused, "with --model", "Leave one of them out.")
    model = load_model(path, "Give the table first, and the model file after --model.")
    if not hasattr(model, "cumulative_hazard_gradient"):
        raise InputError(
            f"{path} holds a {type(model).__name__}; --model needs a flow. Fit one, or leave it out."
        )
    return model


def _of_flow(options: Options, model: Any, table: Table) -> Ranking:
    X = table.frame_for(model.schema_)
    _check_top(options, sum(column.levels is None for column in model.schema_.columns))
    return sf.gradients.rank_covariates(
        model, X, top=options.top, horizon=options.horizon, n_points=options.points, seed=options.seed
    )


def _check_top(options: Options, covariates: int) -> None:
    if options.top and options.top > covariates:
        raise InputError(f"--top is {options.top}, but there are {covariates} covariates. Lower it.")


def _draw(path: Path, found: Ranking, shown: pd.DataFrame, about: str, source: str) -> None:
    from survflow.plots import Page, save_figure

    def draw(ax: Axes) -> None:
        names, label = found.gradients.columns, "Change for one standard deviation"
        sf.plots.gradient_importances(found.gradients.to_numpy(), names, top=_SHOWN, xlabel=label, ax=ax)

    height = 1.4 + 0.24 * min(found.gradients.shape[1], _SHOWN)
    if path.suffix.lower() == ".html":
        page = Page("Which variables matter", source)
        page.figure(draw, about, height=height)
        page.table(shown)
        page.write(path)
    else:
        save_figure(path, [draw], height)
