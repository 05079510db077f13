"""Time a sweep over the flow's rate and penalty against a `survflow fit` process for each of its trials."""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np
import pandas as pd

import survflow as sf
from experiments.common import parser, print_table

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
    search = ["sweep", *space, "--trials", str(args.trials), "--folds", "1", "--out"]
    cold_sweep, warm_sweep = seconds(*search, f"{folder}/run"), seconds(*search, f"{folder}/again")
    board = pd.read_csv(f"{folder}/run/leaderboard.csv").sort_values("seconds")
    # Trials from across the range of durations, so that the mean of a few stands for all.
    chosen = board.iloc[((np.arange(args.processes) + 0.5) * len(board) / args.processes).astype(int)]
    cold = fit(next(chosen[len(chosen) // 2 :].itertuples()), "cold")
    warm = np.mean([fit(trial, "warm") for trial in chosen.itertuples()])
    times = {
        "Full": (warm_sweep, args.trials * warm),
        "Empty at the start": (cold_sweep, cold + (args.trials - 1) * warm),
        "None": (cold_sweep, args.trials * cold),
    }
    print_table(
        ["Compile cache", "The sweep, s", f"{args.trials} separate fits, s", "Speed-up"],
        [(name, sweep, fits, fits / sweep) for name, (sweep, fits) in times.items()],
        digits=3,
    )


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
    rows = [("One trial at a time", 1000 * alone), ("Four trials together", 1000 * together)]
    print_table(["", "ms for a step of one trial"], rows, digits=3)


def clock(args):
    return sum(os.times()[:4]) if args.cpu_time else time.perf_counter()


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--rows", type=int, default=2000)
    arguments.add_argument("--trials", type=int, default=32)
    arguments.add_argument(
        "--processes", type=int, default=2, help="how many separate fits to time and scale up"
    )
    arguments.add_argument("--vmap", action="store_true", help="instead, time training trials together")
    arguments.add_argument("--cpu-time", action="store_true", help="count CPU time, for a busy machine")
    args = arguments.parse_args()
    if args.vmap:
        against_vmap(simulate(args.rows), args)
    else:
        with tempfile.TemporaryDirectory() as folder:
            against_processes(simulate(args.rows), args, folder)


if __name__ == "__main__":
    main()
