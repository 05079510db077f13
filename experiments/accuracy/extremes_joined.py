"""A flow with and without a Pareto tail, at the far quantiles of a Burr truth."""

import warnings

import numpy as np
from scipy import stats

import survflow as sf
from experiments.common import parser, print_table
from survflow.extremes import ConditionalTail, join_tail

AT = np.linspace(0.1, 0.9, 9)[:, None]
PROBS = [0.99, 0.999]


def burr(X, scale=1.0):
    """The tail index runs from 0.3 to 0.7."""
    return stats.burr12(1 / (0.5 * (0.3 + 0.4 * X)), 0.5, scale=scale)


def log_errors(rows, seed):
    rng = np.random.default_rng(seed)
    X = rng.random((rows, 1))
    true, limit = burr(X[:, 0]).rvs(random_state=rng), 2 * rng.random(rows) ** -2.0
    y = sf.outcome(np.minimum(true, limit), true <= limit)
    body = sf.FlowSurvival(random_state=0).fit(X, y).predict_distribution(AT)
    tails = {"kernel tail": ConditionalTail(), "forest tail": sf.trees.ParetoForest(random_state=0)}
    laws = {"Flow": body} | {
        f"Flow, {name}": join_tail(body, tail.fit(X, y), AT) for name, tail in tails.items()
    }
    return {name: np.log(law.quantile(PROBS) / burr(AT).ppf(PROBS)) for name, law in laws.items()}


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--repeats", type=int, default=8)
    arguments.add_argument("--rows", type=int, default=2000)
    options = arguments.parse_args()
    warnings.simplefilter("ignore", sf.SurvflowWarning)
    runs = [log_errors(options.rows, seed) for seed in range(options.repeats)]
    table = []
    for name in runs[0]:
        errors = np.vstack([run[name] for run in runs])
        table.append([name, *np.column_stack([errors.mean(0), np.mean(errors**2, 0) ** 0.5]).ravel()])
    print_table(
        ["Model", *(f"{kind} at {prob:.1%}" for prob in PROBS for kind in ("Bias", "Error"))], table, 2
    )


if __name__ == "__main__":
    main()
