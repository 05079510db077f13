"""The flow with each of its trainer's heuristics turned off in turn, on validation rows and simulations."""

import contextlib
import warnings
from unittest import mock

import numpy as np

import survflow as sf
from experiments.accuracy.flow_bands import DESIGNS, TIMES, cohort
from experiments.common import parser, print_table
from experiments.large_tables import claims_truth, large_table, observed, table_scores, validation_split
from experiments.small_tables import small_folds

SMALL = "GBSG2", "Melanoma", "actg", "burn", "cancer", "colon", "cost", "pbc", "rott2", "stagec", "veteran"
COLUMNS = (
    "Small",
    "Wide",
    "shelter",
    "bike_trips",
    "flights",
    "Skewed",
    "claims",
    "Crossing",
    "Stripes",
    "Rare",
)
# For each variant, the constants of survflow.flow that it changes.
VARIANTS = {
    "another seed": {},
    "no penalty path": {"training._schedule._FIRST_PENALTY": 3.0},
    "one first penalty at any size": {"training._fitting.first_penalty": lambda budget: 3000.0},
    "a weak prior on the first layer": {
        "training._shrinkage._FIRST_LAYER": (2.0, 0.0),
        "training._shrinkage._RAMPS": 0.0,
    },
    "no cool-down": {"training._schedule._COOLING_SHARE": 0.0},
    "no margin": {"training._schedule._MARGIN": (0.0, 0.0)},
    "no dropout": {"training._budget._DROPOUT": 0.0},
    "no bends": {"_inputs._BEND_SIZE": 0.0},
    "no normal scores": {"_inputs._SKEW": np.inf},
    "no learned column priors": {"training._survey._MOST_PLAIN_COLUMNS": np.inf},
    "one speed for all layers": {
        "training._shrinkage._NETWORK_SPEED": 9.0,
        "training._shrinkage._LEAST_SPEED": 1.0,
    },
    "full speed for the linear departures": {"training._shrinkage._SKIP_SPEED": 1.0},
    "no priors on level vectors": {"training._shrinkage._EVENTS_FOR_VECTOR": (0.0, 0.0)},
    "no bins": {"training._budget._BINS": 0},
    "no waves": {"training._survey._EVIDENCE": np.inf},
}


def distance(found, truth):
    return np.sqrt(np.mean((found - truth) ** 2))


def problems(folder):
    """For each column of the table, its training rows and a function from a fit to its error."""

    def brier(train, test):
        return train, lambda model: table_scores(test[1], model.predict_distribution(test[0]).survival)[0]

    def skewed(seed):
        """Effects of the logarithms of laboratory values."""
        generator = np.random.default_rng(seed)
        logs = [generator.normal(size=(rows, 4)) for rows in (400, 2000)]
        train, new = (
            observed(np.exp(1.5 * z), z @ [0.6, -0.4, 0.3, 0], np.ones(len(z)), generator) for z in logs
        )
        return (train.X, train.y), lambda model: new.error(model.predict_distribution(new.X).survival)

    def crossing(rows):
        design = DESIGNS["Crossing, with a threshold"]
        (X, y, _), (fresh, _, truth) = cohort(design, rows, 100), cohort(design, 2000, 99)
        return (X, y), lambda model: distance(model.predict_distribution(fresh).survival(TIMES), truth)

    def stripes(rows):
        """The hazard changes sixteen times along one column, and the effect turns round at time 1."""
        generator = np.random.default_rng(0)
        X, wait = generator.random((rows, 2)), generator.exponential(size=rows)
        early = np.where(X[:, 0] * 8 % 1 < 0.5, 0.55, 0.25)
        time = np.where(wait < early, wait / early, 1 + (wait - early) / (0.8 - early))
        y, truth = sf.outcome(np.minimum(time, 2), time < 2), np.exp(-early[:1000, None])
        return (X, y), lambda model: distance(model.predict_distribution(X[:1000]).survival([1.0]), truth)

    def rare(seed):
        """One cause in twenty-five events, whose risk is V-shaped. The error is that of its log hazard."""
        generator = np.random.default_rng(seed)
        X = generator.normal(size=(5000, 6))
        rates = np.exp([0.5 * X[:, 0] - 0.5, 0.9 * np.abs(X[:, 1]) + 0.4 * X[:, 2] - 4.8])
        lives = generator.exponential(1 / rates)
        cause = np.where(lives.min(axis=0) < 2, 1 + lives.argmin(axis=0), 0)

        def error(model):
            found = model.predict_distribution(X).cause_specific()[1].cumulative_hazard([1.0])[:, 0]
            return distance(np.log(found), np.log(rates[1]))

        return (X, sf.outcome(lives.min(axis=0).clip(max=2), cause=cause)), error

    claims, new = claims_truth(30_000, 0), claims_truth(4000, 1)
    return {
        "Small": [brier(*fold) for name in SMALL for fold in small_folds(name, seed=1)[:3]],
        "Wide": [brier(*fold) for fold in small_folds("nki70", seed=1)[:3]],
        "shelter": [brier(*validation_split(*large_table(folder, "shelter")[0], 0))],
        "bike_trips": [brier(*validation_split(*large_table(folder, "bike_trips", 20_000)[0], 0))],
        "flights": [brier(*validation_split(*large_table(folder, "flights", 8000)[0], 0))],
        "Skewed": [skewed(seed) for seed in range(4)],
        "claims": [
            ((claims.X, claims.y), lambda model: new.error(model.predict_distribution(new.X).survival))
        ],
        "Crossing": [crossing(30_000)],
        "Stripes": [stripes(20_000)],
        "Rare": [rare(seed) for seed in range(2)],
    }


def error(cases, variant):
    with contextlib.ExitStack() as stack:
        for name, value in VARIANTS.get(variant, {}).items():
            stack.enter_context(mock.patch(f"survflow.flow.{name}", value))
        model = sf.FlowSurvival(random_state=int(variant == "another seed"))
        return np.mean([score(model.fit(*train)) for train, score in cases])


if __name__ == "__main__":
    arguments = parser(__doc__, data=True)
    arguments.add_argument("--variants", nargs="+", choices=VARIANTS, default=list(VARIANTS))
    arguments.add_argument("--columns", nargs="+", default=COLUMNS)
    options = arguments.parse_args()
    warnings.simplefilter("ignore", sf.SurvflowWarning)
    columns = [cases for name, cases in problems(options.data).items() if name in options.columns]
    usual = [error(cases, None) for cases in columns]
    print_table(
        ["Variant", *options.columns],
        (
            [
                name,
                *(f"{error(cases, name) / own - 1:+.1%}" for cases, own in zip(columns, usual, strict=True)),
            ]
            for name in options.variants
        ),
    )
