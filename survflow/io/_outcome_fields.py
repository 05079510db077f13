"""The settings that locate an outcome in a table. Nothing heavy is imported, so that help is instant."""

from typing import Literal

import pydantic


# The docstrings are the command line's help.
class OutcomeFields(pydantic.BaseModel, extra="forbid", use_attribute_docstrings=True, defer_build=True):
    """The outcome (a fitted model remembers these)"""

    time: str | None = None
    """The column of times to the event or the censoring; with --upper, of the intervals' lower ends."""
    event: str | None = None
    """The column that says whether the event happened: 1/0, true/false or yes/no."""
    event_value: tuple[str, ...] = ()
    """The values of --event that mean an event, if it is coded otherwise."""
    cause: tuple[str, ...] = ()
    """Competing risks: one column of causes, or an indicator column for each, as in default=D,prepaid=R."""
    censored_value: tuple[str, ...] = ()
    """The values of --cause that mean censored, besides 0 and an empty cell."""
    state: str | None = None
    """For moves between states, the column of states: during each row, whose --cause is the state that it
    then enters; or in a panel, with no --cause, at each reporting date."""
    entry: str | None = None
    """The column of times after which rows were seen: delayed entry, or the start of (start, stop]."""
    upper: str | None = None
    """The column of upper ends, for events known only to lie in (time, upper]."""
    cutoff: str | None = None
    """The column of times by which the event had to come for the row to be in the data."""
    subject: str | None = None
    """The column that says which rows belong to one subject."""
    weight: str | None = None
    """The column of case weights."""
    start: str | None = None
    """Instead of --time, the column of start dates. --entry, --upper and --cutoff are then dates too."""
    end: str | None = None
    """The column of dates of the event or the censoring."""
    as_of: str | None = None
    """The date, as YYYY-MM-DD, that stands for an empty --end in a censored row."""
    unit: Literal["days", "weeks", "months", "years"] = "days"
    """The unit of durations between dates."""
    date_format: str | None = None
    """How dates are written, such as %d/%m/%Y, where the file does not tell."""
