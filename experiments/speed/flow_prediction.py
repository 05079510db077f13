"""Questions about 300,000 rows with two causes, against an earlier version of survflow."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import survflow as sf

TIMES = [12, 24, 48]
QUESTIONS = {
    "Survival at three times": lambda d: d.survival(TIMES),
    "Incidence at three times": lambda d: d.incidence(TIMES, "default"),
    "The mean up to a horizon": lambda d: d[: len(d) // 10].mean(48),
    "Ten draws a row": lambda d: d[: len(d) // 10].sample(10),
}


def book(rows, seed):
    generator = np.random.default_rng(seed)
    X = pd.DataFrame(generator.normal(size=(rows, 8))).add_prefix("x")
    X["grade"] = generator.choice(list("ABCD"), rows)
    default = (
        90 * np.exp(-0.6 * X.x0 + 0.3 * X.x1**2 - 0.3) * generator.weibull(np.where(X.grade < "C", 2, 1))
    )
    prepaid = 60 * np.exp(0.4 * X.x2) * generator.weibull(1.5, rows)
    end = np.minimum(np.minimum(default, prepaid), generator.uniform(20, 72, rows))
    return X, sf.outcome(end, cause=np.select([end == default, end == prepaid], ["default", "prepaid"], ""))


def measure(path, rows):
    """On one core, where all but the device's kernels run on the main thread."""
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    if not path.exists():
        sf.FlowSurvival(random_state=0).fit(*book(5000, 0)).save(path)
    model, X, found = sf.load(path), book(rows, 1)[0], {}
    for name, question in QUESTIONS.items():
        question(model.predict_distribution(X[:90_000] if "three" not in name else X[:9000]))  # compiles
        started = np.array([time.process_time(), time.thread_time()])
        answer = question(model.predict_distribution(X))
        found[name] = [*([time.process_time(), time.thread_time()] - started), answer[:500].tolist()]
    print(json.dumps(found))


def main():
    from experiments.common import parser, print_table

    arguments = parser(__doc__)
    arguments.add_argument("--earlier", type=Path, required=True, metavar="FOLDER", help="a checkout of it")
    arguments.add_argument("--rows", type=int, default=300_000)
    options = arguments.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, __file__, "--measure", f"{folder}/model.sf", str(options.rows)]
        before, now = (
            json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(code)}))
            for code in (options.earlier, Path(__file__).parents[2])
        )
    rows = [
        [name, before[name][0], seconds, before[name][0] / seconds, f"{host / seconds:.0%}", gap]
        for name, (seconds, host, answer) in now.items()
        for gap in ["" if "draws" in name else float(np.abs(np.subtract(answer, before[name][2])).max())]
    ]
    print_table(["Question", "Earlier, CPU s", "Now", "Ratio", "On the host", "Largest difference"], rows, 3)


if __name__ == "__main__":
    measure(Path(sys.argv[2]), int(sys.argv[3])) if sys.argv[1:2] == ["--measure"] else main()
