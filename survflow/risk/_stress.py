"""Scenarios run against a baseline on the same random numbers, and the tables that compare them."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survflow._errors import InputError, listing, recorded_warnings, warn
from survflow.core import AnyModel
from survflow.data import Seed, as_floats, as_seed, check_integer, check_number
from survflow.risk._book import IN_DEFAULT, Book, asset_classes, loan_names, stages, wants_basel
from survflow.risk._book_terms import book_schedule, capital
from survflow.risk._cautions import flag_extrapolation, scenarios_that
from survflow.risk._draws import Draws
from survflow.risk._losses import LossDistribution, check_attachments
from survflow.risk._measures import measure_column
from survflow.risk._path_losses import PathLosses, PathPool
from survflow.risk._pool import Pool, joint_counts, joint_losses
from survflow.risk._record import reading_notes, run_facts
from survflow.risk._remembered import book_for
from survflow.risk._sampled import SampledScenario
from survflow.risk._scenario import Scenario
from survflow.risk._scenario_lists import Scenarios, parse_scenarios, scenario_weights
from survflow.risk._scenario_tables import with_paths
from survflow.risk._schedule import even_steps
from survflow.risk._simulate import choose_shift
from survflow.risk._term_structure import TermStructure, check_uncertainty, pools
from survflow.risk._uncertainty import model_intervals
from survflow.runtime import progress, row_slices
from survflow.scenarios import ScenarioPaths

_AT_ONCE = 8  # scenarios
_COUNTED_DRAWS = 8192  # enough for the 5% and 95% points of the default counts


@dataclasses.dataclass(frozen=True, eq=False)
class StressTest:
    """What `stress` returns. Every table starts with the column "scenario", and the baseline comes first.

    Attributes:
        summary: A row for each scenario and `horizon`, with the expected defaults and loss, the value at risk
            and the shortfall at each level, and the Basel capital if the book has a `year`. Columns that end
            in `_lower` and `_upper` bound the simulation's noise. Those that end in `_model_lower` and
            `_model_upper` bound the uncertainty of the fit. Both are 95% intervals. `loss_rate` is the
            expected loss over today's exposure. Every loss includes `defaulted_loss`, the certain loss on the
            loans that are in default today.
        defaults: The number of new defaults up to each `time`: its mean and quantiles.
        periods: The exact `expected_loss` from new defaults in the step that ends at each `time`, and its
            `loss_rate`.
        contributions: Each loan's contribution to the shortfall at the highest level, for each horizon.
        segments: The same, summed by segment.
        tranches: The losses of each tranche, for each horizon.
        losses: Each scenario's `LossDistribution`, by name.
        scenarios: The scenarios that were run, the baseline among them.
        book: The book that was given. Its `reconciliation` accounts for every loan that was read.
        correlation: Each loan's asset correlation, (loans,).
        record: The model, its training data, the book and the date of the run, as text by name.
        levels: The levels of the value at risk and the shortfall, in increasing order.
        notes: Every warning given on the way.
        uncertainty: The number of posterior draws behind the model's intervals, or None if there are none.
    """

    summary: pd.DataFrame
    defaults: pd.DataFrame
    periods: pd.DataFrame
    contributions: pd.DataFrame
    segments: pd.DataFrame
    tranches: pd.DataFrame
    losses: dict[str, LossDistribution]
    scenarios: tuple[Scenario, ...]
    book: Book
    correlation: np.ndarray
    record: dict[str, str]
    levels: tuple[float, ...]
    notes: tuple[str, ...]
    uncertainty: int | None = None

    def __repr__(self) -> str:
        text = self.table().to_string(
            index=False, float_format=lambda value: f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"
        )
        return f"{text}\n\n{self.assumptions()}"

    @property
    def sampled(self) -> PathLosses | None:
        """The `LossDistribution` over sampled paths, if any were run.

        It also has `paths`, `path_losses`, `variance_shares()` and `worst_paths(level)`.
        """
        return next((each for each in self.losses.values() if isinstance(each, PathLosses)), None)

    def assumptions(self) -> str:
        """The correlation, and what became of any loans in default, in words."""
        defaulted = stages(self.book) == IN_DEFAULT
        rows = ~defaulted | defaulted.all()
        low, high = (f"{end(self.correlation[rows]):.3g}" for end in (np.min, np.max))
        text = f"The asset correlation is {low if low == high else f'{low} to {high}'}"
        if wants_basel(self.book):
            text += f": Basel's, for the class {listing(dict.fromkeys(asset_classes(self.book)))}"
        if (sampled := self.sampled) is not None:
            text = sampled.assumptions() if len(self.losses) == 1 else f"{text}. {sampled.assumptions()}"
        if not defaulted.any():
            return f"{text}."
        return (
            f"{text}. Every loss includes the certain loss on the {defaulted.sum():,} loans that are in "
            f"default today, which under the baseline is {self.summary['defaulted_loss'].iloc[0]:,.0f}."
        )

    def table(self) -> pd.DataFrame:
        """The summary for a reader: short headings, and no intervals."""
        headings = {"expected_defaults": "defaults", **self._headings()}
        kept = ["scenario", "horizon", *headings, *self.summary.columns.intersection(["capital"])]
        return self.summary[kept].rename(columns=headings)

    def intervals(self) -> pd.DataFrame:
        """A row for each scenario, horizon and measure: its estimate, and the bounds of its 95% intervals.

        One is for the simulation's noise. The other, if `uncertainty` was asked for, is for the model's fit.
        """
        sides = {"estimate": "", "simulation_lower": "_lower", "simulation_upper": "_upper"}
        if self.uncertainty:
            sides |= {"model_lower": "_model_lower", "model_upper": "_model_upper"}
        parts = [
            self.summary[["scenario", "horizon"]].assign(
                measure=heading, **{side: self.summary[name + suffix] for side, suffix in sides.items()}
            )
            for name, heading in self._headings().items()
        ]
        return pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)

    def _headings(self) -> dict[str, str]:
        headings = {"expected_loss": "expected loss"}
        for level in self.levels:
            headings[measure_column("value_at_risk", level)] = f"VaR {100 * level:.10g}%"
            headings[measure_column("expected_shortfall", level)] = f"ES {100 * level:.10g}%"
        return headings


def stress(
    model: AnyModel,
    book: Book,
    scenarios: Scenarios | ScenarioPaths,
    horizons: ArrayLike,
    *,
    columns: Mapping[str, Any] | Sequence[str] | None = None,
    levels: ArrayLike = (0.99, 0.999),
    tranches: ArrayLike = (0.03, 0.07, 0.15),
    n: int = 100_000,
    seed: Seed = 0,
    importance: float | None = None,
    periods: int = 12,
    uncertainty: int | bool | None = None,
    loans_per_path: int | None = None,
    verbose: bool = False,
) -> StressTest:
    """Simulate a book's losses under a baseline and under each of `scenarios`.

    A scenario that changes over time is computed as for provisions, in at least 24 steps. Under each draw of
    `uncertainty`, expected values are exact. For tail measures it reruns the same 1,024 weighted draws,
    mostly from the tail, and adds the change to the full estimate, so 100 cost about as much as 100,000
    draws.

    Args:
        model: Any fitted survival model or `MultiState`, or a Pipeline or a search that ends in one.
        book: The loans.
        scenarios: `Scenario` objects, or dicts of their arguments. Unless one of them is the baseline, the
            unchanged book is. `ScenarioPaths` are one scenario, "sampled", which alone needs no baseline.
        horizons: One time or several, counted from today in the model's unit.
        columns: What the series of sampled paths drive, as in `read_scenarios`.
        levels: The levels of the value at risk and the expected shortfall.
        tranches: Attachment points, as shares of today's exposure.
        n: The number of draws.
        seed, importance, periods: As in `simulate`. All scenarios share the same random numbers.
        uncertainty: How many draws from the model's `posterior_distributions` to run as well; True is 100.
            Each measure then gets a 95% interval for the uncertainty of the fit, beside the simulation's.
        loans_per_path: How many loans stand for the book on each sampled path. By default, all of a small
            book, and else 64 to 512.
        verbose: Whether to show progress on stderr.

    Returns:
        The tables, and each scenario's `LossDistribution`.

    Example:
        >>> book = sf.risk.Book(loans, exposure="balance", lgd=0.45, age="age", year=12, correlation=0.15)
        >>> recession = sf.risk.Scenario("recession", shift={"unemployment": 3})
        >>> sf.risk.stress(model, book, [recession], horizons=[12, 24]).summary
    """
    book = book_for(model, book)
    scenarios = parse_scenarios(with_paths(scenarios, columns, model, book))
    _check_sampling(scenarios, importance, uncertainty, loans_per_path)
    n, seed = check_integer(n, "n"), as_seed(seed)
    distinct = np.unique(as_floats(np.atleast_1d(levels), "levels")).tolist()
    levels = tuple(check_number(level, "levels", 0, 1) for level in distinct)
    if not levels:
        raise InputError("levels is empty. Give at least one, such as 0.99.")
    weights, tranches = scenario_weights(scenarios), check_attachments(tranches)
    losses: dict[str, LossDistribution] = {}
    tables = []
    with recorded_warnings() as notes, progress("Scenarios", len(scenarios), show=verbose) as report:
        report(0, "predicting")
        schedule, names = book_schedule(book, even_steps(horizons, periods)), loan_names(book)
        structures = TermStructure.for_each(model, book, schedule, scenarios)
        flag_extrapolation(structures)
        fits, all_pools = check_uncertainty(structures[0], uncertainty), list(pools(book, structures))
        _flag_gaps(book, structures, all_pools)
        shift = choose_shift(all_pools[0], importance, seed)
        for place, structure in enumerate(structures):
            if isinstance(structure.scenario, SampledScenario):
                report(0, "predicting on the paths")
                all_pools[place] = PathPool.over(all_pools[place], structure, book, n, seed, loans_per_path)
        report(0, "drawing defaults")
        for done, (structure, (result, counts)) in enumerate(
            zip(structures, _draw(all_pools, n, seed, shift), strict=True)
        ):
            report(done, structure.scenario.name)
            losses[structure.scenario.name] = result
            summary, *others = _tables(book, result, counts, names, levels, tranches)
            if fits:
                bounds = model_intervals(structure, result, levels, fits)
                bounds[bounds.filter(like="expected_defaults").columns] -= structure.loans.defaulted.sum()
                summary = summary.join(bounds)
            tables.append((summary, *others))
    summary, defaults, by_period, contributions, cuts = (
        pd.concat(frames, keys=list(losses), names=["scenario"])
        .reset_index("scenario")
        .reset_index(drop=True)
        for frames in zip(*tables, strict=True)
    )
    groups = contributions.groupby(["scenario", "horizon", "segment"], sort=False)
    segments = groups[["exposure", "contribution"]].sum().reset_index()
    if weights is not None:
        summary["weight"] = np.repeat(weights, len(schedule.horizons))
    return StressTest(
        summary,
        defaults,
        by_period,
        contributions,
        segments,
        cuts,
        losses,
        tuple(structure.scenario for structure in structures),
        book,
        all_pools[0].copula.correlation,
        run_facts(model, book),
        levels,
        (*reading_notes(book), *notes),
        fits,
    )


def _check_sampling(
    scenarios: list[Scenario], importance: float | None, uncertainty: int | None, size: int | None
) -> None:
    if not any(isinstance(scenario, SampledScenario) for scenario in scenarios):
        if size is not None:
            raise InputError("loans_per_path is for sampled paths, and there are none. Leave it out.")
    elif importance is not None or uncertainty:
        raise InputError(
            "Sampled paths take neither importance nor uncertainty. Sample more paths for a far tail, and "
            "run a few of them as ordinary scenarios for the model's uncertainty."
        )
    elif size is not None:
        check_integer(size, "loans_per_path", 2)


def _draw(
    all_pools: list[Pool], n: int, seed: int, shift: np.ndarray | None
) -> Iterator[tuple[LossDistribution, pd.DataFrame]]:
    plain = _draw_together([pool for pool in all_pools if not isinstance(pool, PathPool)], n, seed, shift)
    for pool in all_pools:
        if isinstance(pool, PathPool):
            result = PathLosses(pool, pool.draws, pool.simulated[0])
            yield result, result.default_counts()
        else:
            yield next(plain)


def _draw_together(
    all_pools: list[Pool], n: int, seed: int, shift: np.ndarray | None
) -> Iterator[tuple[LossDistribution, pd.DataFrame]]:
    """Each pool's losses, and its defaults through time. Several share one pass over the random numbers."""
    for some in row_slices(len(all_pools), _AT_ONCE):
        runs = [(pool, Draws.make(pool.copula, n, [seed, 0], shift, 1)) for pool in all_pools[some]]
        # Scenarios that differ only in the loss given default have the same defaults.
        kinds = [(id(pool.forecast), pool.copula.pinned) for pool, _ in runs]
        distinct, steps = dict(zip(kinds, runs, strict=True)), np.arange(len(all_pools[0].schedule.times))
        counted = joint_counts(list(distinct.values()), min(n, _COUNTED_DRAWS), steps)
        counts = dict(zip(distinct, counted, strict=True))
        for run, kind, losses in zip(runs, kinds, joint_losses(runs), strict=True):
            result = LossDistribution(*run, losses)
            yield result, result._count_table(counts[kind])


def _flag_gaps(book: Book, structures: list[TermStructure], all_pools: list[Pool]) -> None:
    if book.year is None:
        warn(
            "Basel capital is left out. For it, give year: the length of a year in the model's unit of time."
        )
    baseline = all_pools[0].forecast.probability
    idle = [
        structure.scenario.name
        for structure, pool in zip(structures[1:], all_pools[1:], strict=True)
        if any(shock._moves_defaults for shock in structure.scenario._parts)
        and np.allclose(pool.forecast.probability, baseline, rtol=1e-9, atol=0)
    ]
    if idle:
        warn(f"{scenarios_that(idle, 'change')} no loan's default probability within the horizon.")


def _tables(
    book: Book,
    result: LossDistribution,
    defaults: pd.DataFrame,
    names: pd.DataFrame,
    levels: tuple[float, ...],
    tranches: np.ndarray,
) -> tuple[pd.DataFrame, ...]:
    pool, parts = result._pool, result._contributions(levels[-1], result.horizons)
    defaulted, expected = stages(book) == IN_DEFAULT, result._expected[1]
    defaults = defaults.assign(**(defaults.drop(columns="time") - defaulted.sum()))
    steps, exposure = np.diff(expected[~defaulted].sum(axis=0), prepend=0.0), result.exposure or np.inf
    periods = pd.DataFrame(
        {"time": pool.schedule.times, "expected_loss": steps, "loss_rate": steps / exposure}
    )
    required = {"defaulted_loss": expected[defaulted, 0].sum()}
    if book.year is not None:
        assert pool.annual is not None
        lost = pool.severity.mean * pool.schedule.balance
        required["capital"] = capital(book, pool.annual, pool.schedule.maturity, lost)
        required["risk_weighted_assets"] = 12.5 * required["capital"]
    rows, contributions, cuts = [], [], []
    for horizon, part in zip(result.horizons, parts.T, strict=True):
        losses = result.at(horizon)
        row = {"horizon": horizon, "expected_defaults": defaults["mean"].iloc[pool.schedule.step_of(horizon)]}
        row |= _estimate("expected_loss", losses.expected_loss, losses.interval("expected_loss"))
        for level in levels:
            for measure in ("value_at_risk", "expected_shortfall"):
                value, bounds = getattr(losses, measure)(level), losses.interval(measure, level)
                row |= _estimate(measure_column(measure, level), value, bounds)
        rows.append(row | {"loss_rate": losses.expected_loss / exposure} | required)
        cuts.append(losses.tranches(tranches))
        contributions.append(names.assign(exposure=pool.schedule.balance, contribution=part))
        for frame in (cuts[-1], contributions[-1]):
            frame.insert(0, "horizon", horizon)
    return pd.DataFrame(rows), defaults, periods, pd.concat(contributions), pd.concat(cuts)


def _estimate(name: str, value: float, bounds: tuple[float, float]) -> dict[str, float]:
    return {name: value, f"{name}_lower": bounds[0], f"{name}_upper": bounds[1]}
