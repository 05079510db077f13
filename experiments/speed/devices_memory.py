"""Memory and accuracy on a partitioned folder: a fit in one process and in two, and predicting every row.

It reads /proc, so it needs Linux.
"""

import contextlib
import os
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import survflow as sf
from experiments.common import parser, print_table

FILE_ROWS, COLUMNS, SHAPE = 500_000, 20, 1.5
TIMES = np.array([0.25, 0.5, 1.0, 2.0])


def simulate(rows, seed):
    """The table, and each row's true Weibull scale."""
    generator = np.random.default_rng(seed)
    X = pd.DataFrame(generator.normal(size=(rows, COLUMNS))).add_prefix("x")
    scale = np.exp(X.x0 / 2 + X.x1 * X.x2 / 4 + (X.x3 > 0.5) / 2).to_numpy()
    life, seen = scale * generator.weibull(SHAPE, rows), generator.uniform(0, 3, rows)
    return X.assign(time=np.minimum(life, seen), event=life <= seen), scale


def write(folder, rows):
    """Partitioned by the sign of a covariate, so that two processes hold unlike halves."""
    for start in range(0, rows, FILE_ROWS):
        table = simulate(min(FILE_ROWS, rows - start), start + 1)[0]
        table.assign(side=(table.x0 > 0) * 1).to_parquet(
            folder, partition_cols=["side"], use_dictionary=False
        )


def error_from_truth(path):
    table, scale = simulate(20_000, 0)
    truth = np.exp(-((TIMES / scale[:, None]) ** SHAPE))
    return np.abs(sf.load(path).predict_distribution(table).survival(TIMES) - truth).mean()


def scratch_bytes(pid):
    sizes = {}
    with contextlib.suppress(OSError):
        for link in Path(f"/proc/{pid}/fd").iterdir():
            if os.readlink(link).endswith("(deleted)"):
                sizes[link.stat().st_ino] = link.stat().st_size
    return sum(sizes.values())


def peak_bytes(pid):
    """Not from `wait4`, whose figure starts at the size of the parent."""
    with contextlib.suppress(OSError, IndexError):
        return 1024 * int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0])
    return 0


def run(*commands):
    """The most memory and scratch files of any one process, in GB, and the CPU seconds of all."""
    start = [sys.executable, "-m", "survflow"]
    processes = [subprocess.Popen([*start, *map(str, words)], stdout=sys.stderr) for words in commands]
    peaks, before = np.zeros(2), os.times()
    while running := [process for process in processes if process.poll() is None]:
        peaks = np.max([peaks, *([peak_bytes(p.pid), scratch_bytes(p.pid)] for p in running)], axis=0)
        time.sleep(0.1)
    if any(process.returncode for process in processes):
        sys.exit("It failed.")
    return *(peaks / 1e9), round(sum(os.times()[2:4]) - sum(before[2:4]))


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--rows", type=int, default=30_000_000)
    arguments.add_argument("--set", nargs="+", default=[], help="the flow's settings, such as max_steps=300")
    arguments.add_argument("--only", nargs="+", default=["one", "two", "predict"])
    options = arguments.parse_args()
    with tempfile.TemporaryDirectory() as name, socket.create_server(("127.0.0.1", 0)) as free:
        job = ["--coordinator", f"127.0.0.1:{free.getsockname()[1]}", "--processes", 2, "--process-id"]
        free.close()
        folder, model, rows = Path(name) / "table", Path(name) / "model.sf", []
        write(folder, options.rows)
        fit = ["fit", folder, "--time", "time", "--event", "event", "--drop", "side", "--out", model]
        fit += [f"--set={setting}" for setting in options.set]
        tasks = {
            "one": ("`fit`, one process", [fit]),
            "two": ("`fit`, each of two processes", [[*fit, *job, number] for number in (0, 1)]),
            "predict": (
                "`predict`",
                [["predict", model, folder, "--times", 1, "--no-median", "--out", f"{name}/out.parquet"]],
            ),
        }
        for label, commands in map(tasks.get, options.only):
            rows.append([label, *run(*commands), error_from_truth(model) if "fit" in label else ""])
            print(rows[-1], file=sys.stderr)
    print_table(["", "Peak GB", "Scratch GB", "CPU seconds", "Error of survival"], rows, 3)


if __name__ == "__main__":
    main()
