"""Questions about 300,000 rows with two causes."""

import os
import time

import numpy as np
import pandas as pd

import survflow as sf
from experiments.common import parser, print_table

TIMES = [12, 24, 48]
QUESTIONS = {
    "Survival at three times": lambda d: d.survival(TIMES),
    "Incidence at three times": lambda d: d.incidence(TIMES, "default"),
    "The mean up to a horizon": lambda d: d[: len(d) // 10].mean(48),
    "Ten draws a row": lambda d: d[: len(d) // 10].sample(10),
}


def book(rows, seed):
    generator = np.random.default_rng(seed)
    X = pd.DataFrame(generator.normal(size=(rows, 8))).add_prefix("x")
    X["grade"] = generator.choice(list("ABCD"), rows)
    default = (
        90 * np.exp(-0.6 * X.x0 + 0.3 * X.x1**2 - 0.3) * generator.weibull(np.where(X.grade < "C", 2, 1))
    )
    prepaid = 60 * np.exp(0.4 * X.x2) * generator.weibull(1.5, rows)
    end = np.minimum(np.minimum(default, prepaid), generator.uniform(20, 72, rows))
    return X, sf.outcome(end, cause=np.select([end == default, end == prepaid], ["default", "prepaid"], ""))


def measure(model, X, name):
    """On one core, all but the device's kernels run on the main thread."""
    QUESTIONS[name](model.predict_distribution(X[:9000] if "three" in name else X[:90_000]))  # compiles
    started = np.array([time.process_time(), time.thread_time()])
    QUESTIONS[name](model.predict_distribution(X))
    seconds, host = [time.process_time(), time.thread_time()] - started
    return name, seconds, f"{host / seconds:.0%}"


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--rows", type=int, default=300_000)
    X = book(arguments.parse_args().rows, 1)[0]
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    model = sf.FlowSurvival(random_state=0).fit(*book(5000, 0))
    print_table(["Question", "CPU s", "On the host"], (measure(model, X, name) for name in QUESTIONS), 3)
