"""The residuals of a Cox model."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import xlogy

from survflow.data import Outcome
from survflow.hazards._partial_likelihood import PartialLikelihood


class RowsAtRisk(NamedTuple):
    """Some rows in the risk sets of one cause. `slopes` are for their standardised features."""

    likelihood: PartialLikelihood
    features: np.ndarray  # standardised, and centered within the risk sets
    outcome: Outcome
    cause: int  # a position in the model's causes
    event: np.ndarray

    def martingale(self, slopes: np.ndarray, as_deviance: bool) -> np.ndarray:
        expected = self.likelihood.expected(self.features @ slopes)
        surplus = self.event - expected
        if not as_deviance:
            return surplus
        return np.sign(surplus) * np.sqrt(2 * np.abs(surplus + xlogy(self.event, expected)))

    def schoenfeld(self, slopes: np.ndarray) -> pd.DataFrame:
        """A row for each event, by stratum and time."""
        likelihood = self.likelihood
        order = np.argsort(likelihood.position, kind="stable")
        found = likelihood.schoenfeld(self.features, self.features @ slopes)[order]
        return pd.DataFrame(found, pd.Index(likelihood.sets.times[likelihood.position[order]], name="time"))

    def as_coefficients(self, slopes: np.ndarray, inverse: np.ndarray, events: float) -> pd.DataFrame:
        """Scaled Schoenfeld residuals, from the `inverse` of the information that so many `events` gave."""
        found = self.schoenfeld(slopes)
        return pd.DataFrame(slopes + events * found.to_numpy() @ inverse, found.index)

    def inverse_information(self, slopes: np.ndarray, kept: np.ndarray, alpha: float) -> np.ndarray:
        """0 for the features that are not `kept`."""
        information = self.likelihood.slopes(self.features[:, kept], self.features @ slopes)[1]
        inverse = np.zeros((len(kept), len(kept)))
        inverse[np.ix_(kept, kept)] = np.linalg.pinv(information + alpha * np.eye(kept.sum()), hermitian=True)
        return inverse
