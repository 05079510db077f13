"""Ausset's (2021) Cox and AFT designs: the excess risk of a linear regression under each kind of weight."""

import warnings

import numpy as np
from scipy import optimize, stats
from sklearn.linear_model import LinearRegression

import survflow as sf
from experiments.common import parser, print_table
from survflow.censoring import Beran, KaplanMeier, KNNBeran, ipcw_weights

BETA, BETA_CENSORING = np.array([1, 1, 0, 0]), np.array([1, 0, 1, 0])
NORMAL, EXTREME = stats.norm(1.5, 1), stats.gumbel_l()
# The noise in the log event time and in the log censoring time, and the mean of the former's exponential.
DESIGNS = {
    "Cox": (EXTREME, EXTREME, 1.0),
    "AFT(N, N)": (NORMAL, NORMAL, np.exp(2)),
    "AFT(N, L)": (NORMAL, stats.laplace(1, 1), np.exp(2)),
    "AFT(N, G)": (NORMAL, stats.gamma(1), np.exp(2)),
}


def draw(design, strength, rows, seed):
    rng = np.random.default_rng(seed)
    X = rng.random((rows, 4))
    noise, censoring_noise = (law.rvs(rows, random_state=rng) for law in DESIGNS[design][:2])
    return X, np.exp(noise - X @ BETA), np.exp(censoring_noise - strength * X @ BETA_CENSORING)


def calibrate(design, censored):
    def gap(strength):
        _, true, limit = draw(design, strength, 50_000, 0)
        return np.mean(limit < true) - censored

    return optimize.brentq(gap, -10, 10, xtol=1e-3)


def excess_risks(design, strength, rows, seed):
    X, true, limit = draw(design, strength, rows, seed)
    y = sf.outcome(np.minimum(true, limit), true <= limit)

    def known(times, X):
        return DESIGNS[design][1].sf(np.log(times) + strength * X @ BETA_CENSORING)

    weights = {
        "Naive": None,
        "Observed only": y["event"],
        "Kaplan-Meier": ipcw_weights(X, y, KaplanMeier()),
        "Beran, in sample": ipcw_weights(X, y, Beran(), leave_one_out=False),
        "Beran": ipcw_weights(X, y),
        "kNN": ipcw_weights(X, y, KNNBeran()),
        "Cox": ipcw_weights(X, y, sf.hazards.Cox()),
        "Forest": ipcw_weights(X, y, sf.trees.SurvivalForest(n_estimators=30, random_state=0)),
        "True weights": ipcw_weights(X, y, known),
    }
    fits = {name: LinearRegression().fit(X, y["time"], weight) for name, weight in weights.items()}
    fits["Uncensored"] = LinearRegression().fit(X, true)
    fresh = np.random.default_rng(0).random((5000, 4))
    best = DESIGNS[design][2] * np.exp(-fresh @ BETA)
    return {name: np.mean((fit.predict(fresh) - best) ** 2) for name, fit in fits.items()}


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--repeats", type=int, default=10)
    arguments.add_argument("--rows", type=int, default=1000)
    options = arguments.parse_args()
    warnings.simplefilter("ignore", sf.SurvflowWarning)
    table = []
    for design in DESIGNS:
        for censored in (0.25, 0.5, 0.75):
            strength = calibrate(design, censored)
            runs = [excess_risks(design, strength, options.rows, 1 + seed) for seed in range(options.repeats)]
            table.append(
                [design, f"{censored:.0%}", *np.median([list(run.values()) for run in runs], axis=0)]
            )
    print_table(["Design", "Censored", *runs[0]], table, 2)


if __name__ == "__main__":
    main()
