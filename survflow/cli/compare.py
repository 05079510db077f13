"""Compare groups with no model: medians, restricted means, a test and the Kaplan-Meier figure."""

from __future__ import annotations

import functools
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import pydantic

import survflow as sf
from survflow._errors import InputError
from survflow.cli._inputs import read_outcome
from survflow.cli._options import FigurePath, OutcomeOptions, Probability, TablePath
from survflow.cli._output import Result, format_table, format_value
from survflow.cli._section import Positional

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from survflow.censoring import Comparison
    from survflow.data import Cause, Table


class Options(OutcomeOptions):
    data: Positional[Path]
    """The table: CSV, TSV, Parquet or xlsx."""
    by: str
    """The column of groups."""
    reference: str | None = None
    """The group that is subtracted from the others. By default the first."""
    strata: tuple[str, ...] = ()
    """Columns within whose values the test compares the groups."""
    weighting: Literal["log-rank", "gehan", "tarone-ware", "peto"] = "log-rank"
    """How much each event time counts in the test. All but log-rank favour early ones."""
    horizon: pydantic.PositiveFloat | None = None
    """The end of the restricted means. By default, the last time that every group is followed to."""
    compare_cause: str | None = None
    """The one competing cause to compare. By default, each in turn."""
    level: Probability = 0.95
    """The coverage of the intervals."""
    scale: Literal["log-log", "log"] = "log-log"
    """The scale of the bands, and so of the medians' intervals. R's default is log."""
    out: TablePath | None = None
    """A file for the table of groups."""
    plot: FigurePath | None = None
    """A file for the figure: .png, .svg or .pdf."""
    times: tuple[pydantic.NonNegativeFloat, ...] = ()
    """The times at which to count the rows at risk, the events and the censorings, in the figure too."""
    pairwise: bool = False
    """Test each pair of groups too."""
    robust: bool | None = None
    """Base intervals and tests on each subject's influence. By default if weights are not whole, or subjects
    cluster or recur."""


def run(options: Options) -> Result:
    import pandas as pd

    table = options.read(options.data)
    if table.find(options.by) in options.columns().names(table, answers_only=True):
        raise InputError(f"--by names {options.by!r}, which is the outcome. Group by something known before.")
    (y, weights), group = read_outcome(table, options), _labels(table, options.by)
    strata = pd.DataFrame({name: _labels(table, name) for name in options.strata}) if options.strata else None
    causes = sorted(set(y["cause"][y["event"]].tolist())) if "cause" in (y.dtype.names or ()) else []
    causes = [options.compare_cause] if options.compare_cause else causes if len(causes) > 1 else [None]
    shared: dict[str, Any] = {"level": options.level, "scale": options.scale, "sample_weight": weights}
    shared["robust"] = "auto" if options.robust is None else options.robust
    settings = options.model_dump(include={"horizon", "reference", "weighting", "pairwise"})
    with table.located():
        found = {
            cause: sf.censoring.compare_groups(y, group, cause=cause, strata=strata, **settings, **shared)
            for cause in causes
        }
    counts = {
        cause: sf.censoring.risk_table(
            y, options.times, group, cause=cause, sample_weight=weights
        ).reset_index()
        for cause in (causes if options.times else ())
    }
    if options.plot:
        draw = functools.partial(sf.plots.kaplan_meier, y, group, times=options.times or None, **shared)
        panels = [functools.partial(_panel, draw, cause, one) for cause, one in found.items()]
        sf.plots.save_figure(options.plot, panels, sf.plots.groups_height(group.nunique()))
    parts = [
        {
            "cause": cause,
            "horizon": one.horizon,
            "reference": one.reference,
            "groups": one.table.reset_index(),
            "differences": one.differences,
            "test": {name: getattr(one.test, name) for name in ("name", "statistic", "df", "p_value")},
            "pairs": one.pairs,
            "risk_table": counts.get(cause),
        }
        for cause, one in found.items()
    ]
    tables = [one.table if cause is None else one.table.assign(cause=cause) for cause, one in found.items()]
    text = [_describe(cause, one, counts.get(cause), options) for cause, one in found.items()]
    text += [f"Wrote {path}." for path in (options.out, options.plot) if path]
    summary = {"rows": len(table), "by": options.by, "comparisons": parts, "plot": options.plot}
    return Result(summary, "\n\n".join(text), pd.concat(tables).reset_index() if options.out else None)


def _labels(table: Table, name: str) -> pd.Series:
    """Numbers stay numbers, so that they sort as such."""
    try:
        values = table.frame([table.find(name)]).iloc[:, 0]
    except InputError:  # numbers beside a word, as in the grades 1, 2 and NR
        values = table.labels(table.find(name))
    table.refuse(
        values.isna().to_numpy(), name, "is missing", "Fill it in, give it a label, or remove the row."
    )
    return values.astype(int) if values.dtype.kind == "f" and (values % 1 == 0).all() else values


def _panel(draw: Any, cause: Cause, found: Comparison, ax: Axes) -> None:
    from survflow.metrics import p_text

    draw(cause=cause, ax=ax).set_title(
        f"{found.test.name}: {p_text(found.test.p_value)}", loc="right", fontsize=9
    )


def _describe(cause: Cause, found: Comparison, counts: pd.DataFrame | None, options: Options) -> str:
    import pandas as pd

    table, gaps = found.table, found.differences
    shown = {"group": [format_value(label) for label in table.index], **table.iloc[:, :2].to_dict("list")}
    for name in table.columns[2::3]:
        cells = table[[name, f"{name}_lower", f"{name}_upper"]].to_numpy()
        shown[name.replace("_", " ")] = [_interval(*row) for row in cells]
    differences = {
        "group": [format_value(label) for label in gaps["group"]],
        "quantity": gaps["quantity"].str.replace("_", " "),
        f"less {format_value(found.reference)}": [_interval(*row) for row in gaps.iloc[:, 2:].to_numpy()],
    }
    scope = "Means are" if cause is None else "Incidence and time lost are"
    lines = [
        *([] if cause is None else [f"Cause: {format_value(cause)}", ""]),
        format_table(pd.DataFrame(shown)),
        "",
        format_table(differences),
        "",
        f"{scope} up to time {found.horizon:g}. Intervals are {100 * options.level:g}%, with bands on the "
        f"{options.scale} scale.",
        f"{found.test}{' Stratified by ' + ', '.join(options.strata) + '.' if options.strata else ''}",
    ]
    for extra in (found.pairs, counts):
        lines += [] if extra is None else ["", format_table(extra)]
    return "\n".join(lines)


def _interval(estimate: float, lower: float, upper: float) -> str:
    if math.isinf(estimate):
        return "not reached" if math.isinf(lower) else f"not reached (from {format_value(lower)})"
    return f"{format_value(estimate)} ({format_value(lower)} to {format_value(upper)})"
