"""The bank's guide on the Federal Reserve's tables, with mortgages simulated on its history."""

import dataclasses
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import survflow as sf
from experiments.accuracy.risk_auto_loans import command
from experiments.common import parser, print_table
from survflow.core import combine_causes
from survflow.hazards import WeibullLaw

TABLES = ("2A_Historic", "3A_Supervisory_Baseline", "4A_Supervisory_Severely_Adverse")
JOBLESS, PRICES, MARKET = "Unemployment rate", "House Price Index (Level)", "Mortgage rate"
TERM, LGD, WEIGHTS = 120, 0.3, np.array([0.8, 0.2])
CONFIG = f"""
exposure = "balance"
term = "{TERM}"
interest_rate = "rate"
discount_rate = "rate"
lgd = {LGD}
segment = "grade"
follows_balance = "ltv"
weights = {{ "Supervisory Baseline" = {WEIGHTS[0]}, "Supervisory Severely Adverse" = {WEIGHTS[1]} }}
columns = {{ "{PRICES}" = {{ inverse_growth = "ltv" }} }}
"""


def hazards(X):
    """Of default and of prepayment, for a quarter."""
    default = (700 - X["score"]) / 90 + 0.03 * (X["ltv"] - 75) + 0.14 * (X["unemployment"] - 5.5)
    prepaid = 0.3 * (100 * X["rate"] - X["market"]) - 0.01 * (X["ltv"] - 75)
    return 0.003 * np.exp(default.to_numpy()), 0.025 * np.exp(prepaid.to_numpy())


class Truth:
    def predict_distribution(self, X):
        parts = [WeibullLaw(-np.log(hazard), 1.0, np.inf) for hazard in hazards(X)]
        return combine_causes(parts, ("default", "prepaid"))


def owed(rate, age):
    growth = 1 + np.asarray(rate) / 4
    return (growth**TERM - growth ** np.minimum(age, TERM)) / (growth**TERM - 1)


def simulate(history, count, generator):
    opened = generator.integers(0, len(history) - 1, count)
    loan, now = np.nonzero(np.arange(len(history)) > opened[:, None])
    dates, prices, market = (history[name].to_numpy() for name in ("Date", PRICES, MARKET))
    rows = pd.DataFrame(
        {"loan": loan, "date": dates[now], "opened": dates[opened[loan]], "age": now - opened[loan]}
    )
    rows["score"] = generator.normal(705, 55, count).round()[loan]
    rows["grade"] = pd.cut(rows["score"], [0, 660, 740, 2000], labels=["C", "B", "A"])
    rows["rate"] = (market[opened] + generator.normal(0.3, 0.4, count))[loan] / 100
    first_ltv = generator.uniform(55, 97, count)[loan]
    rows["ltv"] = first_ltv * owed(rows["rate"], rows["age"] - 1) * prices[opened[loan]] / prices[now]
    rows["balance"] = generator.lognormal(12.2, 0.5, count)[loan] * owed(rows["rate"], rows["age"])
    default, prepaid = hazards(rows.assign(unemployment=history[JOBLESS].to_numpy()[now], market=market[now]))
    ends = generator.exponential(1 / np.array([default, prepaid]))
    rows["status"] = np.where(
        ends.min(axis=0) > 1, "current", np.array(["default", "prepaid"])[ends.argmin(axis=0)]
    )
    ended = rows["status"] != "current"
    return rows[ended.groupby(loan).cumsum() == ended]


def true_losses(loans, path, prices_today):
    """Each loan's twelve-month and lifetime loss, quarter by quarter and without survflow."""
    rate, age, alive, losses = loans["rate"].to_numpy(), loans["age"].to_numpy(), 1.0, []
    within = (np.arange(50)[:, None] + 0.5) / 50
    for quarter in range(TERM):
        now = path.iloc[min(quarter, len(path) - 1)]
        ltv = loans["ltv"] * owed(rate, age + quarter) / owed(rate, age) * prices_today / now[PRICES]
        default, prepaid = hazards(loans.assign(ltv=ltv, unemployment=now[JOBLESS], market=now[MARKET]))
        worth = owed(rate, age + quarter + within) / owed(rate, age) * (1 + rate) ** -((quarter + within) / 4)
        losses.append(alive * default * np.mean(worth * np.exp(-(default + prepaid) * within), axis=0))
        alive = alive * np.exp(-default - prepaid)
    return LGD * loans["balance"].to_numpy() * np.array([sum(losses[:4]), sum(losses)])


def main():
    arguments = parser(__doc__, data=True)
    arguments.add_argument(
        "--out", type=Path, required=True, metavar="FOLDER", help="for the files and reports"
    )
    arguments.add_argument("--loans", type=int, default=10_000)
    arguments.add_argument("--model", default="weibull")
    options = arguments.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    past, *futures = (options.data / "fed" / f"2024-Table_{name}_Domestic.csv" for name in TABLES)
    panel, model, config = (options.out / name for name in ("panel.csv", "mortgages.sf", "bank.toml"))
    history = pd.read_csv(past).query("Date >= '2000'")
    rows = simulate(history, options.loans, np.random.default_rng(0))
    rows.drop(columns="age").to_csv(panel, index=False)
    config.write_text(CONFIG)

    layout = ("--subject", "loan", "--period", "date", "--origination", "opened")
    layout += ("--cause", "status", "--censored-value", "current")
    macro = ("--macro", past, "--macro-columns", f"unemployment={JOBLESS},market={MARKET}")
    fit = ("--features", "score,ltv,rate", "--until", "2019Q4", "--model", options.model, "--out", model)
    command("fit", panel, *layout, *macro, *fit)
    command("backtest", model, panel, "--grade", "grade", "--report", options.out / "backtest.html")
    book = (model, panel, "--config", config, "--scenarios", futures[0], "--scenarios", futures[1])
    book += ("--reversion-years", "inf", "--no-keep-defaults")  # as in `true_losses`
    provisions = command("ecl", *book, "--uncertainty", 100, "--report", options.out / "ecl.html")
    tail = ("--horizons", "4,13", "--correlation", "basel", "--asset-class", "mortgage", "--n", 20_000)
    stress = command("stress", *book, *tail, "--report", options.out / "stress.html")

    live = rows[(rows["date"] == rows["date"].max()) & (rows["status"] == "current")]
    each = [true_losses(live, pd.read_csv(path), history[PRICES].iloc[-1]) for path in futures]
    truth = np.tensordot(WEIGHTS, each, 1)
    columns = {JOBLESS: "unemployment", MARKET: "market", PRICES: {"inverse_growth": "ltv"}}
    scenarios = sf.risk.read_scenarios(
        futures, columns, history=past, weights=WEIGHTS, reversion_years=np.inf
    )
    terms = {"age": "age", "term": TERM, "interest_rate": "rate", "discount_rate": "rate", "year": 4}
    following = sf.risk.Book(live, "balance", LGD, follows_balance="ltv", **terms)
    warnings.simplefilter("ignore", sf.ExtrapolationWarning)
    exact, frozen = (
        sf.risk.expected_credit_loss(Truth(), book, scenarios)
        .loans[["twelve_month", "lifetime"]]
        .to_numpy()
        .T
        for book in (following, dataclasses.replace(following, follows_balance=()))
    )
    fitted = provisions["scenarios"][-1]
    print_table(
        ["Weighted loss", "Twelve months", "Lifetime"],
        [
            *(
                [name, *(f"{total:,.0f}" for total in losses.sum(axis=1))]
                for name, losses in [
                    ("The truth", truth),
                    ("With the true hazards as the model", exact),
                    ("The same, without `follows_balance`", frozen),
                ]
            ),
            [
                f"With the fitted model ({options.model}), and its 95% interval",
                *(
                    "{:,.0f} ({:,.0f} to {:,.0f})".format(
                        *(fitted[k + s] for s in ("", "_model_lower", "_model_upper"))
                    )
                    for k in ("twelve_month", "lifetime")
                ),
            ],
        ],
    )
    print(f"\n{len(rows):,} rows, and {len(live):,} live loans of {provisions['exposure']:,.0f}.")
    print(
        f"The true hazards give each loan's losses within {np.abs(exact / truth - 1).max():.0e} of the truth."
    )
    for scenario, row in zip(provisions["scenarios"], stress["losses"][::2], strict=False):
        interval = f"{row['expected_loss_lower']:,.0f} to {row['expected_loss_upper']:,.0f}"
        print(f"{row['scenario']}, twelve months: ecl {scenario['twelve_month']:,.0f}, stress {interval}.")


if __name__ == "__main__":
    main()
