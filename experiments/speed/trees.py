"""The survival forest against scikit-survival's, and the Pareto tree against SciPy fits, on one thread."""

import numpy as np
import pandas as pd
from scipy.stats import genpareto
from sksurv.ensemble import RandomSurvivalForest

import survflow as sf
from experiments.common import parser, print_table, timed

LEAF = 40


def forests(folder, trees):
    train, test = (pd.read_csv(folder / f"support_{part}.csv") for part in ("train", "test"))
    X, X_test = (part.drop(columns=["time", "event"]) for part in (train, test))
    y, y_test = (sf.outcome(part.time, part.event) for part in (train, test))
    sf.trees.SurvivalForest(1).fit(X, y)  # loads the compiled kernels
    settings = {"n_estimators": trees, "min_samples_leaf": 15, "max_features": "sqrt", "random_state": 0}
    # Its low-memory mode is its fastest, although it then has no curves to predict.
    peer_seconds, peer = timed(lambda: RandomSurvivalForest(**settings, low_memory=True).fit(X, y))
    seconds, ours = timed(lambda: sf.trees.SurvivalForest(**settings).fit(X, y))
    scores = " and ".join(f"{sf.metrics.concordance(y_test, m.predict(X_test)):.4f}" for m in (peer, ours))
    return f"Forest of {trees} trees on SUPPORT", peer_seconds, seconds, peer_seconds / seconds, f"C {scores}"


def candidates(nodes):
    """(start, cut, stop) of every cut that growth tried, in rows sorted by the one covariate."""
    return [
        (a, cut, b) for a, b in nodes[["start", "stop"]].tolist() for cut in range(a + LEAF, b - LEAF + 1)
    ]


def scipy_loss(excess):
    start = np.median(excess)
    shape, _, scale = genpareto.fit(excess, 1.0, floc=0, scale=start)
    return genpareto.nnlf((shape, 0, scale), excess)


def pareto(sampled):
    generator = np.random.default_rng(0)
    x = np.sort(generator.random(25_000))
    amount = (1 / generator.random(len(x)) - 1) ** (0.5 + 0.5 * (x >= 0.25) + 0.5 * (x >= 0.75))
    model = sf.trees.ParetoTree(prune=None, shrinkage=0, min_samples_leaf=LEAF)
    seconds, _ = timed(lambda: model.fit(x[:, None], amount), repeats=3)
    excess, cuts = amount[amount > model.threshold_] - model.threshold_, candidates(model.tree_.nodes)
    chosen = generator.choice(cuts, min(sampled, len(cuts)), replace=False)
    spent, _ = timed(lambda: [scipy_loss(excess[a:c]) + scipy_loss(excess[c:b]) for a, c, b in chosen])
    peer_seconds = spent * len(cuts) / len(chosen)
    note = f"SciPy timed on {len(chosen)} of the {len(cuts)} cuts, and scaled"
    return f"Pareto tree on {len(excess)} excesses", peer_seconds, seconds, peer_seconds / seconds, note


def main():
    arguments = parser(__doc__, data=True)
    arguments.add_argument("--trees", type=int, default=200)
    arguments.add_argument("--cuts", type=int, default=150, help="the cuts at which SciPy is timed")
    settings = arguments.parse_args()
    rows = [forests(settings.data, settings.trees), pareto(settings.cuts)]
    cells = [(task, f"{peer:.1f}", ours, f"{ratio:,.0f}", note) for task, peer, ours, ratio, note in rows]
    print_table(["Task", "Peer (s)", "survflow (s)", "Ratio", "Note"], cells, digits=2)


if __name__ == "__main__":
    main()
