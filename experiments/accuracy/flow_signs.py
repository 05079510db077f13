"""What a true sign constraint costs: the flow's distance from the true survival, with and without it."""

import warnings

import numpy as np

import survflow as sf
from experiments.accuracy.flow_bands import DESIGNS, TIMES, cohort
from experiments.common import parser, print_table

SIGNS = {"Proportional hazards": {"x0": 1, "x1": -1}, "Crossing, with a threshold": {"x1": -1, "x2": 1}}
REPEATS = {300: 8, 3000: 8, 30_000: 5}


def error(design, rows, seed, monotone):
    X, y, _ = cohort(design, rows, seed)
    new, _, truth = cohort(design, 2000, seed)
    model = sf.FlowSurvival(monotone=monotone, random_state=seed).fit(X, y)
    return np.sqrt(np.mean((model.predict_distribution(new).survival(TIMES) - truth) ** 2))


def line(name, rows):
    plain, signed = (
        np.mean([error(DESIGNS[name], rows, seed, monotone) for seed in range(REPEATS[rows])])
        for monotone in (None, SIGNS[name])
    )
    return [name, rows, plain, signed, signed / plain]


parser(__doc__).parse_args()
warnings.simplefilter("ignore", sf.SurvflowWarning)
header = ["Design", "Rows", "Error, plain", "With the signs", "Ratio"]
print_table(header, (line(name, rows) for name in SIGNS for rows in REPEATS), digits=3)
