"""Estimated gradient descent against Nelder-Mead and finite-difference L-BFGS, at equal evaluations."""

import contextlib

import numpy as np
import scipy.optimize
from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import scale

from experiments.common import parser, print_table
from survflow.gradients import minimize


def by_scipy(function, x0, budget, method, **options):
    values = []

    def counted(x):
        if len(values) == budget:
            raise InterruptedError
        values.append(function(x))
        return values[-1]

    with contextlib.suppress(InterruptedError):
        scipy.optimize.minimize(counted, x0, method=method, options={"maxiter": budget, **options})
    return min(values)


def nelder_mead(function, x0, budget, seed):
    """The better of the classical and the adaptive coefficients, from a simplex that is not tiny."""
    start = {"initial_simplex": np.vstack([x0, x0 + 0.5 * np.eye(len(x0))]), "xatol": 0, "fatol": 0}
    return min(
        by_scipy(function, x0, budget, "Nelder-Mead", adaptive=flag, **start) for flag in (False, True)
    )


def ours(step, reuse=True):
    def run(function, x0, budget, seed):
        fresh = {} if reuse else {"batch": len(x0) + 6, "k": len(x0) + 6}
        return minimize(function, x0, budget, step=step, seed=seed, **fresh).value

    return run


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--repeats", type=int, default=5)
    repeats = arguments.parse_args().repeats
    X, y = load_breast_cancer(return_X_y=True)
    margins = np.c_[np.ones(len(X)), scale(X)] * (2 * y - 1)[:, None]
    problems = {
        "Rosenbrock, d = 50": (scipy.optimize.rosen, 50, 5000),
        "Rosenbrock, d = 100": (scipy.optimize.rosen, 100, 5000),
        "Logistic, d = 31": (lambda slopes: np.logaddexp(0, -margins @ slopes).mean(), 31, 1000),
    }
    methods = {
        "Nesterov": ours("nesterov"),
        "Gradient": ours("gradient"),
        "Mirror": ours("mirror"),
        "Nesterov, no reuse": ours("nesterov", reuse=False),
        "Nelder-Mead": nelder_mead,
        "L-BFGS": lambda function, x0, budget, seed: by_scipy(function, x0, budget, "L-BFGS-B"),
    }
    rows = []
    for name, (function, size, budget) in problems.items():
        starts = np.random.default_rng(0).normal(size=(repeats, size))
        ends = [
            [run(function, x0, budget, seed) for seed, x0 in enumerate(starts)] for run in methods.values()
        ]
        rows.append([name, budget, np.median([function(x0) for x0 in starts]), *np.median(ends, axis=1)])
    print_table(["Problem", "Evaluations", "Start", *methods], rows, 4)
