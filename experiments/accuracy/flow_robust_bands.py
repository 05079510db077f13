"""How often the flow's 90% intervals and bands hold the truth, with weights or repeated subjects."""

import warnings

import numpy as np
import pandas as pd

import survflow as sf
from experiments.common import parser, print_table

EFFECT, TIMES = 0.5, np.array([0.25, 0.5, 1.0])
PROBES = pd.DataFrame({"x": np.tile([-1.0, 0.0, 1.0], 2), "group": np.repeat(["A", "B"], 3)})


def population(rows, generator):
    X = pd.DataFrame({"x": generator.normal(size=rows), "group": generator.choice(["A", "B"], rows)})
    return X, generator.exponential(np.exp(-EFFECT * X.x))


def weighted(generator):
    """Group B has very unequal weights, and group A equal ones."""
    X, life = population(800, generator)
    weights = np.where(X.group == "B", generator.lognormal(-0.5, 1, len(X)), 1.0)
    return X, sf.outcome(life.clip(max=2), life <= 2), weights


def case_cohort(generator):
    """Every early event, and a fifth of the other rows."""
    X, life = population(2000, generator)
    kept = (life < 0.2) | (generator.random(len(X)) < 0.2)
    return X[kept], sf.outcome(life.clip(max=2), life <= 2)[kept], np.where(life < 0.2, 1.0, 5.0)[kept]


def landmarks(generator):
    """Each subject has a row for every sixth of a year that it survived, up to six."""
    X, life = population(400, generator)
    subject, start = np.nonzero(life[:, None] > np.arange(6) / 6)
    left = life[subject] - start / 6
    return X.iloc[subject], sf.outcome(left.clip(max=2), left <= 2, subject=subject), None


def trial(design, seed):
    model = sf.FlowSurvival(linear=["x"], random_state=seed).fit(*design(np.random.default_rng(seed)))
    effect, truth = model.linear_effects(0.9).iloc[0], np.exp(-np.exp(EFFECT * PROBES[["x"]].values) * TIMES)
    lower, upper = model.credible_band(PROBES, TIMES, 0.9)
    covered = ((lower <= truth) & (truth <= upper)).reshape(2, -1).mean(axis=1)
    return effect.coef, effect.standard_error, effect.lower <= np.exp(EFFECT) <= effect.upper, *covered


def summary(design, samples):
    found = np.array([trial(design, seed) for seed in range(samples)])
    return [design.__name__, found[:, 0].std(ddof=1), *found[:, 1:].mean(axis=0)]


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--samples", type=int, default=40)
    samples = arguments.parse_args().samples
    warnings.simplefilter("ignore", sf.SurvflowWarning)
    print_table(
        ["Design", "Spread of the coefficient", "Its standard error", "Covers", "Band covers A", "B"],
        (summary(design, samples) for design in (weighted, case_cohort, landmarks)),
        digits=2,
    )
