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
    "segment", "id", "stage", "asset_class", "state",
)  # fmt: skip
_STAGE = re.compile(r"(?:stage|s)?[ _-]*([123])(?:\.0+)?", re.IGNORECASE)
IN_DEFAULT = 3


@dataclasses.dataclass(frozen=True, eq=False)
class Origin:
    """Where `read_book` found a book, and what else was there."""

    source: str
    month: int | None  # at whose end the book stands, as 12 * year + month - 1
    date: str | None
    left_out: pd.DataFrame  # each other loan's name, reason and last balance
    late: np.ndarray  # which of the book's loans were carried forward from an earlier row
    notes: tuple[str, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Book:
    """A table of the loans that are still owed, with the model's covariates, and what its other columns mean.

    A setting that differs by loan is a column's name, one value for all, or an array of shape (loans,). A
    Series is matched to the table by its index, if that has the same labels.

    Args:
        table: One row a loan.
        exposure: Today's balance.
        lgd: The loss given default, which may also be a random law, as in `simulate`.
        lgd_sd: Makes the loss given default a beta variable, with mean `lgd` and this standard deviation.
        age: The time that the loan has already survived. By default, the column of ages of the model's panel.
        term: The age at which it matures.
        interest_rate: Its nominal annual rate. With `term`, the balance amortises by level payments.
        discount_rate: The effective annual rate at which its losses are discounted. By default a provision
            takes the rate that `interest_rate` amounts to, and a stress test does not discount.
        year: The length of a year in the model's unit of time, such as 12. A model that was fitted on a
            panel knows it.
        cause: Which of the model's competing causes is default; or which of its states are.
        correlation: The asset correlation, or "basel" for the regulatory one of each loan's baseline.
        dof: The degrees of freedom of a Student copula. Without it the copula is Gaussian.
        sector: Each loan's sector. Each sector then has a systematic factor of its own.
        sector_correlation: The correlation between two sectors' factors.
        asset_class: The Basel class: "corporate", "financial", "mortgage", "revolving" or "retail"; or a
            column of them.
        segment: The groups by which contributions are summed.
        id: What each loan is called in the results; by default, its label in the table's index.
        follows_balance: Covariates, such as a loan-to-value ratio, that fall in step with the amortising
            balance. A scenario can scale them by an index too.
        stage: Its stage under IFRS 9: 1, 2 or 3. A loan in stage 3 is in default, and its loss is certain.
        hold: Covariates to hold fixed for life, although the fit found that this gives wrong default rates.
        state: Its state today, for a `MultiState` model.
        past: The loans' histories up to today: an outcome with states, whose subjects are the loans' ids. A
            loan without one is taken to have come to its state by the likeliest route.
        arrears: The states, such as 30 days past due, in which a loan is in stage 2 at least.
        origin: What `read_book` records of the file. Leave it out.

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
    discount_rate: PerLoan | None = None
    year: float | None = None
    cause: Cause | Sequence[str | int] = None
    correlation: PerLoan = "basel"
    dof: float | None = None
    sector: PerLoan | None = None
    sector_correlation: float | None = None
    asset_class: PerLoan = "corporate"
    segment: PerLoan | None = None
    id: PerLoan | None = None
    follows_balance: str | Sequence[str] = ()
    stage: PerLoan | None = None
    hold: str | Sequence[str] = ()
    state: PerLoan | None = None
    past: np.ndarray | None = dataclasses.field(default=None, repr=False)
    arrears: str | int | Sequence[str | int] = ()
    origin: Origin | None = dataclasses.field(default=None, repr=False)

    def __post_init__(self) -> None:
        given_table = self.table
        object.__setattr__(self, "table", as_frame(given_table))
        if isinstance(given_table, pd.DataFrame) and not has_names(given_table):
            self.table.attrs[_LABELS] = tuple(map(level_text, given_table.columns))
        if len(self.table) == 0:
            raise InputError("The book has no rows. Give at least one loan.")
        given = {key: getattr(self, key) for key in _PER_LOAN}
        for key, value in zip(given, in_same_order(table=self.table, **given)[1:], strict=True):
            object.__setattr__(self, key, value)
        _check_ids(self)
        if self.year is not None:
            check_number(self.year, "year")
        if self.interest_rate is not None and self.term is None:
            raise InputError("interest_rate amortises each balance to its term. Give term too.")
        if len(self.follows_balance) and self.interest_rate is None:
            raise InputError(
                "follows_balance needs a balance that amortises. Give interest_rate and term too."
            )
        for check in (discount_rates, interest_rates, asset_classes, stages):
            check(self)
        if self.origin is not None and len(self.origin.late) != len(self.table):
            object.__setattr__(self, "origin", None)  # the table has been replaced

    @property
    def today(self) -> str | None:
        """The book's date, such as "2023-12", if `read_book` found one."""
        return None if self.origin is None else self.origin.date

    @property
    def left_out(self) -> pd.DataFrame:
        """The loans that `read_book` left out: each one's `name`, the `reason`, and its last `balance`."""
        return (
            pd.DataFrame(columns=["name", "reason", "balance"])
            if self.origin is None
            else self.origin.left_out
        )

    @property
    def reconciliation(self) -> pd.DataFrame:
        """The `loans` and their `balance`: those read, and then each `item` that they divide into."""
        given = setting(self, "exposure")
        balance = as_floats(
            np.asarray(given(np.zeros(1)))[..., 0] if callable(given) else given, "exposure", len(self.table)
        )
        late = np.zeros(len(balance), bool) if self.origin is None else self.origin.late
        items = np.where(
            stages(self) == IN_DEFAULT, "in the book: in default", "in the book: performing"
        ).astype(object)
        kept = pd.Series(balance).groupby(items + np.where(late, ", from an earlier row", "").astype(object))
        others = self.left_out["balance"].astype(float).groupby("left out: " + self.left_out["reason"])
        parts = pd.concat([each.agg(["size", "sum"]) for each in (kept, others) if len(each)])
        rows = [("read", parts["size"].sum(), parts["sum"].sum()), *parts.itertuples()]
        return pd.DataFrame(rows, columns=["item", "loans", "balance"])


def columns_by_label(book: Book) -> dict[str, str]:
    """The name in `book.table` of each column, by the label that it was given, as text."""
    names, given = list(book.table.columns), book.table.attrs.get(_LABELS, ())
    return dict(zip(given if names == [f"x{j}" for j in range(len(given))] else names, names, strict=True))


def column(book: Book, name: str) -> pd.Series:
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

    def natural(label: object) -> list[float | str]:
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
    given = 0.0 if book.discount_rate is None else setting(book, "discount_rate")
    if np.ndim(given) == 0:
        return np.full(1, check_number(given, "discount_rate", -1, 1))
    rates = as_floats(given, "discount_rate", len(book.table))
    refuse_rows(np.abs(rates) >= 1, "discount_rate is outside (-1, 1)", "Write 5% as 0.05.", rates)
    return rates


def interest_rates(book: Book) -> np.ndarray | None:
    """Nominal and annual."""
    if book.interest_rate is None:
        return None
    rates = as_floats(setting(book, "interest_rate"), "interest_rate", len(book.table))
    refuse_rows(
        rates > 1, "interest_rate is above 100% a year", "Write 5% as 0.05, or in a file as 5%.", rates
    )
    return rates


def asset_classes(book: Book) -> np.ndarray:
    if isinstance(book.asset_class, str) and book.asset_class not in book.table.columns:
        check_choice(book.asset_class, "asset_class", ASSET_CLASSES)
    if isinstance(book.asset_class, str) and book.asset_class in ASSET_CLASSES:
        return np.full(len(book.table), book.asset_class, object)
    given = labels(book, "asset_class")
    classes = pd.Series(given).str.casefold().to_numpy(object)
    refuse_rows(
        ~np.isin(classes, ASSET_CLASSES),
        "asset_class is unknown",
        f"Use one of {listing(ASSET_CLASSES)}.",
        given,
    )
    return classes


def stages(book: Book) -> np.ndarray:
    """The least stage of each loan."""
    if book.stage is None:
        return np.ones(len(book.table), np.int8)
    values = as_vector(setting(book, "stage"), "stage", len(book.table))
    refuse_rows((found := stage_numbers(values)) == 0, "stage is not 1, 2 or 3", "Correct it.", values)
    return found


def stage_numbers(values: np.ndarray) -> np.ndarray:
    """From 2, "2" or "Stage 2". It is 0 for anything else."""
    codes, found = pd.factorize(values)
    matches = (_STAGE.fullmatch(level_text(value)) for value in found)
    return np.array([*(int(match[1]) if match else 0 for match in matches), 0], np.int8)[codes]


def one_cause(book: Book) -> Cause:
    return one_label(book.cause)


def one_label(cause: Cause | Sequence[str | int]) -> Cause:
    if isinstance(cause, Sequence) and not isinstance(cause, str):
        raise InputError("Only a model of states takes several as cause. Give the one that is default.")
    return cause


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
