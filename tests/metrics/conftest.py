import numpy as np
import pytest
from r_cohort import tied_cohort

import survflow as sf


@pytest.fixture(scope="session")
def tied():
    return tied_cohort()


class Design:
    """Exponential times of rate exp(x0), censored at the rate exp(dependence * x0) / 2."""

    def __init__(self, rows, dependence=0.0, seed=0):
        rng = np.random.default_rng(seed)
        self.X = rng.uniform(-1.5, 1.5, (rows, 2))
        self.rate, self.dependence = np.exp(self.X[:, 0]), dependence
        self.latent = rng.exponential(1 / self.rate)
        self.censor = rng.exponential(2 * np.exp(-dependence * self.X[:, 0]))
        self.y = sf.outcome(np.minimum(self.latent, self.censor), self.latent <= self.censor)
        self.complete = sf.outcome(self.latent, True)

    def survival(self, times):
        return np.exp(-np.outer(self.rate, times))

    def uncensored(self, times, X):
        return np.exp(-times * np.exp(self.dependence * X[:, 0]) / 2)


@pytest.fixture(scope="session")
def design():
    return Design
