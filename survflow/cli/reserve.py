"""Reserve for open claims, or forecast the claims still to come by chain ladder and smooth backfitting.

The flags say what the file holds. Without --origin: settled and open claims. With --origin: a triangle with a
column for each development period, or with --development one with a row for each cell, or with --reported
claim records.
"""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Literal

import pydantic

from survflow._errors import InputError
from survflow.cli._options import FeatureOptions, FileOptions, Positional, TablePath
from survflow.cli._output import Result


class OpenClaimOptions(FeatureOptions):
    """Open claims"""

    time: str | None = None
    """The column of durations: to settlement, or so far."""
    event: str | None = None
    """The column that says whether the claim is settled. With --end, an empty cell there says it is not."""
    event_value: tuple[str, ...] = ()
    """The values of --event that mean settled, if not 1, true or yes."""
    start: str | None = None
    """Instead of --time, the column of the dates on which claims were opened."""
    end: str | None = None
    """The column of the dates on which they were settled."""
    paid: str | None = None
    """The column of what is paid so far on open claims. By default, their --amount; empty means 0."""
    id: tuple[str, ...] = ()
    """Columns to copy to --out."""
    censoring: Literal["kaplan-meier", "beran"] = "kaplan-meier"
    """Kaplan-Meier weights, or Beran's if the mix of claims has changed over time."""
    level: Annotated[float, pydantic.Field(gt=0, lt=1)] = 0.95
    """The level of the intervals."""
    resamples: Annotated[int, pydantic.Field(ge=2)] = 200
    """The number of bootstrap resamples."""
    seed: pydantic.NonNegativeInt = 0
    """Decides the replicates."""


class TriangleOptions(FileOptions):
    """Triangles"""

    origin: str | None = None
    """The column of origin periods; with --reported, of accident dates or times."""
    development: str | None = None
    """The column of development periods, if the triangle has a row for each cell."""
    incremental: bool = False
    """The triangle holds each period's own amount, not the total so far."""
    reported: str | None = None
    """For claim records, the column of the dates or times at which they became known."""
    period: pydantic.PositiveFloat | Literal["month", "quarter", "year"] | None = None
    """The length of a period for claim records. By default, a year for dates and 1 for numbers."""


class Options(OpenClaimOptions, TriangleOptions):
    data: Positional[Path]
    """The table."""
    amount: str | None = None
    """The column of amounts. Without it, claim records with --reported are counted."""
    as_of: str | None = None
    """The valuation date, as YYYY-MM-DD or a number: when open claims were last seen, or records end."""
    date_format: str | None = None
    """How dates are written, such as %d/%m/%Y, where the file does not tell."""
    out: TablePath | None = None
    """A file for the reserve of each open claim, or of each origin period."""
    report: Path | None = None
    """An HTML page with the tables and figures."""


def run(options: Options) -> Result:
    from survflow.cli._open_claims import reserve_open_claims
    from survflow.cli._run_off import forecast_run_off

    if options.origin is None:
        if not options.amount:
            raise InputError(
                "Give --amount with --time and --event to reserve for open claims, or --origin for a "
                "triangle. See `survflow reserve --help`."
            )
        _allow(options, "without --origin", "amount", "as_of", "date_format", *OpenClaimOptions.model_fields)
        return reserve_open_claims(options)
    if options.reported:
        _allow(options, "with --reported", "origin", "reported", "amount", "period", "as_of", "date_format")
    elif options.development:
        _allow(options, "with --development", "origin", "development", "amount", "incremental")
    else:
        reason = "with --origin, unless there is --development or --reported"
        _allow(options, reason, "origin", "incremental", "drop")
    return forecast_run_off(options)


def _allow(options: Options, reason: str, *keys: str) -> None:
    shared = {"data", "out", "report", *FileOptions.model_fields}
    if unused := sorted(options.model_fields_set - shared - set(keys)):
        raise InputError(f"--{unused[0].replace('_', '-')} has no use {reason}. Leave it out.")
