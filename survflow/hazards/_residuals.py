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

    def schoenfeld(self, slopes: np.ndarray, scale: np.ndarray, as_coefficients: bool) -> pd.DataFrame:
        """A row for each event, by stratum and time, in the units of features of this `scale`."""
        likelihood, log_ratio = self.likelihood, self.features @ slopes
        order = np.argsort(likelihood.position, kind="stable")
        found = likelihood.schoenfeld(self.features, log_ratio)[order]
        if as_coefficients:
            per_event = likelihood.slopes(self.features, log_ratio)[1] / likelihood.deaths.sum()
            found = (slopes + found @ np.linalg.pinv(per_event, hermitian=True)) / scale
        else:
            found *= np.where(np.isfinite(scale), scale, 0.0)
        return pd.DataFrame(found, pd.Index(likelihood.sets.times[likelihood.position[order]], name="time"))
