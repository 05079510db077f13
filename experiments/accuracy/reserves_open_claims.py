"""Reserves for open claims: a back-test on Australian bodily injury claims, and a simulated truth."""

import warnings

import numpy as np
import pandas as pd

import survflow as sf
from experiments.common import parser, print_table

FIRST_MONTH = 49  # the data hold no settlement before it, so earlier reports are an incomplete sample
COVARIATES = ["InjType1", "InjType2", "InjNb", "Legal", "delay"]


def ignoring_censoring(X, y, amount):
    """Totals from unweighted settled claims: by a forest, and by the mean of those that took longer."""
    settled = y["event"]
    ages = np.minimum(y["time"][~settled], np.sort(y["time"][settled])[-30] - 1e-9)
    forest = sf.trees.CensoredForest(50, min_samples_leaf=50, random_state=0).fit(X[settled], amount[settled])
    by_age = [amount[settled & (y["time"] > age)].mean() for age in ages]
    return forest.predict(X[~settled]).sum(), np.sum(by_age)


def back_test(folder):
    claims = pd.read_csv(folder / "ausautobi.csv").eval("delay = ReportMth - AccMth")
    for cut in (72, 84, 96):
        known = claims[claims.ReportMth.between(FIRST_MONTH, cut)]
        settled = (known.FinMth <= cut).to_numpy()
        y = sf.outcome(np.minimum(known.FinMth, cut) - known.ReportMth, settled)
        amount = known.AggClaim.to_numpy() * settled
        result = sf.reserving.open_claim_reserves(known[COVARIATES], y, amount)
        figures = (
            known.AggClaim[~settled].sum(),
            result.reserve,
            *ignoring_censoring(known[COVARIATES], y, amount),
        )
        paid, reserve, *naive = (f"{value / 1e6:.1f}" for value in figures)
        bounds = " to ".join(f"{value / 1e6:.1f}" for value in result.payment_interval)
        yield cut, settled.sum(), (~settled).sum(), f"{result.outlasting:.0%}", paid, reserve, bounds, *naive


def simulated(seed, bounded, window, rows=1500):
    """Slow claims cost more. Returns the reserves, their true expectation, and what was paid."""
    generator = np.random.default_rng(seed)
    X = generator.random((rows, 3))
    mean_time, rate = 1 + (X[:, 0] > 0.5), 1 + 2 * X[:, 1]
    time = generator.uniform(0, 2 * mean_time) if bounded else generator.exponential(mean_time)
    age = generator.uniform(0, window, rows)
    expected_time = age / 2 + mean_time if bounded else age + mean_time
    final, settled = rate * (1 + time) * generator.gamma(2, 0.5, rows), time <= age
    y = sf.outcome(np.minimum(time, age), settled)
    result = sf.reserving.open_claim_reserves(X, y, final * settled, resamples=100, seed=seed)
    return result, np.sum((rate * (1 + expected_time))[~settled]), final[~settled].sum()


def simulation(repetitions):
    for bounded, window in ((True, 8), (False, 15), (False, 5)):
        runs = [simulated(seed, bounded, window) for seed in range(repetitions)]
        ratios = [result.reserve / truth for result, truth, _ in runs]
        covered = np.mean([r.interval[0] <= truth <= r.interval[1] for r, truth, _ in runs])
        met = np.mean([r.payment_interval[0] <= paid <= r.payment_interval[1] for r, _, paid in runs])
        outlasting = np.mean([result.outlasting for result, _, _ in runs])
        ratio = f"{np.mean(ratios):.3f} ± {np.std(ratios, ddof=1) / np.sqrt(repetitions):.3f}"
        yield (
            "uniform" if bounded else "exponential",
            window,
            f"{outlasting:.1%}",
            ratio,
            f"{covered:.0%}",
            f"{met:.0%}",
        )


def main():
    arguments = parser(__doc__, data=True)
    arguments.add_argument("--repetitions", type=int, default=50)
    settings = arguments.parse_args()
    warnings.simplefilter("ignore", sf.SurvflowWarning)
    header = [
        "Cut (month)",
        "Settled",
        "Open",
        "Outlasting",
        "Really paid",
        "Reserve",
        "95% payment interval",
    ]
    print_table([*header, "Unweighted forest", "Unweighted, by age"], back_test(settings.data))
    print()
    header = [
        "Durations",
        "Follow-up",
        "Outlasting",
        "Reserve / truth",
        "Interval covers",
        "Payment interval covers",
    ]
    print_table(header, simulation(settings.repetitions))


if __name__ == "__main__":
    main()
