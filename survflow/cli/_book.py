"""What `stress` and `optimize` share: from a model and a file to a book of loans."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import pydantic

from survflow._errors import InputError
from survflow.cli._inputs import load_model
from survflow.cli._options import FileOptions, Positional
from survflow.cli._predicting import warn_of_new_ranges

if TYPE_CHECKING:
    from survflow.io import Table
    from survflow.risk import Book

_NUMERIC = ("exposure", "lgd", "age", "term", "interest_rate", "correlation")
_PLAIN = ("lgd_sd", "discount_rate", "year", "cause", "dof", "sector_correlation", "asset_class")


class BookOptions(FileOptions):
    """The book"""

    model: Positional[Path]
    """A model file written by `survflow fit`."""
    book: Positional[Path]
    """A table of loans, with the model's covariates."""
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
    discount_rate: float = 0.0
    """The annual rate at which losses are discounted."""
    year: float | None = None
    """The length of a year in the model's unit of time, such as 12. Rates and Basel capital need it."""
    cause: str | None = None
    """Which of the model's competing causes is default, if none has that name."""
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
    segment: str | None = None
    """The column of segments."""
    id: str | None = None
    """The column that names each loan. By default, its row in the file."""
    periods: pydantic.PositiveInt = 12
    """The number of steps of time to the last horizon."""
    seed: pydantic.NonNegativeInt = 0
    """The same seed gives the same draws."""


@contextmanager
def open_book(options: BookOptions, columns: Iterable[str] = ()) -> Iterator[tuple[Any, Book, Table]]:
    """The model, the book with any further `columns`, and its file. Errors within name the file's rows."""
    from survflow.risk import Book
    from survflow.runtime import load

    if (options.lgd is None) == (options.severity is None):
        raise InputError(
            "Give --lgd, the loss given default, as in --lgd 0.45; or else --severity, but not both."
        )
    model, table = load_model(options.model), options.read(options.book)
    frame = table.frame_for(model.schema_)
    warn_of_new_ranges(model, frame)
    settings: dict[str, Any] = {key: getattr(options, key) for key in _PLAIN}
    named = {}
    for key in _NUMERIC:
        settings[key] = text = getattr(options, key)
        if text is None or (key == "correlation" and text == "basel"):
            continue
        if text not in table and _is_number(text):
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
    frame = frame.join(table.frame([name for name in dict.fromkeys(columns) if name not in frame]))
    if options.severity:
        settings["lgd"] = load(options.severity)
        if not hasattr(settings["lgd"], "shape"):
            raise InputError(f"{options.severity} is not a Pareto fit. Give a file saved from fit_gpd.")
    with table.located(t=options.age, **named):
        yield model, Book(frame, id=table.ids(options.id) if options.id else table.rows, **settings), table


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
