"""`survflow reserve` on a triangle: the chain ladder, and the forecast by smooth backfitting beside it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

import survflow as sf
from survflow._errors import InputError, warn
from survflow.cli._output import Result, format_table, format_value
from survflow.cli._reserve_options import Options


def forecast_run_off(options: Options) -> Result:
    triangle = _read(options)
    ladder = sf.reserving.chain_ladder(triangle.to_numpy())
    methods: dict[str, Any] = {"chain_ladder": ladder}
    try:
        methods["forecast"] = sf.reserving.forecast_claims(triangle.to_numpy())
    except InputError:
        warn("Only the chain ladder is given: the forecast needs totals that are positive and do not fall.")
    latest = triangle.ffill(axis=1).iloc[:, -1].to_numpy()
    by_origin = pd.DataFrame(
        {"origin": triangle.index, "latest": latest, **{name: m.by_origin for name, m in methods.items()}}
    )
    by_period = pd.DataFrame({name: method.by_period for name, method in methods.items()})
    by_period.insert(0, "periods_ahead", np.arange(len(by_period)) + 1)
    totals = {name: method.reserve for name, method in methods.items()}
    what = "Claims" if options.reported and not options.amount else "Amounts"
    about = f"{what} still to come, from {len(triangle)} origin and {triangle.shape[1]} development periods."
    if ladder.standard_error is not None:
        about += (
            f" Mack's standard error of the chain ladder's total is {format_value(ladder.standard_error)}."
        )
    shown = pd.DataFrame(
        [*by_origin.to_dict("records"), {"origin": "total", "latest": latest.sum(), **totals}]
    )
    if options.report:
        from survflow.plots import run_off_page

        run_off_page(options.data.name, about, ladder, totals, shown, by_period).write(options.report)
    summary = {
        "chain_ladder": ladder.reserve,
        "standard_error": ladder.standard_error,
        "forecast": totals.get("forecast"),
        "factors": ladder.factors,
        "by_origin": by_origin,
        "by_period": by_period,
    }
    text = "\n\n".join([about, format_table(_rounded(shown)), format_table(_rounded(by_period))])
    return Result(summary, text, by_origin if options.out else None)


def _read(options: Options) -> pd.DataFrame:
    from survflow.reserving import read_claim_records, read_triangle

    assert options.origin is not None
    table = options.read(options.data)
    if options.reported:
        settings = options.model_dump(include={"amount", "as_of", "period", "date_format"})
        return read_claim_records(table, options.origin, options.reported, **settings)
    settings = options.model_dump(include={"development", "amount", "incremental", "drop", "date_format"})
    return read_triangle(table, options.origin, **settings)


def _rounded(table: pd.DataFrame) -> pd.DataFrame:
    """Whole units beside large amounts, where decimals would only distract."""
    return (
        table.round() if np.abs(table["chain_ladder"].to_numpy()).max(initial=0) >= 1000 else table.round(6)
    )
