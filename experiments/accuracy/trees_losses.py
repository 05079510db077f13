"""Pareto trees on Asian commercial losses and Norwegian fire claims: their leaves, and held-out fit."""

import numpy as np
import pandas as pd
from sklearn.model_selection import KFold, cross_val_score

import survflow as sf
from experiments.common import parser, print_table


def data_sets(folder):
    asia, norway = (
        pd.read_csv(folder / "asia_commercial_losses.csv"),
        pd.read_csv(folder / "norwegian_fire.csv"),
    )
    X = asia[["Period", "CountryStatus", "Usage"]].assign(TIV=asia.TIV / 1e6)
    yield "Asia, million USD", X, asia.FGU / 1e6, 1.0
    yield "Norway, million NOK of 2012", norway[["Year"]], norway.Loss2012 / 1e3, 5.0


def main():
    folder = parser(__doc__, data=True).parse_args().data
    folds, scores = KFold(10, shuffle=True, random_state=0), []
    for name, X, amount, threshold in data_sets(folder):
        leaves = sf.trees.ParetoTree(threshold).fit(X, amount).leaf_table().drop(columns="share")
        print(f"{name}, above {threshold:g}:\n")
        print_table([column.replace("_", " ").capitalize() for column in leaves], leaves.to_numpy(), digits=3)
        print()
        models = (
            sf.trees.ParetoTree(threshold, prune=1e9),
            sf.trees.ParetoTree(threshold),
            sf.trees.ParetoTree(threshold, shrinkage=0),
            sf.trees.ParetoForest(threshold, n_estimators=50, random_state=0),
        )
        whole, *others = (cross_val_score(model, X, amount, cv=folds) for model in models)
        gains = [other - whole for other in others]
        scores.append([name, *(f"{g.mean():.4f} ± {g.std(ddof=1) / np.sqrt(len(g)):.4f}" for g in gains)])
    print_table(["Data", "ParetoTree", "With shrinkage=0", "ParetoForest"], scores)


if __name__ == "__main__":
    main()
