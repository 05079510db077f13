"""Mortgages fitted on the calm years to mid-2008, and asked about the crisis that followed."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import survflow as sf
from experiments.common import parser, print_table

COLUMNS = ["score", "ltv", "dti", "investor", "rate", "market", "unemployment", "gdp"]
SERIES = {
    "Mortgage rate": "market",
    "Unemployment rate": "unemployment",
    "Real GDP growth": "gdp",
    "House Price Index (Level)": "prices",
}
SIGNS = {"default": {"unemployment": 1, "ltv": 1}, "prepaid": {"unemployment": -1, "ltv": -1}}
MODELS = {
    "plain": lambda seed: sf.FlowSurvival(random_state=seed),
    "monotone": lambda seed: sf.FlowSurvival(monotone=SIGNS, random_state=seed),
    "linear": lambda seed: sf.FlowSurvival(linear=["unemployment", "ltv"], random_state=seed),
    "Cox": lambda seed: sf.hazards.Cox(),
}
LOANS, QUARTERS, LAST_CALM, LAST_OF_CRISIS, ASKED, DRAWS = 20_000, 96, 33, 47, 500, 100


def hazards(x):
    """Of default and of prepayment, for a quarter."""
    slack, maturity = x.unemployment - 5.5, x.age / 12
    borrower = 0.011 * (700 - x.score) + 0.3 * x.investor + 0.015 * (x.dti - 36)
    equity = 0.025 * (x.ltv - 75) + 0.02 * (x.ltv - 95).clip(lower=0) + 0.05 * (x.ltv > 90) * slack
    default = np.exp(borrower + equity + 0.13 * slack - 0.45 * maturity - 5.6) * maturity**0.8
    incentive = 1.5 * expit(2 * (x.rate - x.market - 0.8)) + 0.002 * (x.score - 700)
    prepaid = np.exp(incentive - 0.03 * (x.ltv - 80).clip(lower=0) - 0.05 * slack - 3.9)
    return np.array([default, prepaid * (x.age.clip(upper=8) / 8) ** 0.3])


def book(history, seed):
    """A row for each loan and quarter, counted from 2000, to the end of the crisis."""
    generator = np.random.default_rng(seed)
    opened = generator.integers(QUARTERS - 1, size=LOANS)
    loan, now = np.nonzero(np.arange(LAST_OF_CRISIS + 1) > opened[:, None])
    x = history.iloc[now].reset_index(drop=True).assign(loan=loan, quarter=now, age=now - opened[loan])
    for name, mean, spread, *limits in (
        ("score", 705, 55, 500, 830),
        ("ltv", 78, 12, 30, 100),
        ("dti", 36, 9, 8, 60),
    ):
        x[name] = generator.normal(mean, spread, LOANS).clip(*limits)[loan]
    x["investor"], first = (generator.random(LOANS) < 0.12)[loan] * 1, history.iloc[opened[loan]]
    x["rate"] = first.market.to_numpy() + (720 - x.score) / 150 + generator.normal(0.2, 0.3, LOANS)[loan]
    interest = np.log1p(x.rate / 400)
    x["ltv"] *= (
        np.expm1((x.age - 121) * interest) / np.expm1(-120 * interest) * first.prices.to_numpy() / x.prices
    )
    rates = hazards(x)
    waits = generator.exponential(1 / rates)
    x["truth"] = rates[0] / rates.sum(axis=0) * -np.expm1(-rates.sum(axis=0))
    x["status"] = np.where(waits.min(axis=0) < 1, np.array(["default", "prepaid"])[waits.argmin(axis=0)], "")
    ended = x.status != ""
    return x[ended.groupby(loan).cumsum() == ended]


def forecast(history, seed, name):
    """The logs of the forecast and of its 90% interval's ends, over the true defaults."""
    rows = book(history, seed)
    calm = rows[rows.quarter <= LAST_CALM]
    crisis = rows[(rows.quarter > LAST_CALM) & (rows.age <= 30)].sample(ASKED, random_state=seed)
    y = sf.outcome(calm.age, cause=calm.status, entry=calm.age - 1, subject=calm.loan)
    model = MODELS[name](seed).fit(calm[COLUMNS], y)
    X, ages = crisis[COLUMNS], crisis.age.to_numpy() - 1
    fitted, *draws = (
        d.given_survival(ages).incidence([1], "default").sum()
        for d in (model.predict_distribution(X), *model.posterior_distributions(X, DRAWS))
    )
    return np.log(np.r_[fitted, np.quantile(draws, [0.05, 0.95])] / crisis.truth.sum())


def summary(name, found):
    error, low, high = np.transpose(found)
    shares = f"{np.exp(error.min()):.0%} to {np.exp(error.max()):.0%}"
    covered = f"{np.sum((low < 0) & (high > 0))} of {len(error)}"
    return [name, shares, float(np.sqrt(np.mean(error**2))), covered, float(np.exp(np.median(high - low)))]


def read_history(folder):
    table = pd.read_csv(folder / "fed" / "2024-Table_2A_Historic_Domestic.csv").query("Date >= '2000'")
    return table[list(SERIES)].rename(columns=SERIES)[:QUARTERS]


if __name__ == "__main__":
    arguments = parser(__doc__, data=True)
    arguments.add_argument("--books", type=int, default=20)
    arguments.add_argument("--first-book", type=int, default=0)
    arguments.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    options = arguments.parse_args()
    warnings.simplefilter("ignore", sf.SurvflowWarning)
    history, books = read_history(options.data), range(options.first_book, options.first_book + options.books)
    print_table(
        ["Model", "Defaults foreseen", "Log error", "90% interval covers", "Its upper end over its lower"],
        (summary(name, [forecast(history, seed, name) for seed in books]) for name in options.models),
        digits=2,
    )
