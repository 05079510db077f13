"""A book of loans: its table, and what its columns mean."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from survflow._errors import InputError, listing, suggestion, warn
from survflow.core import Distribution
from survflow.data import as_floats, as_frame, as_vector, check_choice, check_number, level_text, refuse_rows
from survflow.risk._basel import ASSET_CLASSES, basel_capital, basel_correlation
from survflow.risk._copula import Copula
from survflow.risk._pool import Pool
from survflow.risk._schedule import Schedule, default_cause
from survflow.risk._severity import Severity


@dataclasses.dataclass(frozen=True, eq=False)
class Book:
    """Loans with the model's covariates. A setting for each loan is a column's name, a number or an array.

    Args:
        table: One row a loan.
        exposure: Today's balance.
        lgd: The loss given default, which may also be a random law, as in `simulate`.
        lgd_sd: Makes the loss given default a beta variable, with mean `lgd` and this standard deviation.
        age: The time that the loan has already survived.
        term: The age at which it matures.
        interest_rate: Its nominal annual rate. With `term`, the balance amortises by level payments.
        discount_rate: The annual rate at which losses are discounted.
        year: The length of a year in the model's unit of time, such as 12. Rates and capital need it.
        cause: Which of the model's competing causes is default.
        correlation: The asset correlation, or "basel" for the regulatory one of each loan's baseline.
        dof: The degrees of freedom of a Student copula.
        sector: Which factor each loan depends on, with `sector_correlation` between two factors.
        asset_class: The Basel class: "corporate", "financial", "mortgage", "revolving" or "retail".
        segment: The groups by which contributions are summed.
        id: What each loan is called in the results; by default, its label in the table's index.
    """

    table: pd.DataFrame = dataclasses.field(repr=False)
    exposure: Any
    lgd: Any
    _: dataclasses.KW_ONLY
    lgd_sd: float | None = None
    age: Any = None
    term: Any = None
    interest_rate: Any = None
    discount_rate: float = 0.0
    year: float | None = None
    cause: Any = None
    correlation: Any = 0.0
    dof: float | None = None
    sector: Any = None
    sector_correlation: float | None = None
    asset_class: str = "corporate"
    segment: Any = None
    id: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "table", as_frame(self.table))
        if len(self.table) == 0:
            raise InputError("The book has no rows. Give at least one loan.")
        check_choice(self.asset_class, "asset_class", ASSET_CLASSES)
        check_number(self.discount_rate, "discount_rate", -1, 1)
        if self.year is not None:
            check_number(self.year, "year")
        elif self.interest_rate is not None or self.discount_rate or _wants_basel(self):
            raise InputError(
                "Annual rates and Basel's correlation need year, the length of a year in the model's unit "
                "of time. Give 12 if it was fitted on months."
            )
        if self.interest_rate is not None and self.term is None:
            raise InputError("interest_rate amortises each balance to its term. Give term too.")


def column(book: Book, name: str) -> pd.Series:
    if name not in book.table.columns:
        hint = suggestion(name, book.table.columns) or f" It has {listing(book.table.columns)}."
        raise InputError(f"The book has no column {name!r}.{hint}")
    return book.table[name]


def setting(book: Book, name: str) -> Any:
    value = getattr(book, name)
    return column(book, value) if isinstance(value, str) else value


def labels(book: Book, name: str) -> np.ndarray:
    values = as_vector(setting(book, name), name, len(book.table))
    refuse_rows(pd.isna(values), f"{name} is missing", "Fill it in.")
    return np.array([level_text(value) for value in values], object)


def ages(book: Book) -> np.ndarray:
    values = as_floats(0 if book.age is None else setting(book, "age"), "age", len(book.table))
    refuse_rows((values < 0) | np.isinf(values), "age is negative or infinite", "Correct it.", values)
    return values


def remaining_life(model: Any, book: Book, table: pd.DataFrame) -> Distribution:
    """The time to each loan's end from today, if its covariates were those of `table`."""
    if not hasattr(model, "predict_distribution"):
        raise InputError(
            f"A {type(model).__name__} is not a survival model. Give one with predict_distribution."
        )
    names = model.schema_.names if hasattr(model, "schema_") else []
    # A flow would solve a large book afresh for every question, and each scenario asks several.
    predict = getattr(model, "_predict_tabulated", model.predict_distribution)
    d = predict(table[names] if names and set(names) <= set(table.columns) else table)
    return d if book.age is None else d.given_survival(ages(book))


def baseline_pool(model: Any, book: Book, horizons: Any, periods: int) -> Pool:
    names, year = len(book.table), book.year or 1.0
    d = remaining_life(model, book, book.table)
    cause, rates = default_cause(d, book.cause), None
    if book.interest_rate is not None:
        rates = as_floats(setting(book, "interest_rate"), "interest_rate", names) / year
        if high := int(np.sum(rates * year > 1)):
            warn(f"interest_rate is above 100% a year for {high} of {names} loans. Write 7% as 0.07.")
    discount = (1 + book.discount_rate) ** (1 / year) - 1
    schedule = Schedule.parse(
        names, setting(book, "exposure"), horizons, periods, _maturities(book), rates, discount
    )
    severity = Severity.parse(setting(book, "lgd"), names)
    severity = severity if book.lgd_sd is None else severity.beta(book.lgd_sd)
    correlation = 0.0 if _wants_basel(book) else setting(book, "correlation")
    sectors = None if book.sector is None else labels(book, "sector")
    copula = Copula.parse(names, correlation, book.dof, sectors, book.sector_correlation)
    pool = Pool((d,), cause, schedule, severity, copula, year=book.year)
    if not _wants_basel(book):
        return pool
    correlation = basel_correlation(pool.annual_probability(), asset_class=book.asset_class)
    return pool.varied(severity, dataclasses.replace(copula, correlation=correlation))


def capital(book: Book, pool: Pool) -> float:
    """The book's capital requirement today, under the pool's default probabilities and mean severities."""
    assert book.year is not None
    maturities = _maturities(book)
    years = 2.5 if maturities is None else maturities / book.year
    # Capital is linear in the severity, which may exceed 1.
    rates = basel_capital(pool.annual_probability(), 1.0, years, asset_class=book.asset_class)
    return float(rates @ (pool.severity.mean * pool.schedule.balance))


def _maturities(book: Book) -> np.ndarray | None:
    if book.term is None:
        return None
    terms = as_floats(setting(book, "term"), "term", len(book.table))
    remedy = "A live loan has time left to run: give its extended term, or remove it."
    refuse_rows(terms <= ages(book), "term is not after age", remedy, terms)
    return terms - ages(book)


def _wants_basel(book: Book) -> bool:
    return isinstance(book.correlation, str) and book.correlation == "basel"
