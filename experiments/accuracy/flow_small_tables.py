"""The default flow on 24 small tables: the guard for any change to its trainer."""

import time
import warnings

import numpy as np
from sksurv.metrics import concordance_index_censored

import survflow as sf
from experiments.cohorts import grid_for
from experiments.common import parser, print_table
from experiments.large_tables import table_scores
from experiments.small_tables import TABLES, small_folds


def measure(train, test):
    started, (X, y) = time.process_time(), test
    model = sf.FlowSurvival(random_state=0).fit(*train)
    seconds, survival = time.process_time() - started, model.predict_distribution(X).survival
    concordance = concordance_index_censored(y["event"], y["time"], -survival(grid_for(y)).sum(axis=1))[0]
    return concordance, *table_scores(y, survival), seconds


def rows(tables):
    means = []
    for name in tables:
        means.append(np.mean([measure(*fold) for fold in small_folds(name)], axis=0))
        yield [name, *means[-1].tolist()]
    yield ["mean", *np.mean(means, axis=0).tolist()]


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--tables", nargs="+", choices=TABLES, default=TABLES)
    warnings.simplefilter("ignore", sf.SurvflowWarning)
    print_table(["Table", "C", "Brier", "Log-likelihood", "CPU s"], rows(arguments.parse_args().tables))
