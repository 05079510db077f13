"""How the time and memory of smooth backfitting grow with the rows and the columns."""

import numpy as np

import survflow as sf
from experiments.common import parser, peak_megabytes, print_table, timed


def measure(rows, columns):
    generator = np.random.default_rng(0)
    X = generator.uniform(-1, 1, (rows, columns))
    time, censor = generator.exponential(size=(2, rows))
    time *= np.exp(-np.sin(3 * X).sum(axis=1) / np.sqrt(columns))
    y = sf.outcome(np.minimum(time, censor), time <= censor)
    fixed, model = timed(lambda: sf.hazards.SmoothBackfitting("20%").fit(X, y), 2)
    chosen, _ = timed(lambda: sf.hazards.SmoothBackfitting().fit(X, y))
    return [f"{rows:,}", columns, model.n_iter_, fixed, 1e9 * fixed / X.size, chosen, round(peak_megabytes())]


if __name__ == "__main__":
    parser(__doc__).parse_args()
    shapes = [(25_000, 30), (100_000, 8), (50_000, 30), (100_000, 15), (100_000, 30)]
    header = [
        "Rows",
        "Columns",
        "Sweeps",
        "Seconds",
        "Nanoseconds a cell",
        "Seconds with cv",
        "Peak MB so far",
    ]
    print_table(header, [measure(*shape) for shape in shapes], 3)
