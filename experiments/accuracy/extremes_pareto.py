"""Ndao, Diop and Dupuy's (2016) Pareto design: the index, the 1/1000 quantile and the interval's coverage."""

import warnings

import numpy as np

import survflow as sf
from experiments.common import parser, print_table
from survflow.extremes import ConditionalTail

AT = np.linspace(0.1, 0.9, 9)[:, None]


def index(X):
    return 0.5 * (0.1 + np.sin(np.pi * X[:, 0]) * (1.1 - 0.5 * np.exp(-64 * (X[:, 0] - 0.5) ** 2)))


def scores(model):
    table, truth = model.tail_table(AT), index(AT)
    quantile_error = np.log(model.quantile(AT, [0.999])[:, 0] / 1000**truth)
    covered = (table.lower < truth) & (truth < table.upper)
    return [np.mean((table.tail_index - truth) ** 2), np.mean(quantile_error**2), covered.mean()]


def run(rows, censored, seed):
    rng = np.random.default_rng(seed)
    X = rng.random((rows, 1))
    true, limit = rng.random(rows) ** -index(X), rng.random(rows) ** -(index(X) * (1 / censored - 1))
    y = sf.outcome(np.minimum(true, limit), true <= limit)
    models = {
        "Default": ConditionalTail().fit(X, y),
        "Published criterion": ConditionalTail(criterion="observed").fit(X, y),
        "Complete cases": ConditionalTail().fit(X[y["event"]], y[y["event"]]),
    }
    for name, kept in (("Default", slice(None)), ("Complete cases", y["event"])):
        wide = ConditionalTail(models[name].bandwidth_, max_share=0.99)
        models[f"{name}, all thresholds searched"] = wide.fit(X[kept], y[kept])
    return {name: scores(model) for name, model in models.items()}


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--repeats", type=int, default=25)
    arguments.add_argument("--rows", type=int, default=800)
    options = arguments.parse_args()
    warnings.simplefilter("ignore", sf.SurvflowWarning)
    table = []
    for censored in (0.1, 0.25, 0.4):
        runs = [run(options.rows, censored, seed) for seed in range(options.repeats)]
        for name in runs[0]:
            squared, quantile, coverage = np.mean([found[name] for found in runs], axis=0)
            table.append([f"{censored:.0%}", name, squared**0.5, quantile**0.5, f"{coverage:.0%}"])
    print_table(
        ["Censored", "Method", "Error of the index", "Error of the log quantile", "Coverage"], table, 3
    )


if __name__ == "__main__":
    main()
