"""The default flow against a boosted hazard and Cox's model on ten large tables."""

import time

import numpy as np

import survflow as sf
from experiments.boosted_hazard import BoostedHazard
from experiments.common import parser, print_table
from experiments.large_tables import TABLES, large_table, table_scores, validation_split

MODELS = {
    "flow": lambda: sf.FlowSurvival(random_state=0),
    "boosted": BoostedHazard,
    "Cox": lambda: sf.hazards.Cox(alpha=1.0),
}

arguments = parser(__doc__, data=True)
arguments.add_argument("--tables", nargs="+", choices=TABLES, default=TABLES)
arguments.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
arguments.add_argument("--full", action="store_true", help="all rows, not the first 80,000 and 12,000")
arguments.add_argument(
    "--folds", type=int, nargs="+", choices=range(5), help="score these fifths of the training rows instead"
)
options = arguments.parse_args()


def measure(name, train, test):
    start = time.process_time()
    model = MODELS[name]().fit(*train)
    seconds = time.process_time() - start
    X, y = test
    if name == "boosted":
        return *table_scores(y, lambda times: model.survival(X, times)), seconds
    return *table_scores(y, model.predict_distribution(X).survival), seconds


results = []


def splits():
    for table in options.tables:
        parts = large_table(options.data, table, *([None, None] if options.full else []))
        if options.folds is None:
            yield table, parts
        else:
            yield from ((f"{table}, {fold}", validation_split(*parts[0], fold)) for fold in options.folds)


def rows():
    for table, parts in splits():
        results.append([measure(name, *parts) for name in options.models])
        yield [table, len(parts[0][1]), *cells(*np.transpose(results[-1]))]
    brier, likelihood, seconds = np.transpose(results, (2, 0, 1))
    overall = np.exp(np.log(brier).mean(axis=0)), likelihood.mean(axis=0), seconds.sum(axis=0)
    yield ["geometric mean, mean, sum", "", *cells(*overall)]


def cells(brier, likelihood, seconds):
    return [f"{value:.4f}" for value in (*brier, *likelihood)] + [f"{value:.0f}" for value in seconds]


scores = [f"{score}, {name}" for score in ("Brier", "Log-likelihood", "CPU s") for name in options.models]

print_table(["Table", "Rows", *scores], rows())
