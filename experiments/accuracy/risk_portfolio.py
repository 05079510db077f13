"""The 200-name portfolio of Ausset (2021, 5.2): a flow against a Weibull for each class."""

import warnings

import numpy as np
from scipy import stats

import survflow as sf
from experiments.common import parser, print_table
from experiments.mixture import mixture_design
from survflow.core._steps import Steps

NAMES, CLASSES, TRAINING_ROWS = 200, 10, 3000
HORIZON, LEVEL, BUDGET_SHARE = 0.5, 0.95, 0.25


def default_probabilities(seed):
    """Each name's, by each model and in truth."""
    rng = np.random.default_rng(seed)
    centers = rng.random((CLASSES, 10))

    def sample(rows):
        X = centers[np.arange(rows) % CLASSES] + 0.1 * rng.normal(size=(rows, 10))
        return mixture_design(rows, int(rng.integers(2**31)), X=np.maximum(X, 0))

    def predicted(model, X):
        return model.predict_distribution(X).incidence([HORIZON])[:, 0]

    history, names = sample(TRAINING_ROWS), sample(NAMES)
    own = [(history.X.iloc[k::CLASSES, :0], history.y[k::CLASSES]) for k in range(CLASSES)]
    # A class that saw no default has no Weibull fit, and is priced as if it had seen half of one.
    by_class = [
        predicted(sf.hazards.Weibull().fit(X, y), X[:1])[0]
        if y["event"].any()
        else 0.5 * HORIZON / y["time"].sum()
        for X, y in own
    ]
    return {
        "Weibull for each class": np.resize(by_class, NAMES),
        "Weibull regression": predicted(sf.hazards.Weibull().fit(history.X, history.y), names.X),
        "Flow": predicted(sf.FlowSurvival(random_state=seed).fit(history.X, history.y), names.X),
        "True law": 1 - names.survival([HORIZON])[:, 0],
    }


def net_losses(probability, prices, n, seed):
    d = Steps.of(np.array([HORIZON]), -np.log1p(-probability)[:, None], HORIZON)
    return sf.risk.simulate(d, 1, 1, HORIZON, n=n, seed=seed, periods=1).name_losses() - prices


def one_run(seed, draws):
    probabilities = default_probabilities(seed)
    prices = probabilities["Weibull for each class"]
    real, scores = net_losses(probabilities["True law"], prices, 20_000, 2 * seed + 1), {}
    for name, probability in probabilities.items():
        losses = net_losses(probability, prices, draws, 2 * seed)
        chosen = sf.risk.minimize_shortfall(losses, prices, BUDGET_SHARE * prices.sum(), LEVEL, fresh=real)
        scores[name] = (
            chosen.shortfall,
            chosen.fresh_shortfall,
            (probabilities["True law"] - prices) @ chosen.weights,
        )
    return scores


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--seeds", type=int, default=20)
    arguments.add_argument("--draws", type=int, default=4000, help="scenarios that choose each portfolio")
    options = arguments.parse_args()
    warnings.simplefilter("ignore", sf.ExtrapolationWarning)
    runs = [one_run(seed, options.draws) for seed in range(options.seeds)]
    scores = {name: np.array([run[name] for run in runs]) for name in runs[0]}
    print_table(
        [
            "Model",
            "Shortfall it promised",
            "True shortfall",
            "True expected loss",
            "Seeds where the flow is better",
        ],
        [
            (
                name,
                *(f"{column.mean():.2f} ± {stats.sem(column):.2f}" for column in table.T),
                "" if name == "Flow" else f"{np.sum(scores['Flow'][:, 1] < table[:, 1])} of {options.seeds}",
            )
            for name, table in scores.items()
        ],
    )


if __name__ == "__main__":
    main()
