"""The three stages of IFRS 9: from the book, from a rise in risk since origination, or both."""

from __future__ import annotations

import dataclasses

import numpy as np

from survflow._errors import InputError
from survflow.data import as_floats, check_number, in_same_order, refuse_rows
from survflow.multistate import MultiState
from survflow.risk._book import Book, PerLoan, column, stages
from survflow.risk._schedule import even_steps
from survflow.risk._term_structure import Answers, TermStructure

_USUAL_RATIO = 2.0
_SCALINGS = 3  # of the hazard toward a first-year PD. Each leaves at most a tenth of the error before it.
_SURE = 1 - 1e-12


@dataclasses.dataclass(frozen=True)
class Staging:
    given: np.ndarray  # (loans,) the least stage of each
    first_year: np.ndarray | None  # (loans,) the PDs that were expected at origination: for the first year,
    lifetime: np.ndarray | None  # or for the life that is left today
    ratio: float
    increase: float
    cecl: bool
    rule: str  # all this in words

    @classmethod
    def parse(
        cls,
        book: Book,
        first_year: PerLoan | None,
        lifetime: PerLoan | None,
        ratio: float | None,
        increase: float | None,
        cecl: bool,
    ) -> Staging:
        expected = (
            _chances(book, "origination_pd", first_year),
            _chances(book, "origination_lifetime_pd", lifetime),
        )
        if first_year is not None and lifetime is not None:
            raise InputError("Give origination_pd or origination_lifetime_pd, not both.")
        if not (compared := first_year is not None or lifetime is not None) and (ratio, increase) != (
            None,
            None,
        ):
            raise InputError(
                "pd_ratio and pd_increase compare each loan's PD with origination_pd. Give that column too."
            )
        ratio = check_number(_USUAL_RATIO if ratio is None else ratio, "pd_ratio", 1, ends="[)")
        increase = check_number(increase or 0.0, "pd_increase", 0, 1, "[)")
        sentences = [] if book.stage is None else ["A loan is at least in the stage that the book gives it."]
        if compared:
            sentences.append(
                "A loan is in stage 2 at least if its weighted PD a year over its remaining life is "
                f"{ratio:g} or more times what was expected for that span at origination"
                + (f", and {100 * increase:g} percentage points above it." if increase else ".")
            )
        else:
            sentences.append("No loan was tested for a rise in risk, as no PD at origination was given.")
        sentences.append(
            "As CECL asks, every loan's provision is its lifetime loss."
            if cecl
            else "The provision is the twelve-month loss in stage 1, and otherwise the lifetime loss."
        )
        return cls(stages(book), *expected, ratio, increase, bool(cecl), " ".join(sentences))

    def expected_at_origination(self, rows: slice, today: TermStructure, year: float) -> np.ndarray:
        """The PD over the remaining life of `rows`, whose term structure is `today`; or NaN."""
        if self.first_year is not None:
            return _scaled_curve(today, np.minimum(self.first_year[rows], _SURE), year)
        return np.full(len(today.loans), np.nan) if self.lifetime is None else self.lifetime[rows]

    def stages(
        self, rows: slice, lifetime_pd: np.ndarray, expected: np.ndarray, years: np.ndarray
    ) -> np.ndarray:
        """The PDs are compared as rates a year, since one of over a half could otherwise never double."""
        now, then = (-np.expm1(np.log1p(-np.minimum(pd, _SURE)) / years) for pd in (lifetime_pd, expected))
        threshold = np.maximum(np.maximum(self.ratio * then, then + self.increase), 1e-300)
        return np.maximum(self.given[rows], 1 + (now >= threshold))

    def provision(self, stages: np.ndarray, twelve_month: np.ndarray, lifetime: np.ndarray) -> np.ndarray:
        return np.where(self.cecl | (stages > 1), lifetime, twelve_month)


def per_loan(book: Book, name: str, value: PerLoan) -> PerLoan:
    return (
        column(book, value) if isinstance(value, str) else in_same_order(table=book.table, **{name: value})[1]
    )


def _chances(book: Book, name: str, given: PerLoan | None) -> np.ndarray | None:
    if given is None:
        return None
    values = as_floats(per_loan(book, name, given), name, len(book.table), missing=True)
    values = np.where(np.isnan(values) & (stages(book) > 1), 0.0, values)
    refuse_rows(np.isnan(values), f"{name} is missing", "Fill it in, or give the loan stage 2.")
    refuse_rows((values < 0) | (values > 1), f"{name} is outside [0, 1]", "Write 1% as 0.01.", values)
    return values


def _scaled_curve(today: TermStructure, first_year: np.ndarray, year: float) -> np.ndarray:
    """The model's PD over each loan's remaining life with no shock, once the loan's default hazard is scaled
    to give `first_year` from age 0."""
    loans, schedule = today.loans, today.loans.schedule
    supplied = loans.covariates(0.0).drop(columns=loans.table.columns)
    loans = dataclasses.replace(loans, table=loans.table.assign(**supplied), shocks=(), known={})
    if isinstance(today.model, MultiState) and loans.standing is not None:
        loans = dataclasses.replace(loans, standing=loans.standing.at_origination(today.model))
    growth = schedule.share_owed(-loans.ages[:, None])[:, 0]  # the first balance over today's
    times, horizons = even_steps(year, 1)
    new = dataclasses.replace(
        loans,
        table=loans.table.assign(**{name: loans.table[name] * growth for name in loans.following}),
        ages=np.zeros(len(loans)),
        schedule=dataclasses.replace(
            schedule, times=times, horizons=horizons, maturity=schedule.maturity + loans.ages
        ),
    )
    factors, answers = np.ones(len(loans)), Answers()
    for _ in range(_SCALINGS):
        scaled = dataclasses.replace(today, loans=dataclasses.replace(new, calibration=factors))
        found = np.minimum(scaled.forecast(None, answers).probability[0, :, -1], _SURE)
        factors = factors * np.divide(
            np.log1p(-first_year), np.log1p(-found), np.ones(len(found)), where=found > 0
        )
    scaled = dataclasses.replace(today, loans=dataclasses.replace(loans, calibration=factors))
    # A curve with no defaults in its first year cannot be scaled, and the first year's rate is kept instead.
    steady = -np.expm1(np.log1p(-first_year) * np.minimum(schedule.maturity, schedule.times[-1]) / year)
    return np.where(found > 0, scaled.forecast().probability[0, :, -1], steady)
