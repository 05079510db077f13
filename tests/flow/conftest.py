"""Shared fits. Each new architecture or kind of outcome compiles a program, so tests reuse these."""

import numpy as np
import pandas as pd
import pytest

import survflow as sf
from survflow.data import Simulation


def bimodal_design(rows, seed):
    """Two modes whose shares and places move with x0, so that curves cross."""
    generator = np.random.default_rng(seed)
    X = pd.DataFrame(generator.uniform(-1, 1, (rows, 3)), columns=["x0", "x1", "x2"])
    early = 1 / (1 + np.exp(-2 * X.x0.to_numpy()))
    components = [(early, 5.0, 1.0), (1 - early, 6.0, 4 * np.exp(0.4 * X.x0.to_numpy()))]
    return Simulation.draw(X, components, generator.uniform(0, 15, rows), generator)


def weibull_design(rows, seed):
    generator = np.random.default_rng(seed)
    X = pd.DataFrame(generator.normal(size=(rows, 3)), columns=["x0", "x1", "x2"])
    scale = np.exp(X.to_numpy() @ [0.6, -0.3, 0])
    return Simulation.draw(X, [(1.0, 1.5, scale)], generator.uniform(0, 5, rows), generator)


@pytest.fixture(scope="session")
def bimodal():
    return bimodal_design(4000, seed=0)


@pytest.fixture(scope="session")
def bimodal_flow(bimodal):
    return sf.FlowSurvival(random_state=0).fit(bimodal.X, bimodal.y)


@pytest.fixture(scope="session")
def fresh_bimodal():
    return bimodal_design(200, seed=1)


@pytest.fixture(scope="session")
def weibull():
    return weibull_design(2000, seed=0)
