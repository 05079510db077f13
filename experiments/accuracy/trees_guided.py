"""Gradient-guided against plain forests, by cross-validated squared error on three data sets."""

import numpy as np
import pandas as pd
from sklearn.datasets import load_breast_cancer
from sklearn.model_selection import KFold, cross_val_predict

import survflow as sf
from experiments.common import parser, print_table


def data_sets(folder):
    heart, gasoline = (
        pd.read_csv(folder / "uci_heart_cleveland.csv"),
        pd.read_csv(folder / "gasoline_nir.csv"),
    )
    yield "Wisconsin", *load_breast_cancer(return_X_y=True), "0.0352, 0.0345"
    yield "Heart", heart.drop(columns="num"), (heart.num > 0).to_numpy(float), "0.128, 0.124"
    yield "Gasoline", gasoline.drop(columns="octane"), gasoline.octane.to_numpy(), "0.678, 0.512"


def summary(values):
    return f"{values.mean():.4f} ± {values.std(ddof=1) / np.sqrt(len(values)):.4f}"


def main():
    arguments = parser(__doc__, data=True)
    arguments.add_argument("--folds", type=int, default=10)
    settings = arguments.parse_args()
    folds = KFold(settings.folds, shuffle=True, random_state=0)
    shared = {"min_samples_leaf": 5, "max_features": "sqrt", "random_state": 0}
    forests = sf.trees.CensoredForest(**shared), sf.trees.GradientGuidedForest(**shared)
    table = []
    for name, X, y, published in data_sets(settings.data):
        plain, guided = ((cross_val_predict(forest, X, y, cv=folds) - y) ** 2 for forest in forests)
        table.append((name, summary(plain), summary(guided), summary(guided - plain), published))
    print_table(["Data", "Plain", "Guided", "Guided - plain", "Published plain, guided"], table)


if __name__ == "__main__":
    main()
