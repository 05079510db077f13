"""Survival gradients as a gene selector on the lymphoma data, with the selection inside each fold."""

import numpy as np
import pandas as pd
from sklearn.model_selection import RepeatedStratifiedKFold

import survflow as sf
from experiments.common import parser, print_table

GENES, RIDGE = 20, 50.0


def by_gradient(X, y):
    return sf.gradients.GradientSelector(GENES, n_points=128).fit(X, y).get_support(indices=True)


def by_score(X, y):
    """Each gene's correlation with the martingale residuals: nearly Cox's score test, gene by gene."""
    at_risk = y["time"][None] >= y["time"][:, None]
    residuals = y["event"] - (y["event"] / at_risk.sum(axis=1)) @ at_risk
    return np.argsort(-np.abs(residuals @ (X - X.mean(axis=0)) / X.std(axis=0)))[:GENES]


if __name__ == "__main__":
    arguments = parser(__doc__, data=True)
    arguments.add_argument("--repeats", type=int, default=2, help="of five-fold cross-validation")
    options = arguments.parse_args()
    table = pd.read_csv(options.data / "dlbcl.csv")
    X, y = table.filter(regex=r"^g\d").to_numpy(), sf.outcome(table.t, table.f)
    generator, everywhere = np.random.default_rng(0), by_gradient(X, y)
    selectors = {
        "gradients": by_gradient,
        "one gene at a time, by score": by_score,
        "at random": lambda X, y: generator.choice(X.shape[1], GENES, replace=False),
        "gradients on all rows, test rows included (leaks)": lambda X, y: everywhere,
    }
    folds = list(
        RepeatedStratifiedKFold(n_splits=5, n_repeats=options.repeats, random_state=0).split(X, y["event"])
    )
    rows = []
    for name, select in selectors.items():
        scores = []
        for train, test in folds:
            genes = X[:, select(X[train], y[train])]
            scores.append(sf.hazards.Cox(alpha=RIDGE).fit(genes[train], y[train]).score(genes[test], y[test]))
        # Repeats reuse the rows, so they do not shrink the standard error.
        rows.append([name, np.mean(scores), np.std(scores, ddof=1) / np.sqrt(5)])
    print_table([f"{GENES} genes chosen", "Held-out C", "Standard error"], rows, 3)
