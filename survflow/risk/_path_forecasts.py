"""Forecasts of a book over sampled paths. Where loans times paths are too many, some pairs stand for all."""

from __future__ import annotations

import dataclasses

import numpy as np
import pandas as pd

from survflow.risk._forecast import Forecast
from survflow.risk._sampled import SampledScenario
from survflow.risk._scenario import Scenario
from survflow.risk._term_structure import TermStructure
from survflow.runtime import divide_rows, row_slices

_PREDICTIONS = 15_000_000  # of a loan in a stretch of a path: some minutes' work for a flow on one core
_MEAN_PREDICTIONS = 2_000_000
_KEPT_CELLS = 40_000_000
_WHOLE_BOOK, _FEWEST_LOANS, _MOST_LOANS = 2048, 64, 512
_RANKING_LOANS, _FEWEST_STRATA = 32, 4
_EVEN_SHARE = 0.3  # of the sample is drawn by exposure, since a safe loan's risk may rise the most
_STRIDES = (np.sqrt(5) - 1) / 2, np.sqrt(2) - 1  # irrational, so that their multiples spread evenly


@dataclasses.dataclass(frozen=True)
class LoanSample:
    """The performing loans that stand for the book on each path. Arrays start with (paths, loans)."""

    rows: np.ndarray
    weights: np.ndarray  # how many loans of the book each stands for; 1 for all if it is whole
    forecast: Forecast
    expected: np.ndarray  # (paths, steps): the book's expected loss by the end of each step
    noise: np.ndarray  # (steps,): the variance that sampling the loans adds to that

    @classmethod
    def draw(cls, structure: TermStructure, mean: Forecast, size: int | None, seed: int) -> LoanSample:
        """Systematic samples, with chances that follow each loan's loss on the `mean` path."""
        assert isinstance(structure.scenario, SampledScenario)
        count, live = len(structure.scenario.paths), np.flatnonzero(~structure.loans.defaulted)
        severity, steps = structure.worst_severity.mean, mean.probability.shape[1]
        if size is None:
            affordable = min(_PREDICTIONS // _stretches(structure), _KEPT_CELLS // steps) // count
            size = (
                _WHOLE_BOOK
                if len(live) <= min(affordable, _WHOLE_BOOK)
                else min(max(affordable, _FEWEST_LOANS), _MOST_LOANS)
            )
        usual = np.sum(np.diff(mean.probability, prepend=0.0) * mean.exposure, axis=1) * severity
        if size >= len(live):
            rows, weights = np.broadcast_to(live, (count, len(live))), np.ones((count, len(live)))
        else:
            live = live[np.argsort(mean.probability[live, -1], kind="stable")]
            sizes = usual[live], (structure.loans.schedule.balance * severity)[live]
            shares = [own / own.sum() if own.any() else np.full(len(own), 1 / len(own)) for own in sizes]
            chances = _capped((1 - _EVEN_SHARE) * shares[0] + _EVEN_SHARE * shares[1] + 1e-12, size)
            points = np.arange(size) + np.random.default_rng(seed).random((count, 1))
            chosen = np.minimum(np.searchsorted(np.cumsum(chances), points), len(live) - 1)
            rows, weights = live[chosen], 1 / chances[chosen]
            # Scaled so that on the mean path each sample gives the book's own loss.
            some = weights > 1 + 1e-9
            wanted, found = (
                usual[live][chances < 1 - 1e-9].sum(),
                np.sum(usual[rows] * weights * some, axis=1),
            )
            weights = np.where(
                some & (found > 0)[:, None],
                weights * (wanted / found.clip(1e-300))[:, None],
                1.0 + some * (weights - 1),
            )
        paths = np.repeat(np.arange(count), rows.shape[1])
        found = _on_paths(structure, rows.ravel(), paths)
        forecast = Forecast(*(each.reshape(*rows.shape, steps) for each in found))
        expected, noise = np.zeros((count, steps)), np.zeros(steps)
        for block in row_slices(count, (1 << 20) // max(rows.shape[1] * steps, 1)):
            own, weight = rows[block], (weights[block] * severity[rows[block]])[..., None]
            losses = _losses(Forecast(*(each[block] for each in forecast))) * weight
            expected[block] = losses.sum(axis=1)
            base = _losses(Forecast(mean.probability[own], mean.exposure[own])) * weight
            misses = losses - base * (expected[block] / base.sum(axis=1).clip(1e-300))[:, None]
            # A systematic sample's variance, from the differences between its neighbours.
            misses *= np.sqrt((1 - 1 / weights[block]).clip(0))[..., None]
            noise += np.sum(np.diff(misses, axis=1) ** 2, axis=(0, 1)) / 2 / count
        return cls(rows, weights, forecast, expected, noise)


@dataclasses.dataclass(frozen=True)
class MeanOverPaths:
    """Each loan's forecast, averaged over all paths or over one from each stratum of their severity."""

    order: np.ndarray  # the paths, from the mildest
    losses: np.ndarray  # (paths,), the performing loans' expected lifetime loss on each
    strata: int

    @classmethod
    def plan(cls, structure: TermStructure) -> MeanOverPaths:
        mean = structure.whole_forecast(None)[0]
        losses = LoanSample.draw(structure, mean, _RANKING_LOANS, 0).expected[:, -1]
        affordable = _MEAN_PREDICTIONS // (_stretches(structure) * len(structure.loans))
        return cls(
            np.argsort(losses, kind="stable"), losses, min(max(affordable, _FEWEST_STRATA), len(losses))
        )

    def forecast_with_ends(
        self, structure: TermStructure, rows: np.ndarray, fits: int | None
    ) -> tuple[Forecast, np.ndarray]:
        count, strata = len(self.order), np.arange(self.strata)
        sums = np.zeros((3, fits or 1, len(rows), len(structure.loans.schedule.times)))
        for some in row_slices(self.strata, structure.block_size(fits) // len(rows)):
            within = (rows * _STRIDES[0] + strata[some, None] * _STRIDES[1]) % 1
            paths = self.order[
                ((strata[some, None] + within) * count / self.strata).astype(int).clip(max=count - 1)
            ]
            (probability, exposure), ends = structure.on_paths(
                np.tile(rows, len(paths)), paths.ravel()
            ).forecast_with_ends(fits)
            chances = np.diff(probability, prepend=0.0)
            sums += np.reshape(
                [chances, chances * exposure, ends], (*sums.shape[:2], -1, *sums.shape[2:])
            ).sum(axis=2)
        chances, losses, ends = sums / self.strata
        exposure = np.divide(losses, chances, out=np.zeros_like(losses), where=chances > 0)
        return Forecast(np.cumsum(chances, axis=-1).clip(max=1), exposure), ends

    def reduced(self, scenario: SampledScenario, count: int) -> tuple[list[Scenario], pd.DataFrame, float]:
        """Groups of paths with like losses, by Lloyd's algorithm, and the path nearest each group's mean.

        The last result is the share of the losses' variance that lies within the groups.
        """
        losses = self.losses[self.order]
        cuts = np.linspace(0, len(losses), count + 1).round().astype(int)
        for _ in range(100):
            cuts = np.unique(cuts)
            means = np.add.reduceat(losses, cuts[:-1]) / np.diff(cuts)
            cuts = np.r_[0, np.searchsorted(losses, (means[1:] + means[:-1]) / 2), len(losses)]
        groups = np.split(np.arange(len(losses)), np.unique(cuts)[1:-1])
        chosen = [own[np.abs(losses[own] - losses[own].mean()).argmin()] for own in groups]
        weights, paths = np.array([len(own) / len(losses) for own in groups]), self.order[chosen]
        # No path is exactly its group's mean, so the weights are tilted until the means agree.
        gaps = losses[chosen] - weights @ losses[chosen]
        tilt = (losses.mean() - weights @ losses[chosen]) / (weights @ gaps**2 or np.inf)
        weights = weights * (1 + tilt * gaps).clip(0)
        weights = (weights / weights.sum()).tolist()
        scenarios = [
            scenario.single(path, f"path {path + 1}", weight)
            for path, weight in zip(paths, weights, strict=True)
        ]
        table = pd.DataFrame(
            {"scenario": [each.name for each in scenarios], "path": paths + 1, "weight": weights}
        )
        within = sum(len(own) * losses[own].var() for own in groups) / len(losses) / (losses.var() or np.inf)
        return scenarios, table.assign(worse_paths=1 - (np.array(chosen) + 1) / len(losses)), float(within)


def _stretches(structure: TermStructure) -> int:
    """About how many times the model is asked about a loan on a path."""
    standing = structure.loans.standing
    if standing is None:
        return len(structure.loans.covariate_changes) + 1
    return 4 * len(structure.loans.schedule.times)


def _on_paths(structure: TermStructure, rows: np.ndarray, paths: np.ndarray) -> Forecast:
    size = structure.block_size()

    def own_share(own: slice) -> tuple[np.ndarray, ...]:
        found = np.empty((2, own.stop - own.start, len(structure.loans.schedule.times)), np.float32)
        for block in row_slices(found.shape[1], size) if found.size else ():
            found[:, block] = np.concatenate(
                structure.on_paths(rows[own][block], paths[own][block]).forecast()
            )
        return tuple(found)

    return Forecast(*divide_rows(own_share, len(rows), size))


def _losses(forecast: Forecast) -> np.ndarray:
    return np.cumsum(np.diff(forecast.probability.astype(float), prepend=0.0) * forecast.exposure, axis=-1)


def _capped(shares: np.ndarray, size: int) -> np.ndarray:
    """Chances in proportion to `shares` that add up to `size`, with none above 1."""
    chances = shares * size / shares.sum()
    while (chances > 1).any():
        free = chances < 1
        chances = np.where(free, shares * (size - np.sum(~free)) / shares[free].sum(), 1.0)
    return chances
