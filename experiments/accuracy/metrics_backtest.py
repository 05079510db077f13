"""How often the back-test fails a right model, a fitted one, and models that expect too few defaults."""

import types
import warnings

import numpy as np
import pandas as pd

import survflow as sf
from experiments.common import parser, print_table

MONTHS, FEATURES = 24, ["score", "unemployment"]


def book(loans, rng):
    """Every month of each loan from when it was made, before any default ends it."""
    opened, score = rng.integers(-12, MONTHS - 1, loans), rng.normal(size=loans)
    loan, month = np.nonzero(np.arange(MONTHS) > opened[:, None])
    columns = {"loan": loan, "month": month, "age": month - opened[loan], "score": score[loan]}
    return pd.DataFrame(columns).assign(unemployment=5 + 2 * np.sin(month / 4))


def with_defaults(rows, chance, rng):
    rows = rows.assign(default=rng.random(len(rows)) < chance)
    rows = rows[rows.groupby("loan")["default"].cumsum() == rows["default"]]
    y = sf.outcome(rows["age"], rows["default"], entry=rows["age"] - 1, subject=rows["loan"])
    return rows[FEATURES], y, rows["month"]


def main():
    arguments = parser(__doc__)
    arguments.add_argument(
        "--repetitions", type=int, default=100, help="for the first two models; half for others"
    )
    repetitions, rng = arguments.parse_args().repetitions, np.random.default_rng(0)
    warnings.simplefilter("ignore", sf.SurvflowWarning)
    rows = book(2000, rng)
    chance = 0.004 * np.exp(-0.7 * rows["score"] + 0.2 * (rows["unemployment"] - 5))
    X, y, _ = with_defaults(rows, chance, rng)
    # Every later book is drawn from this model, which is therefore right, and has no error of a fit.
    right = types.SimpleNamespace(
        predict_distribution=sf.hazards.Weibull(resolution=1).fit(X, y).predict_distribution
    )

    def draw(loans, share=1.0):
        rows = book(loans, rng)
        remaining = right.predict_distribution(rows[FEATURES]).given_survival(rows["age"] - 1)
        return with_defaults(rows, remaining.incidence([1])[:, 0] / share, rng)

    cases = {"right": 1.0, "fitted on as many loans": 1.0, "expects 80%": 0.8, "expects a third": 1 / 3}
    table = []
    for loans in (500, 3000):
        for name, share in cases.items():
            found = []
            for _ in range(repetitions if share == 1 else repetitions // 2):
                model = sf.hazards.Weibull(resolution=1).fit(*draw(loans)[:2]) if "fitted" in name else right
                found.append(sf.metrics.backtest(model, *draw(loans, share), year=12))
            failed = np.mean([not one.passed for one in found])
            error = np.sqrt(failed * (1 - failed) / len(found))
            outside = np.mean([one.periods["p_value"] < 0.05 for one in found if len(one.periods) == MONTHS])
            events = np.mean([one.total["observed"] for one in found])
            table.append(
                [
                    loans,
                    name,
                    round(events),
                    f"{100 * failed:.1f} ± {100 * error:.1f}",
                    f"{100 * outside:.1f}",
                ]
            )
    print_table(
        ["Loans", "Model", "Defaults", "Back-tests failed, %", "Months outside their range, %"], table
    )


if __name__ == "__main__":
    main()
