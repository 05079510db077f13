"""Expected credit loss, without simulation: each loan's twelve-month and lifetime loss, and its provision."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survflow._errors import InputError, quietly, recorded_warnings
from survflow.core import AnyModel, SurvivalModel
from survflow.data import check_integer
from survflow.multistate import MultiState, Readout, project
from survflow.risk._book import (
    IN_DEFAULT,
    Book,
    in_label_order,
    loan_names,
    stages,
)
from survflow.risk._cash_flows import cash_flow_table
from survflow.risk._cautions import flag_extrapolation
from survflow.risk._projection import Projection, Sums
from survflow.risk._record import reading_notes, run_facts
from survflow.risk._remembered import book_for
from survflow.risk._sampled import SampledScenario, dated_table
from survflow.risk._scenario import Scenario
from survflow.risk._scenario_lists import Scenarios, parse_scenarios
from survflow.risk._scenario_tables import with_paths
from survflow.risk._stages import Staging, per_loan
from survflow.risk._term_structure import check_uncertainty
from survflow.risk._uncertainty import BOUNDS
from survflow.runtime import row_slices
from survflow.scenarios import ScenarioPaths

WEIGHTED = "weighted"
_PDS, _LOSSES = ["twelve_month_pd", "lifetime_pd"], ["twelve_month", "lifetime", "provision"]
_SHOWN_LOANS = 512
_TABLE_ROWS = 1 << 20  # of marginal PDs, made at once


@dataclasses.dataclass(frozen=True, eq=False)
class ExpectedCreditLoss:
    """What `expected_credit_loss` returns. Losses are discounted to today.

    `twelve_month` and `lifetime` are the expected losses from defaults within a year and before maturity, and
    `twelve_month_pd` and `lifetime_pd` their probabilities. `provision` is the twelve-month loss in
    stage 1, and the lifetime loss in stages 2 and 3 or under CECL.

    Attributes:
        loans: A row for each loan, with the book's index, weighted over the scenarios: `name`, `segment`,
            `exposure`, `stage`, and the five columns above. If stages were tested, `origination_lifetime_pd`
            is the `lifetime_pd` that was expected at origination.
        by_scenario: A row for each `scenario` and loan's `name`, with the same five columns.
        summary: The book's totals under each `scenario`, with its `weight`, and in a last row "weighted".
            `coverage` is the provision over the exposure.
        segments: The weighted totals of each `segment` and `stage`.
        stages: The same for each `stage`.
        periods: The book's expected `defaults` and `expected_loss` under each `scenario`, and weighted, in
            the month or quarter that ends at each `time`.
        cash_flows: For the same rows, those of the loans that are not in default today, undiscounted: the
            `balance` at the period's start, `interest`, `scheduled_principal`, `prepayment`, `default` and
            `loss`, and the annual rates `cpr` and `cdr`.
        scenarios: The scenarios that were run.
        book: The book that was given. Its `reconciliation` accounts for every loan that was read.
        record: The model, its training data, the book and the date of the run, as text by name.
        rule: How the stages and the provision were decided, in words.
        notes: Every warning given on the way.
        uncertainty: The number of posterior draws behind the summary's columns that end in `_model_lower` and
            `_model_upper`. None if it has no such columns.
    """

    loans: pd.DataFrame
    by_scenario: pd.DataFrame
    summary: pd.DataFrame
    segments: pd.DataFrame
    stages: pd.DataFrame
    periods: pd.DataFrame
    cash_flows: pd.DataFrame
    scenarios: tuple[Scenario, ...]
    book: Book
    record: dict[str, str]
    rule: str
    notes: tuple[str, ...]
    uncertainty: int | None
    _projection: Projection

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
            default within it, and the discounted `expected_loss`.
        """
        everyone = np.arange(len(self.loans))
        try:
            chosen = np.atleast_1d(everyone if rows is None else everyone[rows])  # type: ignore[index]
        except IndexError:
            raise InputError(
                f"rows must be positions from 0 to {len(everyone) - 1}, a slice, or a mask of "
                f"{len(everyone)} values. Give loans by position, not by name."
            ) from None
        if len(chosen) == 0:
            raise InputError("rows selects no loan. Give at least one.")
        return pd.concat(marginal_blocks(self, chosen), ignore_index=True)

    def occupation(self, scenario: int = 0) -> pd.DataFrame:
        """The share of the performing loans in each state, for a `MultiState` model, if none matured.

        Args:
            scenario: Its position among the `scenarios`. For sampled paths it is their mean.

        Returns:
            A row for each time up to five years, and a column for each state. It rests on up to 512 loans.
        """
        structure = self._projection.structures[scenario]
        if not isinstance(structure.model, MultiState):
            raise InputError("Only a MultiState model has states.")
        rows = np.flatnonzero(~structure.loans.defaulted | structure.loans.defaulted.all())
        rows, times = rows[:: -(-len(rows) // _SHOWN_LOANS)], np.r_[0.0, structure.loans.schedule.times]
        times, states = times[times <= 5 * self._projection.year], structure.model.states_
        readout = Readout.empty(len(states), len(states))._replace(occupied=np.eye(len(states)))
        with quietly():
            shares = project(structure[rows].future(), np.arange(len(rows)), times, readout)[0][0]
        return pd.DataFrame(shares.mean(axis=0), pd.Index(times, name="time"), list(states))

    @property
    def model(self) -> SurvivalModel | MultiState:
        """The model that was run."""
        return self._projection.structures[0].model

    def reduce_paths(self, count: int = 3) -> ReducedPaths:
        """A few weighted scenarios in place of the sampled paths, as IFRS 9 reports have them.

        The paths are put in `count` groups of like lifetime loss, and each group's most typical path stands
        for it. The result holds them as `scenarios`, and says what they miss.
        """
        projection = self._projection
        if len(projection.means) != 1 or (mean := projection.means[0]) is None:
            raise InputError("Only a provision over sampled paths, and no other scenario, can be reduced.")
        structure = projection.structures[0]
        assert isinstance(structure.scenario, SampledScenario)
        scenarios, table, within = mean.reduced(structure.scenario, check_integer(count, "count", most=20))
        horizon = max(structure.loans.schedule.times[-1], projection.year)
        with quietly():
            sums = Projection.make(structure.model, self.book, scenarios, projection.staging, horizon).run(
                None, False
            )
        table[_LOSSES] = sums.loans[:, :, len(_PDS) :].sum(axis=0)
        dated = dated_table(structure.scenario.paths, table)
        return ReducedPaths(
            scenarios,
            table,
            dated,
            float(table["weight"] @ table["provision"] / (self.summary["provision"].iloc[-1] or np.inf) - 1),
            within,
            int(np.sum(sums.stages != self.loans["stage"].to_numpy())),
        )


@dataclasses.dataclass(frozen=True, eq=False)
class ReducedPaths:
    """What `reduce_paths` returns.

    Attributes:
        scenarios: Weighted scenarios, from the mildest.
        table: Each one's `path`, counted from 1, its `weight`, the share of `worse_paths`, and its losses.
        dated_table: Their series and weights, after the history, as `read_scenarios` takes them.
        provision_gap: Their weighted provision over that from all paths, less 1.
        variance_missed: The share of the variance of the lifetime loss between paths that they lack.
        restaged: How many loans they put in another stage.
    """

    scenarios: list[Scenario]
    table: pd.DataFrame
    dated_table: pd.DataFrame
    provision_gap: float
    variance_missed: float
    restaged: int

    def misses(self) -> str:
        """What is lost by the reduction, in words."""
        return (
            f"These {len(self.scenarios)} scenarios change the provision by {self.provision_gap:+.1%} and "
            f"the stage of {self.restaged:,} loans. They lack {self.variance_missed:.0%} of the variance "
            f"between paths, and {self.table['worse_paths'].iloc[-1]:.1%} of the paths are worse than all "
            "of them."
        )

    def __repr__(self) -> str:
        return f"{self.table.to_string(index=False)}\n\n{self.misses()}"


def expected_credit_loss(
    model: AnyModel,
    book: Book,
    scenarios: Scenarios | ScenarioPaths = None,
    *,
    columns: Mapping[str, Any] | Sequence[str] | None = None,
    horizon: float | None = None,
    stage: str | ArrayLike | None = None,
    origination_pd: str | ArrayLike | None = None,
    origination_lifetime_pd: str | ArrayLike | None = None,
    pd_ratio: float | None = None,
    pd_increase: float | None = None,
    cecl: bool = False,
    uncertainty: int | bool | None = None,
    verbose: bool = False,
) -> ExpectedCreditLoss:
    """Each loan's expected loss and provision under IFRS 9 or CECL, by scenario and weighted.

    The losses are computed exactly, unless the model reads a past or the scenarios are sampled.

    Args:
        model: Any fitted survival model or `MultiState`, or a Pipeline or a search that ends in one.
        book: The loans. It needs `term` unless there is a `horizon`, and `year` unless the model knows it.
        scenarios: `Scenario` objects, or dicts of their arguments, with weights that add up to 1. Without
            any, the book is taken as it stands. `ScenarioPaths` are one scenario, "sampled".
        columns: What the series of sampled paths drive, as in `read_scenarios`.
        horizon: The longest lifetime, counted from today in the model's unit. It is a year or more.
        stage: A column's name, or (loans,): 1, 2 or 3. A loan takes the higher of this and the book's own.
        origination_pd: A column's name, or (loans,): the PD that was expected at origination for the first
            year. The model's curve is scaled to it, to give the PD then expected for today's remaining life.
        origination_lifetime_pd: Instead, that PD itself.
        pd_ratio: A loan is in stage 2 at least if its weighted PD over its remaining life, as a rate a year,
            has risen from that by this factor; by default 2.
        pd_increase: And by this amount, such as 0.005; by default 0.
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
    book = book_for(model, book)
    if stage is not None:
        given = dataclasses.replace(book, stage=per_loan(book, "stage", stage))
        book = dataclasses.replace(book, stage=np.maximum(stages(book), stages(given)))
    staging = Staging.parse(book, origination_pd, origination_lifetime_pd, pd_ratio, pd_increase, cecl)
    scenarios = parse_scenarios(with_paths(scenarios, columns, model, book), with_baseline=False)
    names = loan_names(book)
    if any(scenario.name == WEIGHTED for scenario in scenarios):
        raise InputError(f"The name {WEIGHTED!r} is taken by the mean over the scenarios. Rename that one.")
    with recorded_warnings() as notes:
        projection = Projection.make(model, book, scenarios, staging, horizon)
        fits = check_uncertainty(projection.structures[0], uncertainty)
        flag_extrapolation(projection.structures)
        sums = projection.run(fits, verbose)
    weights, schedule = projection.weights, projection.structures[0].loans.schedule
    labels = [*(scenario.name for scenario in scenarios), WEIGHTED]
    weighted = dict(zip(_PDS + _LOSSES, np.einsum("s,nsk->kn", weights, sums.loans), strict=True))
    loans = names.assign(exposure=schedule.balance, stage=sums.stages, **weighted).set_axis(book.table.index)
    if not np.isnan(sums.at_origination).all():
        loans["origination_lifetime_pd"] = np.where(staging.given == IN_DEFAULT, np.nan, sums.at_origination)
    summary = _summary(sums, labels, weights)
    summary.insert(2 + len(_LOSSES), "coverage", summary["provision"] / (schedule.balance.sum() or np.inf))
    return ExpectedCreditLoss(
        loans=loans,
        by_scenario=_by_scenario(sums, labels[:-1], names["name"].to_numpy()),
        summary=summary,
        segments=_totals(book, loans, ["segment", "stage"]),
        stages=_totals(book, loans, ["stage"]),
        periods=_by_period(sums, labels, weights, schedule.times),
        cash_flows=cash_flow_table(
            _and_weighted(sums.flows.sum(axis=0), weights), labels, schedule.times, projection.year
        ),
        scenarios=tuple(structure.scenario for structure in projection.structures),
        book=book,
        record=run_facts(model, book),
        rule=staging.rule,
        notes=(*reading_notes(book), *notes),
        uncertainty=fits,
        _projection=projection,
    )


def marginal_blocks(result: ExpectedCreditLoss, rows: np.ndarray | None = None) -> Iterator[pd.DataFrame]:
    """`result.marginal`, a block of loans at a time."""
    projection, labels = result._projection, result.summary["scenario"].to_numpy(object)
    schedule = projection.structures[0].loans.schedule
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


def _by_scenario(sums: Sums, scenarios: list[str], names: np.ndarray) -> pd.DataFrame:
    table = pd.DataFrame(sums.loans.swapaxes(0, 1).reshape(-1, len(_PDS + _LOSSES)), columns=_PDS + _LOSSES)
    table.insert(0, "scenario", pd.Categorical(scenarios, scenarios).repeat(len(names)))
    table.insert(1, "name", np.tile(names, len(scenarios)))
    return table


def _summary(sums: Sums, labels: list[str], weights: np.ndarray) -> pd.DataFrame:
    table = pd.DataFrame({"scenario": labels, "weight": np.r_[weights, 1.0]})
    table[_LOSSES] = _and_weighted(sums.loans[:, :, len(_PDS) :].sum(axis=0), weights)
    if sums.fits.size:
        bounds = np.quantile(_and_weighted(sums.fits.sum(axis=0), weights), BOUNDS, axis=1)
        for k, name in enumerate(_LOSSES):
            table[f"{name}_model_lower"], table[f"{name}_model_upper"] = bounds[:, :, k]
    return table


def _by_period(sums: Sums, labels: list[str], weights: np.ndarray, times: np.ndarray) -> pd.DataFrame:
    table = pd.DataFrame({"scenario": np.repeat(labels, len(times)), "time": np.tile(times, len(labels))})
    table[["defaults", "expected_loss"]] = _and_weighted(sums.periods.sum(axis=0), weights).reshape(-1, 2)
    return table


def _and_weighted(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Values by scenario, and after them their weighted mean."""
    return np.concatenate([values, np.tensordot(weights, values, 1)[None]])


def _totals(book: Book, loans: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    groups = loans.reset_index(drop=True).groupby(keys)
    totals = groups[["exposure", *_LOSSES]].sum()
    totals.insert(0, "loans", groups.size())
    coverage = totals["provision"] / totals["exposure"].where(totals["exposure"] > 0, np.inf)
    return in_label_order(totals.assign(coverage=coverage).reset_index(), keys[0], book)
