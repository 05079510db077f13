"""Expected credit loss, without simulation: each loan's twelve-month and lifetime loss, and its provision."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survflow._errors import InputError, warn
from survflow.data import check_number, refuse_rows
from survflow.risk._book import (
    Book,
    book_schedule,
    check_book,
    in_label_order,
    loan_names,
    period_length,
    time_left,
    wants_basel,
)
from survflow.risk._cautions import flag_outlooks, recorded_warnings
from survflow.risk._copula import Copula
from survflow.risk._outlook import Outlook, baseline_copula, check_uncertainty, counting_from, pinned
from survflow.risk._scenario import Scenario, Scenarios, parse_scenarios, scenario_weights
from survflow.risk._stages import IN_DEFAULT, Staging
from survflow.risk._uncertainty import BOUNDS
from survflow.runtime import divide_rows, progress, row_slices

WEIGHTED = "weighted"
_PDS, _LOSSES = ["twelve_month_pd", "lifetime_pd"], ["twelve_month", "lifetime", "provision"]
_MOST_YEARS = 200
_TABLE_ROWS = 1 << 20  # of marginal PDs, made at once


@dataclasses.dataclass(frozen=True, eq=False)
class ExpectedCreditLoss:
    """What `expected_credit_loss` returns. Losses are discounted to today.

    `twelve_month` and `lifetime` are the expected losses from defaults within a year and before maturity, and
    `twelve_month_pd` and `lifetime_pd` their probabilities. `provision` is whichever loss the stage calls
    for.

    Attributes:
        loans: A row for each loan, with the book's index, weighted over the scenarios: `name`, `segment`,
            `exposure`, `stage`, and the five columns above.
        by_scenario: A row for each `scenario` and loan's `name`, with the same five columns.
        summary: The book's totals under each `scenario`, with its `weight`, and in a last row "weighted".
        segments: The weighted totals of each `segment` and `stage`. `coverage` is provision over exposure.
        stages: The same for each `stage`.
        periods: The book's expected `defaults` and `expected_loss` under each `scenario`, and weighted, in
            the month or quarter that ends at each `time`.
        rule: How the stages and the provision were decided, in words.
        notes: Every warning given on the way.
        uncertainty: The number of fits behind the summary's `_model_lower` and `_model_upper`, if it has
            them.
    """

    loans: pd.DataFrame
    by_scenario: pd.DataFrame
    summary: pd.DataFrame
    segments: pd.DataFrame
    stages: pd.DataFrame
    periods: pd.DataFrame
    scenarios: tuple[Scenario, ...]
    book: Book
    rule: str
    notes: tuple[str, ...]
    uncertainty: int | None
    _projection: _Projection

    def __repr__(self) -> str:
        return self.summary[["scenario", "weight", *_LOSSES]].to_string(
            index=False, float_format=lambda value: f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"
        )

    def marginal(self, rows: ArrayLike | slice | None = None) -> pd.DataFrame:
        """The forecast period by period. It is worked out again, as a large book's is too long to keep.

        Args:
            rows: The positions of some loans in the book, a slice or a mask. By default, all.

        Returns:
            A row for each `scenario` (and "weighted"), loan's `name`, and month or quarter before its
            maturity: the `time` at which that ends, the `exposure` at its start, the `marginal_pd` of a
                default within
            it, and the discounted `expected_loss`.
        """
        everyone = np.arange(len(self.loans))
        chosen = np.atleast_1d(everyone if rows is None else everyone[rows])  # type: ignore[index]
        if len(chosen) == 0:
            raise InputError("rows selects no loan. Give at least one.")
        return pd.concat(marginal_blocks(self, chosen), ignore_index=True)


def expected_credit_loss(
    model: Any,
    book: Book,
    scenarios: Scenarios = None,
    *,
    horizon: float | None = None,
    stage: str | ArrayLike | None = None,
    origination_pd: str | ArrayLike | None = None,
    pd_ratio: float | None = None,
    pd_increase: float | None = None,
    cecl: bool = False,
    uncertainty: int | bool | None = None,
    verbose: bool = False,
) -> ExpectedCreditLoss:
    """Each loan's expected loss and provision under IFRS 9 or CECL, by scenario and weighted.

    Args:
        model: Any fitted survival model, or a Pipeline or a search that ends in one.
        book: The loans. It needs `year`, and `term` unless there is a `horizon`.
        scenarios: `Scenario` objects, or dicts of their arguments, with weights that add up to 1. Without
            any, the book is taken as it stands.
        horizon: The longest lifetime, counted from today in the model's unit. It is a year or more.
        stage: A column's name, or (loans,): 1, 2 or 3. A loan in stage 3 is in default today.
        origination_pd: A column's name, or (loans,): the twelve-month PD expected at origination. A loan is
            in stage 2 at least if its weighted twelve-month PD has risen from that by both of the next two.
        pd_ratio: The factor by which it must have risen; by default 2.
        pd_increase: The amount by which it must have risen, such as 0.005; by default 0.
        cecl: Whether the provision is the lifetime loss in every stage.
        uncertainty: How many draws from the model's `posterior_distributions` to run as well; True is 100.
            The totals then get a 95% interval for the uncertainty of the fit, with the stages held fixed.
        verbose: Whether to show progress on stderr.

    Returns:
        Tables by loan, scenario, segment, stage and period.

    Example:
        >>> book = sf.risk.Book(loans, exposure="balance", lgd=0.4, age="age", term="term", year=12)
        >>> recession = sf.risk.Scenario("recession", shift={"unemployment": 3}, weight=0.3)
        >>> scenarios = [sf.risk.Scenario("baseline", weight=0.7), recession]
        >>> sf.risk.expected_credit_loss(model, book, scenarios, stage="stage").loans["provision"].sum()
    """
    staging = Staging.parse(check_book(book), stage, origination_pd, pd_ratio, pd_increase, cecl)
    scenarios, names = parse_scenarios(scenarios, with_baseline=False), loan_names(book)
    with recorded_warnings() as notes:
        projection = _Projection.make(model, book, scenarios, staging, horizon)
        fits = check_uncertainty(projection.outlooks[0], uncertainty)
        flag_outlooks(projection.outlooks)
        sums = projection.run(fits, verbose)
    labels = pd.Categorical.from_codes(range(len(scenarios) + 1), [*(s.name for s in scenarios), WEIGHTED])
    weights, schedule = projection.weights, projection.outlooks[0].loans.schedule
    weighted = dict(zip(_PDS + _LOSSES, np.einsum("s,nsk->kn", weights, sums.loans), strict=True))
    loans = names.assign(exposure=schedule.balance, stage=sums.stages, **weighted).set_axis(book.table.index)
    by_scenario = pd.DataFrame(sums.loans.swapaxes(0, 1).reshape(-1, 5), columns=_PDS + _LOSSES)
    by_scenario.insert(0, "name", np.tile(names["name"].to_numpy(), len(scenarios)))
    by_scenario.insert(0, "scenario", labels[:-1].remove_unused_categories().repeat(len(names)))
    summary = pd.DataFrame(_and_weighted(sums.loans[:, :, 2:].sum(axis=0), weights), columns=_LOSSES)
    summary.insert(0, "weight", np.r_[weights, 1.0])
    summary.insert(0, "scenario", list(labels))
    if fits:
        bounds = np.quantile(_and_weighted(sums.fits.sum(axis=0), weights), BOUNDS, axis=1)
        for k, name in enumerate(_LOSSES):
            summary[f"{name}_model_lower"], summary[f"{name}_model_upper"] = bounds[:, :, k]
    periods = pd.DataFrame(
        _and_weighted(sums.periods.sum(axis=0), weights).reshape(-1, 2), columns=["defaults", "expected_loss"]
    )
    periods.insert(0, "time", np.tile(schedule.times, len(labels)))
    periods.insert(0, "scenario", list(labels.repeat(len(schedule.times))))
    tables = (
        loans,
        by_scenario,
        summary,
        _totals(book, loans, ["segment", "stage"]),
        _totals(book, loans, ["stage"]),
        periods,
    )
    return ExpectedCreditLoss(*tables, tuple(scenarios), book, staging.rule, tuple(notes), fits, projection)


def marginal_blocks(result: ExpectedCreditLoss, rows: np.ndarray | None = None) -> Iterator[pd.DataFrame]:
    """`result.marginal`, a block of loans at a time."""
    projection, labels = result._projection, result.summary["scenario"].to_numpy(object)
    schedule = projection.outlooks[0].loans.schedule
    rows, starts = np.arange(len(schedule)) if rows is None else rows, np.r_[0.0, schedule.times[:-1]]
    for block in row_slices(len(rows), _TABLE_ROWS // (len(labels) * len(starts))):
        chosen = rows[block]
        found = np.array([projection.by_period(s, chosen) for s in range(len(labels) - 1)])[:, :, 0]
        own = schedule[chosen]
        running = np.broadcast_to(starts < own.maturity[:, None] * (1 - 1e-9), (len(chosen), len(starts)))
        loan, label, step = np.nonzero(np.repeat(running[:, None], len(labels), axis=1))
        chances, losses = _and_weighted(found, projection.weights)[label, :, loan, step].T
        owed = np.broadcast_to(own.owed(starts), running.shape)
        yield pd.DataFrame(
            {
                "name": result.loans["name"].array[chosen[loan]],
                "scenario": labels[label],
                "time": schedule.times[step],
                "exposure": owed[loan, step],
                "marginal_pd": chances,
                "expected_loss": losses,
            }
        )


class _Sums(NamedTuple):
    loans: np.ndarray  # (loans, scenarios, 5): the two PDs and the three losses
    stages: np.ndarray  # (loans,)
    periods: np.ndarray  # (blocks, scenarios, periods, 2): the defaults and the loss
    fits: np.ndarray  # (blocks, scenarios, fits, 3): the three losses


@dataclasses.dataclass(frozen=True, eq=False)
class _Projection:
    """A book carried forward under each scenario, a block of loans at a time."""

    outlooks: list[Outlook]
    copulas: list[Copula | None]  # where the scenario holds the systematic factor fixed
    weights: np.ndarray
    staging: Staging
    periods_a_year: int

    @classmethod
    def make(
        cls, model: Any, book: Book, scenarios: list[Scenario], staging: Staging, horizon: float | None
    ) -> _Projection:
        if book.year is None:
            raise InputError(
                "Twelve-month losses need year, the length of a year in the model's unit of time. "
                "Give 12 if it was fitted on months."
            )
        if any(scenario.name == WEIGHTED for scenario in scenarios):
            raise InputError(
                f"The name {WEIGHTED!r} is taken by the mean over the scenarios. Rename that one."
            )
        if (weights := scenario_weights(scenarios)) is None:
            weights = np.full(len(scenarios), 1 / len(scenarios))
            if len(scenarios) > 1:
                warn("The scenarios have no weights, so they count equally. Give each its probability.")
        ended = staging.given == IN_DEFAULT
        times = _periods(book, book.year, ended, horizon)
        outlooks = Outlook.for_each(model, book, book_schedule(book, (times, times[-1:]), ended), scenarios)
        copulas: list[Copula | None] = [None] * len(scenarios)
        if any(scenario.factor_quantile is not None for scenario in scenarios):
            copula = baseline_copula(
                book, outlooks[0].annual_probability(book.year) if wants_basel(book) else None
            )
            copulas = [None if s.factor_quantile is None else pinned(copula, s) for s in scenarios]
        return cls(outlooks, copulas, weights, staging, round(book.year / period_length(book)))

    def run(self, fits: int | None, verbose: bool) -> _Sums:
        count, size = len(self.staging.given), self.outlooks[0].block_size()

        def own_share(own: slice) -> _Sums:
            blocks = []
            with progress("Loans", own.stop - own.start, show=verbose) as report:
                for start in range(own.start, own.stop, size):
                    report(start - own.start, "")
                    blocks.append(self._sums(slice(start, min(start + size, own.stop)), fits))
            return _Sums(*map(np.concatenate, zip(*blocks, strict=True)))

        return _Sums(*divide_rows(lambda own: tuple(own_share(own)), count, size))

    def by_period(self, scenario: int, rows: slice | np.ndarray, fits: int | None = None) -> np.ndarray:
        """(2, fits, loans, periods): the chance of default in each period, and the expected loss."""
        outlook, copula = self.outlooks[scenario][rows], self.copulas[scenario]
        with counting_from(rows.start if isinstance(rows, slice) else 0):
            probability, exposure = outlook.forecast(fits)
        chances = np.diff(probability if copula is None else copula[rows].given_pin(probability), prepend=0.0)
        result = np.array([chances, chances * exposure * outlook.worst_severity.mean[:, None]])
        if (ended := self.staging.given[rows] == IN_DEFAULT).any():
            lost = outlook.loans.schedule.balance * outlook.loans.severity(outlook.severity, 0.0).mean
            result[:, :, ended] = 0.0
            result[0][:, ended, 0], result[1][:, ended, 0] = 1.0, lost[ended]
        return result

    def _sums(self, rows: slice, fits: int | None) -> _Sums:
        loans, periods = [], []
        for scenario in range(len(self.outlooks)):
            chances, losses = self.by_period(scenario, rows)[:, 0]
            loans.append([*np.minimum(self._year_and_life(chances), 1.0), *self._year_and_life(losses)])
            periods.append(np.c_[chances.sum(axis=0), losses.sum(axis=0)])
        found = np.transpose(loans)  # (loans, 4, scenarios)
        stages = self.staging.stages(rows, found[:, 0] @ self.weights)
        provision = self.staging.provision(stages[:, None], found[:, 2], found[:, 3])
        drawn = np.zeros((len(self.outlooks), fits or 0, 3))
        for part in row_slices(len(stages), self.outlooks[0].block_size(fits)) if fits else ():
            within = slice(rows.start + part.start, rows.start + part.stop)
            for scenario, totals in enumerate(drawn):
                year, life = self._year_and_life(self.by_period(scenario, within, fits)[1])
                totals += np.sum([year, life, self.staging.provision(stages[part], year, life)], axis=2).T
        return _Sums(
            np.dstack([found.swapaxes(1, 2), provision]), stages, np.array(periods)[None], drawn[None]
        )

    def _year_and_life(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        year = values[..., : self.periods_a_year].sum(axis=-1)
        return year, year + values[..., self.periods_a_year :].sum(axis=-1)


def _periods(book: Book, year: float, ended: np.ndarray, horizon: float | None) -> np.ndarray:
    """The end of each month or quarter, up to the last maturity or the horizon, and for a year at least."""
    left, period = time_left(book, ended), period_length(book)
    if horizon is not None:
        horizon = check_number(horizon, "horizon", year, _MOST_YEARS * year, "[]")
    elif left is None:
        raise InputError("A lifetime loss needs an end. Give each loan's term, or a horizon for all.")
    else:
        problem = f"term is over {_MOST_YEARS} years away"
        refuse_rows(left > _MOST_YEARS * year, problem, "Correct it, or give a horizon.")
    last = max(min(np.inf if left is None else left.max(), horizon or np.inf), year)
    return np.minimum(period * np.arange(1, np.ceil(last / period - 1e-9) + 1), horizon or np.inf)


def _and_weighted(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Values by scenario, and after them their weighted mean."""
    return np.concatenate([values, np.tensordot(weights, values, 1)[None]])


def _totals(book: Book, loans: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    groups = loans.reset_index(drop=True).groupby(keys)
    totals = groups[["exposure", *_LOSSES]].sum()
    totals.insert(0, "loans", groups.size())
    coverage = totals["provision"] / totals["exposure"].where(totals["exposure"] > 0, np.inf)
    return in_label_order(totals.assign(coverage=coverage).reset_index(), keys[0], book)
