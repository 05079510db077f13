"""How names depend on each other: the factors, and each name's threshold on its latent variable."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from survflow._errors import InputError
from survflow.data import as_floats, as_vector, check_number, refuse_rows

_MOST_SECTORS = 200
_SCORES = np.linspace(-7, 7, 57)  # trapezoid nodes for an average over a normal score


@dataclasses.dataclass(frozen=True)
class Copula:
    """Name i has the latent variable (sqrt(r_i) F + sqrt(1 - r_i) e_i) / scale, and defaults when it is low.

    F is its sector's factor, sqrt(c) Z + sqrt(1 - c) Y. The scale is 1, or sqrt(chi2 / dof) for Student's
    copula. A draw is a row of standard normals: Z, then each sector's Y, then the score of the chi-square.
    """

    correlation: np.ndarray  # r, for each name
    sector: np.ndarray
    sector_correlation: float  # c; 1 for a single factor
    dof: float | None
    sectors: int = 0  # how many sectors have a factor of their own
    pinned: float | None = None  # the value of Z, if it is not drawn

    @classmethod
    def parse(
        cls, names: int, correlation: Any, dof: Any = None, sectors: Any = None, between: Any = None
    ) -> Copula:
        correlations = as_floats(correlation, "correlation", names)
        bad = (correlations < 0) | (correlations >= 1)
        refuse_rows(
            bad, "correlation is outside [0, 1)", "Give an asset correlation, as in 0.15.", correlations
        )
        dof = None if dof is None else check_number(dof, "dof", 1, ends="[)")
        if (sectors is None) != (between is None):
            raise InputError(
                "Sector factors need both each name's sector and sector_correlation, the correlation "
                "between two sectors' factors. Give both, or neither for a single factor."
            )
        if sectors is None:
            return cls(correlations, np.zeros(names, int), 1.0, dof)
        codes = pd.factorize(as_vector(sectors, "sector", names))[0]
        refuse_rows(codes < 0, "The sector is missing", "Give every name a sector.")
        if codes.max() >= _MOST_SECTORS:
            raise InputError(
                f"There are {codes.max() + 1} sectors; the limit is {_MOST_SECTORS}. Group them."
            )
        between = check_number(between, "sector_correlation", 0, 1, "[]")
        return cls(correlations, codes, between, dof, 0 if between == 1 else int(codes.max()) + 1)

    def __getitem__(self, rows: slice | np.ndarray) -> Copula:
        """These names, on the same factors."""
        return dataclasses.replace(self, correlation=self.correlation[rows], sector=self.sector[rows])

    def pin(self, quantile: float | None) -> Copula:
        """Fix the common factor Z at this quantile of its badness: 0.99 is the worst year in a hundred."""
        if quantile is None:
            return self
        value = -special.ndtri(check_number(quantile, "factor_quantile", 0, 1))
        if self.sector_correlation == 0 or not self.correlation.any():
            name = "correlation" if self.sector_correlation else "sector_correlation"
            raise InputError(f"factor_quantile moves nothing while {name} is 0. Give a positive {name}.")
        return dataclasses.replace(self, pinned=float(value))

    @property
    def dimensions(self) -> int:
        return 1 + self.sectors + (self.dof is not None)

    def factors(self, normals: np.ndarray) -> np.ndarray:
        """F for each draw and sector."""
        common = np.sqrt(self.sector_correlation) * normals[:, :1]
        if not self.sectors:
            return common
        return common + np.sqrt(1 - self.sector_correlation) * normals[:, 1 : 1 + self.sectors]

    def scale(self, scores: np.ndarray) -> np.ndarray:
        if self.dof is None:
            return np.ones(len(scores))
        return np.sqrt(2 * special.gammaincinv(self.dof / 2, special.ndtr(np.clip(scores, -8, 8))) / self.dof)

    def thresholds(self, probability: np.ndarray) -> np.ndarray:
        """The value that the latent variable is below with each probability."""
        if self.dof is None:
            return special.ndtri(probability)
        lower = np.minimum(probability, 1 - probability)
        size = np.where(lower > 1e-20, -special.stdtrit(self.dof, np.maximum(lower, 1e-20)), np.inf)
        return np.where(probability < 0.5, -size, size)

    def given_pin(self, probability: np.ndarray) -> np.ndarray:
        """Default probabilities (names, times) given the pinned factor: Vasicek's formula."""
        if self.pinned is None:
            return probability
        share = self.correlation[:, None] * self.sector_correlation
        scores = np.zeros(1) if self.dof is None else _SCORES
        thresholds, total = self.thresholds(probability), np.zeros_like(probability)
        for scale, weight in zip(self.scale(scores), special.softmax(-(scores**2) / 2), strict=True):
            total += weight * special.ndtr(
                (thresholds * scale - np.sqrt(share) * self.pinned) / np.sqrt(1 - share)
            )
        return total
