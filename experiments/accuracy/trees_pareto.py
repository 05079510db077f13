"""The Pareto tree's squared error in the tail index on two Burr designs, beside the published table."""

import numpy as np

import survflow as sf
from experiments.common import parser, print_table

EXCESSES = (100, 250, 500, 1000, 2500)
DESIGNS = {
    "steps": (lambda x: 0.5 + 0.5 * (x >= 0.25) + 0.5 * (x >= 0.75), (0.290, 0.129, 0.107, 0.080, 0.050)),
    "smooth": (
        lambda x: 1 + np.tanh(10 * (x - 0.25)) / 4 + np.tanh(10 * (x - 0.75)) / 4,
        (0.227, 0.108, 0.079, 0.059, 0.043),
    ),
}
GRID = (np.arange(1000)[:, None] + 0.5) / 1000


def errors(model, index, excesses, seeds):
    for seed in seeds:
        generator = np.random.default_rng([seed, excesses])
        x = generator.random((10 * excesses, 1))
        burr = (1 / generator.random(len(x)) - 1) ** index(x[:, 0])
        yield np.mean((model.fit(x, burr).tail_index(GRID) - index(GRID[:, 0])) ** 2)


def summary(values):
    values = list(values)
    return f"{np.mean(values):.3f} ± {np.std(values, ddof=1) / np.sqrt(len(values)):.3f}"


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--repetitions", type=int, default=300, help="up to 250 excesses; fewer above")
    repetitions = arguments.parse_args().repetitions
    models = sf.trees.ParetoTree(), sf.trees.ParetoForest(n_estimators=10, random_state=0)
    rows = []
    for name, (index, table) in DESIGNS.items():
        for size, published in zip(EXCESSES, table, strict=True):
            seeds = range(max(repetitions * 250 // max(size, 250), 2))
            cells = (summary(errors(model, index, size, seeds)) for model in models)
            rows.append((name, size, len(seeds), f"{published:.3f}", *cells))
    print_table(["Design", "Excesses", "Runs", "Published tree", "ParetoTree", "ParetoForest"], rows)


if __name__ == "__main__":
    main()
