"""What a book's settings imply: its payment schedule, loss given default, dependence and capital."""

from __future__ import annotations

import numpy as np
import pandas as pd

from survflow._errors import InputError, warn
from survflow.data import as_floats, refuse_rows
from survflow.risk._basel import basel_capital, basel_correlation
from survflow.risk._book import (
    IN_DEFAULT,
    Book,
    ages,
    asset_classes,
    discount_rates,
    interest_rates,
    labels,
    setting,
    stages,
    wants_basel,
)
from survflow.risk._copula import Copula
from survflow.risk._schedule import Schedule
from survflow.risk._severity import Severity

_MOST_OVERDUE = 0.1  # of the loans. With more past their term, the column must mean something else.


def period_length(book: Book) -> float:
    """A month, or a quarter for a model that counts quarters: how often a bank brings a loan up to date."""
    return 1.0 if book.year in (None, 4) else float(book.year or 12) / 12


def time_left(book: Book) -> np.ndarray | None:
    """To each loan's maturity. A loan in default needs none, and one still owed at its term gets a period."""
    if book.term is None:
        return None
    terms, defaulted = as_floats(setting(book, "term"), "term", len(book.table)), stages(book) == IN_DEFAULT
    left = np.where(defaulted, period_length(book), terms - ages(book))
    if (overdue := left <= 0).mean() > _MOST_OVERDUE:
        remedy = "Give the age at which the loan matures, in the model's unit, not the time that it has left."
        refuse_rows(overdue, "term is not after age", remedy, terms)
    if overdue.any():
        warn(
            f"{overdue.sum():,} loans have reached their term and are still owed. Each is given one more "
            "period."
        )
    return np.where(overdue, period_length(book), left)


def book_schedule(book: Book, times: tuple[np.ndarray, np.ndarray], at_own_rate: bool = False) -> Schedule:
    """With `at_own_rate`, a book without a discount rate is discounted at each loan's effective rate."""
    year, annual = book.year or 1.0, interest_rates(book)
    rates = None if annual is None else annual / year
    discount = (1 + discount_rates(book)) ** (1 / year) - 1
    if at_own_rate and book.discount_rate is None and rates is not None:
        discount = rates
    exposure = setting(book, "exposure")
    return Schedule.parse(
        len(book.table),
        exposure,
        times,
        time_left(book),
        rates,
        discount if len(discount) > 1 else discount[0],
    )


def book_severity(book: Book) -> Severity:
    severity = Severity.parse(setting(book, "lgd"), len(book.table))
    return severity if book.lgd_sd is None else severity.beta(book.lgd_sd)


def book_copula(book: Book, annual: np.ndarray | None) -> Copula:
    """Basel's correlation needs `annual`, each loan's one-year PD."""
    if not wants_basel(book):
        correlation = setting(book, "correlation")
    elif annual is None:
        raise InputError(
            "Basel's correlation needs year, the length of a year in the model's unit of time. Give 12 if it "
            "was fitted on months, or else a correlation of your own."
        )
    else:
        correlation = np.empty(len(annual))
        for name, rows in _by_class(book).items():
            correlation[rows] = basel_correlation(annual[rows], asset_class=name)
    sectors = None if book.sector is None else labels(book, "sector")
    return Copula.parse(len(book.table), correlation, book.dof, sectors, book.sector_correlation)


def capital(book: Book, annual: np.ndarray, maturities: np.ndarray, lost: np.ndarray) -> float:
    """The book's capital requirement today, from one-year PDs and the mean loss of a default now."""
    assert book.year is not None
    years = np.full(len(lost), 2.5) if book.term is None else maturities / book.year
    # Capital is linear in the severity, which may exceed 1.
    return sum(
        float(np.asarray(basel_capital(annual[rows], 1.0, years[rows], asset_class=name)) @ lost[rows])
        for name, rows in _by_class(book).items()
    )


def _by_class(book: Book) -> dict[str, np.ndarray]:
    codes, names = pd.factorize(asset_classes(book))
    return {name: np.flatnonzero(codes == code) for code, name in enumerate(names)}
