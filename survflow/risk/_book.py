"""A book of loans: its table, and what its columns mean."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survflow._errors import InputError, listing, suggestion, warn
from survflow.data import (
    Cause,
    as_floats,
    as_frame,
    as_vector,
    check_choice,
    check_number,
    has_names,
    in_same_order,
    level_text,
    refuse_rows,
)
from survflow.risk._basel import ASSET_CLASSES
from survflow.risk._severity import LossGivenDefault

PerLoan: TypeAlias = str | ArrayLike  # a column's name, one value for all, or (loans,)

# The key in the table's `attrs` for its original column labels, if they were not text and were renamed.
_LABELS = "column labels"
_PER_LOAN = (
    "exposure", "lgd", "age", "term", "interest_rate", "discount_rate", "correlation", "sector",
    "segment", "id",
)  # fmt: skip


@dataclasses.dataclass(frozen=True, eq=False)
class Book:
    """A table of live loans with the model's covariates, and what its other columns mean.

    A setting that differs by loan is a column's name, one value for all, or an array of shape (loans,). A
    Series is matched to the table by its index, if that has the same labels.

    Args:
        table: One row a loan.
        exposure: Today's balance.
        lgd: The loss given default, which may also be a random law, as in `simulate`.
        lgd_sd: Makes the loss given default a beta variable, with mean `lgd` and this standard deviation.
        age: The time that the loan has already survived.
        term: The age at which it matures.
        interest_rate: Its nominal annual rate. With `term`, the balance amortises by level payments.
        discount_rate: The effective annual rate at which its losses are discounted.
        year: The length of a year in the model's unit of time, such as 12. Rates and capital need it.
        cause: Which of the model's competing causes is default.
        correlation: The asset correlation, or "basel" for the regulatory one of each loan's baseline.
        dof: The degrees of freedom of a Student copula. Without it the copula is Gaussian.
        sector: Each loan's sector. Each sector then has a systematic factor of its own.
        sector_correlation: The correlation between two sectors' factors.
        asset_class: The Basel class: "corporate", "financial", "mortgage", "revolving" or "retail".
        segment: The groups by which contributions are summed.
        id: What each loan is called in the results; by default, its label in the table's index.
        follows_balance: Covariates, such as a loan-to-value ratio, that fall in step with the amortising
            balance. A scenario can scale them by an index too.

    Example:
        >>> sf.risk.Book(loans, "balance", lgd=0.45, age="age", term=60, interest_rate="apr", year=12)
    """

    table: pd.DataFrame = dataclasses.field(repr=False)
    exposure: PerLoan
    lgd: str | LossGivenDefault
    _: dataclasses.KW_ONLY
    lgd_sd: float | None = None
    age: PerLoan | None = None
    term: PerLoan | None = None
    interest_rate: PerLoan | None = None
    discount_rate: PerLoan = 0.0
    year: float | None = None
    cause: Cause = None
    correlation: PerLoan = 0.0
    dof: float | None = None
    sector: PerLoan | None = None
    sector_correlation: float | None = None
    asset_class: str = "corporate"
    segment: PerLoan | None = None
    id: PerLoan | None = None
    follows_balance: str | Sequence[str] = ()

    def __post_init__(self) -> None:
        given_table = self.table
        object.__setattr__(self, "table", as_frame(given_table))
        if isinstance(given_table, pd.DataFrame) and not has_names(given_table):
            self.table.attrs[_LABELS] = tuple(map(level_text, given_table.columns))
        if len(self.table) == 0:
            raise InputError("The book has no rows. Give at least one loan.")
        check_choice(self.asset_class, "asset_class", ASSET_CLASSES)
        given = {key: getattr(self, key) for key in _PER_LOAN}
        for key, value in zip(given, in_same_order(table=self.table, **given)[1:], strict=True):
            object.__setattr__(self, key, value)
        _check_ids(self)
        if self.year is not None:
            check_number(self.year, "year")
        elif self.interest_rate is not None or discount_rates(self).any() or wants_basel(self):
            raise InputError(
                "Annual rates and Basel's correlation need year, the length of a year in the model's unit "
                "of time. Give 12 if it was fitted on months."
            )
        if self.interest_rate is not None and self.term is None:
            raise InputError("interest_rate amortises each balance to its term. Give term too.")
        if len(self.follows_balance) and self.interest_rate is None:
            raise InputError(
                "follows_balance needs a balance that amortises. Give interest_rate and term too."
            )
        discount_rates(self)


def check_book(book: Any) -> Book:
    if not isinstance(book, Book):
        raise InputError(
            "book must be a survflow.risk.Book, as in Book(table, exposure='balance', lgd=0.45)."
        )
    return book


def columns_by_label(book: Book) -> dict[str, str]:
    """The name in `book.table` of each column, by the label that it was given, as text."""
    names, given = list(book.table.columns), book.table.attrs.get(_LABELS, ())
    return dict(zip(given if names == [f"x{j}" for j in range(len(given))] else names, names, strict=True))


def column(book: Book, name: Any) -> pd.Series:
    if name not in book.table.columns:
        name = columns_by_label(book).get(level_text(name), str(name))
    if name not in book.table.columns:
        hint = suggestion(name, book.table.columns) or f" It has {listing(book.table.columns)}."
        raise InputError(f"The book has no column {name!r}.{hint}")
    return book.table[name]


def setting(book: Book, name: str) -> Any:
    """One of the book's settings, with a column's name replaced by the column."""
    value = getattr(book, name)
    return column(book, value) if isinstance(value, str) else value


def labels(book: Book, name: str) -> np.ndarray:
    values = as_vector(setting(book, name), name, len(book.table))
    codes, found = pd.factorize(values)
    refuse_rows(codes < 0, f"{name} is missing", "Fill it in.")
    return np.array([level_text(value) for value in found], object)[codes]


def loan_names(book: Book) -> pd.DataFrame:
    """Each loan's "name" and "segment"."""
    ids = book.table.index if book.id is None else as_vector(setting(book, "id"), "id", len(book.table))
    names = ids.to_flat_index().to_numpy() if isinstance(ids, pd.Index) else ids
    return pd.DataFrame(
        {"name": names, "segment": "all" if book.segment is None else labels(book, "segment")}
    )


def in_label_order(table: pd.DataFrame, key: str, book: Book) -> pd.DataFrame:
    """Sorted by a column of labels, with grade 2 before grade 10, or in the order of the book's segments."""

    def natural(label: Any) -> list[Any]:
        parts = re.split(r"([0-9]+(?:\.[0-9]+)?)", str(label).casefold())
        return [float(part) if j % 2 else part for j, part in enumerate(parts)]

    ranks = {label: rank for rank, label in enumerate(sorted(table[key].unique(), key=natural))}
    kind = getattr(setting(book, "segment"), "dtype", None)
    if key == "segment" and isinstance(kind, pd.CategoricalDtype) and kind.ordered:
        ranks = {level_text(label): rank for rank, label in enumerate(kind.categories)}
    return table.sort_values(key, key=lambda labels: labels.map(ranks), kind="stable", ignore_index=True)


def ages(book: Book) -> np.ndarray:
    values = as_floats(0 if book.age is None else setting(book, "age"), "age", len(book.table))
    refuse_rows((values < 0) | np.isinf(values), "age is negative or infinite", "Correct it.", values)
    return values


def discount_rates(book: Book) -> np.ndarray:
    """Annual: one for each loan, or one for all."""
    given = setting(book, "discount_rate")
    if np.ndim(given) == 0:
        return np.full(1, check_number(given, "discount_rate", -1, 1))
    rates = as_floats(given, "discount_rate", len(book.table))
    refuse_rows(np.abs(rates) >= 1, "discount_rate is outside (-1, 1)", "Write 5% as 0.05.", rates)
    return rates


def wants_basel(book: Book) -> bool:
    return isinstance(book.correlation, str) and book.correlation == "basel"


def _check_ids(book: Book) -> None:
    """A loan that is in the book twice, as two month ends of a panel are, would be lost twice."""
    remedy = "Keep one row for each loan, such as the latest. If these are different loans, give each an id."
    if book.id is not None:
        ids = pd.Index(as_vector(setting(book, "id"), "id", len(book.table)), tupleize_cols=False)
        refuse_rows(ids.duplicated() & ids.notna(), "A loan's id is repeated", remedy, ids)
    elif book.table.index.name is not None and (repeats := book.table.index.duplicated()).any():
        index = book.table.index
        warn(f"The book's index, {index.name!r}, repeats {listing(index[repeats].unique(), 3)}. {remedy}")
