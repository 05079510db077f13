"""The doubly robust loss with the event model, the censoring model, neither or both wrong."""

import warnings

import numpy as np

import survflow as sf
from experiments.common import parser, print_table
from survflow import censoring

HORIZON = 1.0
MODELS = {"right": sf.hazards.Cox(), "wrong": censoring.KaplanMeier()}


def errors(seed, rows=1000):
    """Each estimate of a fixed predictor's risk, over its loss on the same rows uncensored, less 1."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (rows, 2))
    true, limit = rng.exponential(np.exp(-1.5 * X[:, 0])), rng.exponential(np.exp(0.3 - 1.2 * X[:, 0]))
    y, prediction = sf.outcome(np.minimum(true, limit), true <= limit), np.full(rows, 0.2)
    found = {}
    for censoring_is, model in MODELS.items():
        weights = censoring.ipcw_weights(X, y, model, horizon=HORIZON)
        found["IPCW", "", censoring_is] = censoring.squared_loss(
            prediction, np.minimum(y["time"], HORIZON), weights
        )
        for event_is, event_model in MODELS.items():
            targets = censoring.doubly_robust_targets(X, y, event_model, model, horizon=HORIZON)
            found["Doubly robust", event_is, censoring_is] = censoring.doubly_robust_loss(
                prediction, *targets
            )
    ideal = np.mean((np.minimum(true, HORIZON) - prediction) ** 2)
    return {key: float(value) / ideal - 1 for key, value in found.items()}


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--repeats", type=int, default=50)
    warnings.simplefilter("ignore", sf.SurvflowWarning)
    runs = [errors(seed) for seed in range(arguments.parse_args().repeats)]
    rows = []
    for key in sorted(runs[0]):
        values = np.array([run[key] for run in runs])
        bias = f"{values.mean():+.1%} ({values.std(ddof=1) / len(values) ** 0.5:.1%})"
        rows.append([*key, bias, f"{np.mean(values**2) ** 0.5:.1%}"])
    print_table(
        ["Loss", "Event model", "Censoring model", "Bias (standard error)", "Root mean square error"], rows
    )


if __name__ == "__main__":
    main()
