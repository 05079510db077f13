"""A new market with 50 loans beside five old ones: the multilevel flow against separate and pooled flows."""

import warnings

import numpy as np
import pandas as pd
from scipy import special, stats

import survflow as sf
from experiments.common import parser, print_table
from survflow.data._simulate import Simulation

SIZES = [400] * 5 + [50]
TIMES = np.linspace(3, 60, 20)


def loans(markets, traits, rng):
    """Early and late defaults. Markets differ in their odds, time scale and response to gearing."""
    x, (odds, pace, response) = rng.normal(size=(3, len(markets))), traits[markets].T
    early = special.expit(-1 + odds + x[0])
    late = 50 * np.exp(pace - (0.3 + response) * x[1])
    X = pd.DataFrame({"weakness": x[0], "gearing": x[1], "noise": x[2], "market": [f"m{k}" for k in markets]})
    components = [(early, 2.0, 10 * np.exp(pace)), (1 - early, 2.5, late)]
    return Simulation.draw(X, components, rng.uniform(12, 96, len(X)), rng)


def one_run(seed, inference):
    rng, new = np.random.default_rng(seed), len(SIZES) - 1
    traits = rng.normal(size=(len(SIZES), 3)) * [0.5, 0.3, 0.1]
    train = loans(np.repeat(np.arange(len(SIZES)), SIZES), traits, rng)
    test = loans(np.full(2000, new), traits, rng)
    own = (train.X["market"] == f"m{new}").to_numpy()
    multilevel = sf.flow.MultilevelFlow("market", inference=inference, random_state=seed).fit(
        train.X, train.y
    )
    models = {
        "Multilevel": multilevel,
        "Separate": sf.FlowSurvival(random_state=seed).fit(train.X[own].drop(columns="market"), train.y[own]),
        "Pooled": multilevel.flow_,
        "Pooled, with the market as a covariate": sf.FlowSurvival(random_state=seed).fit(train.X, train.y),
    }
    truth, scores = test.survival(TIMES), {}
    for name, model in models.items():
        errors = model.predict_distribution(test.X).survival(TIMES) - truth
        scores[name] = (np.sqrt(np.mean(errors**2)), model.log_likelihood(test.X, test.y).mean())
    low, high = multilevel.credible_band(test.X[:50], TIMES, level=0.9)
    return scores, np.mean((low <= truth[:50]) & (truth[:50] <= high)), multilevel.diagnostics_


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--seeds", type=int, default=8)
    arguments.add_argument("--inference", choices=["nuts", "variational"], default="nuts")
    options = arguments.parse_args()
    warnings.simplefilter("ignore", sf.SurvflowWarning)
    runs, covered, diagnostics = zip(
        *(one_run(seed, options.inference) for seed in range(options.seeds)), strict=True
    )
    scores = {name: np.array([run[name] for run in runs]) for name in runs[0]}
    rows = []
    for name, table in scores.items():
        gaps = table - scores["Multilevel"]
        against = [
            f"{gaps[:, 0].mean():+.4f} ± {stats.sem(gaps[:, 0]):.4f}",
            f"{np.sum(gaps[:, 0] > 0)} of {len(runs)}",
        ]
        rows.append(
            [name, *(f"{mean:.4f}" for mean in table.mean(axis=0)), *(against if gaps.any() else ["", ""])]
        )
    print_table(
        [
            "Flow",
            "Error in survival",
            "Log-likelihood",
            "Error above the multilevel's",
            "Seeds where it is above",
        ],
        rows,
    )
    ranges = [
        f"{name} {values.min():.4g} to {values.max():.4g}"
        for name, values in pd.DataFrame(diagnostics).items()
    ]
    print(f"\nThe 90% bands cover {np.mean(covered):.0%} of the time. Diagnostics: {', '.join(ranges)}.")


if __name__ == "__main__":
    main()
