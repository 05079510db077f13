import numpy as np
import pandas as pd
import pytest

import survflow as sf


@pytest.fixture(scope="session")
def tied():
    """Whole-number times with entries, weights and causes: `d` in the R recipes."""
    rng, n = np.random.RandomState(0), 120  # the legacy stream never changes
    frame = pd.DataFrame({"age": rng.normal(50, 10, n).round(), "treated": rng.randint(2, size=n)})
    latent = 12 * rng.weibull(1.4, n) * np.exp(0.5 * frame.treated - 0.03 * (frame.age - 50))
    censor = rng.uniform(0, 40, n)
    frame["time"], frame["event"] = np.ceil(np.minimum(latent, censor)), (latent <= censor).astype(int)
    frame["entry"] = np.floor(frame.time * rng.uniform(size=n) * rng.randint(2, size=n))
    frame["weight"] = rng.uniform(0.5, 2, n).round(2)
    frame["cause"] = frame.event * rng.randint(1, 3, n)
    return frame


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
