"""Means and tail measures of weighted draws, with their Monte Carlo intervals."""

import functools

import numpy as np


class WeightedDraws:
    """Independent draws with likelihood ratios. `z` is the half-width of an interval, in standard errors.

    Tail probabilities use the ratios as they are: dividing by their sum would bring the noise of the few
    heavy draws in the body into the tail. Means do divide by it, so parts add up and constants are exact.
    Draws of the same one of `groups`, which are equally large, are not independent.
    """

    def __init__(
        self, values: np.ndarray, weights: np.ndarray | None = None, groups: np.ndarray | None = None
    ) -> None:
        self.values, self.groups = values, groups
        self.weights = np.ones(len(values)) if weights is None else weights

    def mean(self) -> float:
        return float(np.average(self.values, weights=self.weights))

    def mean_interval(self, z: float) -> tuple[float, float]:
        mean = self.mean()
        error = float(np.linalg.norm(self._by_group(self.values - mean)) / self.weights.sum())
        return mean - z * error, mean + z * error

    def draws_beyond(self, level: float) -> int:
        """The most draws, from the largest down, that hold no more than 1 - level of the probability."""
        rank = np.searchsorted(self._exceedance, (1 - level) * (1 + 1e-9), side="right")
        return min(int(rank), len(self.values) - 1)

    def quantile(self, level: float) -> float:
        return float(self.values[self._order[self.draws_beyond(level)]])

    def quantile_interval(self, level: float, z: float) -> tuple[float, float]:
        """The interval for the tail probability, read back through the quantile function (Woodruff, 1952)."""
        in_tail = np.zeros(len(self.values))
        in_tail[self._order[: self.draws_beyond(level) + 1]] = 1
        margin = z * self._error(in_tail)
        return self.quantile(level - margin), self.quantile(level + margin)

    def shortfall(self, level: float) -> float:
        return self.quantile(level) + float(np.mean(self.weights * self._excess(level)))

    def shortfall_interval(self, level: float, z: float) -> tuple[float, float]:
        shortfall, margin = self.shortfall(level), z * self._error(self._excess(level))
        return shortfall - margin, shortfall + margin

    def tail_shares(self, level: float) -> np.ndarray:
        """Weights that average the values into the shortfall. Ties at the quantile share what is left."""
        quantile = self.quantile(level)
        shares = self.weights * (self.values > quantile) / (len(self.values) * (1 - level))
        tied = self.weights * (self.values == quantile)
        return shares + tied * (max(1 - shares.sum(), 0.0) / tied.sum())

    @functools.cached_property
    def _order(self) -> np.ndarray:
        return np.argsort(-self.values, kind="stable")

    @functools.cached_property
    def _exceedance(self) -> np.ndarray:
        return np.cumsum(self.weights[self._order]) / len(self.values)

    def _excess(self, level: float) -> np.ndarray:
        return np.maximum(self.values - self.quantile(level), 0) / (1 - level)

    def _error(self, values: np.ndarray) -> float:
        sums = self._by_group(values)
        return float(np.std(sums) * np.sqrt(len(sums)) / len(values))

    def _by_group(self, values: np.ndarray) -> np.ndarray:
        weighted = self.weights * values
        return (
            weighted if self.groups is None or not self.groups.any() else np.bincount(self.groups, weighted)
        )


def measure_column(measure: str, level: float) -> str:
    """The heading of a tail measure in a stress test's summary."""
    return f"{measure}_{100 * level:.10g}"
