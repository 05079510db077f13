"""The risk of death from a path frozen at the last visit, and from landmarking, on pbcseq."""

import numpy as np
import pandas as pd

import survflow as sf
from experiments.common import parser, print_table

MODELS = [["log_bili", "log_protime"], ["log_bili", "log_protime", "age", "albumin", "edema"]]
HORIZON, FOLDS = 5, 5  # years

visits = pd.read_csv(parser(__doc__, data=True).parse_args().data / "pbcseq.csv")
visits = visits.assign(log_bili=np.log(visits.bili), log_protime=np.log(visits.protime))
visits = visits.assign(start=visits.day / 365.25, end=visits.futime / 365.25, fold=visits.id % FOLDS)
visits["stop"] = visits.groupby("id").start.shift(-1).fillna(visits.end)
visits["dies"] = visits.status == 2


def left(rows, landmark):
    return sf.outcome(rows.end - landmark, rows.dies)


def risks(features, landmark):
    now = visits[(visits.start <= landmark) & (visits.stop > landmark)]
    frozen, landmarked = [], []
    for fold in range(FOLDS):
        rows, known, held = visits[visits.fold != fold], now[now.fold != fold], now[now.fold == fold]
        y = sf.outcome(rows.stop, rows.dies & (rows.stop == rows.end), entry=rows.start)
        d = sf.hazards.Cox().fit(rows[features], y).predict_distribution(held)
        frozen.append(d.given_survival(landmark).incidence([HORIZON]))
        d = sf.hazards.Cox().fit(known[features], left(known, landmark)).predict_distribution(held)
        landmarked.append(d.incidence([HORIZON]))
    observed = sf.censoring.KaplanMeier().fit(None, left(now, landmark)).predict_distribution()
    means = (np.vstack(found).mean() for found in (frozen, landmarked, [observed.incidence([HORIZON])]))
    return [len(features), landmark, len(now), *means]


print_table(
    ["Covariates", "Landmark (years)", "At risk", "Frozen", "Landmarked", "Observed"],
    [risks(features, landmark) for features in MODELS for landmark in (0, 2, 4)],
    digits=2,
)
