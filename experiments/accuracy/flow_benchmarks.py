"""The default flow on the published splits of METABRIC, GBSG, SUPPORT and WHAS, beside Cox."""

import numpy as np
import pandas as pd

import survflow as sf
from experiments.cohorts import grid_for, published_split, scores
from experiments.common import parser, print_table

arguments = parser(__doc__, data=True)
arguments.add_argument("--seeds", type=int, default=3)
options = arguments.parse_args()

rows = []
for name in ("metabric", "gbsg", "support", "whas"):
    (X, y), (X_test, y_test) = (published_split(options.data, name, part) for part in ("train", "test"))
    flows = [sf.FlowSurvival(random_state=seed).fit(X, y) for seed in range(options.seeds)]
    subsets = {name.upper(): np.ones(len(y_test), bool)}
    if name == "whas":
        seen = pd.MultiIndex.from_frame(X.assign(time=y["time"]))
        subsets["WHAS, without copies"] = ~pd.MultiIndex.from_frame(X_test.assign(time=y_test["time"])).isin(
            seen
        )
    for label, kept in subsets.items():
        times = grid_for(y_test[kept])
        cox, *ours = (
            scores(
                np.r_[y, y_test],
                y_test[kept],
                model.predict_distribution(X_test[kept]).survival(times),
                times,
            )
            for model in (sf.hazards.Cox().fit(X, y), *flows)
        )
        spreads = [
            f"{mean:.4f} ± {sd:.4f}" for mean, sd in zip(np.mean(ours, 0), np.std(ours, 0), strict=True)
        ]
        rows.append([label, int(kept.sum()), *spreads, *(f"{value:.4f}" for value in cox)])
print_table(["Data", "Test rows", "Flow C", "Flow Brier", "Cox C", "Cox Brier"], rows)
