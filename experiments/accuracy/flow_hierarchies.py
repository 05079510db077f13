"""What hierarchical conditioning, the neural basis and the sampled ranking score do."""

import numpy as np

import survflow as sf
from experiments.cohorts import grid_for, published_split, scores
from experiments.common import parser, print_table
from experiments.mixture import mixture_design

VARIANTS = {
    "default": {},
    "shared stage": {"shared_stage": 1.0},
    "two discrete stages": {"stages": 2},
    "two smooth windows": {"stages": 2, "windows": "smooth"},
    "neural basis": {"basis": "neural"},
}
options = parser(__doc__, data=True).parse_args()
train, test = mixture_design(3000, seed=0), mixture_design(3000, seed=1)
sets = {"mixture": ((train.X, train.y), (test.X, test.y))}
for name in ("metabric", "gbsg", "support"):
    sets[name.upper()] = tuple(published_split(options.data, name, part) for part in ("train", "test"))

rows = []
for name, ((X, y), (X_test, y_test)) in sets.items():
    times, everyone = grid_for(y_test), np.r_[y, y_test]
    for label, settings in VARIANTS.items():
        model = sf.FlowSurvival(random_state=0, **settings).fit(X, y)
        d = model.predict_distribution(X_test)
        concordance, brier = scores(everyone, y_test, d.survival(times), times)
        sampled = sf.metrics.concordance(y_test, sf.metrics.sampled_risk(d))
        rows.append([name, label, model.log_likelihood(X_test, y_test).mean(), brier, concordance, sampled])
    if name == "mixture":
        cox = sf.hazards.Cox().fit(X, y).predict_distribution(X_test).survival(times)
        for label, survival in (("Cox", cox), ("the true law", test.survival(times))):
            rows.append([name, label, "", *scores(everyone, y_test, survival, times)[::-1], ""])
print(f"The mixture design is {1 - train.y['event'].mean():.0%} censored.\n")
print_table(["Data", "Model", "Log-likelihood", "Brier", "C", "C of the sampled score"], rows)
