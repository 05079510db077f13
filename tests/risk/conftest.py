import numpy as np
import pandas as pd
import pytest

import survflow as sf
from survflow.hazards import WeibullLaw


@pytest.fixture(scope="session")
def exponential():
    """Constant hazards that give each of these default probabilities by time 1."""
    return lambda probability: WeibullLaw(-np.log(-np.log1p(-np.asarray(probability, float))), 1.0, np.inf)


@pytest.fixture(scope="session")
def history():
    """Loans that default or prepay, in months."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {
            "score": rng.normal(680, 50, 1000),
            "jobless": rng.uniform(3, 9, 1000),
            "region": rng.choice(["north", "south"], 1000),
        }
    )
    risk = np.exp((680 - X["score"]) / 100 + 0.2 * (X["jobless"] - 6))
    ends = np.array(
        [
            np.full(1000, 72.0),
            90 * (rng.exponential(size=1000) / risk) ** (1 / 1.3),
            rng.exponential(70, 1000),
        ]
    )
    return X, sf.outcome(ends.min(axis=0), cause=np.array(["", "default", "prepaid"])[ends.argmin(axis=0)])


@pytest.fixture(scope="session")
def weibull(history):
    return sf.hazards.Weibull().fit(*history)


@pytest.fixture(scope="session")
def loans(history):
    rng = np.random.default_rng(1)
    return history[0][:100].assign(
        balance=rng.integers(5000, 30000, 100), age=rng.integers(0, 30, 100), term=60, apr=0.08
    )
