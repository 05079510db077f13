"""How often the 90% intervals of Cox, Weibull, contrasts and group comparisons hold a simulated truth."""

import numpy as np
import pandas as pd
from scipy import special

import survflow as sf
from experiments.common import parser, print_table
from survflow.hazards import Cox, Weibull

LEVEL, SHAPE, TIMES, HORIZON = 0.9, 1.4, np.array([3.0, 8.0, 15.0]), 15.0
DESIGNS = {
    "plain": (Cox(), Weibull()),
    "late entry": (Cox(), Weibull()),
    "two causes": (Cox(), Weibull()),
    "three strata": (Cox(strata="site"),),
}


def covariates(rng, rows):
    X = pd.DataFrame(rng.normal(size=(rows, 3)), columns=["a", "b", "noise"])
    return X.assign(treated=1 * (rng.random(rows) < special.expit(X.a)), site=rng.choice(list("pqr"), rows))


def rates(X):
    """The cumulative hazard at time 10."""
    return np.exp(0.6 * X.a - 0.4 * X.b - 0.5 * X.treated + 0.4 * (X.site == "q")).to_numpy()


def survival(X, times):
    return np.exp(-np.outer(rates(X), (times / 10) ** SHAPE))


def cohort(rng, rows, design):
    X = covariates(rng, rows)
    time, censor = 10 * (rng.exponential(size=rows) / rates(X)) ** (1 / SHAPE), rng.uniform(0, 40, rows)
    entry = rng.uniform(0, 6, rows) * rng.integers(2, size=rows) * (design == "late entry")
    event, kept = time <= entry + censor, np.flatnonzero(time > entry)
    extra = {"cause": event * rng.choice([1, 2], rows, p=[0.3, 0.7])} if design == "two causes" else {}
    y = sf.outcome(
        np.maximum(np.minimum(time, entry + censor), entry + 1e-3),
        event,
        entry=entry,
        subject=np.arange(rows),
        **extra,
    )
    return X.iloc[kept].reset_index(drop=True), y[kept]


def band(rng, rows, design, model):
    (X, y), new, cause = cohort(rng, rows, design), covariates(rng, 20), 1 if design == "two causes" else None
    lower, upper = model.fit(X, y).credible_band(new, TIMES, LEVEL, cause)
    truth = 0.3 * (1 - survival(new, TIMES)) if cause else survival(new, TIMES)
    return np.mean((lower <= truth) & (truth <= upper)), np.mean(upper - lower)


def contrast(model, X, y):
    found = sf.explain.contrast(
        model.fit(X, y), X[:100], {"treated": 1}, {"treated": 0}, horizon=HORIZON, level=LEVEL
    )
    grid = (np.arange(300) + 0.5) * HORIZON / 300
    truth = HORIZON * np.mean(
        survival(X[:100].assign(treated=1), grid) - survival(X[:100].assign(treated=0), grid)
    )
    return found.lower <= truth <= found.upper, found.difference / truth


def differences(rng, rows):
    arm, scales = np.arange(rows) % 2, np.array([10.0, 14.0])
    time, censor = rng.exponential(scales[arm]), rng.uniform(0, 60, rows)
    found = sf.censoring.compare_groups(
        sf.outcome(np.minimum(time, censor), time <= censor), arm, horizon=HORIZON, level=LEVEL
    )
    truth = np.diff([scales * np.log(2), -scales * np.expm1(-HORIZON / scales)])[:, 0]
    return (found.differences.lower <= truth) & (truth <= found.differences.upper)


def print_bands(repeats):
    rng, lines = np.random.default_rng(0), []
    for design, models in DESIGNS.items():
        for model in models:
            cells = []
            for rows in (300, 3000, 30_000) if design == "plain" else (300, 3000):
                found = np.array([band(rng, rows, design, model) for _ in range(repeats)])
                error = found[:, 0].std(ddof=1) / np.sqrt(repeats)
                cells.append(f"{found[:, 0].mean():.0%} ± {100 * error:.0f}, {found[:, 1].mean():.3f}")
            lines.append((design, type(model).__name__, *cells, *[""] * (3 - len(cells))))
    print_table(["Design", "Model", "300 rows: coverage, width", "3,000", "30,000"], lines)


def print_intervals(repeats):
    rng, lines = np.random.default_rng(1), []
    cohorts = [cohort(rng, 500, "plain") for _ in range(25 * repeats)]
    for model in (Cox(), Weibull()):
        covered, share = np.mean([contrast(model, X, y) for X, y in cohorts], axis=0)
        lines.append(
            (f"contrast, {type(model).__name__}", 500, 25 * repeats, f"{covered:.1%}", f"{share:.2f}")
        )
    covered = np.mean([differences(rng, 200) for _ in range(25 * repeats)], axis=0)
    for name, share in zip(["medians", "restricted means"], covered, strict=True):
        lines.append((f"difference of {name}", 200, 25 * repeats, f"{share:.1%}", ""))
    print_table(["Interval", "Rows", "Cohorts", "Coverage", "Mean estimate / truth"], lines)


def print_flow_contrasts(repeats):
    rng, lines = np.random.default_rng(2), []
    cohorts = [cohort(rng, 500, "plain") for _ in range(repeats // 2)]
    for model in (Cox(), sf.FlowSurvival(), sf.FlowSurvival(linear=["treated"])):
        found = np.array([contrast(model, X, y) for X, y in cohorts])
        error = found[:, 1].std(ddof=1) / np.sqrt(len(found))
        lines.append(
            (model, f"{found[:, 0].sum():.0f} of {len(found)}", f"{found[:, 1].mean():.2f} ± {error:.2f}")
        )
    print_table(["Model", "Covered", "Mean estimate / truth"], lines)


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--repeats", type=int, default=40, help="cohorts for each band; more for the rest")
    repeats = arguments.parse_args().repeats
    print_bands(repeats)
    print_intervals(repeats)
    print_flow_contrasts(repeats)
