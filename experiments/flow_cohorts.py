"""The default flow against Cox and scikit-survival's forest on nine cohorts, cross-validated."""

import numpy as np
from cohorts import COHORTS, cohort, grid_for, scores
from common import parser, print_table
from sklearn.model_selection import StratifiedKFold
from sksurv.ensemble import RandomSurvivalForest
from sksurv.linear_model import CoxPHSurvivalAnalysis

import survflow as sf
from survflow.data._encoder import Encoder

arguments = parser(__doc__, data=True)
arguments.add_argument("--seeds", type=int, default=3)
arguments.add_argument("--folds", type=int, default=5)
options = arguments.parse_args()


def peer_curves(model, X, y, X_test, times):
    """The peers get the same encoding: indicators for levels and missing values, and mean imputation."""
    encoder = Encoder.learn(X, drop_first=True)
    survival = model.fit(encoder.transform(X), y).predict_survival_function(
        encoder.transform(X_test), return_array=True
    )
    return np.c_[np.ones(len(X_test)), survival][:, np.searchsorted(model.unique_times_, times, side="right")]


def coarsened(y, times):
    """Times rounded up to the scoring grid, refined fourfold. The forest's cost grows with distinct times."""
    grid = np.unique(
        np.r_[
            np.interp(np.arange(397) / 4, np.arange(100), times),
            np.quantile(y["time"], np.linspace(0, 1, 51)),
        ]
    )
    return sf.outcome(grid[np.searchsorted(grid, y["time"])], y["event"])


rows = []
for name in COHORTS:
    X, y = cohort(options.data, name)
    results = []
    for train, test in StratifiedKFold(options.folds, shuffle=True, random_state=0).split(X, y["event"]):
        X_train, X_test, times = X.iloc[train], X.iloc[test], grid_for(y[test])
        forest = RandomSurvivalForest(200, min_samples_leaf=15, random_state=0)
        curves = [
            peer_curves(CoxPHSurvivalAnalysis(alpha=0.01, ties="efron"), X_train, y[train], X_test, times),
            peer_curves(forest, X_train, coarsened(y[train], times), X_test, times),
        ]
        for seed in range(options.seeds):
            flow = sf.FlowSurvival(random_state=seed).fit(X_train, y[train])
            curves.append(flow.predict_distribution(X_test).survival(times))
        cox, forest, *flows = (scores(y, y[test], survival, times) for survival in curves)
        results.append([np.mean(flows, axis=0), cox, forest])
    concordance, brier = np.mean(results, axis=0).T
    rows.append([name, len(y), *brier, 100 * (brier[0] / brier[1] - 1), *concordance])
rows.append(["mean", "", *np.mean([row[2:] for row in rows], axis=0)])
print_table(
    ["Cohort", "Rows", "Brier: flow", "Cox", "forest", "Flow against Cox", "C: flow", "Cox", "forest"],
    [
        [*row[:2], *(f"{v:.4f}" for v in row[2:5]), f"{row[5]:+.1f}%", *(f"{v:.3f}" for v in row[6:])]
        for row in rows
    ],
)
