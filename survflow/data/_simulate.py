"""Simulated data with a known truth, for the demo, the tests and the experiments."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from survflow.data._outcome_array import outcome


@dataclasses.dataclass(frozen=True)
class Simulation:
    """Covariates, the censored outcome, and the truth: for each row, a mixture of Weibull laws."""

    X: pd.DataFrame
    y: np.ndarray
    shares: np.ndarray  # (rows, components), like the two below
    shapes: np.ndarray
    scales: np.ndarray

    @classmethod
    def draw(
        cls,
        X: pd.DataFrame,
        components: Sequence[tuple[np.ndarray | float, ...]],
        censoring: np.ndarray,
        generator: np.random.Generator,
    ) -> Simulation:
        """`components` lists the (share, shape, scale) of each Weibull."""
        shares, shapes, scales = (
            np.column_stack([np.broadcast_to(value, len(X)) for value in values])
            for values in zip(*components, strict=True)
        )
        chosen = (generator.random((len(X), 1)) > np.cumsum(shares, axis=1)[:, :-1]).sum(axis=1)
        rows = np.arange(len(X))
        times = scales[rows, chosen] * generator.weibull(shapes[rows, chosen])
        return cls(X, outcome(np.minimum(times, censoring), times <= censoring), shares, shapes, scales)

    def survival(self, times: np.ndarray) -> np.ndarray:
        """The true survival, (rows, times)."""
        ratios = np.asarray(times, float) / self.scales[:, :, None]
        return np.sum(self.shares[:, :, None] * np.exp(-(ratios ** self.shapes[:, :, None])), axis=1)


def loan_book(rows: int, seed: int = 0) -> Simulation:
    """Months to default. Weak borrowers fail early, and highly indebted ones when they must refinance."""
    generator = np.random.default_rng(seed)
    X = pd.DataFrame(
        {
            "credit_score": generator.normal(680, 50, rows).round(),
            "loan_to_value": (0.35 + 0.75 * generator.beta(4, 3, rows)).round(2),
            "unemployment": generator.uniform(3, 11, rows).round(1),
            "sector": generator.choice(["housing", "retail", "industry"], rows, p=[0.5, 0.3, 0.2]),
            "balance": generator.lognormal(11.5, 0.5, rows).round(-2),
        }
    )
    weakness, gearing = (680 - X.credit_score.to_numpy()) / 50, (X.loan_to_value.to_numpy() - 0.78) / 0.13
    slump, retail = (X.unemployment.to_numpy() - 7) / 2.3, (X.sector == "retail").to_numpy()
    odds = np.exp(
        [-2.4 + weakness + 0.4 * slump + 0.6 * retail, -1.8 + gearing + 0.4 * slump, np.zeros(rows)]
    )
    early, refinancing, sound = odds / odds.sum(axis=0)
    components = [(early, 2.0, 10.0), (refinancing, 7.0, 42.0), (sound, 1.2, 400 * np.exp(-0.3 * slump))]
    return Simulation.draw(X, components, np.minimum(generator.uniform(12, 120, rows), 72), generator)
