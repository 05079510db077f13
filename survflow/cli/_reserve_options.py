"""The flags of `survflow reserve`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Literal

import pydantic

from survflow.cli._options import FeatureOptions, FileOptions, Probability, TablePath
from survflow.cli._section import Positional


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
    level: Probability = 0.95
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
    """The column of lags, or of valuation years or dates, if the triangle has a row for each cell."""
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
