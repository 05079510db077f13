"""What a book's settings imply: its payment schedule, loss given default, dependence and capital."""

from __future__ import annotations

from typing import Any

import numpy as np

from survflow._errors import warn
from survflow.data import (
    as_floats,
    refuse_rows,
)
from survflow.risk._basel import basel_capital
from survflow.risk._book import (
    Book,
    ages,
    discount_rates,
    labels,
    setting,
)
from survflow.risk._copula import Copula
from survflow.risk._schedule import Schedule
from survflow.risk._severity import Severity


def period_length(book: Book) -> float:
    """A month, or a quarter for a model that counts quarters: how often a bank brings a loan up to date."""
    return 1.0 if book.year in (None, 4) else float(book.year or 12) / 12


def time_left(book: Book, ended: np.ndarray | None = None) -> np.ndarray | None:
    """To each loan's maturity. Loans that have `ended` in default may be past it, and get next to none."""
    if book.term is None:
        return None
    terms = as_floats(setting(book, "term"), "term", len(book.table))
    left = terms - ages(book) if ended is None else np.where(ended, 1e-9, terms - ages(book))
    remedy = "A live loan has time left to run: give its extended term, or remove it."
    refuse_rows(left <= 0, "term is not after age", remedy, terms)
    return left


def book_schedule(
    book: Book, times: tuple[np.ndarray, np.ndarray], ended: np.ndarray | None = None
) -> Schedule:
    names, year, rates = len(book.table), book.year or 1.0, None
    if book.interest_rate is not None:
        rates = as_floats(setting(book, "interest_rate"), "interest_rate", names) / year
        if high := int(np.sum(rates * year > 1)):
            warn(f"interest_rate is above 100% a year for {high} of {names} loans. Write 7% as 0.07.")
    discount = (1 + discount_rates(book)) ** (1 / year) - 1
    return Schedule.parse(
        names,
        setting(book, "exposure"),
        times,
        time_left(book, ended),
        rates,
        discount if len(discount) > 1 else discount[0],
    )


def book_severity(book: Book) -> Severity:
    severity = Severity.parse(setting(book, "lgd"), len(book.table))
    return severity if book.lgd_sd is None else severity.beta(book.lgd_sd)


def book_copula(book: Book, correlation: np.ndarray | None = None) -> Copula:
    """`correlation` stands in for the book's own, where that is Basel's."""
    sectors = None if book.sector is None else labels(book, "sector")
    correlation = setting(book, "correlation") if correlation is None else correlation
    return Copula.parse(len(book.table), correlation, book.dof, sectors, book.sector_correlation)


def capital(book: Book, annual: Any, lost: np.ndarray) -> float:
    """The book's capital requirement today, from one-year PDs and the mean loss of a default now."""
    assert book.year is not None
    maturities = time_left(book)
    years = 2.5 if maturities is None else maturities / book.year
    # Capital is linear in the severity, which may exceed 1.
    rates = basel_capital(annual, 1.0, years, asset_class=book.asset_class)
    return float(np.asarray(rates) @ lost)
