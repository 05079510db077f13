"""Kill twenty workers of a sweep under a relative path, some while they hold the journal's lock."""

import collections
import contextlib
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
from optuna.trial import TrialState

from experiments.common import parser, print_table
from experiments.resilience.sweep_kill import FINISHED, attempts
from survflow.data import loan_book
from survflow.sweep._storage import open_storage

WORKERS = 2
LOCK = Path("out/study.journal.lock")
SWEEP = (
    "sweep book.parquet --time t --event e --model cox --folds 2 --metric concordance --out out --heartbeat 3"
)


def start(trials, *words):
    space = "alpha={low = 1, high = 1e5, log = true}"
    command = [sys.executable, "-m", "survflow", *SWEEP.split(), "--space", space, "--sampler", "random"]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    return subprocess.Popen([*command, "--trials", str(trials), *words], **quiet)


def holds_lock(worker):
    with contextlib.suppress(FileNotFoundError):
        return LOCK.read_text().startswith(f"process {worker.pid} ")
    return False


def kill(worker, with_lock, generator):
    """Once it has written to the journal: at that moment, or a little later. Whether it left its lock."""
    deadline = time.monotonic() + 600
    while True:
        if worker.poll() is not None or time.monotonic() > deadline:
            sys.exit("A worker hung, failed or ran out of trials.")
        if holds_lock(worker):
            time.sleep(0 if with_lock else generator.uniform(0.05, 0.3))
            worker.send_signal(signal.SIGSTOP)
            os.waitpid(worker.pid, os.WUNTRACED)
            if holds_lock(worker) or not with_lock:
                worker.kill()
                worker.wait()
                return holds_lock(worker)
            worker.send_signal(signal.SIGCONT)
        time.sleep(0.0002)


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--kills", type=int, default=20)
    options, generator, book = arguments.parse_args(), random.Random(0), loan_book(2000)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        book.X.assign(t=book.y["time"], e=book.y["event"]).to_parquet("book.parquet")
        left_locks, finished, workers = 0, {}, []
        try:
            for first in range(0, options.kills, WORKERS):
                # A worker that waits its turn goes on with trials, so there must be plenty.
                workers = [start(100_000, "--no-finish") for _ in range(min(WORKERS, options.kills - first))]
                for number, worker in enumerate(workers, first):
                    left_locks += kill(worker, number % 3 == 0, generator)
                with open_storage("out/study.journal") as storage:
                    seen = attempts(storage)
                finished = {a.number: a.value for a in seen if a.state in FINISHED} | finished
            trials = max(a.user_attrs["slot"] for a in seen) + 6
            workers = [start(trials)]
            status = workers[0].wait(600)
        finally:
            for worker in workers:
                worker.kill()
        with open_storage("out/study.journal") as storage:
            after = attempts(storage)
        board = pd.read_csv("out/leaderboard.csv").query("state != 'failed'")
    counts = collections.Counter(a.user_attrs["slot"] for a in after if a.state in FINISHED)
    rows = {
        "Kills": options.kills,
        "While holding the lock": left_locks,
        "Trials cut short": sum(a.state == TrialState.FAIL and "released" not in a.user_attrs for a in after),
        "Exit status of the last run": status,
        "Trials asked for": trials,
        "Trials on the leaderboard, not counting any that failed": len(board),
        "Finished, then lost": sum(after[number].value != value for number, value in finished.items()),
        "Counted twice": sum(count > 1 for count in counts.values()),
        "Left running": sum(a.state == TrialState.RUNNING for a in after),
    }
    print_table(["", "Result"], rows.items())


if __name__ == "__main__":
    main()
