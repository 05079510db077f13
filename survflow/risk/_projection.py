"""A book carried forward under each scenario, period by period and a block of loans at a time."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from survflow._errors import InputError, listing, option, quietly
from survflow.core import AnyModel
from survflow.data import check_number, refuse_rows
from survflow.risk._book import Book, wants_basel
from survflow.risk._book_terms import book_copula, book_schedule, period_length, time_left
from survflow.risk._cash_flows import cash_flows
from survflow.risk._copula import Copula
from survflow.risk._path_forecasts import MeanOverPaths
from survflow.risk._sampled import SampledScenario
from survflow.risk._scenario import Scenario
from survflow.risk._scenario_lists import scenario_weights
from survflow.risk._stages import Staging
from survflow.risk._term_structure import TermStructure, counting_from, pinned
from survflow.runtime import divide_rows, progress, row_slices

_MOST_YEARS = 200


class Sums(NamedTuple):
    loans: np.ndarray  # (loans, scenarios, 5): the two PDs and the three losses
    stages: np.ndarray  # (loans,)
    at_origination: np.ndarray  # (loans,): the lifetime PD that was expected then, or NaN
    periods: np.ndarray  # (blocks, scenarios, periods, 2): the defaults and the loss
    flows: np.ndarray  # (blocks, scenarios, periods, cash flows)
    fits: np.ndarray  # (blocks, scenarios, fits, 3): the three losses


@dataclasses.dataclass(frozen=True, eq=False)
class Projection:
    structures: list[TermStructure]
    copulas: list[Copula | None]  # where the scenario holds the systematic factor fixed
    means: list[MeanOverPaths | None]  # where it is sampled
    weights: np.ndarray
    staging: Staging
    year: float
    periods_a_year: int

    @classmethod
    def make(
        cls, model: AnyModel, book: Book, scenarios: list[Scenario], staging: Staging, horizon: float | None
    ) -> Projection:
        if book.year is None:
            raise InputError(
                "Twelve-month losses need year, the length of a year in the model's unit of time. "
                "Give 12 if it was fitted on months."
            )
        if (weights := scenario_weights(scenarios)) is None:
            if len(scenarios) > 1:
                raise InputError(
                    f"The scenarios {listing(each.name for each in scenarios)} have no weights. Give each "
                    f"its probability, as its weight or with {option('weights')}."
                )
            weights = np.ones(1)
        times = _periods(book, book.year, horizon)
        schedule = book_schedule(book, (times, times[-1:]), at_own_rate=True)
        structures = TermStructure.for_each(model, book, schedule, scenarios)
        copulas: list[Copula | None] = [None] * len(scenarios)
        if any(scenario.factor_quantile is not None for scenario in scenarios):
            copula = book_copula(
                book, structures[0].annual_probability(book.year) if wants_basel(book) else None
            )
            copulas = [None if s.factor_quantile is None else pinned(copula, s) for s in scenarios]
        means = [
            MeanOverPaths.plan(s) if isinstance(s.scenario, SampledScenario) else None for s in structures
        ]
        return cls(
            structures, copulas, means, weights, staging, book.year, round(book.year / period_length(book))
        )

    def run(self, fits: int | None, verbose: bool) -> Sums:
        count, size = len(self.staging.given), self.structures[0].block_size()

        def own_share(own: slice) -> Sums:
            blocks = []
            with progress("Loans", own.stop - own.start, show=verbose) as report:
                for start in range(own.start, own.stop, size):
                    report(start - own.start, "")
                    blocks.append(self._sums(slice(start, min(start + size, own.stop)), fits))
            return Sums(*map(np.concatenate, zip(*blocks, strict=True)))

        return Sums(*divide_rows(lambda own: tuple(own_share(own)), count, size))

    def by_period(self, scenario: int, rows: slice | np.ndarray, fits: int | None = None) -> np.ndarray:
        """(2, fits, loans, periods): the chance of default in each period, and the expected loss."""
        return self._with_exits(scenario, rows, fits)[:2]

    def _with_exits(self, scenario: int, rows: slice | np.ndarray, fits: int | None = None) -> np.ndarray:
        """`by_period`, and after it the chance of any other end."""
        structure, copula = self.structures[scenario][rows], self.copulas[scenario]
        with counting_from(rows.start if isinstance(rows, slice) else 0):
            if (mean := self.means[scenario]) is None:
                (probability, exposure), ends = structure.forecast_with_ends(fits)
            else:
                whole, positions = self.structures[scenario], np.arange(len(self.staging.given))[rows]
                (probability, exposure), ends = mean.forecast_with_ends(whole, positions, fits)
        exits = np.maximum(ends - np.diff(probability, prepend=0.0), 0.0)
        if copula is not None:  # those who do not default leave in the same proportions
            pinned = copula[rows].given_pin(probability)
            exits, probability = exits * (1 - pinned) / np.maximum(1 - probability, 1e-300), pinned
        chances = np.diff(probability, prepend=0.0)
        return np.array([chances, chances * exposure * structure.worst_severity.mean[:, None], exits])

    def _cash_flows(self, scenario: int, rows: slice, defaults: np.ndarray, exits: np.ndarray) -> np.ndarray:
        """Of the loans that are not in default today."""
        structure = self.structures[scenario][rows]
        loans, own = structure.loans, np.flatnonzero(~structure.loans.defaulted)
        starts = np.r_[0.0, loans.lgd_changes]
        lgds = np.column_stack([loans.severity(structure.severity, time).mean for time in starts])
        lgd = lgds[:, np.searchsorted(starts, loans.schedule.times * (1 - 1e-9)) - 1]
        return cash_flows(loans.schedule[own], defaults[own], exits[own], lgd[own])

    def _sums(self, rows: slice, fits: int | None) -> Sums:
        loans, periods, flows = [], [], []
        for scenario in range(len(self.structures)):
            chances, losses, exits = self._with_exits(scenario, rows)[:, 0]
            flows.append(self._cash_flows(scenario, rows, chances, exits))
            loans.append([*np.minimum(self._year_and_life(chances), 1.0), *self._year_and_life(losses)])
            periods.append(np.c_[chances.sum(axis=0), losses.sum(axis=0)])
        found = np.transpose(loans)  # (loans, 4, scenarios)
        today = self.structures[0][rows]
        with counting_from(rows.start):
            expected = self.staging.expected_at_origination(rows, today, self.year)
        years = today.loans.schedule.held(today.loans.schedule.times[-1:])[:, 0] / self.year
        stages = self.staging.stages(rows, found[:, 1] @ self.weights, expected, years)
        provision = self.staging.provision(stages[:, None], found[:, 2], found[:, 3])
        drawn = np.zeros((len(self.structures), fits or 0, 3))
        for part in row_slices(len(stages), self.structures[0].block_size(fits)) if fits else ():
            within = slice(rows.start + part.start, rows.start + part.stop)
            for scenario, totals in enumerate(drawn):
                year, life = self._year_and_life(self.by_period(scenario, within, fits)[1])
                totals += np.sum([year, life, self.staging.provision(stages[part], year, life)], axis=2).T
        return Sums(
            np.dstack([found.swapaxes(1, 2), provision]),
            stages,
            expected,
            np.array(periods)[None],
            np.array(flows)[None],
            drawn[None],
        )

    def _year_and_life(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        year = values[..., : self.periods_a_year].sum(axis=-1)
        return year, year + values[..., self.periods_a_year :].sum(axis=-1)


def _periods(book: Book, year: float, horizon: float | None) -> np.ndarray:
    """The end of each month or quarter, up to the last maturity or the horizon, and for a year at least."""
    with quietly():  # the schedule warns
        left, period = time_left(book), period_length(book)
    if horizon is not None:
        horizon = check_number(horizon, "horizon", year, _MOST_YEARS * year, "[]")
    elif left is None:
        raise InputError("A lifetime loss needs an end. Give each loan's term, or a horizon for all.")
    else:
        problem = f"term is over {_MOST_YEARS} years away"
        refuse_rows(left > _MOST_YEARS * year, problem, "Correct it, or give a horizon.")
    last = max(min(np.inf if left is None else left.max(), horizon or np.inf), year)
    return np.minimum(period * np.arange(1, np.ceil(last / period - 1e-9) + 1), horizon or np.inf)
