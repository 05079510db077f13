"""Smooth backfitting against Cox on the published splits of three cohorts."""

import numpy as np
import pandas as pd

import survflow as sf
from experiments.common import parser, print_table


def read(path):
    table = pd.read_csv(path)
    return table.drop(columns=["time", "event"]), sf.outcome(table.time, table.event)


if __name__ == "__main__":
    folder, rows = parser(__doc__, data=True).parse_args().data, []
    for name in ("metabric", "gbsg", "support"):
        train, (X, y) = (read(folder / f"{name}_{part}.csv") for part in ("train", "test"))
        times = np.linspace(*np.quantile(y["time"], [0.05, 0.9]), 100)
        models = [model.fit(*train) for model in (sf.hazards.SmoothBackfitting(), sf.hazards.Cox())]
        curves = [model.predict_distribution(X).survival(times) for model in models]
        briers = [sf.metrics.integrated_brier_score(y, curve, times) for curve in curves]
        rows.append([name.upper(), *(model.score(X, y) for model in models), *briers])
    print_table(["Cohort", "C: backfitting", "Cox", "Brier: backfitting", "Cox"], rows)
