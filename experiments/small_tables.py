"""Twenty-four small public tables from the SurvSet package, in five folds stratified by event."""

from sklearn.model_selection import StratifiedKFold
from SurvSet.data import SurvLoader

import survflow as sf

TABLES = (
    "Aids2",
    "Bergamaschi",
    "GBSG2",
    "MCLcleaned",
    "Melanoma",
    "actg",
    "burn",
    "cancer",
    "colon",
    "cost",
    "dataDIVAT1",
    "dataOvarian1",
    "flchain",
    "glioma",
    "hepatoCellular",
    "nki70",
    "nwtco",
    "pbc",
    "prostateSurvival",
    "rhc",
    "rott2",
    "stagec",
    "veteran",
    "wpbc",
)


def small_folds(name, seed=0):
    """For each fold, (X, y) without it and (X, y) of it."""
    table = SurvLoader().load_dataset(name)["df"]
    X, y = table.drop(columns=["pid", "event", "time"]), sf.outcome(table.time, table.event)
    splits = StratifiedKFold(5, shuffle=True, random_state=seed).split(X, table.event)
    return [[(X.iloc[rows], y[rows]) for rows in split] for split in splits]
