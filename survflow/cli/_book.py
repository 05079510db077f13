"""What `stress`, `ecl` and `optimize` share: from a model and a file to a book of loans."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import pydantic

from survflow._errors import InputError
from survflow.cli._inputs import load_model, load_saved
from survflow.cli._options import FileOptions
from survflow.cli._output import format_table
from survflow.cli._section import Positional

if TYPE_CHECKING:
    from survflow.core import SurvivalModel
    from survflow.data import Table
    from survflow.multistate import MultiState
    from survflow.risk import Book, BookReader, Scenario

_NUMERIC = ("exposure", "lgd", "age", "term", "interest_rate", "discount_rate", "correlation")
_AS_GIVEN = (
    *("lgd_sd", "year", "cause", "dof", "sector", "sector_correlation", "asset_class"),
    *("segment", "id", "stage", "follows_balance", "hold", "state", "arrears"),
)


def _listed(given: object) -> list[str]:
    """A config may give one label or several, as text or as numbers."""
    return [str(item) for item in (given if isinstance(given, list | tuple) else [given])]


class BookOptions(FileOptions):
    """The book"""

    model: Positional[Path]
    """A model file written by `survflow fit`."""
    book: Positional[Path]
    """A table of loans with the model's covariates, or a panel like the fit's."""
    exposure: str
    """The column of balances, or one amount for every loan."""
    lgd: str | None = None
    """The loss given default: a share such as 0.45, or a column of them."""
    lgd_sd: float | None = None
    """Makes the loss given default a beta variable with this standard deviation."""
    severity: Path | None = None
    """Instead of --lgd, a saved Pareto fit: a default then loses the exposure times a draw from it."""
    age: str | None = None
    """The column of times that the loans have already survived."""
    term: str | None = None
    """The column of ages at which the loans mature."""
    interest_rate: str | None = None
    """The column of annual rates, such as 0.07. With --term, balances amortise by level payments."""
    discount_rate: str | None = None
    """The annual rate at which losses are discounted, or a column. By default, for ecl, each loan's own."""
    year: float | None = None
    """The length of a year in the model's unit of time, such as 12. A fit to a panel knows it."""
    cause: Annotated[tuple[str, ...], pydantic.BeforeValidator(_listed)] = ()
    """Which of the model's causes is default, or which of its states are, if none has that name."""
    state: str | None = None
    """For a model of states, the column of today's states. By default, the one that it was fitted with."""
    arrears: Annotated[tuple[str, ...], pydantic.BeforeValidator(_listed)] = ()
    """The states, such as 30 days past due, in which a loan is in stage 2 at least."""
    segment: str | None = None
    """The column of segments."""
    id: str | None = None
    """The column that names each loan. By default, its row in the file."""
    follows_balance: tuple[str, ...] = ()
    """Covariates, such as a loan-to-value ratio, that fall in step with the amortising balance."""
    stage: str | None = None
    """The column of stages: 1, 2 or 3. A loan in stage 3 is in default today, as a panel's status may say."""
    hold: tuple[str, ...] = ()
    """Covariates to hold fixed for life, although the fit found that this gives wrong default rates."""
    carry_forward: pydantic.NonNegativeInt | None = None
    """Keep a panel's loans whose rows stop, with no closing status, up to this many periods before today."""
    keep_defaults: bool | None = None
    """Whether a loan is owed after its default. By default, the panel's rows and balances tell."""
    today: Annotated[str, pydantic.BeforeValidator(str)] | None = None  # TOML has dates of its own
    """The date of the book, such as 2023Q4. By default, a panel's last date, or just before the scenarios."""
    history: Path | None = None
    """A dated table of the economy's past, for lags and today's values. By default, the model's own."""
    correlation: str = "basel"
    """The asset correlation: a number, a column, or basel for the regulatory one."""
    dof: float | None = None
    """The degrees of freedom of a Student copula. Without it the copula is Gaussian."""
    sector: str | None = None
    """The column of sectors, each with a factor of its own."""
    sector_correlation: float | None = None
    """The correlation between two sectors' factors."""
    asset_class: str = "corporate"
    """The class of the Basel formulas (corporate, financial, mortgage, revolving or retail), or a column."""

    def dated_tables(self) -> list[Path]:
        return []

    def open_history(self) -> Table | None:
        from survflow.io import open_table

        if self.history is not None and self.describes_file():
            with suppress(InputError):  # those flags are the book's, unless this file cannot do without them
                return open_table(self.history)
        return None if self.history is None else self.read(self.history)


class DrawOptions(BookOptions):
    """Drawing defaults"""

    periods: int = pydantic.Field(12, gt=0, le=1000)
    """The number of steps of time to the last horizon, up to 1,000."""
    seed: pydantic.NonNegativeInt = 0
    """The same seed gives the same draws."""


@dataclasses.dataclass(frozen=True)
class BookFile:
    """A model, and the loans of a file that are still owed."""

    options: BookOptions
    model: SurvivalModel | MultiState
    reader: BookReader

    @classmethod
    def open(cls, options: BookOptions) -> BookFile:
        from survflow.data import remembered_panel
        from survflow.risk import BookReader

        if (options.lgd is None) == (options.severity is None):
            raise InputError(
                "Give --lgd, the loss given default, as in --lgd 0.45; or else --severity, but not both."
            )
        model, table = load_model(options.model, states=True), options.read(options.book)
        if (options.today or options.history) and not (options.dated_tables() or remembered_panel(model)):
            raise InputError(
                "--today and --history are for dated scenario tables, or a model fitted on a panel. "
                "Leave them out."
            )
        settings: dict[str, Any] = {key: getattr(options, key) for key in (*_NUMERIC, *_AS_GIVEN)}
        if len(options.cause) < 2:
            settings["cause"] = options.cause[0] if options.cause else None
        for key in _NUMERIC:
            if settings[key] is not None and settings[key] not in table:
                with suppress(ValueError):
                    settings[key] = float(settings[key])
        if options.severity:
            settings["lgd"] = load_saved(options.severity, "--severity takes a file saved from fit_gpd.")
            if not hasattr(settings["lgd"], "shape"):
                raise InputError(f"{options.severity} is not a Pareto fit. Give a file saved from fit_gpd.")
        choices = options.today, options.open_history(), options.carry_forward, options.keep_defaults
        return cls(options, model, BookReader.open(table, model, settings, *choices))

    @property
    def table(self) -> Table:
        return self.reader.table

    def describe(self) -> str:
        date = "" if self.reader.origin.date is None else f", in {self.reader.origin.date}"
        return f"{self.options.model.name} on {self.options.book.name}{date}"

    @contextmanager
    def book(self, scenarios: Sequence[Scenario] = (), **columns: str | None) -> Iterator[Book]:
        """The book, with what `scenarios` need. Errors within name the file's rows and `columns`."""
        from survflow.risk import book_for, columns_in

        selecting, supplied = columns_in(scenarios)
        book = self.reader.book(list(dict.fromkeys(selecting)), supplied)
        with self.table.located(t=self.options.age, **self.reader.columns(), **columns):
            yield book_for(self.model, book)


def reconciliation_text(book: Book) -> str:
    date = "" if book.today is None else f" in {book.today}"
    return f"The book{date}:\n{format_table(book.reconciliation)}"
