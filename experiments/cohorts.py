"""The public cohorts as (X, y), and the scores that the flow's accuracy tables share."""

import numpy as np
import pandas as pd
from sksurv import metrics

import survflow as sf


def published_split(folder, name, part):
    table = pd.read_csv(folder / f"{name}_{part}.csv")
    return table.drop(columns=["time", "event"]), sf.outcome(table.time, table.event)


# For each cohort: the time, the event, and the columns that are identifiers, outcomes or calendar dates.
COHORTS = {
    "lung": ("time", "status == 2", "inst time status"),
    "veteran": ("time", "status == 1", "time status"),
    "pbc": ("time", "status == 2", "id time status"),
    "colon": ("time", "status == 1", "id study etype time status"),
    "nwtco": ("edrel", "rel == 1", "seqno edrel rel in.subcohort"),
    "flchain": ("futime", "death == 1", "futime death chapter sample.yr"),
    "rotterdam": ("dtime", "death == 1", "pid year rtime recur dtime death"),
    "mgus2": ("futime", "death == 1", "id dxyr ptime pstat futime death"),
    "aids2": ("death - diag", "status == 'D'", "diag death status"),
}


def cohort(folder, name):
    time, event, others = COHORTS[name]
    table = pd.read_csv(folder / f"{name}.csv")
    if name == "colon":
        table = table[table.etype == 2]  # each patient's row for death
    return table.drop(columns=others.split()), sf.outcome(table.eval(time), table.eval(event))


def grid_for(y):
    """100 even steps from the 5% to the 90% point of the test times."""
    return np.linspace(*np.quantile(y["time"], [0.05, 0.9]), 100)


def scores(all_rows, y, survival, times):
    """Harrell's C of minus the area under each curve, and the integrated Brier score, by scikit-survival."""
    concordance = metrics.concordance_index_censored(y["event"], y["time"], -survival.sum(axis=1))[0]
    return concordance, metrics.integrated_brier_score(all_rows, y, survival, times)
