"""Time the table reader and writer against pandas, on a simulated book."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from survflow.io._read import open_table
from survflow.io._write import write_table


def seconds(work, repeats):
    best = np.inf
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        best = min(best, time.perf_counter() - started)
    return best


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=2)
    args = parser.parse_args()
    generator = np.random.default_rng(0)
    book = pd.DataFrame(generator.normal(size=(args.rows, 6)).round(4)).add_prefix("x")
    book["x0"] = book["x0"].where(book["x0"] < 2)
    book["grade"] = generator.choice(["prime", "near prime", "subprime"], args.rows)
    book["months"] = generator.integers(1, 72, args.rows)
    book["amount"] = generator.uniform(500, 90_000, args.rows).round(2)

    with tempfile.TemporaryDirectory() as folder:
        plain, german, out = (Path(folder) / name for name in ("plain.csv", "german.csv", "out.csv"))
        write_table(book, plain)
        write_table(book.assign(amount=book["amount"].map("{:_.2f}".format)), german)
        german.write_bytes(german.read_bytes().translate(bytes.maketrans(b",._", b";,.")))
        told = {"sep": ";", "decimal": ",", "thousands": "."}
        pd.testing.assert_frame_equal(open_table(german).frame(), open_table(plain).frame())
        tasks = [
            ("Read plain CSV", lambda: open_table(plain).frame(), "read_csv", lambda: pd.read_csv(plain)),
            (
                "Read plain CSV",
                lambda: open_table(plain).frame(),
                "read_csv, Arrow engine",
                lambda: pd.read_csv(plain, engine="pyarrow"),
            ),
            (
                "Read 1.234,5 with semicolons",
                lambda: open_table(german).frame(),
                "read_csv, told the format",
                lambda: pd.read_csv(german, **told),
            ),
            ("Write CSV", lambda: write_table(book, out), "to_csv", lambda: book.to_csv(out, index=False)),
        ]
        print(f"| {args.rows:,} rows, 9 columns | survflow (s) | pandas | pandas (s) | Speed-up |")
        print("|---|---|---|---|---|")
        for task, ours, name, peer in tasks:
            mine, theirs = seconds(ours, args.repeats), seconds(peer, args.repeats)
            print(f"| {task} | {mine:.2f} | {name} | {theirs:.2f} | {theirs / mine:.2f} |")


if __name__ == "__main__":
    main()
