"""Four workers share a study and one is killed in mid-trial: is any finished trial lost or counted twice?

It runs on a journal, and on a PostgreSQL server that it starts on loopback from the installed binaries.
"""

import argparse
import collections
import contextlib
import glob
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from optuna.trial import TrialState

from survflow.sweep._storage import open_storage

WORKERS = 4
FINISHED = (TrialState.COMPLETE, TrialState.PRUNED)


@contextlib.contextmanager
def postgres(binaries):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    user = "postgres" if os.geteuid() == 0 else None  # the server refuses to run as root
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)

        def run(program, *words):
            command = [Path(binaries) / program, "-D", f"{folder}/db", *words]
            subprocess.run(command, user=user, cwd=folder, check=True, stdout=subprocess.DEVNULL)

        run("initdb", "--username", "sweep", "--auth", "trust", "--no-sync")
        run("pg_ctl", "start", "-l", "log", "-o", f"-h 127.0.0.1 -p {port} -k {folder}")
        try:
            yield f"postgresql://sweep@127.0.0.1:{port}/postgres"
        finally:
            run("pg_ctl", "stop", "-m", "fast")


def attempts(storage):
    studies = storage.get_all_studies()
    return storage.get_all_trials(storage.get_study_id_from_name("sweep")) if studies else []


def kill_in_a_trial(worker, storage):
    """The attempts at the moment of the kill, or None if it is not yet time."""
    if sum(a.state in FINISHED for a in attempts(storage)) < WORKERS:
        return None
    worker.send_signal(signal.SIGSTOP)  # so that it cannot finish between the look and the kill
    time.sleep(0.3)
    seen = attempts(storage)
    busy = any(a.state == TrialState.RUNNING and a.params and a.user_attrs["pid"] == worker.pid for a in seen)
    worker.send_signal(signal.SIGKILL if busy else signal.SIGCONT)
    return seen if busy else None


def kill_one(location, data, out, trials):
    command = [
        sys.executable,
        "-m",
        "survflow",
        "sweep",
        data,
        "--time",
        "t",
        "--event",
        "e",
        "--model",
        "cox",
    ]
    command += ["--space", "alpha={low = 1, high = 1e5, log = true}", "--metric", "concordance"]
    command += ["--trials", str(trials), "--heartbeat", "1", "--storage", location, "--out", out]
    workers = [
        subprocess.Popen([*command, *["--no-finish"] * (k > 0)], stdout=subprocess.DEVNULL)
        for k in range(WORKERS)
    ]
    try:
        deadline = time.monotonic() + 600
        while not Path(out).exists() and time.monotonic() < deadline:
            time.sleep(0.2)
        time.sleep(1)  # leave it to the workers to race for the empty storage
        with open_storage(location) as storage:
            while (before := kill_in_a_trial(workers[-1], storage)) is None:
                if time.monotonic() > deadline or workers[-1].poll() is not None:
                    sys.exit("The worker was never caught in a trial. If it did not fail, raise --trials.")
                time.sleep(0.3)
            statuses = [worker.wait(600) for worker in workers]
            after = attempts(storage)
    finally:
        for worker in workers:
            worker.kill()
    done = [a for a in after if a.state in FINISHED]
    counts = collections.Counter(a.user_attrs["slot"] for a in done)
    killed = [a for a in after if a.state == TrialState.FAIL and "released" not in a.user_attrs]
    return {
        "Workers that ran trials": len({a.user_attrs["pid"] for a in after}),
        "Workers that ended well": statuses.count(0),
        "Trials on the leaderboard": len(
            pd.read_csv(Path(out) / "leaderboard.csv").query("state != 'failed'")
        ),
        "Cut short": len(killed),
        "Run again alike": sum(any(a.params == b.params for b in done) for a in killed),
        "Finished, then lost": sum(a.state in FINISHED and a.value != after[a.number].value for a in before),
        "Counted twice": sum(count > 1 for count in counts.values()),
        "Left running": sum(a.state == TrialState.RUNNING for a in after),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=32)
    parser.add_argument("--postgres", default=max(glob.glob("/usr/lib/postgresql/*/bin"), default=None))
    args = parser.parse_args()
    if args.postgres is None:
        parser.error("Install PostgreSQL, or name the folder of its binaries with --postgres.")
    generator = np.random.default_rng(0)
    book = pd.DataFrame(generator.normal(size=(5000, 5))).add_prefix("x")
    book = book.assign(t=generator.exponential(np.exp(book["x0"])), e=generator.random(len(book)) < 0.7)
    with tempfile.TemporaryDirectory() as folder, postgres(args.postgres) as url:
        book.to_parquet(data := f"{folder}/book.parquet")
        storages = {"Journal": f"{folder}/study.journal", "PostgreSQL": url}
        results = {name: kill_one(at, data, f"{folder}/{name}", args.trials) for name, at in storages.items()}
    print(f"| {args.trials} trials | {' | '.join(results)} |\n|---|---|---|")
    for fact in results["Journal"]:
        print(f"| {fact} | {' | '.join(str(result[fact]) for result in results.values())} |")


if __name__ == "__main__":
    main()
