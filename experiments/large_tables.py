"""Ten large public tables and two simulated truths, with the scores that their benchmarks share."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import survflow as sf

TABLES = (
    "bike_trips",
    "child_mortality",
    "disability",
    "eu_lapse",
    "flights",
    "hospital_stay",
    "hotel_cancel",
    "lending_club",
    "shelter",
    "student_dropout",
)


def large_table(folder, name, training_rows=80_000, test_rows=12_000):
    """(X, y) of the first training rows, and of the first test rows. None takes them all."""
    table = pd.read_csv(folder / "large" / f"{name}.csv.gz")
    parts = table[table.test == 0][:training_rows], table[table.test == 1][:test_rows]
    return [
        (part.drop(columns=["time", "event", "test"]), sf.outcome(part.time, part.event)) for part in parts
    ]


def validation_split(X, y, fold):
    """(X, y) without one fifth of the covariate patterns, and (X, y) of that fifth."""
    # hotel_cancel's test rows were chosen by this hash's remainder, so take the next digit.
    held = pd.util.hash_pandas_object(X, index=False).to_numpy() // 5 % 5 == fold
    return [(X[rows], y[rows]) for rows in (~held, held)]


def table_scores(y, survival):
    """The integrated Brier score and the mean log-likelihood of `survival`, a function of a list of times.

    Models with steps have no density, so the likelihood is that of the tenth of the event times in which a
    row ends. A censored row counts up to the last cut that it passed.
    """
    time, event = y["time"], y["event"]
    grid = np.linspace(*np.quantile(time, [0.05, 0.9]), 100)
    grid = np.unique(np.floor(grid)) if np.all(time == np.round(time)) else grid
    cuts = np.unique(np.quantile(time[event], np.arange(1, 10) / 10, method="lower"))
    on_grid, on_cuts = np.split(survival(np.r_[grid, cuts]), [len(grid)], axis=1)

    # Kaplan-Meier's estimate of the censoring, in which an event comes before a censoring at the same time.
    distinct, position = np.unique(time, return_inverse=True)
    left, censored = np.bincount(position), np.bincount(position, ~event)
    exposed = len(time) - np.cumsum(left) + censored
    followed = np.r_[1, np.cumprod(1 - censored / np.maximum(exposed, 1))]
    if_ended = (event / followed[position])[:, None] * on_grid**2
    still_followed = followed[np.searchsorted(distinct, grid, side="right")]
    if_going = (1 - on_grid) ** 2 / np.maximum(still_followed, 1e-12)  # at 0, no row is left to use it
    brier = np.where(time[:, None] <= grid, if_ended, if_going).mean(axis=0)

    curves, rows = np.c_[np.ones(len(time)), on_cuts, np.zeros(len(time))], np.arange(len(time))
    passed = np.where(event, np.searchsorted(cuts, time), np.searchsorted(cuts, time, side="right"))
    chance = curves[rows, passed] - event * curves[rows, passed + 1]
    return np.trapezoid(brier, grid) / np.ptp(grid), np.log(np.maximum(chance, 1e-12)).mean()


class Truth(NamedTuple):
    """Each row's time is Weibull, with its own scale and shape."""

    X: pd.DataFrame
    y: np.ndarray
    scale: np.ndarray
    shape: np.ndarray

    def error(self, survival):
        """The root mean squared distance of `survival`, a function of times, from the true curves."""
        times = np.linspace(*np.quantile(self.y["time"], [0.05, 0.9]), 25)
        true = np.exp(-((times / self.scale[:, None]) ** self.shape[:, None]))
        return np.sqrt(np.mean((survival(times) - true) ** 2))


def lending_truth(rows, seed):
    """Cut-offs in score and leverage, products of numbers, and 300 regions that differ in level and slope."""
    generator, fixed = np.random.default_rng([1, seed]), np.random.default_rng(1)
    x = generator.normal(size=(10, rows))
    region, product = _skewed_levels(300, rows, generator), generator.integers(6, size=rows)
    risk = (
        0.8 * (x[0] < -0.5)
        + 0.7 * (x[1] > 0.8)
        + 0.8 * (x[0] < 0.3) * (x[2] > 0)
        + 0.4 * x[3] * x[4]
        + 0.4 * np.sin(2 * x[5])
        + fixed.normal(0, 0.4, 300)[region]
        + fixed.normal(0, 0.2, 300)[region] * x[1]
        + fixed.normal(0, 0.3, 6)[product] * x[2]
    )
    X = pd.DataFrame({f"x{j}": np.exp(values) if j % 3 == 1 else values for j, values in enumerate(x)})
    X = X.assign(region=pd.Categorical(region), product=pd.Categorical(product))
    return observed(X, risk, np.exp(0.2 + 0.3 * (x[6] > 0) - 0.1 * product / 2), generator)


def claims_truth(rows, seed):
    """Age bands, a season, 2,000 providers, and 40 diagnoses that interact with 25 trades. Half is noise."""
    generator, fixed = np.random.default_rng([2, seed]), np.random.default_rng(2)
    age, day, x = (
        generator.uniform(18, 70, rows),
        generator.integers(365, size=rows),
        generator.normal(size=(12, rows)),
    )
    provider, diagnosis, trade = (_skewed_levels(count, rows, generator) for count in (2000, 40, 25))
    severity, strain = fixed.normal(size=40)[diagnosis], fixed.normal(size=25)[trade]
    risk = (
        fixed.normal(0, 0.4, 6)[np.digitize(age, [25, 35, 50, 60, 65])]
        + 0.3 * np.cos(2 * np.pi * day / 365) * (strain > 0)
        + 0.4 * severity
        + 0.3 * severity * strain
        + fixed.normal(0, 0.3, 2000)[provider]
        + 0.6 * (x[0] + x[1] > 1)
        + 0.3 * np.abs(x[2]) * np.sign(x[3])
    )
    levels = {"provider": provider, "diagnosis": diagnosis, "trade": trade}
    X = pd.DataFrame({"age": age, "day": day} | {f"x{j}": values for j, values in enumerate(x)})
    X = X.assign(**{name: pd.Categorical(codes) for name, codes in levels.items()})
    return observed(X, risk, np.exp(0.2 * np.tanh(severity) + 0.2 * (age > 50)), generator)


TRUTHS = {"lending": lending_truth, "claims": claims_truth}


def _skewed_levels(count, rows, generator):
    shares = 1 / (np.arange(count) + 10)
    return generator.choice(count, rows, p=shares / shares.sum())


def observed(X, risk, shape, generator, longest=2.5):
    """Weibull times with this log hazard ratio, censored uniformly up to `longest`."""
    scale = np.exp(-risk / shape)
    life, seen = scale * generator.weibull(shape), generator.uniform(0, longest, len(X))
    return Truth(X, sf.outcome(np.minimum(life, seen), life <= seen), scale, shape)
