"""Observed against expected events in groups of rows, and how surprising the difference is."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from survflow.metrics._expected import Expected

_MOST_BANDS = 10
_EVENTS_IN_A_BAND = 5


class Counts:
    """The events of each group, and their distribution if the model is right.

    A sum of independent events with unequal chances is taken as the binomial of the same mean and variance.
    That is exact for equal chances, and Poisson's law for rare events. Weights are sampling weights: a
    group's counts are divided by its typical weight, so that scaling all weights changes no p-value.

    `moves`, (groups, draws), are the relative changes in the expected counts under plausible fits.
    They add to the variance, and a count whose variance is then above its mean is negative binomial.
    """

    def __init__(
        self,
        groups: np.ndarray,
        events: np.ndarray,
        expected: Expected,
        weights: np.ndarray,
        moves: np.ndarray | None = None,
    ) -> None:
        def total(values: np.ndarray) -> np.ndarray:
            return np.bincount(groups, weights * values)

        self.at_risk, self.observed, self.expected = total(np.ones(1)), total(events), total(expected.mean)
        self._whole = bool(np.all(weights == 1))
        some = self.expected > 0
        self._unit = np.divide(total(weights * expected.mean), self.expected, np.ones(len(some)), where=some)
        mean = np.maximum(self.expected / self._unit, 1e-100)
        variance = np.where(some, total(weights * expected.variance) / self._unit**2, mean)
        shifts = (
            np.zeros((len(mean), 1)) if moves is None else mean[:, None] * moves / np.sqrt(moves.shape[1])
        )
        variance = variance + np.sum(shifts**2, axis=1)
        self._loadings = shifts / np.sqrt(np.maximum(variance, 1e-300))[:, None]
        self._wide = variance > mean * (1 + 1e-6)
        # The binomial's chance and trials, or the negative binomial's chance of failure and its size.
        self._chance = np.clip(1 - np.minimum(variance, mean) / np.maximum(variance, mean), 1e-7, 1 - 1e-9)
        self._trials = mean / self._chance * np.where(self._wide, 1 - self._chance, 1.0)
        self._count, self._most = self.observed / self._unit, mean + 100 * np.sqrt(variance) + 100
        self.at_least, self.at_most = self._from(self._count), self._up_to(self._count)

    @property
    def p_values(self) -> np.ndarray:
        """Two-sided, for each group."""
        return np.minimum(2 * np.minimum(self.at_least, self.at_most), 1.0)

    @property
    def jeffreys(self) -> np.ndarray:
        """The chance, under Jeffreys' prior, that a group's true rate is below the one predicted."""
        spared = np.maximum(self.at_risk - self.observed, 0) / self._unit
        rate = np.divide(self.expected, self.at_risk, np.zeros(len(spared)), where=self.at_risk > 0)
        return special.betainc(self._count + 0.5, spared + 0.5, np.minimum(rate, 1.0))

    def spread(self) -> tuple[float, float]:
        """A chi-square test of all groups at once: its statistic and its p-value.

        Each group's normal score comes from its mid-p-value. Pearson's residual would reject too often where
        less than one event is expected.
        """
        tie = np.maximum(self.at_least + self.at_most - 1, 0.0)
        tail = np.maximum(np.minimum(self.at_least, self.at_most) - tie / 2, 1e-300)
        scores = special.ndtri(tail) * np.where(self.at_least < self.at_most, -1, 1)
        # The error of the fit is shared among the groups: their correlation is a diagonal plus its loadings'.
        own = np.sqrt(np.maximum(1 - np.sum(self._loadings**2, axis=1), 1e-9))
        scores, loadings = scores / own, self._loadings / own[:, None]
        shared = loadings.T @ scores
        statistic = float(
            scores @ scores - shared @ np.linalg.solve(np.eye(len(shared)) + loadings.T @ loadings, shared)
        )
        return statistic, float(special.chdtrc(max(np.count_nonzero(self.at_risk), 1), statistic))

    def table(self, level: float) -> pd.DataFrame:
        lower, upper = (self._quantile((1 + side * level) / 2) * self._unit for side in (-1, 1))
        counts = {"at_risk": self.at_risk, "observed": self.observed, "lower": lower, "upper": upper}
        table = pd.DataFrame(counts).round().astype(int) if self._whole else pd.DataFrame(counts)
        table.insert(2, "expected", self.expected)
        return table.assign(p_value=self.p_values)

    def _up_to(self, count: np.ndarray) -> np.ndarray:
        rest = np.where(self._wide, self._trials, self._trials - count)
        return np.where(rest > 0, special.betaincc(count + 1, np.maximum(rest, 1e-300), self._chance), 1.0)

    def _from(self, count: np.ndarray) -> np.ndarray:
        rest = np.where(self._wide, self._trials, self._trials - count + 1)
        tail = special.betainc(np.maximum(count, 1e-300), np.maximum(rest, 1e-300), self._chance)
        return np.where(count <= 0, 1.0, np.where(rest > 0, tail, 0.0))

    def _quantile(self, prob: float) -> np.ndarray:
        low, high = np.full(len(self._trials), -1.0), np.ceil(np.where(self._wide, self._most, self._trials))
        while np.any(high - low > 1):
            middle = np.ceil((low + high) / 2)
            reached = self._up_to(middle) >= prob
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return np.abs(high)  # rounding up from -0.5 gives -0


def risk_bands(chance: np.ndarray, weights: np.ndarray, bands: int | None = None) -> np.ndarray:
    """Each row's band of predicted risk, from 0 up. The bands expect about equally many events."""
    mass = chance * weights
    if not mass.any():
        return np.zeros(len(chance), int)
    bands = bands or int(np.clip(mass.sum() ** 2 / (mass @ weights) / _EVENTS_IN_A_BAND, 1, _MOST_BANDS))
    rounded = chance.astype(np.float32)  # equal chances can differ in their last bits, by the age
    edges = np.quantile(rounded, np.arange(1, bands) / bands, weights=mass, method="inverted_cdf")
    return np.searchsorted(np.unique(edges[edges < rounded[mass > 0].max()]), rounded)


def p_values_of(total: Counts, **groupings: Counts) -> dict[str, float]:
    """The test of the total, and that of each grouping which has several groups."""
    several = {name: counts for name, counts in groupings.items() if len(counts.at_risk) > 1}
    return {"total": float(total.p_values[0]), **{name: one.spread()[1] for name, one in several.items()}}


def joint_p_value(p_values: dict[str, float]) -> float:
    """Several tests as one, by Bonferroni's rule."""
    return min(min(p_values.values()) * len(p_values), 1.0)
