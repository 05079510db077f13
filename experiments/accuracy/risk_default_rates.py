"""Bayesian default rates of Standard & Poor's ratings, and what their uncertainty adds to a loss."""

import numpy as np
import pandas as pd

import survflow as sf
from experiments.common import parser, print_table
from survflow.hazards._weibull_law import WeibullLaw

ORDER = ["A", "BBB", "BB", "B", "CCC"]


def main():
    cohorts = pd.read_csv(parser(__doc__, data=True).parse_args().data / "sp_defaults.csv")
    counts = cohorts["rating"], cohorts["obligors"], cohorts["defaults"]
    free, ordered = (sf.risk.default_rates(*counts, order=order, chains=2) for order in (None, ORDER))
    totals, rows = cohorts.groupby("rating").sum(), []
    for rating in ORDER:
        found = [rates.summary.set_index("rating").loc[rating] for rates in (free, ordered)]
        point = WeibullLaw(np.full(1000, -np.log(-np.log1p(-found[1]["mean"]))), 1.0, np.inf)
        shortfalls = [
            sf.risk.simulate(d, 1, 1, 1, 0.05, 50_000, periods=1).expected_shortfall(0.99)
            for d in (point, ordered.distributions([rating] * 1000, 250))
        ]
        rows.append(
            [
                rating,
                f"{totals['defaults'][rating] / totals['obligors'][rating]:.3%}",
                *(f"{row['mean']:.3%} ({row['lower']:.3%} to {row['upper']:.3%})" for row in found),
                *shortfalls,
            ]
        )
    print_table(
        ["Rating", "Observed", "Beta-binomial", "Ordered", "ES at the mean rate", "ES over the posterior"],
        rows,
        3,
    )
    both = pd.concat([free.summary, ordered.summary])
    print(
        f"\nR-hat is at most {both['r_hat'].max():.3f}, with at least {both['effective_draws'].min():.0f} "
        f"effective draws and {free.divergences + ordered.divergences} divergences."
    )


if __name__ == "__main__":
    main()
