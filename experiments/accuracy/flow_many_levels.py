"""A column of 100,000 levels with three rows each: what the flow gains from it, and what it costs."""

import time

import numpy as np
import pandas as pd

import survflow as sf
from experiments.common import parser, peak_megabytes, print_table
from experiments.large_tables import observed

LEVELS, SHAPE = 100_000, 1.3
EFFECTS = np.random.default_rng(0).normal(0, 0.5, LEVELS)


def sample(firms, seed):
    generator = np.random.default_rng(seed)
    X = pd.DataFrame({"x": generator.normal(size=len(firms)), "firm": pd.Categorical(firms)})
    return observed(X, 0.5 * X.x.to_numpy() + EFFECTS[firms], np.full(len(X), SHAPE), generator, longest=4)


def line(name, columns):
    train, test = sample(np.arange(3 * LEVELS) % LEVELS, seed=1), sample(np.arange(10_000), seed=2)
    start = time.process_time()
    model = sf.FlowSurvival(random_state=0).fit(train.X[columns], train.y)
    seconds = round(time.process_time() - start)
    return [
        name,
        test.error(model.predict_distribution(test.X[columns]).survival),
        seconds,
        round(peak_megabytes()),
    ]


parser(__doc__).parse_args()
print_table(
    ["Flow", "Error", "CPU s", "Peak MB"],
    (line(*case) for case in {"Without the column": ["x"], "With it": ["x", "firm"]}.items()),
    digits=3,
)
