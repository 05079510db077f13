"""How often the flow's 90% bands hold the true survival, and their width beside Cox's."""

import time
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import survflow as sf
from experiments.common import parser, print_table

TIMES, LEVEL, NEW_ROWS = np.array([0.25, 0.5, 1.0, 1.5, 2.0]), 0.9, 200
REPEATS = {300: 20, 3000: 12, 30_000: 8}


def proportional(X):
    return stats.weibull_min(
        1.5, scale=1.5 * np.exp(-(0.6 * X.x0 - 0.4 * X.x1 + 0.5 * (X.group == "B")) / 1.5)
    )


def curved(X):
    centre = 0.5 * np.sin(1.5 * X.x0) - 0.2 * X.x1**2 + 0.25 * X.x2 * X.x3 + 0.3 * (X.group == "C") + 0.3
    return stats.lognorm(0.8, scale=np.exp(centre))


def crossing(X):
    shape = 1.4 * np.exp(0.35 * np.tanh(X.x0) - 0.3 * (X.group == "B"))
    return stats.weibull_min(shape, scale=1.4 * np.exp(0.3 * X.x1 - 0.4 * (X.x2 > 0.5)))


DESIGNS = {
    "Proportional hazards": proportional,
    "Curves and an interaction": curved,
    "Crossing, with a threshold": crossing,
}


def cohort(design, rows, seed):
    generator = np.random.default_rng([rows, seed])
    X = pd.DataFrame(generator.normal(size=(rows, 5))).add_prefix("x")
    X["group"] = generator.choice(list("ABC"), rows)
    event, limit = design(X).rvs(random_state=generator), generator.uniform(0.5, 4, rows)
    return X, sf.outcome(np.minimum(event, limit), event <= limit), design(X).sf(TIMES[:, None]).T


def judged(band, truth):
    return np.mean((band[0] <= truth) & (truth <= band[1])), np.mean(band[1] - band[0])


def members_band(model, X):
    """The cheapest rival: a normal band from how the ensemble's members differ."""
    whole, encoded = model.ensemble_, model.encode(X)
    members = (whole.of_member(member) for member in range(len(whole.parameters)))
    curves = [member.distribution(encoded, ()).survival(TIMES) for member in members]
    reach = stats.norm.ppf((1 + LEVEL) / 2) * np.std(curves, axis=0, ddof=1) * np.sqrt(len(curves) - 1)
    return np.mean(curves, axis=0) - reach, np.mean(curves, axis=0) + reach


def trial(design, rows, seed):
    X, y, _ = cohort(design, rows, seed)
    new, _, truth = cohort(design, NEW_ROWS, seed)
    started = time.process_time()
    flow = sf.FlowSurvival(random_state=seed).fit(X, y)
    fitted = time.process_time()
    band = flow.credible_band(new, TIMES, LEVEL)
    cost = (time.process_time() - fitted) / (fitted - started)
    cox = sf.hazards.Cox().fit(X, y).credible_band(new, TIMES, LEVEL)
    return *judged(band, truth), cost, judged(members_band(flow, new), truth)[0], *judged(cox, truth)


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument(
        "--first-seed", type=int, default=200, help="the priors were chosen on seeds below 200"
    )
    first = arguments.parse_args().first_seed
    warnings.simplefilter("ignore", sf.SurvflowWarning)
    print_table(
        [
            "Design",
            "Rows",
            "Covers",
            "Width",
            "Cost over the fit",
            "Jackknife covers",
            "Cox covers",
            "Cox's width",
        ],
        (
            [name, rows, *np.mean([trial(design, rows, first + k) for k in range(repeats)], axis=0).tolist()]
            for name, design in DESIGNS.items()
            for rows, repeats in REPEATS.items()
        ),
        digits=2,
    )
