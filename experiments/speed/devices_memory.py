"""The peak memory of fitting the default flow to ten million rows, from Parquet and from memory."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

import survflow as sf
from experiments.common import parser, print_table

GROUP = 500_000


def block(rows, columns, seed):
    generator = np.random.default_rng(seed)
    X = pd.DataFrame(generator.normal(size=(rows, columns)), columns=[f"x{j}" for j in range(columns)])
    life, seen = (
        np.exp(X.x0 / 2 + X.x1 * X.x2 / 4) * generator.weibull(1.5, rows),
        generator.uniform(0, 3, rows),
    )
    return X, np.minimum(life, seen), life <= seen


def groups(options):
    for start in range(0, options.rows, GROUP):
        yield slice(start, start + GROUP), *block(min(GROUP, options.rows - start), options.columns, start)


def write(options):
    tables = (pa.table(X.assign(time=time, event=event)) for _, X, time, event in groups(options))
    first = next(tables)
    with pq.ParquetWriter(options.write, first.schema, use_dictionary=False) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)


def fit_in_memory(options):
    X, y = (
        np.empty((options.rows, options.columns)),
        np.empty(options.rows, [("event", bool), ("time", float)]),
    )
    for rows, *part in groups(options):
        X[rows], y["time"][rows], y["event"][rows] = part
    sf.FlowSurvival(random_state=0, max_steps=options.steps).fit(X, y).save(options.fit)


def peak_gigabytes(*words):
    process = subprocess.Popen([sys.executable, *map(str, words)], stdout=sys.stderr)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit("It failed.")
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--rows", type=int, default=10_000_000)
    arguments.add_argument("--columns", type=int, default=20)
    arguments.add_argument("--steps", type=int, default=5000, help="the most training steps")
    arguments.add_argument("--write", help="only write the table to this file")
    arguments.add_argument("--fit", help="only fit in memory, and save to this file")
    options = arguments.parse_args()
    if options.write or options.fit:
        return write(options) if options.write else fit_in_memory(options)
    with tempfile.TemporaryDirectory() as name:
        table, out, rows = Path(name) / "table.parquet", Path(name) / "model.sf", []
        again = ["-m", __spec__.name, *sys.argv[1:]]
        peak_gigabytes(*again, "--write", table)
        fit = ["fit", table, "--time", "time", "--event", "event", f"--set=max_steps={options.steps}"]
        for label, words, held in [
            ("`survflow fit` on Parquet", ["-m", "survflow", *fit, "--out", out], 0.0),
            (
                "`fit` on a float64 array",
                [*again, "--fit", out],
                options.rows * (8 * options.columns + 9) / 1e9,
            ),
        ]:
            peak, last = peak_gigabytes(*words), sf.load(out).history_[-1]
            rows.append([label, f"{peak:.2f}", f"{held:.2f}", last["step"], last["held_out_loss"]])
    print_table(["", "Peak GB", "Of that, the caller's X and y", "Steps", "Held-out loss"], rows, 6)


if __name__ == "__main__":
    main()
