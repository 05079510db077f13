"""How often 95% intervals hold a simulated truth, and 5% tests accept one, under weights and clusters."""

import itertools
import warnings

import numpy as np
import pandas as pd
from scipy import special

import survflow as sf
from experiments.common import parser, print_table
from survflow.censoring import AalenJohansen, KaplanMeier, NelsonAalen, compare_groups, gray_test
from survflow.hazards import Cox, Weibull, proportionality_test

# In every design the hazard is 1, whatever the covariates, and half of the events are of cause 1.
AT, SURVIVAL = 0.7, np.exp(-0.7)


def weighted(rng):
    """1,000 rows, weighted by the inverse of their chance of being in their arm."""
    chance = special.expit(0.8 * rng.normal(size=1000) - 1.5)
    arm = rng.random(1000) < chance
    rows = {"id": np.arange(1000), "arm": arm, "x": rng.normal(size=1000), "time": rng.exponential(size=1000)}
    return pd.DataFrame(rows).assign(weight=1 / np.where(arm, chance, 1 - chance), entry=0.0, end=2.0)


def clustered(rng, paired=False):
    """150 clusters of 6 rows, whose times are joined by a normal copula."""
    cluster = np.arange(900) // 6
    time = -np.log(special.ndtr(0.8 * rng.normal(size=150)[cluster] + 0.6 * rng.normal(size=900)))
    rows = {"id": cluster, "arm": np.arange(900) % 2 if paired else cluster % 2, "time": time}
    return pd.DataFrame(rows).assign(x=rng.normal(size=150)[cluster], weight=1.0, entry=0.0, end=2.0)


def recurrent(rng):
    """300 subjects whose rates are gamma with mean 1, each followed to time 2."""
    rows = []
    for subject, (count, x) in enumerate(
        zip(rng.poisson(2 * rng.gamma(1, 1, 300)), rng.normal(size=300), strict=True)
    ):
        edges = np.r_[0, np.sort(rng.uniform(0, 2, count)), 3]
        rows += [(subject, subject % 2, x, *ends) for ends in itertools.pairwise(edges)]
    return pd.DataFrame(rows, columns=["id", "arm", "x", "entry", "time"]).assign(weight=1.0, end=2.0)


def overlapping(rng):
    """300 subjects, each with a row for the time left at every one of six landmarks that it outlives."""
    rows = weighted(rng)[:300].assign(weight=1.0, arm=np.arange(300) % 2)
    return pd.concat(
        [rows.assign(time=rows.time - mark)[rows.time > mark] for mark in np.arange(6) / 5], ignore_index=True
    )


DESIGNS = {
    "Weights": weighted,
    "Clusters": clustered,
    "Pairs": lambda rng: clustered(rng, paired=True),
    "Recurrence": recurrent,
    "Landmarks": overlapping,
}


def holds(bounds, truth):
    return np.ravel((bounds[0] <= truth) & (truth <= bounds[1]))


def verdicts(rows, robust, rng):
    X, weights, event = rows[["arm", "x"]].astype(float), rows.weight, rows.time <= rows.end
    fields = {"time": np.minimum(rows.time, rows.end), "entry": rows.entry, "subject": rows.id}
    y, new, found = sf.outcome(event=event, **fields), pd.DataFrame({"arm": [0, 1], "x": 0.5}), {}
    for Model in (Cox, Weibull):
        model, name = Model(robust=robust).fit(X, y, weights), Model.__name__
        summary = model.summary()
        found[f"{name}: coefficient"] = summary.p_value.iloc[0] > 0.05
        found[f"{name}: likelihood-ratio test"] = summary.tests.p_value.iloc[0] > 0.05
        found[f"{name}: band"] = holds(model.credible_band(new, [AT]), SURVIVAL).mean()
    cox = Cox(strata="arm", robust=robust).fit(X, y, weights)
    found["Cox: band of one stratum"], found["Cox: band of the other"] = holds(
        cox.credible_band(new, [AT]), SURVIVAL
    )
    found["Cox: test of proportionality"] = (
        proportionality_test(cox, X, y, sample_weight=weights).p_value.iloc[-1] > 0.05
    )
    found["Nelson-Aalen"] = holds(
        NelsonAalen(robust=robust).fit(None, y, weights).cumulative_hazard_band([AT]), AT
    )[0]
    groups = compare_groups(y, rows.arm, horizon=1.5, sample_weight=weights, robust=robust)
    found["Log-rank test"] = groups.test.p_value > 0.05
    if not rows.entry.any():  # the rest follow a row to its only event
        found["Kaplan-Meier"] = holds(
            KaplanMeier(robust=robust).fit(None, y, weights).survival_band([AT]), SURVIVAL
        )[0]
        for gap in groups.differences.itertuples():
            found[f"Difference of {gap.quantity.replace('_', ' ')}s"] = gap.lower <= 0 <= gap.upper
        causes = sf.outcome(cause=event * rng.integers(1, 3, len(rows))[rows.id], **fields)
        band = AalenJohansen(robust=robust).fit(None, causes, weights).incidence_band([AT], 1)
        found["Aalen-Johansen"] = holds(band, (1 - SURVIVAL) / 2)[0]
        found["Gray's test"] = (
            gray_test(causes, rows.arm, 1, sample_weight=weights, robust=robust).p_value > 0.05
        )
    return found


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--repeats", type=int, default=200, help="cohorts for each design")
    repeats, cells = arguments.parse_args().repeats, {}
    warnings.simplefilter("ignore", sf.SurvflowWarning)
    for name, design in DESIGNS.items():
        default, plain = (
            pd.DataFrame(
                verdicts(design(rng), robust, rng) for rng in map(np.random.default_rng, range(count))
            ).mean()
            for robust, count in (("auto", repeats), (False, repeats // 4))
        )
        cells[name] = default.map("{:.0%}".format) + plain.map(" ({:.0%})".format)
    table = pd.DataFrame(cells, cells["Weights"].index).fillna("")
    print_table(["Interval or test", *table], list(table.itertuples()))
