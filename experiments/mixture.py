"""A simulated mixture of two Weibull laws, which several experiments share."""

import numpy as np
import pandas as pd

from survflow.data._simulate import Simulation


def mixture_design(rows, seed=0, X=None):
    """The design of Ausset (2021, section 3.6.1) in ten uniform covariates, about 80% censored.

    Its coefficients are not published. Ours are exponential draws, cubed so that a few covariates matter
    most, and scaled to a stated sum.
    """
    betas = np.random.default_rng(2021).exponential(size=(6, 10)) ** 3
    betas *= (np.array([8, 2, 8, 2, 4, 2]) / betas.sum(axis=1))[:, None]
    generator = np.random.default_rng(seed)
    X = generator.random((rows, 10)) if X is None else X
    b = betas @ X.T
    censoring = 0.45 * b[5] * 2 * generator.weibull(b[4])
    frame = pd.DataFrame(X, columns=[f"x{j}" for j in range(10)])
    return Simulation.draw(frame, [(0.3, b[0], b[1]), (0.7, 2 * b[2], 2 * b[3])], censoring, generator)
