"""Fit the far tail of an amount or a duration, and give its extreme quantiles."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import pydantic

import survflow as sf
from survflow._errors import InputError, listing, unchecked
from survflow.cli._inputs import read_covariates
from survflow.cli._options import FeatureOptions, OutcomeOptions, Probability, TablePath
from survflow.cli._output import Result, format_table, format_value
from survflow.cli._section import Positional

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

    from survflow.data import Table
    from survflow.plots import Page


class Options(OutcomeOptions, FeatureOptions):
    one_row_a_subject = True

    data: Positional[Path]
    """The table."""
    value: str | None = None
    """The column of amounts, of either sign. Without --event or --limit, none is censored."""
    limit: str | None = None
    """The column of policy limits: an amount that reaches its limit is censored. Empty means no limit."""
    threshold: pydantic.FiniteFloat | None = None
    """Where the tail starts. By default, where Hill's estimate is steadiest."""
    quantiles: tuple[Probability, ...] = pydantic.Field((0.99, 0.999), min_length=1)
    """The quantiles to give."""
    features: tuple[str, ...] = ()
    """Covariates that the tail may depend on. By default, none."""
    method: Literal["both", "kernel", "tree"] = "both"
    """How it depends on them: by the kernel Hill estimate, or by a Pareto tree."""
    bandwidth: float | Literal["cv"] = "cv"
    """The kernel's radius in standard deviations, or cv."""
    seed: pydantic.NonNegativeInt = 0
    """Decides the folds that prune the tree."""
    out: TablePath | None = None
    """A file for the quantiles; with --features, for the index and quantiles of every row."""
    report: Path | None = None
    """An HTML page with the Hill, mean-excess and QQ plots."""
    save: Path | None = None
    """A file for the Pareto fit of all rows, which `survflow stress --severity` takes."""


def run(options: Options) -> Result:
    import pandas as pd

    _check(options)
    table = options.read(options.data)
    y, weights = _read_values(table, options)
    name = table.find(column) if (column := options.value or options.time) else "duration"
    with table.located():
        found = sf.extremes.diagnose_tail(
            y, options.threshold, probs=options.quantiles, sample_weight=weights
        )
    fit, estimates, quantiles = found.fit, found.estimates, found.quantiles
    hill = (
        estimates[estimates["parameter"] == "Hill index"]
        .iloc[:, 1:]
        .rename(columns={"estimate": "tail_index"})
    )
    summary: dict[str, Any] = {
        "rows": len(y),
        **{key: getattr(fit, key) for key in ("threshold", "excesses", "censored", "exceedance")},
        **{key: getattr(fit, key) for key in ("scale", "scale_se", "shape", "shape_se", "log_likelihood")},
        "hill": hill.iloc[0].to_dict() if len(hill) else None,
        "quantiles": quantiles,
    }
    shown = quantiles.assign(prob=[repr(prob) for prob in options.quantiles])
    parts = [
        f"{format_value(fit.excesses)} values of {name!r} exceed {format_value(fit.threshold, 6)} "
        f"({fit.exceedance:.1%} of the distribution); {format_value(fit.censored)} of them are censored.",
        format_table(estimates),
        format_table(shown),
    ]
    page = None
    if options.report:
        from survflow.plots import tail_page

        tables = {
            "Estimates, with 95% intervals.": estimates,
            "Quantiles of all values, by either method.": shown,
        }
        page = tail_page(f"The tail of {name}", options.data.name, y, weights, fit, tables)
        if found.caution:
            page.warning(found.caution)
    rows = quantiles
    if options.features:
        X = _read_features(table, options, name)
        methods = (
            [_kernel, _tree]
            if options.method == "both"
            else [_kernel if options.method == "kernel" else _tree]
        )
        with table.located():
            results = [method(options, X, y, weights, fit.threshold, page) for method in methods]
        summary |= {key: value for result in results for key, value in (result.summary or {}).items()}
        parts += [result.text for result in results]
        rows = pd.concat([X, *(result.table for result in results)], axis=1)
    if page and options.report:
        page.write(options.report)
    if options.save:
        fit.save(options.save)
    if written := [str(path) for path in (options.out, options.report, options.save) if path]:
        parts.append(f"Wrote {', '.join(written)}.")
    return Result(summary, "\n\n".join(parts), rows if options.out else None)


def _check(options: Options) -> None:
    if options.report and options.report.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--report must end in .html, not {options.report.name!r}.")
    if sum(map(bool, (options.value, options.time, options.start, options.age, options.origination))) != 1:
        raise InputError(
            "Give one of --value for amounts, --time for durations, or --start and --end for dates."
        )
    if not options.features:
        of_covariates = ("method", "bandwidth", "seed", "drop", "categorical")
        options.refuse_unused(of_covariates, "without --features", "Name the covariates, or leave it out.")
    if (
        options.features
        and options.method != "tree"
        and options.threshold is not None
        and options.threshold <= 0
    ):
        raise InputError("The kernel Hill estimate needs a positive --threshold. Give one, or --method tree.")
    unused = {"kernel": {"seed"}, "tree": {"bandwidth"}}.get(options.method, set())
    options.refuse_unused(unused, f"with --method {options.method}", "Leave one of them out.")


def _read_values(table: Table, options: Options) -> tuple[np.ndarray, np.ndarray | None]:
    from survflow.extremes import censored_at, signed_outcome

    columns = options.columns()
    columns = columns.changed({"time": options.value}) if options.value else columns
    censored = options.event or options.cause or options.upper or not columns.time
    if censored and options.limit:
        raise InputError("--limit and --event both say which values are censored. Keep one.")
    others = sorted(columns.given().keys() - {"time", "weight"})
    only_amounts = options.value and set(others) <= {"event", "event_value"}
    if not columns.time or options.period or (censored and not only_amounts):
        return columns.read(table)
    if others and not censored:
        raise InputError(
            f"--{others[0].replace('_', '-')} has no use without --event. Give that, or leave it out."
        )
    values = table.numbers(columns.time)
    if not options.value:
        table.refuse(values < 0, columns.time, "is negative", "Correct it, or give amounts with --value.")
    weights = table.case_weights(options.weight)
    with table.located(time=columns.time, limit=options.limit):
        if options.limit:
            return censored_at(values, table.numbers(options.limit, missing=True)), weights
        return signed_outcome(values, columns.read_events(table)), weights


def _read_features(table: Table, options: Options, name: str) -> pd.DataFrame:
    X = read_covariates(table, options)
    if name in X.columns:
        raise InputError(f"--features names {name!r}, which is the outcome. Leave it out.")
    if X.shape[1] == 0:
        raise InputError("--drop removes every one of --features. Keep one, or leave both out.")
    return X


def _kernel(
    options: Options,
    X: pd.DataFrame,
    y: np.ndarray,
    weights: np.ndarray | None,
    threshold: float,
    page: Page | None,
) -> Result:
    import pandas as pd

    from survflow.extremes import curve_rows, typical_rows

    rule = options.threshold or "stable"
    model = unchecked(sf.extremes.ConditionalTail(options.bandwidth, threshold=rule).fit, X, y, weights)

    if page:
        page.section("Kernel Hill estimates")

    def estimate(rows: pd.DataFrame) -> pd.DataFrame:
        return unchecked(model.tail_table, rows).assign(
            **_named(unchecked(model.quantile, rows, options.quantiles), options)
        )

    if page and (grid := curve_rows(model, X)) is not None:
        from survflow.plots import add_curve

        add_curve(page, model, grid)
    some = typical_rows(model, X)
    shown = pd.concat([some, estimate(some)], axis=1)
    about = f"Kernel Hill estimates along {listing(X.columns)}, with a bandwidth of {model.bandwidth_:.3g}"
    brief = shown.iloc[:, [*range(X.shape[1] + 4), *range(-len(set(options.quantiles)), 0)]]
    brief = brief.astype(object)
    brief.iloc[:, : X.shape[1]] = some.astype(object).map(lambda v: f"{v:g}" if isinstance(v, float) else v)
    brief = brief.infer_objects()
    if page:
        page.table(brief, f"{about}.", digits=3)
    summary = {"kernel": {"bandwidth": model.bandwidth_, "estimates": shown}}
    return Result(summary, f"{about}:\n{format_table(brief, 3)}", estimate(X) if options.out else None)


def _tree(
    options: Options,
    X: pd.DataFrame,
    y: np.ndarray,
    weights: np.ndarray | None,
    threshold: float,
    page: Page | None,
) -> Result:
    import pandas as pd

    tree = unchecked(sf.trees.ParetoTree(threshold, random_state=options.seed).fit, X, y, weights)
    if page:
        from survflow.plots import add_leaves

        add_leaves(page, tree, X, y, weights)
    leaves = tree.leaf_table().reset_index()
    columns = {"leaf": tree.apply(X), "shape": tree.tail_index(X), "scale": tree.tail_scale(X)}
    rows = pd.DataFrame(columns | _named(unchecked(tree.quantile, X, options.quantiles), options)).add_prefix(
        "tree_"
    )
    return Result({"leaves": leaves}, f"Pareto tree of the excesses:\n{format_table(leaves, 3)}", rows)


def _named(quantiles: np.ndarray, options: Options) -> dict[str, np.ndarray]:
    return {f"quantile_{prob}": column for prob, column in zip(options.quantiles, quantiles.T, strict=True)}
