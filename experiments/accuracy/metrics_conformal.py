"""Coverage of conformal lower bounds from a misspecified model, when censoring depends on a covariate."""

import itertools

import numpy as np

import survflow as sf
from experiments.common import parser, print_table

COVERAGES = (0.8, 0.9)
CENSORING = {
    "exponential": lambda X, rng: rng.exponential(np.exp(-1.2 * X[:, 1])),
    "log-normal": lambda X, rng: np.exp(-0.8 * X[:, 1] - X[:, 0] ** 2 + rng.normal(size=len(X))),
}


def draw(rows, rng, law, scale):
    """Log-normal times whose spread grows with x1. Censoring comes early where x1 is large."""
    X = rng.uniform(-1, 1, (rows, 3))
    latent = np.exp(X[:, 0] + (0.7 + 0.5 * X[:, 1]) * rng.normal(size=rows))
    censor = scale * CENSORING[law](X, rng)
    return X, sf.outcome(np.minimum(latent, censor), latent <= censor), latent


def coverages(seed, law, scale):
    rng = np.random.default_rng(seed)
    train, held, (X, y, latent) = (draw(rows, rng, law, scale) for rows in (1000, 1000, 5000))
    # The model is also too hopeful, as one fitted in better years would be.
    model = sf.hazards.Weibull().fit(train[0], sf.outcome(1.5 * train[1]["time"], train[1]["event"]))
    weights = {
        "Kaplan-Meier": sf.censoring.KaplanMeier(),
        "Cox (default)": None,
        "Beran": sf.censoring.Beran(),
    }
    found = {}
    for coverage in COVERAGES:
        bounds = {"Model's quantile": model.predict_distribution(X).quantile([1 - coverage])[:, 0]}
        for name, censoring in weights.items():
            conformal = sf.metrics.ConformalLowerBound(model, coverage, censoring=censoring)
            bounds[f"Conformal, {name}"] = conformal.fit(*held[:2]).predict(X)
        found[coverage] = {name: np.mean(latent >= bound) for name, bound in bounds.items()}
    return np.mean(~y["event"]), found


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--repetitions", type=int, default=20)
    repetitions, table = arguments.parse_args().repetitions, []
    for law, scale in itertools.product(CENSORING, (5.0, 1.5, 0.6)):
        censored, runs = zip(*(coverages(seed, law, scale) for seed in range(repetitions)), strict=True)
        for coverage in COVERAGES:
            names = list(runs[0][coverage])
            rates = 100 * np.array([list(run[coverage].values()) for run in runs])
            errors = rates.std(axis=0, ddof=1) / np.sqrt(repetitions)
            cells = [
                f"{mean:.1f} ± {error:.1f}" for mean, error in zip(rates.mean(axis=0), errors, strict=True)
            ]
            table.append([law, f"{np.mean(censored):.0%}", f"{coverage:.0%}", *cells])
    print_table(["Censoring", "Censored", "Nominal", *names], table)
