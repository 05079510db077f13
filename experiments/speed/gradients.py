"""Gradients against scikit-learn in a loop, and the memory that a very wide table takes."""

import warnings

import numpy as np
import sklearn
from sklearn.linear_model import Lasso, lasso_path
from sklearn.neighbors import NearestNeighbors

from experiments.common import parser, peak_megabytes, print_table, timed
from survflow.gradients import knn_gradient

K, ALPHA = 50, 0.01


def neighbourhoods(X):
    return NearestNeighbors(n_neighbors=K, metric="chebyshev", n_jobs=-1).fit(X).kneighbors(X)[1]


def lasso_loop(X, y):
    lasso = Lasso(ALPHA, copy_X=False)
    with sklearn.config_context(assume_finite=True, skip_parameter_validation=True):
        return np.array(
            [
                lasso.fit(np.asfortranarray(X[near]), y[near], check_input=False).coef_
                for near in neighbourhoods(X)
            ]
        )


def path_loop(X, y):
    """scikit-learn's solver without the estimator around it."""
    slopes = []
    with sklearn.config_context(assume_finite=True, skip_parameter_validation=True):
        for near in neighbourhoods(X):
            x, target = np.asfortranarray(X[near] - X[near].mean(axis=0)), y[near] - y[near].mean()
            slopes.append(lasso_path(x, target, alphas=[ALPHA], precompute=False, check_input=False)[1][:, 0])
    return np.array(slopes)


def sample(rows, columns):
    generator = np.random.default_rng(0)
    X = generator.normal(size=(rows, columns))
    return X, np.sin(X[:, 0]) + X[:, 1] - X[:, 2] + generator.normal(0, 0.1, rows)


def narrow():
    X, y = sample(10_000, 10)
    first, _ = timed(lambda: knn_gradient(X, y, X, K, ALPHA, False))
    ours, found = timed(lambda: knn_gradient(X, y, X, K, ALPHA, False), 3)
    rows = [["survflow", ours, 1.0, ""], ["survflow, first call", first, first / ours, ""]]
    for name, loop in {"scikit-learn, Lasso": lasso_loop, "scikit-learn, bare lasso_path": path_loop}.items():
        seconds, slopes = timed(lambda loop=loop: loop(X, y), 2)
        rows.append([name, seconds, seconds / ours, float(np.median(np.abs(slopes - found).max(axis=1)))])
    print_table(["10,000 gradients, 10 columns", "Seconds", "Ratio", "Median largest difference"], rows, 3)


def wide():
    X, y = sample(1000, 20_000)
    seconds, found = timed(lambda: knn_gradient(X, y, X))
    leading = sorted(np.argsort(-np.abs(found).mean(axis=0))[:3].tolist())
    row = [seconds, round(peak_megabytes()), "yes" if leading == [0, 1, 2] else "no"]
    print_table(
        ["1,000 gradients, 20,000 columns: seconds", "Peak MB", "The 3 active columns lead"], [row], 3
    )


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--only", choices=["narrow", "wide"])
    only = arguments.parse_args().only
    warnings.simplefilter("ignore", sklearn.exceptions.ConvergenceWarning)
    if only != "wide":
        narrow()
        print()
    if only != "narrow":
        wide()
