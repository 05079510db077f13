"""The shipped stress of all the auto loans, against an earlier version of survflow."""

import contextlib
import io
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
import traceback
from pathlib import Path

ROOT = Path(__file__).parents[2]


class HostClock:
    """Samples the main thread, and sums its CPU time outside JAX and imports: NumPy, pandas and ours."""

    def __init__(self):
        self.seconds, self.last = 0.0, time.thread_time()
        signal.signal(signal.SIGPROF, self.sample)
        signal.setitimer(signal.ITIMER_PROF, 0.005, 0.005)

    def sample(self, _, frame):
        before, self.last = self.last, time.thread_time()
        packages = {
            each.f_globals.get("__name__", "").partition(".")[0] for each, _ in traceback.walk_stack(frame)
        }
        if not packages & {"jax", "jaxlib", "equinox", "importlib"}:
            self.seconds += self.last - before
        self.last = time.thread_time()

    def stop(self):
        signal.setitimer(signal.ITIMER_PROF, 0)
        return self.seconds


def measure(words):
    """The whole command on one core, where all but the device's kernels run on the main thread."""
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    from survflow.cli import main

    clock = HostClock()
    with contextlib.redirect_stdout(io.StringIO()) as output:
        assert main([*words, "--json"]) == 0
    losses = json.loads(output.getvalue()).get("losses")
    print(json.dumps({"host": clock.stop(), "seconds": time.process_time(), "losses": losses}))


def main():
    import pandas as pd

    from experiments.common import parser, print_table

    arguments = parser(__doc__, data=True)
    arguments.add_argument("--earlier", type=Path, required=True, metavar="FOLDER", help="a checkout of it")
    arguments.add_argument(
        "--model", type=Path, help="its fit of configs/loans.toml, if there is one already"
    )
    options = arguments.parse_args()
    loans = options.data.resolve() / "auto_loans.csv"
    with tempfile.TemporaryDirectory() as folder:

        def run(code, cache, *words):
            settings = {"PYTHONPATH": str(code), "JAX_COMPILATION_CACHE_DIR": f"{folder}/{cache}"}
            command = [sys.executable, __file__, "--measure", *map(str, words)]
            return json.loads(subprocess.check_output(command, env=os.environ | settings))

        model = options.model or f"{folder}/loans.sf"
        if options.model is None:
            run(options.earlier, "fit", "fit", loans, "--config", ROOT / "configs/loans.toml", "--out", model)
        stress = ("stress", model, loans, "--scenarios", ROOT / "configs/stress.toml")
        runs = {"Now": run(ROOT, "now", *stress)}
        runs["Earlier"] = earlier = run(options.earlier, "earlier", *stress)
    before = pd.DataFrame(earlier["losses"]).select_dtypes("number")
    rows = [
        [
            name,
            found["seconds"],
            earlier["seconds"] / found["seconds"],
            f"{found['host'] / found['seconds']:.0%}",
            gap,
        ]
        for name, found in runs.items()
        for gap in [float((pd.DataFrame(found["losses"])[before.columns] / before - 1).abs().max(axis=None))]
    ]
    print_table(["Version", "CPU s", "Speed-up", "In host NumPy", "Largest relative difference"], rows, 3)


if __name__ == "__main__":
    measure(sys.argv[2:]) if sys.argv[1:2] == ["--measure"] else main()
