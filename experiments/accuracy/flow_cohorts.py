"""The default flow and its peers on nine cross-validated cohorts, and on the simulated mixture design."""

import numpy as np
from sklearn.model_selection import StratifiedKFold

import survflow as sf
from experiments.cohorts import COHORTS, cohort, grid_for, scores
from experiments.common import parser, print_table
from experiments.mixture import mixture_design
from experiments.peers import PEERS
from survflow.data._encoder import Encoder

arguments = parser(__doc__, data=True)
arguments.add_argument("--seeds", type=int, default=3, help="of the flow; peers get one")
arguments.add_argument("--models", nargs="+", choices=["flow", *PEERS], default=["flow", *PEERS])
options = arguments.parse_args()


def score_model(name, X, y, train, test):
    X_train, X_test, times = X.iloc[train], X.iloc[test], grid_for(y[test])
    if name == "flow":
        flows = (sf.FlowSurvival(random_state=seed).fit(X_train, y[train]) for seed in range(options.seeds))
        curves = [flow.predict_distribution(X_test).survival(times) for flow in flows]
    else:
        encoder = Encoder.learn(X_train, drop_first=True)
        curves = [PEERS[name](encoder.transform(X_train), y[train], encoder.transform(X_test), times)]
    return np.mean([scores(y, y[test], survival, times) for survival in curves], axis=0)


def score_all(X, y, splits):
    return np.mean([[score_model(name, X, y, *split) for name in options.models] for split in splits], axis=0)


results = {}
for name in COHORTS:
    X, y = cohort(options.data, name)
    results[f"{name} ({len(y):,})"] = score_all(
        X, y, StratifiedKFold(5, shuffle=True, random_state=0).split(X, y["event"])
    )
results["mean of the cohorts"] = np.mean(list(results.values()), axis=0)
mixture = mixture_design(6000)
results["mixture design"] = score_all(mixture.X, mixture.y, [np.split(np.arange(6000), 2)])
for title, column, digits in (("Brier score", 1, 4), ("C", 0, 3)):
    print_table(
        [title, *options.models],
        [[name, *(f"{v:.{digits}f}" for v in row[:, column])] for name, row in results.items()],
    )
    print()
