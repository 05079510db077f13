import numpy as np
import pytest

from survflow.hazards._weibull_law import WeibullLaw


@pytest.fixture(scope="session")
def exponential():
    """Constant hazards that give each of these default probabilities by time 1."""
    return lambda probability: WeibullLaw(-np.log(-np.log1p(-np.asarray(probability, float))), 1.0, np.inf)
