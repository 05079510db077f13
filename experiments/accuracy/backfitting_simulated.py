"""Models 1 and 2 of Hiabu et al. (2021): convergence, and each log factor's squared error beside Cox's."""

import itertools
import warnings

import numpy as np

import survflow as sf
from experiments.common import parser, print_table


def log_factors(model, Z):
    odd = -Z if model == 1 else 2 * np.sin(np.pi * Z)
    return np.where(np.arange(Z.shape[1]) % 2 == 0, odd, 2 * Z)


def run(model, columns, correlation, rows, bandwidth, generator):
    normal = generator.normal(size=(rows, columns + 1))
    Z = (
        2.5
        / np.pi
        * np.arctan(np.sqrt(correlation) * normal[:, :1] + np.sqrt(1 - correlation) * normal[:, 1:])
    )
    truth = log_factors(model, Z)
    time, censor = generator.exponential([[1], [7 / 4]], (2, rows)) * np.exp(-truth.sum(axis=1))
    y = sf.outcome(np.minimum(time, censor), time <= censor)

    def error(logs):
        """At the rows with an event. A factor is only known up to a constant."""
        return np.var((logs - truth)[y["event"]], axis=0).mean()

    smooth = sf.hazards.SmoothBackfitting("cv" if bandwidth is None else ["25%", *[bandwidth] * columns]).fit(
        Z, y
    )
    found = np.log([smooth.component(j, Z[:, j]) for j in range(columns)]).T
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        cox = sf.hazards.Cox().fit(Z, y)
    report = smooth.convergence_
    return report.converged, report.sweeps, error(found), error(Z * cox.coef_), error(0 * Z)


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--repeats", type=int, default=4)
    arguments.add_argument("--rows", type=int, default=500)
    arguments.add_argument("--columns", type=int, nargs="+", default=[2, 9, 30, 99])
    arguments.add_argument("--cv", action="store_true", help="cross-validate, instead of the paper's 0.3")
    options, generator, table = arguments.parse_args(), np.random.default_rng(0), []
    for design in itertools.product((1, 2), options.columns, (0.0, 0.5, 0.8)):
        bandwidth = None if options.cv else 0.3
        runs = np.array([run(*design, options.rows, bandwidth, generator) for _ in range(options.repeats)])
        converged = f"{int(runs[:, 0].sum())} of {len(runs)}"
        table.append([*design, converged, int(runs[:, 1].max()), *runs[:, 2:].mean(axis=0)])
    header = ["Model", "d", "Correlation", "Converged", "Most sweeps", "Backfitting", "Cox", "No effect"]
    print_table(header, table, 2)
