"""Time a sweep over the flow's rate and penalty against a `survflow fit` process for each of its trials."""

import argparse
import os
import subprocess
import sys
import tempfile
import time

import numpy as np
import pandas as pd

import survflow as sf

SPACE = [
    "learning_rate={low = 0.003, high = 0.05, log = true}",
    "penalty={low = 1.0, high = 3000.0, log = true}",
]


def simulate(rows):
    generator = np.random.default_rng(0)
    book = pd.DataFrame(generator.normal(size=(rows, 8))).add_prefix("x")
    event = generator.weibull(1.5, rows) * np.exp(book["x0"] / 2 + book["x1"] * book["x2"] / 4)
    censoring = generator.exponential(2.0, rows)
    return book.assign(t=np.minimum(event, censoring), e=event <= censoring)


def against_processes(book, args, folder):
    book.to_csv(data := f"{folder}/book.csv", index=False)

    def seconds(name, *words, cache="warm"):
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/{cache}"}
        command = [sys.executable, "-m", "survflow", name, data, "--time", "t", "--event", "e", *words]
        started = clock(args)
        subprocess.run(command, env=environment, check=True, capture_output=True)
        return clock(args) - started

    def fit(trial, cache):
        settings = ["--set", f"learning_rate={trial.learning_rate}", "--set", f"penalty={trial.penalty}"]
        return seconds("fit", *settings, "--out", f"{folder}/model.sf", cache=cache)

    space = [word for setting in SPACE for word in ("--space", setting)]
    sweep = seconds("sweep", *space, "--trials", str(args.trials), "--folds", "1", "--out", f"{folder}/run")
    board = pd.read_csv(f"{folder}/run/leaderboard.csv").sort_values("seconds")
    # Trials from across the range of durations, so that the mean of a few stands for all.
    chosen = board.iloc[((np.arange(args.processes) + 0.5) * len(board) / args.processes).astype(int)]
    cold = fit(next(chosen[len(chosen) // 2 :].itertuples()), "cold")
    warm = np.mean([fit(trial, "warm") for trial in chosen.itertuples()])
    separate = {
        "`survflow fit` for each, sharing a compile cache": cold + (args.trials - 1) * warm,
        "`survflow fit` for each, with no compile cache": args.trials * cold,
    }
    print(f"| {args.trials} trials | Seconds | The sweep's speed-up |\n|---|---|---|")
    print(f"| `survflow sweep`, from an empty compile cache | {sweep:.0f} | |")
    for name, total in separate.items():
        print(f"| {name} | {total:.0f} | {total / sweep:.1f} |")


def against_vmap(book, args):
    """Members already train under one vmap, so four times the members is the work of four trials together."""
    X, y = book.drop(columns=["t", "e"]), sf.outcome(book["t"], book["e"])

    def step_seconds(members):
        durations = []
        for steps in (25, 25, 525):  # to compile, and then to take away what is not training
            started = clock(args)
            sf.FlowSurvival(members=members, max_steps=steps, patience=steps, random_state=0).fit(X, y)
            durations.append(clock(args) - started)
        return (durations[2] - durations[1]) / 500

    alone, together = step_seconds(5), step_seconds(20) / 4
    print("| A training step | ms for each trial | Speed-up |\n|---|---|---|")
    print(f"| One trial at a time | {1000 * alone:.2f} | |")
    print(f"| Four trials under one vmap | {1000 * together:.2f} | {alone / together:.2f} |")


def clock(args):
    return sum(os.times()[:4]) if args.cpu_time else time.perf_counter()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=2000)
    parser.add_argument("--trials", type=int, default=32)
    parser.add_argument(
        "--processes", type=int, default=2, help="how many separate fits to time and scale up"
    )
    parser.add_argument("--vmap", action="store_true", help="instead, time training trials together")
    parser.add_argument("--cpu-time", action="store_true", help="count CPU time, for a busy machine")
    args = parser.parse_args()
    if args.vmap:
        against_vmap(simulate(args.rows), args)
    else:
        with tempfile.TemporaryDirectory() as folder:
            against_processes(simulate(args.rows), args, folder)


if __name__ == "__main__":
    main()
