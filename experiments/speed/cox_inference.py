"""A stratified Cox fit with errors clustered by subject, against R's survival and lifelines."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import survflow as sf
from experiments.common import parser, peak_megabytes, print_table
from experiments.speed.hazards import cpu_seconds

COLUMNS = [f"x{j}" for j in range(10)]
IN_R = f"""
library(survival)
d <- read.csv(commandArgs(TRUE)[1])
model <- Surv(entry, time, event) ~ {" + ".join(COLUMNS)} + strata(site)
if (all(d$entry == 0)) model <- update(model, Surv(time, event) ~ .)
spent <- system.time(fit <- coxph(model, d, cluster = subject))
cat(spent[1] + spent[2], format(sqrt(diag(vcov(fit))), digits = 12))
"""


def cohort(rows, hard=False):
    """Two rows a subject in 20 strata. Times are whole days, or if `hard` distinct, with late entries."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(rows, 10)), columns=COLUMNS)
    table["subject"] = np.arange(rows) // 2
    table["site"], frailty = table.subject % 20, rng.gamma(2, 0.5, rows)[table.subject]
    latent = rng.exponential(1000 * np.exp(table.x1 / 2 - table.x0 + table.site / 20) / frailty)
    censor = rng.exponential(2000, rows)
    table["time"], table["event"] = np.minimum(latent, censor) + 1, 1 * (latent <= censor)
    table["entry"] = (table.time - 1) * rng.random(rows) * hard
    return table if hard else table.assign(time=np.floor(table.time))


def ours(table):
    y = sf.outcome(table.time, table.event, entry=table.entry, subject=table.subject)
    return sf.hazards.Cox(strata="site", robust=True).fit(table[[*COLUMNS, "site"]], y).standard_errors_


def in_r(table):
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder, "cohort.csv"), index=False)
        printed = subprocess.run(["Rscript", "-e", IN_R, path], capture_output=True, text=True, check=True)
    seconds, *errors = map(float, printed.stdout.split())
    return seconds, errors


def in_lifelines(table, **settings):
    from lifelines import CoxPHFitter

    frame = table[[*COLUMNS, "site", "time", "event", *settings.values()]]
    return cpu_seconds(
        lambda: CoxPHFitter().fit(frame, "time", "event", strata="site", **settings).standard_errors_
    )


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--rows", type=int, default=100_000)
    rows, lines = arguments.parse_args().rows, []
    ours(cohort(2000))  # imports
    for hard in (False, True):  # first, so that the peak is not a peer's
        table = cohort(10 * rows, hard)
        lines.append(
            (
                f"{len(table):,}",
                hard,
                cpu_seconds(lambda table=table: ours(table))[0],
                peak_megabytes() / 1000,
            )
        )
    print_table(["Rows", "Distinct times and entries", "CPU seconds", "Peak GB so far"], lines, 3)
    lines = []
    for hard, peer, fit in [
        (False, "R", in_r),
        (True, "R", in_r),
        (False, "lifelines", lambda table: in_lifelines(table, cluster_col="subject")),
    ]:
        table = cohort(rows, hard)
        (seconds, errors), (theirs, expected) = cpu_seconds(lambda table=table: ours(table)), fit(table)
        gap = f"{np.abs(errors / np.asarray(expected) - 1).max():.0e}"
        lines.append((f"{rows:,}", hard, seconds, peer, theirs, theirs / seconds, gap))
    header = [
        "Rows",
        "Distinct times and entries",
        "CPU seconds",
        "Peer",
        "Its seconds",
        "Ratio",
        "Gap in errors",
    ]
    print_table(header, lines, 3)
