"""The settings that describe a panel. Nothing heavy is imported, so that help is instant."""

from pathlib import Path
from typing import Literal

import pydantic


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
