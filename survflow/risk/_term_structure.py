"""The PD term structure of a book under one scenario: all that stress tests and provisions ask of a model.

`fits` is a number of draws from the model's posterior, or None for the fitted model alone.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import hashlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survflow._errors import InputError, quietly, unchecked
from survflow.core import AnyModel, Distribution, Remaining, SurvivalModel, cause_hazards
from survflow.data import RowError, check_integer
from survflow.flow import FlowSurvival
from survflow.multistate import Future, MultiState
from survflow.nn import hazard_solver
from survflow.risk._book import Book, one_cause, wants_basel
from survflow.risk._book_terms import book_copula, book_schedule, book_severity
from survflow.risk._copula import Copula
from survflow.risk._forecast import Causes, Forecast, continued_hazards, forecast_along, forecast_of
from survflow.risk._pool import Pool
from survflow.risk._premises import check_frozen, with_long_run
from survflow.risk._sampled import SampledScenario
from survflow.risk._scenario import Scenario
from survflow.risk._scenario_lists import BASELINE
from survflow.risk._schedule import Schedule, even_steps
from survflow.risk._severity import Severity
from survflow.risk._shocks import ShockedBook
from survflow.risk._states import ExitHazards, risk_model
from survflow.runtime import row_slices

_BLOCK_CELLS = 1 << 21  # loans x steps, forecast at once
_MOST_ROWS, _FEWEST_ROWS = 1 << 14, 1 << 7
_FEW_LOANS = 2048
_FEW_TIMES, _WORTH_COMPILING = 24, 2000
_USUAL_FITS = 100

# A cache of one block's hazards under today's covariates, by a hash of the ages asked about.
Answers = dict[bytes, Any]


@dataclasses.dataclass(frozen=True, eq=False)
class TermStructure:
    """Each loan's chance of default in each step of time under one scenario, which `forecast` gives."""

    model: SurvivalModel | MultiState
    scenario: Scenario
    loans: ShockedBook
    causes: Causes
    severity: Severity  # as the book has it, before any shock

    @classmethod
    def for_each(
        cls, model: AnyModel, book: Book, schedule: Schedule, scenarios: list[Scenario]
    ) -> list[TermStructure]:
        """Every scenario is checked before any is run, so that a mistake in the last costs no waiting."""
        check_frozen(model, book, scenarios)
        model, severity, structures = risk_model(model, book.table), book_severity(book), []
        for scenario in scenarios:
            with _naming(scenario):
                scenario = with_long_run(model, book, scenario)
                loans = ShockedBook.make(model, book, schedule, scenario)
            if isinstance(model, MultiState) and loans.standing is not None:
                d = loans.standing.example(model)
                causes = Causes(d, d.causes[0], 0, jumps=False)
            else:
                with quietly():  # as for every block: `flag_extrapolation` gives the model's warnings once
                    d = unchecked(model.predict_distribution, loans[:1].covariates(0.0))
                causes = Causes.of(d, one_cause(book))
            with _naming(scenario):
                loans[:1].hazard_factors(d, causes.default, np.zeros(1))
            structures.append(cls(model, scenario, loans, causes, severity))
        return structures

    def __getitem__(self, rows: slice | np.ndarray) -> TermStructure:
        return dataclasses.replace(self, loans=self.loans[rows], severity=self.severity[rows])

    def on_paths(self, rows: np.ndarray, paths: np.ndarray) -> TermStructure:
        """Some loans, which may repeat, each on one path of a sampled scenario."""
        own = self[rows]
        if (standing := own.loans.standing) is not None:  # the pairs are many, so each is simulated once
            standing = dataclasses.replace(standing, draws=1, streams=standing.streams + (paths + 1 << 32))
        return dataclasses.replace(own, loans=dataclasses.replace(own.loans, paths=paths, standing=standing))

    def block_size(self, fits: int | None = None) -> int:
        """How many loans to forecast at once. Many fits get more memory, since each costs a call."""
        cells = _BLOCK_CELLS if fits is None else 4 * _BLOCK_CELLS // fits
        rows = cells // max(len(self.loans.schedule.times), 32) // _FEWEST_ROWS * _FEWEST_ROWS
        return int(np.clip(rows, _FEWEST_ROWS, _MOST_ROWS))

    def blocks(self, fits: int | None = None) -> Iterator[slice]:
        return row_slices(len(self.loans), self.block_size(fits))

    @functools.cached_property
    def remaining_life(self) -> Distribution:
        """The time to each loan's end, if the covariates stayed as the scenario has them today."""
        d, ages = unchecked(self.model.predict_distribution, self.loans.covariates(0.0)), self.loans.ages
        if not ages.any():
            return d
        if len(ages) <= _FEW_LOANS or self.causes.jumps:
            return d.given_survival(ages)
        # `given_survival` checks the ages, which costs a flow a whole ODE solve. A large book's forecast
        # checks them anyway.
        return d.map_causes(lambda part, _: Remaining(part, ages))

    @functools.cached_property
    def worst_severity(self) -> Severity:
        """Each loan's loss given default when it is highest. At other times it is a share of that."""
        starts = (0.0, *self.loans.lgd_changes)
        return functools.reduce(Severity.higher, (self.loans.severity(self.severity, t) for t in starts))

    def forecast(self, fits: int | None = None, answers: Answers | None = None) -> Forecast:
        """(fits, loans, steps), under the fitted model alone or else under draws from its posterior.

        Where the loss given default follows a path, the exposure is scaled by its share of `worst_severity`.
        """
        return self.forecast_with_ends(fits, answers)[0]

    def forecast_with_ends(
        self, fits: int | None = None, answers: Answers | None = None
    ) -> tuple[Forecast, np.ndarray]:
        """The `forecast`, and the chance that each loan ends, by any cause, within each step."""
        hazards = continued_hazards if self.causes.jumps else cause_hazards
        exits = self._exit_hazards(fits, answers) if isinstance(self.model, MultiState) else None

        # Along a path each row is asked about a few times only, and there are many such rows.
        direct = isinstance(self.model, FlowSurvival) and not (self.causes.jumps or fits)
        many = len(self.loans) * len(self.loans.covariate_changes) >= _WORTH_COMPILING
        many |= isinstance(self.scenario, SampledScenario)
        solve = hazard_solver(self.model.to_jax()) if direct and many else None

        def ask(rows: slice | np.ndarray, X: pd.DataFrame, ages: np.ndarray) -> Iterable[np.ndarray]:
            if exits is not None:
                return exits.at(rows, ages)
            if solve is not None and ages.shape[1] <= _FEW_TIMES:
                return [solve(unchecked(self.model.encode, X), ages)]
            if fits is not None:
                return (hazards(d, ages) for d in unchecked(self.model.posterior_distributions, X, fits))
            if answers is None or self.loans.known or self.loans.following:
                return [hazards(unchecked(self.model.predict_distribution, X), ages)]
            if (question := hashlib.sha256(ages.tobytes()).digest()) not in answers:
                answers[question] = hazards(unchecked(self.model.predict_distribution, X), ages)
            return [answers[question]]

        def share(time: float) -> np.ndarray:
            worst = np.maximum(self.worst_severity.mean, 1e-300)
            return self.loans.mean_severity(self.severity, time) / worst

        with quietly():
            lgd = share if len(self.loans.lgd_changes) or self.loans.paths is not None else None
            forecast, ends = forecast_along(ask, fits or 1, self.causes, self.loans, lgd)
        if not (defaulted := self.loans.defaulted[:, None]).any():
            return forecast, ends
        owed = self.loans.schedule.balance * (share(0.0) if lgd else 1.0)
        return Forecast(
            np.where(defaulted, 1.0, forecast.probability),
            np.where(defaulted, owed[:, None], forecast.exposure),
        ), ends

    def future(self) -> Future:
        """The loans' states, pasts and covariates to come, for a model of states."""
        model, loans, standing = self.model, self.loans, self.loans.standing
        assert isinstance(model, MultiState) and standing is not None
        future = Future(
            model.transitions_, standing.state, standing.past, standing.streams, draws=standing.draws
        )
        # For the curve that was expected at origination, the loans start anew with today's covariates.
        anew = np.any(~loans.defaulted & (future.ages < loans.ages * (1 - 1e-9)))
        changes = np.empty(0) if anew else loans.covariate_changes
        starts = np.r_[0.0, changes]
        middles = (starts + np.r_[changes, loans.schedule.times[-1]]) / 2

        def covariates(rows: np.ndarray, stretch: int) -> pd.DataFrame:
            return model.schema_.align(loans[rows].covariates(middles[stretch], starts[stretch]))

        hazards = continued_hazards if model.transitions_.has_steps else cause_hazards
        return dataclasses.replace(future, covariates=covariates, changes=changes, hazards=hazards)

    def _exit_hazards(self, fits: int | None, answers: Answers | None) -> ExitHazards:
        """The loans' whole futures, in one projection: a stretch cannot be asked about on its own."""
        future, loans, standing, schedule = (
            self.future(),
            self.loans,
            self.loans.standing,
            self.loans.schedule,
        )
        assert standing is not None
        younger = np.maximum(loans.ages - future.ages, 0.0)
        last = float(np.max(younger + schedule.held(schedule.times[-1:])[:, 0]))
        reusable = answers is not None and fits is None and not (loans.known or loans.following)
        kept = answers if reusable and answers is not None else {}
        if (key := repr(last).encode()) not in kept:
            with quietly():
                kept[key] = ExitHazards.of(
                    future, standing.exits, max(schedule.times[-1], last), last, fits or 0
                )
        return kept[key]

    def forecast_rows(self, rows: slice, fits: int | None = None, answers: Answers | None = None) -> Forecast:
        with counting_from(rows.start):
            return self[rows].forecast(fits, answers)

    def whole_forecast(
        self, year: float | None, answers: dict[int, Answers] | None = None
    ) -> tuple[Forecast, np.ndarray | None]:
        """(loans, steps) under the fitted model. With `year`, also the `annual_probability`.

        `answers` caches the model's hazards for each block of loans, for the book's other scenarios to reuse.
        """
        schedule, annual = self.loans.schedule, None
        # A distribution's own incidence adapts to any curve, but costs several times as much as its hazards.
        as_predicted = self.loans.is_plain and not (self.causes.jumps or self.loans.defaulted.any())
        if as_predicted and len(schedule) <= _FEW_LOANS:
            asked = year if year is not None and year <= schedule.times[-1] else None
            with quietly():
                forecast, annual = forecast_of(self.remaining_life, self.causes.default, schedule, asked)
        else:
            parts = [
                self.forecast_rows(
                    rows, None, None if answers is None else answers.setdefault(rows.start, {})
                )
                for rows in self.blocks()
            ]
            forecast = Forecast(*(np.concatenate(part, axis=1)[0] for part in zip(*parts, strict=True)))
            if year is not None and year in schedule.times:
                annual = forecast.probability[:, schedule.step_of(year)].copy()
                if len(short := np.flatnonzero(np.broadcast_to(schedule.maturity < year, len(annual)))):
                    annual[short] = self[short].annual_probability(year)
        return forecast, self.annual_probability(year) if annual is None and year is not None else annual

    def annual_probability(self, year: float) -> np.ndarray:
        """Each loan's chance of default within a year, whatever its maturity, as Basel's formulas want it."""
        times, horizons = even_steps(year, 1)
        schedule = self.loans.schedule
        schedule = dataclasses.replace(
            schedule, times=times, horizons=horizons, maturity=np.maximum(schedule.maturity, year)
        )
        within = dataclasses.replace(self, loans=dataclasses.replace(self.loans, schedule=schedule))
        return within.whole_forecast(None)[0].probability[:, -1]


def pools(book: Book, structures: list[TermStructure], with_annual: bool = True) -> Iterator[Pool]:
    """The pool under each scenario. The first is the baseline, which fixes Basel's correlation."""
    year = book.year if with_annual or wants_basel(book) else None
    copula, unshocked = None, None
    moving = [
        any(s._moves_defaults for s in o.scenario._parts) or len(o.loans.lgd_changes) for o in structures
    ]
    reusing = any(
        moves and not structure.loans.known for moves, structure in zip(moving, structures, strict=True)
    )
    answers: dict[int, Answers] | None = {} if reusing else None
    for structure, moves in zip(structures, moving, strict=True):
        if moves:
            forecast, annual = structure.whole_forecast(year, answers)
        else:
            forecast, annual = unshocked = unshocked or structure.whole_forecast(year, answers)
        copula = copula or book_copula(book, annual)
        schedule, severity = structure.loans.schedule, structure.worst_severity
        yield Pool(forecast, schedule, severity, pinned(copula, structure.scenario), annual=annual)


def pinned(copula: Copula, scenario: Scenario) -> Copula:
    with _naming(scenario):
        return copula.pin(scenario.factor_quantile)


def baseline_structure(model: AnyModel, book: Book, horizons: ArrayLike, periods: int) -> TermStructure:
    """The book as it stands, with no shock."""
    schedule = book_schedule(book, even_steps(horizons, periods))
    return TermStructure.for_each(model, book, schedule, [Scenario(BASELINE)])[0]


def check_uncertainty(structure: TermStructure, fits: int | bool | None) -> int | None:
    """The number of draws from the model's posterior, if any are wanted and it has them."""
    if fits is None or fits is False:
        return None
    fits = check_integer(_USUAL_FITS if fits is True else fits, "uncertainty", 2)
    if isinstance(structure.model, MultiState):  # it refuses at once if it has no posterior
        return fits
    if not hasattr(structure.model, "posterior_distributions"):
        kind = type(getattr(structure.model, "final", structure.model)).__name__
        raise InputError(
            f"A {kind} does not know how uncertain its fit is: it has no posterior_distributions. "
            "Leave out uncertainty, or fit a flow, Cox or Weibull."
        )
    with quietly():  # an older model file refuses, and should do so before any work
        given = len(
            list(
                unchecked(structure.model.posterior_distributions, structure.loans[:1].covariates(0.0), fits)
            )
        )
    if given != fits:
        raise InputError(
            f"uncertainty is {fits}, but the model's posterior_distributions(X, {fits}) gave {given} draws. "
            "Have it give as many as are asked for, or ask for as many as it has."
        )
    return fits


@contextlib.contextmanager
def counting_from(first: int) -> Iterator[None]:
    """Make an error about a row of a block name its row in the book."""
    try:
        yield
    except RowError as error:
        raise RowError(error.problem, first + error.row, error.value, error.count, error.remedy) from None


@contextlib.contextmanager
def _naming(scenario: Scenario) -> Iterator[None]:
    try:
        yield
    except RowError:
        raise
    except InputError as error:
        raise InputError(f"Scenario {scenario.name!r}: {error}") from None
