"""Rank the covariates by how steeply the outcome changes along them."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import pydantic

import survflow as sf
from survflow._errors import InputError, listing, warn
from survflow.cli._inputs import load_model, read_covariates, read_outcome
from survflow.cli._options import FeatureOptions, OutcomeOptions, Positional, TablePath
from survflow.cli._output import Result, format_table
from survflow.io import OutcomeFields, PanelFields
from survflow.runtime import atomic_write, check_writable

if TYPE_CHECKING:
    import pandas as pd

    from survflow.io import Table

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


class _Gradients(NamedTuple):
    of: str
    by_feature: pd.DataFrame  # one row a point, for one standard deviation of each feature
    importances: pd.Series  # by column of the table
    slopes: pd.Series  # the mean signed gradient of each numeric column


def run(options: Options) -> Result:
    import pandas as pd

    if options.plot and check_writable(options.plot).suffix.lower() not in _PLOT_FORMATS:
        raise InputError(f"--plot must end in one of {listing(_PLOT_FORMATS)}, not {options.plot.name!r}.")
    table = options.read(options.data)
    with table.located():
        found = _of_flow(options, options.model, table) if options.model else _estimated(options, table)
    importances = found.importances.sort_values(ascending=False, kind="stable")
    if options.top and options.top > len(importances):
        raise InputError(f"--top is {options.top}, but there are {len(importances)} covariates. Lower it.")
    kept = options.top or int((importances >= min(importances.mean(), importances.max())).sum())
    ranking = pd.DataFrame(
        {
            "rank": range(1, len(importances) + 1),
            "covariate": importances.index,
            "importance": importances.to_numpy(),
            "mean_gradient": found.slopes.reindex(importances.index).to_numpy(),
            "selected": [place < kept for place in range(len(importances))],
        }
    )
    about = f"Change in {found.of} for one standard deviation, at {len(found.by_feature):,} rows."
    shown = ranking.head(max(_SHOWN, options.top or 0))
    if options.plot:
        _draw(options.plot, found, shown, about, options.data.name)
    selected = list(importances.index[:kept])
    verdict = f"Selected {kept} of {len(ranking):,}: {listing(selected, _SHOWN)}"
    text = "\n\n".join([about, format_table(shown), verdict])
    summary = {
        "gradient_of": found.of,
        "points": len(found.by_feature),
        "selected": selected,
        "ranking": ranking,
    }
    return Result(summary, text, ranking if options.out else None)


def _estimated(options: Options, table: Table) -> _Gradients:
    import pandas as pd

    if options.target:
        _refuse(options, (_OUTCOME_KEYS - {"weight"}) | {"horizon", "log_time"}, "--target")
        y, weights = table.numbers(options.target), table.numbers(options.weight) if options.weight else None
        # Without the outcome's flags, which would ask for a time column.
        plain = FeatureOptions(**options.model_dump(include={"features", "drop", "categorical"}))
        X = read_covariates(table, plain, exclude=[options.target, options.weight])
    elif not _OUTCOME_KEYS & options.model_fields_set:
        raise InputError("Say what to explain: give --time and --event, or --target, or --model.")
    else:
        y, weights = read_outcome(table, options)
        X = read_covariates(table, options, y=y)
    selector = sf.gradients.GradientSelector(
        **options.model_dump(include={"k", "alpha", "norm", "search", "log_time"}),
        horizon=options.horizon or "auto",
        n_points=options.points,
        random_state=options.seed,
    ).fit(X, y, weights)
    limit = f" up to {selector.horizon_:g}" if selector.horizon_ else ""
    of = (
        f"the mean of {options.target!r}"
        if options.target
        else f"the mean {'log ' * options.log_time}time{limit}"
    )
    gradients = pd.DataFrame(selector.gradients_, columns=selector.gradient_names_)
    slopes = gradients.mean()
    slopes = slopes[~slopes.index.duplicated()]
    return _Gradients(of, gradients, pd.Series(selector.feature_importances_, X.columns), slopes)


def _of_flow(options: Options, path: Path, table: Table) -> _Gradients:
    import numpy as np
    import pandas as pd

    unused = {"target", "log_time", "k", "alpha", "norm", "search", "features", "drop", "categorical"}
    _refuse(options, _OUTCOME_KEYS | unused, "--model")
    model = load_model(path)
    if not hasattr(model, "cumulative_hazard_gradient"):
        raise InputError(
            f"{path} holds a {type(model).__name__}; --model needs a flow. Fit one, or leave it out."
        )
    X = table.frame_for(model.schema_)
    numeric = np.array([column.levels is None for column in model.schema_.columns], bool)
    if not numeric.any():
        raise InputError(f"{path} has no numeric covariate, so it has no gradient. Leave out --model.")
    if not numeric.all():
        warn(
            f"A flow has no slope in the categorical {listing(X.columns[~numeric])}: not ranked with --model."
        )
    model.schema_.codes(X)  # a bad cell is named by its place in the file, not among the drawn rows
    rows = X.iloc[np.sort(np.random.default_rng(options.seed).permutation(len(X))[: options.points])]
    horizon = options.horizon or model.follow_up_ / 2
    hazards = np.maximum(model.predict_distribution(rows).cumulative_hazard([horizon]), 1e-30)
    slopes = model.cumulative_hazard_gradient(rows, [horizon])[:, 0, numeric] / hazards
    gradients = pd.DataFrame(slopes, columns=X.columns[numeric]) * X.loc[:, numeric].std(ddof=0).fillna(0)
    return _Gradients(
        f"the log cumulative hazard at {horizon:g}", gradients, gradients.abs().mean(), gradients.mean()
    )


def _refuse(options: Options, keys: set[str], reason: str) -> None:
    if given := sorted(keys & options.model_fields_set):
        raise InputError(f"--{given[0].replace('_', '-')} has no use with {reason}. Leave one of them out.")


def _draw(path: Path, found: _Gradients, shown: pd.DataFrame, about: str, source: str) -> None:
    from matplotlib.figure import Figure

    from survflow.plots import SIZE, Page, styled

    def draw(ax: Any) -> None:
        names, label = found.by_feature.columns, "Change for one standard deviation"
        sf.plots.gradient_importances(found.by_feature.to_numpy(), names, top=_SHOWN, xlabel=label, ax=ax)

    height = 1.4 + 0.24 * min(found.by_feature.shape[1], _SHOWN)
    if path.suffix.lower() == ".html":
        page = Page("Which variables matter", source)
        page.figure(draw, about, height=height)
        page.table(shown)
        page.write(path)
        return
    figure = Figure(figsize=(SIZE[0], height), layout="constrained")
    draw(styled(figure.add_subplot()))
    with atomic_write(path) as draft:
        figure.savefig(draft, dpi=150)
