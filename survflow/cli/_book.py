"""What `stress`, `ecl` and `optimize` share: from a model and a file to a book of loans."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import pydantic

from survflow._errors import InputError, warn
from survflow.cli._inputs import load_model, load_saved
from survflow.cli._options import FileOptions
from survflow.cli._output import say
from survflow.cli._section import Positional

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

    from survflow.io import PanelColumns, Table
    from survflow.risk import Book, Scenario

_NUMERIC = ("exposure", "lgd", "age", "term", "interest_rate", "discount_rate", "correlation")
_PLAIN = ("lgd_sd", "year", "cause", "dof", "sector_correlation", "asset_class", "follows_balance")


class BookOptions(FileOptions):
    """The book"""

    model: Positional[Path]
    """A model file written by `survflow fit`."""
    book: Positional[Path]
    """A table of loans with the model's covariates, or a panel like the fit's, whose live loans are taken."""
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
    discount_rate: str = "0"
    """The annual rate at which losses are discounted, or a column of them."""
    year: float | None = None
    """The length of a year in the model's unit of time, such as 12. A fit to a panel knows it."""
    cause: str | None = None
    """Which of the model's competing causes is default, if none has that name."""
    segment: str | None = None
    """The column of segments."""
    id: str | None = None
    """The column that names each loan. By default, its row in the file."""
    follows_balance: tuple[str, ...] = ()
    """Covariates, such as a loan-to-value ratio, that fall in step with the amortising balance."""
    today: Annotated[str, pydantic.BeforeValidator(str)] | None = None  # TOML has dates of its own
    """The date of the book, such as 2023Q4. By default, a panel's last date, or just before the scenarios."""
    history: Path | None = None
    """A dated table of the economy's past, for lags and today's values. By default, the fit's --macro."""
    correlation: str = "0"
    """The asset correlation: a number, a column, or basel for the regulatory one."""
    dof: float | None = None
    """The degrees of freedom of a Student copula. Without it the copula is Gaussian."""
    sector: str | None = None
    """The column of sectors, each with a factor of its own."""
    sector_correlation: float | None = None
    """The correlation between two sectors' factors."""
    asset_class: Literal["corporate", "financial", "mortgage", "revolving", "retail"] = "corporate"
    """The class of the Basel formulas."""

    def dated_tables(self) -> list[Path]:
        return []

    def open_history(self, model: Any) -> Table | None:
        from survflow.io import open_table, remembered_panel

        panel = remembered_panel(model)
        path = self.history or (panel.macro if panel and panel.macro and panel.macro.exists() else None)
        if path is not None and self.describes_file():
            with suppress(InputError):  # those flags are the book's, unless this file cannot do without them
                return open_table(path)
        return None if path is None else self.read(path)


class DrawOptions(BookOptions):
    """Drawing defaults"""

    periods: pydantic.PositiveInt = 12
    """The number of steps of time to the last horizon."""
    seed: pydantic.NonNegativeInt = 0
    """The same seed gives the same draws."""


@dataclasses.dataclass(frozen=True)
class BookFile:
    """A model and a table of live loans. Of a panel, that is the loans still running at its last date."""

    options: BookOptions
    model: Any
    table: Table
    ages: np.ndarray | None = None  # if the model's record of its panel tells how to find them
    month: int | None = None  # the book's date as 12 * year + month - 1, if its file has one

    @classmethod
    def open(cls, options: BookOptions) -> BookFile:
        from survflow.io import live_rows, period_label, remembered_panel

        if (options.lgd is None) == (options.severity is None):
            raise InputError(
                "Give --lgd, the loss given default, as in --lgd 0.45; or else --severity, but not both."
            )
        model, table = load_model(options.model), options.read(options.book)
        if (panel := remembered_panel(model)) is None:
            if (options.today or options.history) and not options.dated_tables():
                raise InputError(
                    "--today and --history are for dated scenario tables, or a model fitted on a panel. "
                    "Leave them out."
                )
            return cls(options, model, table)
        try:
            panel.names(table)
        except InputError:  # a list of loans, without the panel's dates or statuses
            return cls(options, model, table, *_ages_in_list(options, panel, table))
        rows, ages, month = live_rows(table, model, options.today)
        date = period_label(month // panel.months, panel.months if panel.every else None)
        if len(rows) == 0:
            raise InputError(f"{table.source} has no live loan in {date}. Choose another date with --today.")
        say(f"The book is the {len(rows):,} loans of {table.source} that are live in {date}.")
        return cls(options, model, table.take(rows), ages, month if panel.every else None)

    def describe(self) -> str:
        date = "" if self.month is None else f", at the end of {self.month // 12}-{self.month % 12 + 1:02}"
        return f"{self.options.model.name} on {self.options.book.name}{date}"

    @contextmanager
    def book(self, scenarios: Sequence[Scenario] = (), **columns: str | None) -> Iterator[Book]:
        """The book, with what `scenarios` need. Errors within name the file's rows and `columns`."""
        from survflow.io import remembered_panel
        from survflow.risk import Book, columns_in

        options, table, panel = self.options, self.table, remembered_panel(self.model)
        selecting, supplied = columns_in(scenarios)
        frame, named = self._covariates(supplied), dict(columns)
        settings: dict[str, Any] = {key: getattr(options, key) for key in _PLAIN}
        for key in _NUMERIC:
            settings[key] = text = getattr(options, key)
            if text is None or (key == "correlation" and text == "basel"):
                continue
            if _is_number(text) and (text not in table or key not in options.model_fields_set):
                settings[key] = float(text)
            else:
                named[key], values = table.find(text), table.numbers(text)
                if text in frame and frame[text].dtype.kind != "f":
                    settings[key] = values  # the model reads this column as labels
                else:
                    frame[text] = values
        for key in ("sector", "segment"):
            if (name := getattr(options, key)) is not None:
                named[key], settings[key] = table.find(name), table.labels(name)
        frame = frame.join(table.frame([name for name in dict.fromkeys(selecting) if name not in frame]))
        if options.severity:
            settings["lgd"] = load_saved(options.severity, "--severity takes a file saved from fit_gpd.")
            if not hasattr(settings["lgd"], "shape"):
                raise InputError(f"{options.severity} is not a Pareto fit. Give a file saved from fit_gpd.")
        named["id"] = options.id or self._subjects()
        if panel is not None:
            settings["year"] = options.year or panel.year
            settings["age"] = settings["age"] if options.age else self.ages
        with table.located(t=options.age, **named):
            yield Book(frame, id=table.ids(named["id"]) if named["id"] else table.rows, **settings)

    def _covariates(self, supplied: list[str]) -> pd.DataFrame:
        """The model's covariates. The file may lack those that a scenario or the macro table supplies."""
        import numpy as np

        from survflow.data import name_key
        from survflow.io import Macro, remembered_panel

        schema, todays = self.model.schema_, {}
        joined = {
            name: source for name, source in macro_covariates(self.model).items() if name not in self.table
        }
        panel = remembered_panel(self.model)
        if joined and panel and self.month is not None and (history := self.options.open_history(self.model)):
            for name, (column, lag_months) in joined.items():
                with suppress(InputError):  # if the value is needed, its absence is reported later
                    macro = Macro.read(history, None if self.options.history else panel.macro_date)
                    todays[name] = macro.at(column, np.array([self.month - lag_months]))[0]
        optional = {name_key(name) for name in (*supplied, *todays)}
        read = [
            each for each in schema.columns if each.name in self.table or name_key(each.name) not in optional
        ]
        return self.table.frame_for(dataclasses.replace(schema, columns=tuple(read))).assign(**todays)

    def _subjects(self) -> str | None:
        """The column of ids, if the model was fitted on a panel. For another, it only warns of repeats."""
        columns = getattr(self.model, "outcome_columns_", {})
        if not (name := columns.get("subject")) or name not in self.table:
            return None
        if "period" in columns:
            return name
        if repeats := int(self.table.ids(name).duplicated().sum()):
            warn(
                f"{repeats} rows of the book repeat a value of {name!r}. A loan that is there twice "
                "is lost twice."
            )
        return None


def macro_covariates(model: Any) -> dict[str, tuple[str, int]]:
    """For each covariate that `fit` took from a macro table, its column there and its lag in months."""
    from survflow.io import remembered_panel

    if (panel := remembered_panel(model)) is None or not panel.macro:
        return {}
    joined = panel.macro_covariates().items()
    return {
        name: (column, lag * panel.months) for name, (column, lag) in joined if name in model.schema_.names
    }


def _ages_in_list(
    options: BookOptions, panel: PanelColumns, table: Table
) -> tuple[np.ndarray | None, int | None]:
    """The ages and the date of a plain list of loans, from whichever of the panel's columns it has."""
    from survflow.io import read_dates
    from survflow.risk import month_of

    month = month_of(options.today) if options.today and panel.every else None
    if month is None and panel.every and panel.period and panel.period in table:
        months = read_dates(table, [panel.period], panel.date_format)[0].months // panel.months
        table.refuse(months != months.max(), panel.period, "is not the latest date", "Keep one date's rows.")
        month = int(months[0] + 1) * panel.months - 1
    if options.age:
        return None, month
    if panel.age and panel.age in table:
        return table.numbers(panel.age), month
    if panel.origination and panel.origination in table and month is not None:
        opened = read_dates(table, [panel.origination], panel.date_format)[0].months
        table.refuse(opened > month, panel.origination, "is after the book's date", "Correct it, or --today.")
        return month // panel.months - opened // panel.months, month
    dated = (
        ", or give the book's date with --today" if panel.origination and panel.origination in table else ""
    )
    raise InputError(
        f"The model needs each loan's age. Name its column with --age{dated}; --age 0 is for new loans."
    )


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
