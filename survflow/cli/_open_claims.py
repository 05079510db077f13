"""`survflow reserve` on a table of settled and open claims."""

from __future__ import annotations

import numpy as np
import pandas as pd

import survflow as sf
from survflow._errors import InputError, listing
from survflow.batch import refuse_clashes
from survflow.cli._inputs import read_covariates
from survflow.cli._output import Result, format_table
from survflow.cli._reserve_options import Options
from survflow.data import OutcomeColumns, Table
from survflow.reserving import read_claim_amounts


def reserve_open_claims(options: Options) -> Result:
    table = options.read(options.data)
    y, outcome_names = _read_durations(table, options)
    assert options.amount is not None
    amount = read_claim_amounts(table, options.amount, options.paid, y["event"])
    answers = {table.find(name) for name in (*outcome_names, options.amount, options.paid) if name}
    if leaked := answers & set(map(table.find, options.features)):
        raise InputError(f"--features names {listing(sorted(leaked))}, which is the outcome. Leave it out.")
    X = read_covariates(table, options, [*answers, options.start, *options.id], y)
    ids = pd.DataFrame({table.find(name): table.ids(name) for name in options.id} or {"row": table.rows})
    censoring = sf.censoring.Beran() if options.censoring == "beran" else None
    with table.located():
        result = sf.reserving.open_claim_reserves(
            X,
            y,
            amount,
            censoring=censoring,
            level=options.level,
            resamples=options.resamples,
            seed=options.seed,
        )
    refuse_clashes(ids, result.claims.columns)
    claims = ids.join(result.claims, how="inner")
    counts = {"settled": int(y["event"].sum()), "open": len(claims)}
    bounds = pd.DataFrame(
        [("expected payments", *result.interval), ("actual payments", *result.payment_interval)],
        columns=[f"{100 * options.level:g}% interval for", "lower", "upper"],
    )
    about = f"{counts['settled']:,} settled and {counts['open']:,} open claims."
    about += f" Covariates: {listing(X.columns) or 'none'}."
    if options.report:
        from survflow.plots import open_claims_page

        shown = claims.astype(dict.fromkeys(ids.columns, str))
        open_claims_page(options.data.name, about, result, bounds, shown).write(options.report)
    totals = {"paid": claims["paid"].sum(), "reserve": result.reserve, "ultimate": claims["ultimate"].sum()}
    summary = {
        **counts,
        **totals,
        **{key: getattr(result, key) for key in ("level", "interval", "payment_interval", "outlasting")},
        "unusual": int(claims["unusual"].sum()),
        "covariates": list(X.columns),
    }
    text = "\n\n".join([about, format_table([totals]), format_table(bounds)])
    return Result(summary, text, claims if options.out else None)


def _read_durations(table: Table, options: Options) -> tuple[np.ndarray, list[str]]:
    """The outcome, and the columns that give it away."""
    if options.time and not options.event:
        raise InputError(
            f"Say which claims are settled, with --event. {table.source} has {listing(table.names, 20)}."
        )
    given = options.model_dump(
        include={"time", "event", "event_value", "start", "end", "as_of", "date_format"}
    )
    # Read as an upper end too, an empty settlement date marks an open claim.
    columns = OutcomeColumns(**given, upper=None if options.event else options.end)
    return columns.read(table)[0], columns.names(table, answers_only=True)
