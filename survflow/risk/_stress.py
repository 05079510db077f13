"""Scenarios run against a baseline on the same random numbers, and the tables that compare them."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from survflow._errors import InputError, SurvflowWarning, warn
from survflow.data import as_floats, as_seed, as_vector, check_integer, check_number
from survflow.risk._book import Book, baseline_pool, capital, labels, setting
from survflow.risk._losses import LossDistribution
from survflow.risk._pool import Pool
from survflow.risk._scenario import Scenario, parse_scenarios
from survflow.risk._shocks import stressed_pool
from survflow.risk._simulate import choose_shift, draw_losses, warn_beyond_follow_up
from survflow.runtime import progress

_COUNTED_DRAWS = 8192  # enough for the 5% and 95% points of the default counts


@dataclasses.dataclass(frozen=True, eq=False)
class StressTest:
    """What `stress` returns. Every table starts with the column "scenario", and the baseline comes first."""

    summary: pd.DataFrame  # for each horizon: the loss measures, with 95% Monte Carlo intervals
    defaults: pd.DataFrame  # their number up to each time: its mean and quantiles
    contributions: pd.DataFrame  # of each name to the shortfall at the highest level, for each horizon
    segments: pd.DataFrame  # the same, summed by segment
    tranches: pd.DataFrame
    losses: dict[str, LossDistribution]  # by scenario
    scenarios: tuple[Scenario, ...]
    book: Book
    levels: tuple[float, ...]
    notes: tuple[str, ...]  # every warning given on the way

    def __repr__(self) -> str:
        return self.table().to_string(
            index=False, float_format=lambda value: f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"
        )

    def table(self) -> pd.DataFrame:
        """The summary for a reader: short headings, and no intervals."""
        headings = {"expected_defaults": "defaults", "expected_loss": "expected loss"}
        for level in self.levels:
            headings[measure_column("value_at_risk", level)] = f"VaR {100 * level:.10g}%"
            headings[measure_column("expected_shortfall", level)] = f"ES {100 * level:.10g}%"
        kept = ["scenario", "horizon", *headings, *self.summary.columns.intersection(["capital"])]
        return self.summary[kept].rename(columns=headings)


def stress(
    model: Any,
    book: Book,
    scenarios: Any,
    horizons: Any,
    *,
    levels: Any = (0.99, 0.999),
    tranches: Any = (0.03, 0.07, 0.15),
    n: int = 100_000,
    seed: Any = 0,
    importance: float | None = None,
    periods: int = 12,
    verbose: bool = False,
) -> StressTest:
    """Simulate a book's losses under a baseline and under each of `scenarios`.

    Args:
        model: Any fitted survival model.
        scenarios: `Scenario` objects, or dicts of their arguments.
        horizons: One time or several, counted from today in the model's unit.
        levels: Of the value at risk and the expected shortfall.
        tranches: Attachment points, as shares of today's exposure.
        n: The number of draws. It, `importance` and `periods` are as in `simulate`.
        verbose: Whether to show progress on stderr.
    """
    if not isinstance(book, Book):
        raise InputError(
            "book must be a survflow.risk.Book, as in Book(table, exposure='balance', lgd=0.45)."
        )
    scenarios, n, seed = parse_scenarios(scenarios), check_integer(n, "n"), as_seed(seed)
    distinct = np.unique(as_floats(np.atleast_1d(levels), "levels")).tolist()
    levels = tuple(check_number(level, "levels", 0, 1) for level in distinct)
    if not levels:
        raise InputError("levels is empty. Give at least one, such as 0.99.")
    losses, tables = {}, []
    with recorded_warnings() as notes, progress("Scenarios", len(scenarios), show=verbose) as report:
        report(0, "predicting")
        baseline, names = baseline_pool(model, book, horizons, periods), _names(book)
        # Every scenario is built before any is run, so that a mistake in the last costs no waiting.
        pools = [baseline, *(stressed_pool(model, book, baseline, scenario) for scenario in scenarios[1:])]
        _flag_gaps(book, pools, scenarios)
        shift = choose_shift(baseline, importance, seed)
        for done, (scenario, pool) in enumerate(zip(scenarios, pools, strict=True)):
            report(done, scenario.name)
            losses[scenario.name] = draw_losses(pool, n, seed, shift)
            tables.append(_tables(book, pool, losses[scenario.name], names, levels, tranches))
    summary, defaults, contributions, cuts = (
        pd.concat(frames, keys=list(losses), names=["scenario"])
        .reset_index("scenario")
        .reset_index(drop=True)
        for frames in zip(*tables, strict=True)
    )
    groups = contributions.groupby(["scenario", "horizon", "segment"], sort=False)
    segments = groups[["exposure", "contribution"]].sum().reset_index()
    return StressTest(
        summary, defaults, contributions, segments, cuts, losses, tuple(scenarios), book, levels, tuple(notes)
    )


def measure_column(measure: str, level: float) -> str:
    return f"{measure}_{100 * level:.10g}"


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Collect survflow's warnings for a report, and give each one once at the end."""
    notes: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SurvflowWarning)
        yield notes
    for message, category in {str(item.message): item.category for item in caught}.items():
        if issubclass(category, SurvflowWarning):
            notes.append(message)
        warn(message, category)


def _names(book: Book) -> pd.DataFrame:
    ids = book.table.index if book.id is None else as_vector(setting(book, "id"), "id", len(book.table))
    return pd.DataFrame(
        {"name": list(ids), "segment": "all" if book.segment is None else labels(book, "segment")}
    )


def _flag_gaps(book: Book, pools: list[Pool], scenarios: list[Scenario]) -> None:
    warn_beyond_follow_up(pools[0])
    if book.year is None:
        warn(
            "Basel capital is left out. For it, give year: the length of a year in the model's unit of time."
        )
    for scenario, pool in zip(scenarios, pools, strict=True):
        shocked = any(shock._moves_defaults for shock in scenario._parts)
        if shocked and np.allclose(pool.profile(0)[0], pools[0].profile(0)[0], rtol=1e-9, atol=0):
            warn(f"Scenario {scenario.name!r} changes no loan's default probability within the horizon.")


def _tables(
    book: Book,
    pool: Pool,
    result: LossDistribution,
    names: pd.DataFrame,
    levels: tuple[float, ...],
    tranches: Any,
) -> tuple[pd.DataFrame, ...]:
    defaults = result.default_counts(n=_COUNTED_DRAWS)
    required = {} if book.year is None else {"capital": capital(book, pool)}
    if required:
        required["risk_weighted_assets"] = 12.5 * required["capital"]
    rows, contributions, cuts = [], [], []
    for horizon in result.horizons:
        losses = result.at(horizon)
        row = {"horizon": horizon, "expected_defaults": defaults["mean"].iloc[pool.schedule.step_of(horizon)]}
        row |= _estimate("expected_loss", losses.expected_loss, losses.interval("expected_loss"))
        for level in levels:
            for measure in ("value_at_risk", "expected_shortfall"):
                value, bounds = getattr(losses, measure)(level), losses.interval(measure, level)
                row |= _estimate(measure_column(measure, level), value, bounds)
        rows.append(row | required)
        cuts.append(losses.tranches(tranches))
        contributions.append(
            names.assign(exposure=pool.schedule.balance, contribution=losses.contributions(levels[-1]))
        )
        for frame in (cuts[-1], contributions[-1]):
            frame.insert(0, "horizon", horizon)
    return pd.DataFrame(rows), defaults, pd.concat(contributions), pd.concat(cuts)


def _estimate(name: str, value: float, bounds: tuple[float, float]) -> dict[str, float]:
    return {name: value, f"{name}_lower": bounds[0], f"{name}_upper": bounds[1]}
