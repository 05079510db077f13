"""The settings that locate an outcome in a table. Nothing heavy is imported, so that help is instant."""

from pathlib import Path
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


# The docstrings are the command line's help.
class PanelFields(pydantic.BaseModel, extra="forbid", use_attribute_docstrings=True, defer_build=True):
    """Panels: a row for each subject and reporting date (a fitted model remembers these)"""

    period: str | None = None
    """The column of reporting dates, such as 2008-06-30, 200806 or 2008Q2, or of numbered periods."""
    origination: str | None = None
    """The column of dates on which subjects began. Time then counts in the panel's periods."""
    age: str | None = None
    """Instead of --origination, the column of ages at the reporting date. Time keeps its unit."""
    every: Literal["month", "quarter", "year"] | None = None
    """How often subjects are reported. By default, found from the dates."""
    since: str | None = None
    """The first reporting date to use. By default, a model is scored on the dates after its own --until."""
    until: str | None = None
    """The last reporting date to use: the cut-off of the training data."""
    lag_covariates: bool = False
    """Predict each status from the subject's row before it: for columns measured at the reporting date."""
    macro: Path | None = None
    """A table with a row for each date, such as the economy's history, to join by the reporting date."""
    macro_date: str | None = None
    """Its column of dates. By default, the one named date, period, quarter, month or year."""
    macro_columns: tuple[str, ...] = ()
    """Its columns to join, each as NAME or as "covariate=Name in the table". By default, all numeric ones."""
    lags: tuple[str, ...] = ()
    """Lags of the joined columns in periods, as in 0,3 or gdp=3. A lag of 3 gives the covariate gdp_lag3."""
