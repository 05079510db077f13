"""Claim forecasts against what then happened, beside the chain ladder; and two published reserves."""

import numpy as np
import pandas as pd

from experiments.common import parser, print_table
from survflow.reserving import chain_ladder, claim_triangle, forecast_claims


def read_triangle(path, column):
    return pd.read_csv(path).pivot(index="origin", columns="dev", values=column).to_numpy(float)


def errors(whole, cuts):
    """Cut diagonals off, and forecast those of their cells that lie within the smaller triangle's square."""
    found = []
    for cut in cuts:
        size = len(whole) - cut
        later = whole[:size, :size]
        earlier = np.where(np.tri(size, dtype=bool)[::-1], later, np.nan)
        held = (np.isnan(earlier) & ~np.isnan(later))[:, 1:]
        actual = np.diff(later)[held]
        misses = [
            np.diff(method(earlier).completed)[held] - actual for method in (forecast_claims, chain_ladder)
        ]
        found.append(
            [*(abs(miss.sum()) for miss in misses), *(np.abs(miss).sum() for miss in misses)] / actual.sum()
        )
    return [f"{share:.1%}" for share in np.mean(found, axis=0)]


def simulated(drift, generator):
    origin = generator.uniform(0, 24, 20_000)
    reported = origin + generator.gamma(2, 1 + drift * (origin / 24 - 0.5))
    seen = reported <= 24
    triangle = claim_triangle(origin[seen], reported[seen], 24)
    return [method(triangle).reserve / np.sum(~seen) - 1 for method in (forecast_claims, chain_ladder)]


if __name__ == "__main__":
    arguments = parser(__doc__, data=True)
    arguments.add_argument("--repeats", type=int, default=10)
    options = arguments.parse_args()
    raa, genins = (
        read_triangle(options.data / f"triangle_{name}.csv", "cumulative") for name in ("raa", "genins")
    )
    rows = []
    for name, triangle, published in [
        ("RAA", raa, "52,135.23 (26,909.01)"),
        ("GenIns", genins, "18,680,855.61 (2,447,094.86)"),
    ]:
        ladder = chain_ladder(triangle)
        ours = f"{ladder.reserve:,.2f} ({ladder.standard_error:,.2f})"
        rows.append([name, ours, published, f"{forecast_claims(triangle).reserve:,.0f}"])
    print_table(["Triangle", "Chain ladder (standard error)", "R's ChainLadder", "Backfitting"], rows)

    # Settlements are recorded from month 49 to 117, so only claims that arose from month 49 on are all there.
    claims = pd.read_csv(options.data / "ausautobi.csv").query("AccMth >= 49")
    counts, paid = (
        claim_triangle(claims.AccMth, claims.FinMth, 117, period=3, amount=amount)
        for amount in (None, claims.AggClaim)
    )
    auto = options.data / "triangle_autobi_counts.csv"
    tests = {
        "Australian injury claims settled, quarters": (counts, (2, 4, 6, 8)),
        "Australian injury amounts, quarters": (paid, (2, 4, 6, 8)),
        "AutoBI reported counts": (read_triangle(auto, "reported_count"), (1, 2, 3)),
        "AutoBI closed counts": (read_triangle(auto, "closed_count"), (1, 2, 3)),
        "AutoBI paid": (read_triangle(auto, "paid"), (1, 2, 3)),
        "RAA": (raa, (1, 2, 3)),
        "GenIns": (genins, (1, 2, 3)),
    }
    header = ["Triangle", "Total: backfitting", "chain ladder", "By cell: backfitting", "chain ladder"]
    print()
    print_table(header, [[name, *errors(*test)] for name, test in tests.items()])

    generator, rows = np.random.default_rng(0), []
    for name, drift in {"shortens by a third": -0.4, "stays": 0.0, "lengthens by a half": 0.4}.items():
        misses = np.array([simulated(drift, generator) for _ in range(options.repeats)])
        rows.append([name, *(f"{share:.1%}" for share in np.sqrt(np.mean(misses**2, axis=0)))])
    print()
    print_table(["The mean delay", "Backfitting", "Chain ladder"], rows)
