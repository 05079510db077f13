"""The default flow among noise columns, and on 2,000 genes against cross-validated ridge and lasso Cox."""

import warnings

import numpy as np
import pandas as pd
from sklearn.model_selection import StratifiedKFold
from sksurv.linear_model import CoxnetSurvivalAnalysis

import survflow as sf
from experiments.common import parser, print_table
from experiments.large_tables import table_scores

arguments = parser(__doc__, data=True)
arguments.add_argument("--samples", type=int, default=5, help="of the simulation")
arguments.add_argument("--repeats", type=int, default=2, help="of the five folds of dlbcl")
options = arguments.parse_args()


def brier(model, X, y, train, test):
    return table_scores(y[test], model.fit(X[train], y[train]).predict_distribution(X[test]).survival)[0]


def surviving_gain(seed):
    """Of the flow's gain over Kaplan-Meier with the real column alone, the share left among the noise."""
    generator, rows = np.random.default_rng(seed), 5800
    X = pd.DataFrame(generator.normal(size=(rows, 201))).add_prefix("x")
    X["level"] = pd.Categorical(generator.integers(300, size=rows))
    life, seen = generator.weibull(1.5, rows) * np.exp(-0.5 * X.x0), generator.uniform(0.3, 2.5, rows)
    y, train = sf.outcome(np.minimum(life, seen), life <= seen), np.arange(rows) < 800
    flow = sf.FlowSurvival(random_state=seed)
    fits = [(sf.censoring.KaplanMeier(), X[["x0"]]), (flow, X[["x0"]]), (flow, X)]
    marginal, alone, among = (brier(model, table, y, train, ~train) for model, table in fits)
    return [seed, marginal, alone, among, (marginal - among) / (marginal - alone)]


def partial_likelihood(scores, y):
    """Breslow's, for each column of `scores`."""
    at_risk = y["time"] >= y["time"][y["event"], None]
    return np.sum(scores[y["event"]] - np.log(at_risk @ np.exp(scores)), axis=0)


def penalised_cox(X, y, X_test, l1_ratio):
    """The penalty maximises the cross-validated partial likelihood of Verweij and van Houwelingen."""
    X, X_test = ((table - X.mean(axis=0)) / X.std(axis=0) for table in (X, X_test))
    alphas = np.geomspace(0.4, 0.04, 15) if l1_ratio == 1 else np.geomspace(100, 1, 15)
    model, gains = CoxnetSurvivalAnalysis(l1_ratio=l1_ratio, alphas=alphas), np.zeros(len(alphas))
    for train, _ in StratifiedKFold(5, shuffle=True, random_state=0).split(X, y["event"]):
        scores = X @ model.fit(X[train], y[train]).coef_
        gains += partial_likelihood(scores, y) - partial_likelihood(scores[train], y[train])
    best = alphas[gains.argmax()]
    curves = model.set_params(fit_baseline_model=True).fit(X, y).predict_survival_function(X_test, alpha=best)
    return lambda times: np.array([np.r_[1, c.y][np.searchsorted(c.x, times, side="right")] for c in curves])


def dlbcl_fold(X, y, train, test):
    ours = [
        brier(model, X, y, train, test)
        for model in (sf.FlowSurvival(random_state=0), sf.censoring.KaplanMeier())
    ]
    peers = (penalised_cox(X[train], y[train], X[test], l1_ratio) for l1_ratio in (1e-6, 1))
    return ours + [table_scores(y[test], survival)[0] for survival in peers]


warnings.simplefilter("ignore")  # every test set has unseen levels
gains = [surviving_gain(seed) for seed in range(options.samples)]
print_table(["Sample", "Kaplan-Meier", "Flow, real column", "Flow, all columns", "Gain kept"], gains)
table = pd.read_csv(options.data / "dlbcl.csv")
genes, outcome = table.filter(regex=r"^g\d").to_numpy(), sf.outcome(table.t, table.f)
folds = [
    dlbcl_fold(genes, outcome, *split)
    for seed in range(options.repeats)
    for split in StratifiedKFold(5, shuffle=True, random_state=seed).split(genes, table.f)
]
print()
print_table(["Flow", "Kaplan-Meier", "Ridge Cox", "Lasso Cox"], [np.mean(folds, axis=0).tolist()])
