"""The censored tree on the four-group design of Lopez, Milhaud and Thérond, against the true partition."""

import warnings

import numpy as np

import survflow as sf
from experiments.common import parser, print_table

EDGES, MEANS = [0.3, 0.6, 0.8], np.array([12.5, 20.0, 6.25, 2.0])
LOMAX = ((80, 1.03), (20, 1.2), (14, 2.0))
GRID = (np.arange(1000)[:, None] + 0.5) / 1000


def trial(rows, scale, power, seed):
    generator = np.random.default_rng([seed, rows])
    x = generator.random((rows, 1))
    group, grid_group = np.searchsorted(EDGES, x[:, 0]), np.searchsorted(EDGES, GRID[:, 0])
    time, limit = generator.exponential(MEANS[group]), scale * generator.pareto(power, rows)
    y = sf.outcome(np.minimum(time, limit), time <= limit)
    weights = sf.censoring.ipcw_weights(None, y, leave_one_out=False)
    tree = sf.trees.CensoredTree().fit(x, y)
    predictions = (
        (np.bincount(group, weights * y["time"]) / np.bincount(group, weights))[grid_group],
        tree.predict(GRID),
        sf.trees.CensoredTree().fit(x, y["time"]).predict(GRID),
    )
    return (
        1 - y["event"].mean(),
        tree.n_leaves_,
        *(np.mean((p - MEANS[grid_group]) ** 2) for p in predictions),
    )


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--repetitions", type=int, default=30)
    repetitions = arguments.parse_args().repetitions
    warnings.simplefilter("ignore", sf.SurvflowWarning)
    table = []
    for scale, power in LOMAX:
        for rows in (1000, 10_000):
            censored, leaves, *errors = np.array([trial(rows, scale, power, s) for s in range(repetitions)]).T
            cells = (f"{e.mean():.2f} ± {e.std(ddof=1) / np.sqrt(repetitions):.2f}" for e in errors)
            table.append((f"{censored.mean():.0%}", rows, int(np.median(leaves)), *cells))
    print_table(
        ["Censored", "Rows", "Median leaves", "True partition", "CensoredTree", "Censoring ignored"], table
    )


if __name__ == "__main__":
    main()
