"""The flow's average curves against lifelines' and R's nonparametric estimates, and held-out auto loans."""

import subprocess
import tempfile
from io import StringIO

import numpy as np
import pandas as pd
from lifelines import KaplanMeierFitter

import survflow as sf
from experiments.common import parser, print_table

LOAN_FEATURES = ["risk.cat", "bond", "orig.apr", "orig.loan.amt", "calc.pmt"]
WELL_FILLED_AGE = 18  # months
LEAST_AT_RISK = 50
SURVFIT = """
library(survival); d <- read.csv(commandArgs(TRUE)[1]); times <- as.numeric(commandArgs(TRUE)[-1])
fit <- survfit(Surv(entry, time, factor(cause)) ~ 1, d, id = seq_len(nrow(d)))
s <- summary(fit, times = times, extend = TRUE)
write.csv(data.frame(c(s$pstate[, -1]), c(s$lower[, -1]), c(s$upper[, -1])), row.names = FALSE)
"""
options = parser(__doc__, data=True).parse_args()


def read(name):
    return pd.read_csv(options.data / f"{name}.csv")


def flow(X, y):
    return sf.FlowSurvival(hidden=(32, 32), random_state=0).fit(X, y)


def agreement(label, ours, estimate, low=None, high=None):
    """The largest gap, and how many times lie within the band or within 0.02."""
    gap = np.abs(ours - estimate)
    inside = (gap <= 0.02) | (False if low is None else (low <= ours) & (ours <= high))
    return [label, f"{gap.max():.3f}", f"{np.sum(inside)} of {len(gap)}"]


def against_aalen_johansen(label, distribution, entry, time, cause, times, start=0):
    """R's estimate and pointwise 95% band. `cause` is 0, or a position among the causes counted from 1."""
    with tempfile.NamedTemporaryFile("w", suffix=".csv") as file:
        pd.DataFrame({"entry": entry, "time": time, "cause": cause}).to_csv(file.name, index=False)
        command = ["Rscript", "-e", SURVFIT.strip().replace("\n", ";"), file.name, *map(str, times)]
        reference = pd.read_csv(StringIO(subprocess.check_output(command, text=True))).to_numpy()
    for name, block in zip(distribution.causes, np.split(reference, 2), strict=True):
        yield agreement(
            f"{label}, {name}", distribution.incidence(times - start, name).mean(axis=0), *block.T
        )


def channing():
    table, start = read("channing"), 68 * 12
    X, times = table[["gender"]], np.arange(70, 96) * 12.0
    d = flow(X, sf.outcome(table.age, table.death, entry=table.ageentry)).predict_distribution(X)
    late = table[table.age > np.maximum(table.ageentry, start)]
    curve = KaplanMeierFitter().fit(
        late.age, late.death, entry=np.maximum(late.ageentry, start), timeline=times
    )
    ours = d.given_survival(start).survival(times - start).mean(axis=0)
    yield agreement(
        "channing, from 68 years",
        ours,
        curve.survival_function_.to_numpy()[:, 0],
        *curve.confidence_interval_.to_numpy().T,
    )


def turnbull(left, right, times):
    """The self-consistent estimate at `times`, with mass on the intervals' upper ends."""
    ends = np.unique(right)
    covers = ((left[:, None] < ends) & (ends <= right[:, None])).astype(float)
    mass = np.full(len(ends), 1 / len(ends))
    for _ in range(2000):
        mass *= covers.T @ (1 / (covers @ mass)) / len(left)
    return (ends > times[:, None]) @ mass


def bcos():
    table, times, generator = read("bcos"), np.arange(3.0, 46, 3), np.random.default_rng(0)
    model = flow(table[["treatment"]], sf.outcome(table.left, upper=table.right))
    for arm, rows in table.groupby("treatment"):
        ends = rows[["left", "right"]].to_numpy(float)
        resamples = [turnbull(*generator.choice(ends, len(ends)).T, times) for _ in range(200)]
        ours = model.predict_distribution(rows[:1]).survival(times)[0]
        yield agreement(
            f"bcos, {arm}", ours, turnbull(*ends.T, times), *np.quantile(resamples, [0.025, 0.975], axis=0)
        )


def mgus2():
    table = read("mgus2")
    time, cause = np.where(table.pstat, table.ptime, table.futime), np.where(table.pstat, 2, table.death)
    X = table[["age", "sex", "hgb", "creat", "mspike"]]
    d = flow(X, sf.outcome(time, cause=np.array(["", "death", "progression"])[cause])).predict_distribution(X)
    yield from against_aalen_johansen("mgus2", d, 0, time, cause, np.arange(1, 26) * 12.0)


def loans():
    table = read("auto_loans")
    cause = np.select([table.D == 1, table.R == 1], ["default", "prepaid"], "")
    y = sf.outcome(table.Z, cause=cause, entry=table["cur.age"])
    held = np.random.default_rng(0).random(len(table)) < 0.2
    return table, y, held, flow(table[LOAN_FEATURES][~held], y[~held])


def loans_by_class(table, y, model):
    for name, rows in table[table.Z > WELL_FILLED_AGE].groupby("risk.cat"):
        times = np.arange(WELL_FILLED_AGE + 3.0, np.sort(rows.Z)[-LEAST_AT_RISK] + 1, 3)
        d = model.predict_distribution(rows.sample(min(len(rows), 2000), random_state=0)).given_survival(
            WELL_FILLED_AGE
        )
        entry = np.maximum(rows["cur.age"], WELL_FILLED_AGE)
        yield from against_aalen_johansen(
            f"auto loans, {name}", d, entry, rows.Z, rows.D + 2 * rows.R, times, WELL_FILLED_AGE
        )


def held_out_loans(table, y, held, model):
    X, horizons = table[LOAN_FEATURES], np.arange(3.0, 37, 3)
    models = {
        "flow": model,
        "Weibull": sf.hazards.Weibull(resolution="auto").fit(X[~held], y[~held]),
        "Cox": sf.hazards.Cox().fit(X[~held], y[~held]),
    }
    test = y[held]
    since_entry = sf.outcome(test["time"] - test["entry"], cause=test["cause"])
    for name, fitted in models.items():
        risk = (
            fitted.predict_distribution(X[held]).given_survival(test["entry"]).incidence(horizons, "default")
        )
        brier = sf.metrics.integrated_brier_score(since_entry, 1 - risk, horizons, cause="default")
        yield [
            name,
            "" if name == "Cox" else f"{fitted.log_likelihood(X[held], test).mean():.4f}",
            f"{brier:.5f}",
        ]


table, y, held, model = loans()
print_table(
    ["Model", "Log-likelihood", "Brier score for default"], list(held_out_loans(table, y, held, model))
)
print()
print_table(
    ["Curve", "Largest gap", "Times within the band or 0.02"],
    [*channing(), *bcos(), *mgus2(), *loans_by_class(table, y, model)],
)
