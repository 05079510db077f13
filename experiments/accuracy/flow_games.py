"""Inverse-weighted games against the likelihood on small samples, judged under the true law."""

import numpy as np
import pandas as pd

import survflow as sf
from experiments.common import parser, print_table
from survflow.data._simulate import Simulation

arguments = parser(__doc__)
arguments.add_argument("--repetitions", type=int, default=8)
options = arguments.parse_args()
TIMES = np.linspace(0.1, 1.5, 15)


def design(rows, seed):
    """Ten covariates, a hazard that is not proportional, and censoring that depends on them too."""
    generator = np.random.default_rng(seed)
    X = generator.normal(size=(rows, 10))
    scale, shape = np.exp(0.6 * X[:, 0] - 0.4 * X[:, 1] + 0.3 * X[:, 2]), 1.5 * np.exp(0.3 * X[:, 3])
    censoring = 1.2 * np.exp(0.5 * X[:, 0] + 0.3 * X[:, 4]) * generator.weibull(1.5, rows)
    return Simulation.draw(pd.DataFrame(X), [(1.0, shape, scale)], censoring, generator)


test = design(500, seed=999)
truth, rows = test.survival(TIMES), []
for size in (50, 200, 800):
    samples = [design(size, seed) for seed in range(options.repetitions)]
    row = [size]
    for objective in ("likelihood", "brier_game", "binomial_game"):
        models = (sf.FlowSurvival(objective=objective, random_state=0).fit(s.X, s.y) for s in samples)
        errors = [
            np.mean((model.predict_distribution(test.X).survival(TIMES) - truth) ** 2) for model in models
        ]
        row.append(f"{np.mean(errors):.4f} ± {np.std(errors, ddof=1) / np.sqrt(len(errors)):.4f}")
    rows.append(row)
print_table(["Rows", "Likelihood", "Brier game", "Binomial game"], rows)
