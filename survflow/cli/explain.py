"""Explain a model: each row's reasons, a column's effect, or the contrast of two settings."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import pydantic

import survflow as sf
from survflow._errors import InputError, listing, suggestion
from survflow.batch import AgeFields
from survflow.cli._inputs import load_model
from survflow.cli._options import FigurePath, FileOptions, Probability, TablePath
from survflow.cli._output import Result, format_table, format_value, say
from survflow.cli._section import Positional

if TYPE_CHECKING:
    import pandas as pd

    from survflow.core import SurvivalModel
    from survflow.data import Column, Table

_FLAGS = {
    "contributions": {"rows", "id", "background", "reasons", "evaluations"},
    "effect": {"effect", "values", "level", "weight"},
    "contrast": {"contrast", "versus", "level", "weight"},
}


class Options(AgeFields, FileOptions):
    model: Positional[Path]
    """A model file written by `survflow fit`."""
    data: Positional[Path]
    """A table with the model's covariates."""
    time: pydantic.PositiveFloat | None = None
    """The time of the risk, by default half the follow-up. For a contrast the horizon, by default its end."""
    cause: str | None = None
    """The competing cause whose incidence to explain. By default, that of any."""
    rows: tuple[pydantic.PositiveInt, ...] = ()
    """The rows to explain, counted from 1 below the header. By default all."""
    id: tuple[str, ...] = ()
    """Columns to carry through to the output, unchanged."""
    background: Path | None = None
    """The table that rows are compared with. By default all of DATA."""
    reasons: int = pydantic.Field(4, gt=0, le=100)
    """How many reason codes to give each row, up to 100."""
    evaluations: pydantic.PositiveInt | None = None
    """The most predictions to spend on a row. More make sampled contributions more precise."""
    effect: str | None = None
    """Instead of contributions, this column's effect on the mean risk."""
    values: tuple[str, ...] = ()
    """The values of --effect to try. By default its levels, or steps across its range."""
    contrast: tuple[str, ...] = ()
    """Instead of contributions, the mean curve with COLUMN=VALUE in every row, less that with --versus."""
    versus: tuple[str, ...] = ()
    """The other setting, as COLUMN=VALUE. By default, the rows as they are."""
    level: Probability | Literal["none"] = 0.95
    """The coverage of the intervals of an effect or a contrast, or none to skip them and save time."""
    weight: str | None = None
    """The column of weights for the mean of an effect or a contrast."""
    seed: pydantic.NonNegativeInt = 0
    """The seed of any sampling."""
    out: TablePath | None = None
    """The table to write. By default, CSV on stdout."""
    plot: FigurePath | None = None
    """A file for the figure: .png, .svg or .pdf."""


def run(options: Options) -> Result:
    from survflow.data import remembered_panel
    from survflow.explain import Seasoned

    kind = "effect" if options.effect else "contrast" if options.contrast else "contributions"
    if stray := sorted(options.model_fields_set & (set().union(*_FLAGS.values()) - _FLAGS[kind])):
        raise InputError(
            f"--{stray[0]} has no bearing on the {kind}. Leave it out, or run explain again for it."
        )
    model, table = load_model(options.model), options.read(options.data)
    X, age = _covariates(options, model, table)
    if remembered_panel(model) and not options.age:
        from survflow.batch import age_note

        say(age_note(age is not None))
    model = model if age is None else Seasoned(model, age)
    explain = {"contributions": _contributions, "effect": _effect, "contrast": _contrast}[kind]
    summary, text, output, draw = explain(options, model, table, X)
    if options.plot:
        sf.plots.save_figure(options.plot, [draw])
    text += "".join(f"\nWrote {path}." for path in (options.out, options.plot) if path)
    return Result({"kind": kind, "cause": options.cause, **summary, "plot": options.plot}, text, output)


Answer = tuple[dict[str, Any], str, Any, Callable[[Any], Any]]  # the summary, text, table and figure


def _contributions(options: Options, model: Any, table: Table, X: pd.DataFrame) -> Answer:
    import numpy as np
    import pandas as pd

    if max(options.rows, default=0) > len(X):
        raise InputError(f"--rows has {max(options.rows)}, but {table.source} has {len(X)} rows.")
    rows = np.array(options.rows) - 1 if options.rows else np.arange(len(X))
    ids = pd.DataFrame({table.find(name): table.ids(name) for name in options.id} or {"row": X.index + 1})
    names, reasons = [f"contribution_{name}" for name in X.columns], range(1, options.reasons + 1)
    from survflow.batch import refuse_clashes

    refuse_clashes(ids, ["risk", "baseline", *names, *(f"reason_{k}" for k in reasons)])
    background = X if len(X) > 1 else None
    if options.background:
        background = _covariates(
            options, getattr(model, "unconditioned", model), options.read(options.background)
        )[0]
    time = options.time or model.follow_up_ / 2
    settings = options.model_dump(include={"cause", "evaluations", "seed"})
    found = sf.explain.contributions(model, X.iloc[rows], time, background=background, **settings)
    parts = [
        ids.iloc[rows],
        found.risk.to_frame().assign(baseline=found.baseline),
        found.values.set_axis(names, axis=1),
        found.reasons(options.reasons),
    ]
    sizes = found.values.abs().mean().sort_values(ascending=False, kind="stable")
    error = float(found.errors.to_numpy().max())
    accuracy = f"They are sampled, with standard errors up to {error:.2g}." if error else "They are exact."
    about = "" if options.cause is None else f" of {format_value(options.cause)}"
    text = (
        f"Contributions to the risk{about} by time {time:g}, from a baseline of {found.baseline:.4g}. "
        f"{accuracy}\n\n{format_table(sizes.head(20).rename_axis('column').reset_index(name='mean size'))}"
    )
    summary = {
        "time": time,
        "baseline": found.baseline,
        "largest_error": error,
        "mean_sizes": sizes.to_dict(),
    }
    output = pd.concat([part.reset_index(drop=True) for part in parts], axis=1)
    return summary, text, output, lambda ax: sf.plots.contributions(found, ax=ax)


def _effect(options: Options, model: Any, table: Table, X: pd.DataFrame) -> Answer:
    column = _column(model, options.effect or "")
    values = [_value(column, text) for text in options.values] or None
    found = sf.explain.effect(
        model, X, column.name, time=options.time, values=values, **_shared(options, table)
    )
    text = f"The mean risk by time {found.attrs['time']:g} if every row had each value of {column.name!r}."
    return dict(found.attrs), text, found, lambda ax: sf.plots.effect(found, ax=ax)


def _contrast(options: Options, model: Any, table: Table, X: pd.DataFrame) -> Answer:
    a, b = (_setting(model, pairs) for pairs in (options.contrast, options.versus))
    found = sf.explain.contrast(model, X, a, b, horizon=options.time, **_shared(options, table))
    summary = {name: value for name, value in vars(found).items() if name != "curves"}
    text = "\n".join(map(format_value, repr(found).split("\n")))
    return summary, text, found.curves.reset_index(), lambda ax: sf.plots.contrast(found, ax=ax)


def _covariates(options: Options, model: SurvivalModel, table: Table) -> tuple[pd.DataFrame, str | None]:
    from survflow.batch import macro_for
    from survflow.explain import read_with_ages

    return read_with_ages(table, model, options.age, options.today, macro_for(model, options))


def _shared(options: Options, table: Table) -> dict[str, Any]:
    weights = table.case_weights(options.weight)
    level = None if options.level == "none" else options.level
    return {"cause": options.cause, "level": level, "seed": options.seed, "sample_weight": weights}


def _setting(model: SurvivalModel, pairs: tuple[str, ...]) -> dict[str, Any]:
    setting = {}
    for pair in pairs:
        name, equals, text = pair.partition("=")
        if not equals or (column := _column(model, name)).name in setting:
            raise InputError(f"A setting names each column once, as COLUMN=VALUE, but has {pair!r}.")
        setting[column.name] = _value(column, text.strip())
    return setting


def _column(model: SurvivalModel, name: str) -> Column:
    from survflow.data import name_key

    columns, names = model.schema_.columns, model.schema_.names
    alike = [column for column in columns if column.name == name]
    alike = alike or [column for column in columns if name_key(column.name) == name_key(name)]
    if len(alike) != 1:
        hint = suggestion(name, names) or f" Its columns are {listing(names, 20)}."
        raise InputError(f"The model has no column {name!r}.{hint}")
    return alike[0]


def _value(column: Column, text: str) -> Any:
    """A number for a numeric column, with yes and no as 1 and 0. Other text is refused later, by name."""
    from survflow.data import TRUTHS

    if column.levels is not None:
        return text
    try:
        number = float(TRUTHS.get(text.lower(), text))
    except ValueError:
        return text
    return int(number) if number.is_integer() else number
