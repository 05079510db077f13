"""The largest differences from R's survival package, on myeloid, cgd and kidney."""

import numpy as np
import pandas as pd

import survflow as sf
from experiments.common import parser, print_table


def gap(ours, theirs):
    return float(np.abs(np.asarray(ours) - np.asarray(theirs)).max())


def myeloid(read):
    rows, known = read("myeloid"), read("myeloid_occupation").query("group == 'all'")
    y = sf.outcome(rows.stop, cause=rows.to, entry=rows.start, subject=rows.id, state=rows["from"])
    process = sf.MultiState(sf.censoring.AalenJohansen()).fit(None, y).predict_process(state="entry")
    times, at = np.unique(known.time, return_inverse=True)
    cells = 0, at, [process.states.index(state) for state in known.state]
    yield "myeloid: occupation", gap(process.occupation(times)[cells], known.probability)
    yield "myeloid: its standard error", gap(process.standard_error("occupation", times)[cells], known.se)
    for ties, known in read("myeloid_cox").groupby("ties"):
        found = sf.MultiState(sf.hazards.Cox(ties=ties)).fit(rows[["trt"]].eq("B") * 1, y).summary()
        moves = list(zip(known["from"], known.to, strict=True))
        yield f"myeloid: Cox for each move, {ties}", gap(found.droplevel(2).coef[moves], known.coef_trtB)


def cgd(read):
    rows, known = read("cgd"), read("cgd_mean_cumulative").query("treated == 'all'")
    y = sf.outcome(rows.stop, rows.event, entry=rows.start, subject=rows.id, state=["well"] * len(rows))
    process = sf.MultiState(sf.censoring.AalenJohansen()).fit(None, y).predict_process(state="well")
    yield "cgd: mean count", gap(process.expected_moves(known.time)[0], known.mean_count)
    yield (
        "cgd: its robust error",
        gap(process.standard_error("expected_moves", known.time)[0], known.robust_se),
    )


def kidney(read):
    rows, known = read("kidney"), read("kidney_frailty").query("ties == 'efron' and search == 'tight'")
    y = sf.outcome(rows.time, rows.event, subject=rows.id)
    found = sf.hazards.Cox(frailty=True).fit(rows[["age", "female"]], y).summary().coef
    yield "kidney: coefficients with frailty", gap(found, known.coef)


if __name__ == "__main__":
    folder = parser(__doc__, data=True).parse_args().data / "histories"
    checks = (check(lambda name: pd.read_csv(folder / f"{name}.csv")) for check in (myeloid, cgd, kidney))
    print_table(["Answer", "Largest difference"], (row for check in checks for row in check), digits=1)
