"""The loss distribution over sampled paths: each draw is a path, the remaining factors, and defaults."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from survflow._errors import InputError
from survflow.data import check_number, panel_record
from survflow.risk._book import Book, wants_basel
from survflow.risk._copula import Copula
from survflow.risk._draws import Draws
from survflow.risk._losses import LossDistribution
from survflow.risk._measures import WeightedDraws
from survflow.risk._path_forecasts import LoanSample
from survflow.risk._pool import Pool
from survflow.risk._sampled import SampledScenario
from survflow.risk._term_structure import TermStructure
from survflow.runtime import row_slices
from survflow.scenarios import ScenarioPaths

_CELLS = 1 << 18  # draws times loans, simulated at once
_SPLIT_EVERY = 8  # one draw in so many serves to split the variance
_TAIL_PATHS = 3  # on which the whole book is forecast, to share out a sampled one's shortfall


class _Defaults(NamedTuple):
    """One row for each draw, loan of its path's sample and step with any default."""

    draw: np.ndarray  # among those of the block
    slot: np.ndarray  # the loan's place in the sample
    step: np.ndarray
    number: np.ndarray  # among the loans that it stands for
    loss: np.ndarray

    def by_step(self, values: np.ndarray, draws: int, steps: int) -> np.ndarray:
        """The running sums of `values`, (draws, steps)."""
        return (
            np.bincount(self.draw * steps + self.step, values, draws * steps)
            .reshape(draws, -1)
            .cumsum(axis=1)
        )


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class PathPool(Pool):
    """A loan that stands for k has a binomial number of defaults, which has the book's mean and variance."""

    structure: TermStructure
    sample: LoanSample
    draws: Draws
    basis: str  # of the correlation, in words

    @classmethod
    def over(
        cls, mean: Pool, structure: TermStructure, book: Book, n: int, seed: int, size: int | None
    ) -> PathPool:
        """`mean` is the pool on the paths' mean."""
        sample = LoanSample.draw(structure, mean.forecast, size, seed)
        copula, basis = _left_by_the_paths(mean.copula, structure, sample, book)
        count = len(sample.rows)
        draws = Draws.make(copula, -(-n // count) * count, [seed, 0], None, 1)
        draws = dataclasses.replace(draws, member=np.arange(len(draws)) % count)
        fields = mean.forecast, mean.schedule, mean.severity, copula
        return cls(*fields, annual=mean.annual, structure=structure, sample=sample, draws=draws, basis=basis)

    @property
    def is_whole(self) -> bool:
        return bool(np.all(self.sample.weights == 1))

    @property
    def ends(self) -> np.ndarray:
        return np.array([self.schedule.step_of(horizon) for horizon in self.schedule.horizons])

    @functools.cached_property
    def certain(self) -> np.ndarray:
        """The loss on each loan that is in default today, at its mean severity on the mean path."""
        return self.structure.loans.defaulted * self.forecast.exposure[:, 0] * self.severity.mean

    @functools.cached_property
    def simulated(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By draw: the losses and, for some, their means given the factors; and the defaults by step."""
        losses, means = np.full((2, len(self.draws), len(ends := self.ends)), np.nan)
        counts = np.zeros((len(self.draws), len(self.schedule.times)), int)
        for path in range(len(self.sample.rows)):
            for chosen, found, mean in self._defaults(path):
                shape = len(chosen), counts.shape[1]
                means[chosen[: len(mean)]], counts[chosen] = mean, found.by_step(found.number, *shape)
                losses[chosen] = found.by_step(found.loss, *shape)[:, ends]
        certain = self.certain.sum()
        return losses + certain, means + certain, counts + self.structure.loans.defaulted.sum()

    def expected(self) -> tuple[np.ndarray, np.ndarray]:
        """Of a sampled book, only the sums over its loans mean anything."""
        sample, (probability, exposure) = self.sample, self.sample.forecast
        found = np.zeros((2, len(self), len(self.schedule.times)))
        for path, (rows, weights) in enumerate(zip(sample.rows, sample.weights[..., None], strict=True)):
            found[0, rows] += weights * probability[path]
            found[1, rows] += weights * np.cumsum(
                np.diff(probability[path], prepend=0.0) * exposure[path], axis=1
            )
        found /= len(sample.rows)
        return found[0] + self.structure.loans.defaulted[:, None], found[1] * self.severity.mean[
            :, None
        ] + self.certain[:, None]

    def counts(self, draws: Draws, n: int, steps: np.ndarray) -> np.ndarray:
        return self.simulated[2][:n, steps]

    def weighted_losses(self, draws: Draws, weights: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """The loans of a book that was sampled share its tail loss as they would on typical paths of it."""
        result, certain = np.zeros((len(self), len(ends))), np.outer(self.certain, weights.sum(axis=0))
        for path in np.unique(draws.member[weights.any(axis=1)]):
            for chosen, found, _ in self._defaults(path):
                own = found.loss[:, None] * (found.step[:, None] <= ends) * weights[chosen[found.draw]]
                np.add.at(result, self.sample.rows[path, found.slot], own)
        if self.is_whole or not len(tail := draws.member[weights[:, -1] > 0]):
            return result + certain
        tail = tail[np.argsort(self.sample.expected[tail, -1], kind="stable")]
        sure = np.bincount(self.sample.rows[self.sample.weights == 1], minlength=len(self)) == len(
            self.sample.rows
        )
        rest = np.flatnonzero(~sure & ~self.structure.loans.defaulted)
        shares = np.zeros((len(rest), len(ends)))
        for path in tail[((np.arange(_TAIL_PATHS) + 0.5) / _TAIL_PATHS * len(tail)).astype(int)]:
            probability, exposure = self.structure.on_paths(rest, np.full(len(rest), path)).whole_forecast(
                None
            )[0]
            shares += np.cumsum(np.diff(probability, prepend=0.0) * exposure, axis=1)[:, ends]
        shares *= self.severity.mean[rest, None]
        result[rest] = shares * result[rest].sum(axis=0) / shares.sum(axis=0).clip(1e-300)
        return result + certain

    def replay(self, draws: Draws, last: int) -> Iterator[tuple[np.ndarray, slice, np.ndarray, np.ndarray]]:
        if not self.is_whole:
            raise InputError(
                "Each path was run on a sample of the loans, so there are no draws of single loans. Give "
                f"loans_per_path={len(self)}, with fewer paths if need be."
            )
        for path, rows in enumerate(self.sample.rows):
            for chosen, found, _ in self._defaults(path):
                steps = np.tile(np.where(self.structure.loans.defaulted, 0, last + 1), (len(chosen), 1))
                losses, cells = np.tile(self.certain, (len(chosen), 1)), (found.draw, rows[found.slot])
                steps[cells], losses[cells] = (
                    np.minimum(found.step, last + 1),
                    found.loss * (found.step <= last),
                )
                yield chosen, slice(0, len(self)), steps, losses

    def _defaults(self, path: int) -> Iterator[tuple[np.ndarray, _Defaults, np.ndarray]]:
        """Blocks of a path's draws, with their defaults and their mean losses given the factors."""
        rows, weights = self.sample.rows[path], self.sample.weights[path]
        probability, exposure = (each[path].astype(float) for each in self.sample.forecast)
        copies = np.maximum(weights.round(), 1).astype(int)
        exposure, severity = exposure * (weights / copies)[:, None], self.severity.mean[rows]
        copula, ends = self.copula[rows], self.ends
        spread = np.sqrt(1 - copula.correlation)
        thresholds = copula.thresholds(probability) / spread[:, None]
        losses = np.cumsum(np.diff(probability, prepend=0.0) * exposure, axis=1)[:, ends]
        costs = losses / probability[:, ends].clip(1e-300) * (copies * severity)[:, None]
        every = np.arange(path, len(self.draws), len(self.sample.rows))
        for block in row_slices(len(every), _CELLS // max(len(rows), 1)):
            chosen = every[block]
            generator = np.random.default_rng([*self.draws.keys[0].tolist(), path, block.start])
            normals = self.draws.normals[chosen]
            scale, factors = copula.scale(normals[:, -1]), copula.factors(normals)
            shift = factors[:, copula.sector * bool(copula.sectors)] * (np.sqrt(copula.correlation) / spread)
            some = slice(-(-len(chosen) // _SPLIT_EVERY))
            chances = (special.ndtr(np.outer(scale[some], thresholds[:, end]) - shift[some]) for end in ends)
            mean = np.column_stack([own @ cost for own, cost in zip(chances, costs.T, strict=True)])
            draw, slot, step, number = _draw_defaults(thresholds, scale, shift, copies, generator)
            share = severity[slot]
            if self.severity.random:  # one draw, shrunk to the spread of the mean of so many
                share = share + (self.severity.at(rows[slot], generator.random(len(slot))) - share) / np.sqrt(
                    number
                )
            yield chosen, _Defaults(draw, slot, step, number, number * exposure[slot, step] * share), mean


def _draw_defaults(
    thresholds: np.ndarray,
    scale: np.ndarray,
    shift: np.ndarray,
    copies: np.ndarray,
    generator: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The first four fields of `_Defaults`. A default is a normal below scale * threshold - shift."""
    if np.all(copies == 1):
        latent = (generator.standard_normal(shift.shape, np.float32) + shift) / scale[:, None]
        draw, slot = np.nonzero(latent < thresholds[:, -1])
        step = np.sum(thresholds[slot] <= latent[draw, slot, None], axis=1)
        return draw, slot, step, np.ones(len(step), int)
    whole = generator.binomial(copies, special.ndtr(np.outer(scale, thresholds[:, -1]) - shift))
    draw, slot = np.nonzero(whole)
    by_step = special.ndtr(scale[draw, None] * thresholds[slot] - shift[draw, slot, None])
    by_step = np.diff(by_step, prepend=0.0).clip(0)
    counts = generator.multinomial(whole[draw, slot], by_step / by_step.sum(axis=1, keepdims=True))
    row, step = np.nonzero(counts)
    return draw[row], slot[row], step, counts[row, step]


class PathLosses(LossDistribution):
    """The `LossDistribution` over sampled paths. Its intervals allow for the paths being a sample too."""

    _pool: PathPool

    @property
    def paths(self) -> ScenarioPaths:
        """The paths that were run."""
        scenario = self._pool.structure.scenario
        assert isinstance(scenario, SampledScenario)
        return scenario.paths

    @property
    def path_losses(self) -> np.ndarray:
        """The expected loss on each path, (paths,)."""
        return self._pool.sample.expected[:, self._last] + self._pool.certain.sum()

    def worst_paths(self, level: float = 0.99) -> ScenarioPaths:
        """The economy of each draw whose loss is beyond `level`, worst first: a reverse stress test."""
        count = max(self._weighted.draws_beyond(check_number(level, "level", 0, 1)), 1)
        return self.paths[self._draws.member[np.argsort(-self.losses, kind="stable")[:count]]]

    def variance_shares(self) -> pd.Series:
        """The shares of the variance that come from the economy, the remaining correlation and single names.

        The last, "sampling of loans", is no risk of the book's: it is the error of running a sample of it.
        """
        given_factors = self._pool.simulated[1][:, self.horizons.index(self.horizon)]
        noise = min(self._pool.sample.noise[self._last], self.path_losses.var())
        parts = {
            "economy": self.path_losses.var() - noise,
            "remaining correlation": np.nanvar(given_factors - self.path_losses[self._draws.member]),
            "single names": np.nanvar(self.losses - given_factors),
            "sampling of loans": noise,
        }
        return pd.Series(parts, name="share") / (sum(parts.values()) or np.inf)

    def assumptions(self) -> str:
        """The correlation, the sample and the sources of the variance, in words."""
        pool, shares = self._pool, self.variance_shares()
        low, high = (f"{end(pool.copula.correlation):.2g}" for end in (np.min, np.max))
        run = "" if pool.is_whole else f", each run on a sample of {pool.sample.rows.shape[1]} loans"
        parts = [
            f"{name} {share:.0%}" for name, share in shares.items() if name != "sampling of loans" or run
        ]
        return (
            f"Beside the {len(self.paths):,} paths{run}, the asset correlation is "
            f"{low if low == high else f'{low} to {high}'}: {pool.basis}. The variance of the loss by time "
            f"{self.horizon:g} comes from: {', '.join(parts)}"
        )

    def interval(
        self, measure: str, level: float | None = None, *, confidence: float = 0.95
    ) -> tuple[float, float]:
        low, high = super().interval(measure, level, confidence=confidence)
        # Sampling the loans widens the distribution, so a tail measure is that much too far from the mean.
        kept = np.sqrt(1 - self.variance_shares()["sampling of loans"])
        return min(low, self.expected_loss + kept * (low - self.expected_loss)), high

    def _sample_of(self, values: np.ndarray) -> WeightedDraws:
        return WeightedDraws(values, self.weights, self._draws.member)


def _left_by_the_paths(
    copula: Copula, structure: TermStructure, sample: LoanSample, book: Book
) -> tuple[Copula, str]:
    """The paths already make defaults move together, so by default only the rest of that is added."""
    if not wants_basel(book):
        return copula, "as given"
    record = panel_record(structure.model)
    left = None if record is None else record.unexplained_correlation(structure.causes.default)
    if left is not None:
        basis = "what the model left unexplained in its panel's yearly default rates"
        return dataclasses.replace(copula, correlation=np.full(len(copula.correlation), left)), basis
    times = structure.loans.schedule.times
    year = sample.forecast.probability[:, :, min(int(np.searchsorted(times, book.year or 0)), len(times) - 1)]
    rates = np.sum(year * sample.weights, axis=1) / sample.weights.sum(axis=1).clip(1e-300)
    # In Vasicek's model the probit of a year's default rate has the variance r / (1 - r).
    explained = 1 - 1 / (1 + np.var(special.ndtri(rates.clip(1e-12, 1 - 1e-12))))
    correlation = ((copula.correlation - explained) / (1 - explained)).clip(0)
    basis = (
        f"Basel's, less the {explained:.2g} that the paths explain, as the model has no long panel to tell by"
    )
    return dataclasses.replace(copula, correlation=correlation), basis
