"""`survflow ecl` on up to a million loans, under three scenarios of 13 quarters: time and memory."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import survflow as sf
from experiments.common import parser, print_table

COMMAND = """ecl model.sf book.parquet --exposure balance --lgd 0.5 --age age --term term --interest-rate rate
    --discount-rate rate --year 12 --segment grade --id loan --origination-pd first_pd --scenarios
    scenarios.csv --out loans.parquet --report ecl.html"""


def loans(count, generator):
    term = generator.choice([36, 48, 60, 72], count)
    return pd.DataFrame(
        {
            "loan": np.arange(count),
            "score": generator.normal(size=count),
            "rate": generator.uniform(0.03, 0.15, count),
            "grade": generator.choice(list("ABCDE"), count),
            "unemployment": generator.uniform(3, 11, count),
            "balance": generator.lognormal(9.5, 0.5, count),
            "term": term,
            "age": generator.integers(0, term),
            "first_pd": 0.02,
        }
    )


def fitted(name, generator):
    X = loans(5000, generator)[["score", "rate", "grade", "unemployment"]]
    default = 250 * generator.weibull(1.3, 5000) * np.exp(0.5 * X.score - 0.1 * (X.unemployment - 5))
    ends = np.array([np.full(5000, 72), default, generator.exponential(4 / X.rate)])
    y = sf.outcome(ends.min(axis=0), cause=np.array(["", "default", "prepaid"])[ends.argmin(axis=0)])
    return {"weibull": sf.hazards.Weibull, "cox": sf.hazards.Cox, "flow": sf.FlowSurvival}[name]().fit(X, y)


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--model", choices=["weibull", "cox", "flow"], default="weibull")
    arguments.add_argument("--loans", type=int, nargs="+", default=[1000, 250_000, 1_000_000])
    options, generator, rows = arguments.parse_args(), np.random.default_rng(0), []
    quarters, hump = pd.period_range("2025Q1", periods=13, freq="Q"), np.sin(np.arange(1, 14) / 5) ** 2
    scenarios = pd.concat(
        pd.DataFrame({"Scenario": name, "Weight": weight, "Date": quarters, "unemployment": 4 + rise * hump})
        for name, weight, rise in [("baseline", 0.6, 0.5), ("adverse", 0.3, 3), ("severe", 0.1, 6)]
    )
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        fitted(options.model, generator).save(folder / "model.sf")
        scenarios.to_csv(folder / "scenarios.csv", index=False)
        for count in options.loans:
            loans(count, generator).to_parquet(folder / "book.parquet")
            command = [sys.executable, "-m", "survflow", *COMMAND.split()]
            process = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
            _, status, usage = os.wait4(process.pid, 0)
            assert status == 0
            rows.append([count, usage.ru_utime + usage.ru_stime, round(usage.ru_maxrss * 1024 / 1e6)])
    least, start = rows[0][:2]
    print_table(
        ["Loans", "CPU s", "Peak MB", "Microseconds for each further loan"],
        [[f"{n:,}", s, mb, 1e6 * (s - start) / (n - least) if n > least else ""] for n, s, mb in rows],
        3,
    )


if __name__ == "__main__":
    main()
