"""The simulated loss distribution of a pool, and everything read from it."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from survflow._errors import InputError, listing, warn
from survflow.data import (
    Labelled,
    as_floats,
    as_vector,
    check_choice,
    check_integer,
    check_number,
    in_same_order,
    labels_of,
    refuse_rows,
    with_labels,
)
from survflow.risk._draws import Draws
from survflow.risk._measures import WeightedDraws
from survflow.risk._pool import Pool

_MEASURES = ("expected_loss", "value_at_risk", "expected_shortfall")
_FEWEST_TAIL_DRAWS = 10


class LossDistribution(Labelled):
    """What `simulate` returns: the loss up to `horizon`. `at` gives the same draws at another horizon.

    Only the pool's total is kept for each draw. Methods about single names compute the draws they need again.
    Users do not build one themselves, so `pool`, `draws` and `position` are internal.

    Attributes:
        horizon: The time up to which losses are summed.
        horizons: All those that were simulated.
        losses: The pool's loss in each draw, of shape (draws,).
        weights: The weight of each draw, of shape (draws,). They are all 1 without importance sampling.
        exposure: The pool's total today.
    """

    def __init__(self, pool: Pool, draws: Draws, losses: np.ndarray, position: int = -1) -> None:
        self._pool, self._draws, self._all_losses = pool, draws, losses
        self.horizons = tuple(pool.schedule.horizons.tolist())
        self.horizon: float = self.horizons[position]
        self.losses: np.ndarray = np.ascontiguousarray(losses[:, position])
        self.weights = draws.weights
        self.exposure = float(pool.schedule.balance.sum())
        self._weighted = self._sample_of(self.losses)
        self._last = pool.schedule.step_of(self.horizon)

    def __repr__(self) -> str:
        return (
            f"<LossDistribution of {len(self._pool)} names at horizon {self.horizon:g}: "
            f"{len(self.losses)} draws, expected loss {self.expected_loss:.6g}>"
        )

    def at(self, horizon: float) -> Self:
        """The distribution of the same draws' losses up to `horizon`, which is one of `horizons`."""
        if horizon not in self.horizons:
            raise InputError(f"Horizon {horizon!r} was not simulated. Use one of {listing(self.horizons)}.")
        result = type(self)(self._pool, self._draws, self._all_losses, self.horizons.index(horizon))
        return with_labels(result, labels_of(self))

    @property
    def expected_loss(self) -> float:
        """The mean loss over the draws."""
        return self._weighted.mean()

    @property
    def exact_expected_loss(self) -> float:
        """The value that `expected_loss` estimates, computed without simulation."""
        return float(self._expected[1][:, self._last].sum())

    def value_at_risk(self, level: float) -> float:
        """The least loss that is exceeded with probability at most 1 - `level`, for a level such as 0.99."""
        return self._weighted.quantile(self._tail_level(level))

    def expected_shortfall(self, level: float) -> float:
        """The mean loss in the worst 1 - `level` of outcomes, for a level such as 0.99."""
        return self._weighted.shortfall(self._tail_level(level))

    def interval(
        self, measure: str, level: float | None = None, *, confidence: float = 0.95
    ) -> tuple[float, float]:
        """How far a measure may be off through the simulation's noise alone.

        Args:
            measure: "expected_loss", "value_at_risk" or "expected_shortfall".
            level: The level of the value at risk or the shortfall, such as 0.99.
            confidence: The coverage of the interval.

        Returns:
            The lower and the upper end.
        """
        check_choice(measure, "measure", _MEASURES)
        z = float(special.ndtri((1 + check_number(confidence, "confidence", 0, 1)) / 2))
        if measure == "value_at_risk":
            return self._weighted.quantile_interval(self._tail_level(level), z)
        if measure == "expected_shortfall":
            return self._weighted.shortfall_interval(self._tail_level(level), z)
        if level is not None:
            raise InputError("The expected loss has no level. Set the interval's own with confidence=.")
        return self._weighted.mean_interval(z)

    @functools.cached_property
    def defaults(self) -> np.ndarray:
        """The number of defaults in each draw, of shape (draws,)."""
        return self._pool.counts(self._draws, len(self.losses), np.array([self._last]))[:, 0]

    def default_counts(self, probs: ArrayLike = (0.05, 0.5, 0.95), *, n: int | None = None) -> pd.DataFrame:
        """The number of defaults up to the end of each step.

        Args:
            probs: The quantiles to give.
            n: Take the quantiles from only the first `n` draws, to save time. By default, from all.

        Returns:
            A row for each `time`, with the exact `mean` and a column such as `q95` for each quantile.
        """
        levels = [check_number(prob, "probs", 0, 1) for prob in as_floats(np.atleast_1d(probs), "probs")]
        n = len(self.losses) if n is None else min(check_integer(n, "n"), len(self.losses))
        return self._count_table(self._pool.counts(self._draws, n, np.arange(self._last + 1)), levels)

    def _count_table(self, counts: np.ndarray, levels: Sequence[float] = (0.05, 0.5, 0.95)) -> pd.DataFrame:
        steps, weights = np.arange(self._last + 1), self.weights[: len(counts)]
        samples = [WeightedDraws(column, weights / weights.mean()) for column in counts.T]
        table = {"time": self._pool.schedule.times[steps], "mean": self._expected[0].sum(axis=0)[steps]}
        quantiles = {
            f"q{100 * level:g}": [int(sample.quantile(level)) for sample in samples] for level in levels
        }
        return pd.DataFrame(table | quantiles)

    def contributions(self, level: float, *, by: ArrayLike | None = None) -> pd.Series:
        """Each name's mean loss in the draws that make up the expected shortfall. They add up to it.

        Args:
            level: The level of the shortfall, such as 0.99.
            by: Each name's segment, of shape (names,), to sum the contributions by.

        Returns:
            A value for each name, indexed by its position, or for each segment.
        """
        parts = self._contributions(level, [self.horizon])[:, 0]
        series = pd.Series(parts, name="contribution")
        if by is None:
            return series
        segments = as_vector(in_same_order(d=self, by=by)[1], "by", len(parts))
        refuse_rows(pd.isna(segments), "The segment is missing", "Give every name a segment.")
        return series.groupby(segments).sum()

    def tranches(self, attachments: ArrayLike) -> pd.DataFrame:
        """The losses of the pool's tranches. They add up to the pool's.

        Args:
            attachments: Where to cut, as increasing shares of today's exposure, such as [0.03, 0.07].

        Returns:
            A row for each tranche from `attachment` to `detachment`: its `expected_loss` with a 95% Monte
            Carlo interval from `lower` to `upper`, that loss as a share of its size (`loss_rate`), and its
            `loss_probability`.
        """
        points = check_attachments(attachments)
        if self.exposure == 0:
            raise InputError("The pool has no exposure to cut into tranches. Give a positive exposure.")
        points, rows = np.union1d(points, [0.0, 1.0]), []
        for attachment, detachment in itertools.pairwise(points):
            size = (detachment - attachment) * self.exposure
            # A severity above 1 can lose more than the pool; the last tranche takes that too.
            losses = np.clip(self.losses - attachment * self.exposure, 0, size if detachment < 1 else np.inf)
            sample, hit = (
                self._sample_of(losses),
                self._sample_of(losses > 1e-9 * size),
            )
            low, high = sample.mean_interval(special.ndtri(0.975))
            rows.append(
                (attachment, detachment, sample.mean(), max(low, 0.0), high, sample.mean() / size, hit.mean())
            )
        columns = [
            "attachment",
            "detachment",
            "expected_loss",
            "lower",
            "upper",
            "loss_rate",
            "loss_probability",
        ]
        return pd.DataFrame(rows, columns=columns)

    def name_losses(self) -> np.ndarray:
        """The loss of every name in every draw, (draws, names): what `minimize_shortfall` needs."""
        matrix = np.empty((len(self.losses), len(self._pool)))
        for draws, names, _, losses in self._pool.replay(self._draws, self._last):
            matrix[draws, names] = losses
        return matrix

    def default_events(self) -> Iterator[pd.DataFrame]:
        """Every simulated default, a block at a time: its draw, name, the end of its step, and its loss."""
        for draws, names, steps, losses in self._pool.replay(self._draws, self._last):
            row, column = np.nonzero(steps <= self._last)
            time = self._pool.schedule.times[steps[row, column]]
            yield pd.DataFrame(
                {"draw": draws[row], "name": names.start + column, "time": time, "loss": losses[row, column]}
            )

    def _contributions(self, level: float, horizons: Sequence[float]) -> np.ndarray:
        """(names, horizons), from one replay of the draws in any of their tails."""
        results = [self.at(horizon) for horizon in horizons]
        shares = [each._weighted.tail_shares(each._tail_level(level)) * (each.losses > 0) for each in results]
        ends = np.array([each._last for each in results])
        parts = self._pool.weighted_losses(self._draws, np.column_stack(shares), ends)
        totals = parts.sum(axis=0)  # they differ a little from the shortfalls, which were summed in float32
        return (
            parts * [each._weighted.shortfall(level) for each in results] / np.where(totals > 0, totals, 1.0)
        )

    @functools.cached_property
    def _expected(self) -> tuple[np.ndarray, np.ndarray]:
        return self._pool.expected()

    def _sample_of(self, values: np.ndarray) -> WeightedDraws:
        return WeightedDraws(values, self.weights)

    def _tail_level(self, level: Any) -> float:
        level = check_number(level, "level", 0, 1)
        if self._weighted.draws_beyond(level) < _FEWEST_TAIL_DRAWS:
            warn(
                f"Fewer than {_FEWEST_TAIL_DRAWS} of the {len(self.losses)} draws lie beyond {level:g}, "
                "so its measures and intervals are unreliable. Use more draws, or importance sampling."
            )
        return level


def check_attachments(attachments: ArrayLike) -> np.ndarray:
    points = as_floats(np.atleast_1d(attachments), "attachments")
    if np.any((points < 0) | (points > 1)) or np.any(np.diff(points) <= 0):
        raise InputError(
            f"Attachment points must be increasing shares of the pool in [0, 1], as in 0.03, 0.07, "
            f"not {listing(points)}."
        )
    return points
