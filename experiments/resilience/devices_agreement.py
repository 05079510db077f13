"""One fit on one device, on four virtual ones, and in two processes on loopback: how far apart are they?"""

import os
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import survflow as sf
from experiments.common import parser, print_table
from survflow.data._simulate import loan_book

WORKER = "--worker"


def work(out, coordinator=None, process=0):
    import jax

    if coordinator:
        jax.distributed.initialize(
            coordinator, 2, int(process), None, "deactivate", coordinator_bind_address=coordinator
        )
    history, book, found = loan_book(3000), loan_book(500, seed=1), {}
    weights = 1 + float(os.environ.get("NUDGE", 0)) * np.random.default_rng(0).normal(size=3000)
    for name, steps in [("short", 300), ("whole", 5000)]:
        model = sf.FlowSurvival(random_state=0, max_steps=steps).fit(history.X, history.y, weights)
        d = model.predict_distribution(book.X)
        found[f"{name} weights"], found[f"{name} survival"] = (
            model.ensemble_.parameters,
            d.survival([12, 36, 60]),
        )
        found[f"{name} losses"] = sf.risk.simulate(d, 1.0, 1.0, 12, 0.2, n=20_000).losses
    if jax.process_index() == 0:
        np.savez(out, steps=model.history_[-1]["step"], **found)


def run(out, processes=1, **variables):
    with socket.create_server(("127.0.0.1", 0)) as free:
        coordinator = f"127.0.0.1:{free.getsockname()[1]}"
    groups = [[coordinator, str(n)] for n in range(processes)] if processes > 1 else [[]]
    environment = os.environ | {"JAX_PLATFORMS": "cpu"} | variables
    command = [sys.executable, "-m", __spec__.name, WORKER, out]
    started = [subprocess.Popen([*command, *group], env=environment, stdout=sys.stderr) for group in groups]
    if any([process.wait() for process in started]):  # noqa: C419  (waits for all of them)
        sys.exit("A fit failed.")
    return dict(np.load(out))


def main():
    parser(__doc__).parse_args()
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder) / "found.npz"
        narrow, wide = run(out), run(out, JAX_ENABLE_X64="1")
        for label, one, other in [
            ("4 devices", narrow, run(out, JAX_NUM_CPU_DEVICES="4")),
            ("2 processes", narrow, run(out, processes=2)),
            ("1 device, case weights moved by 1e-7", narrow, run(out, NUDGE="1e-7")),
            ("4 devices, both in float64", wide, run(out, JAX_NUM_CPU_DEVICES="4", JAX_ENABLE_X64="1")),
        ]:
            for name, steps in [("short", 300), ("whole", f"all {other['steps']}")]:
                gaps = [
                    np.abs(one[f"{name} {what}"] - other[f"{name} {what}"])
                    for what in ("weights", "survival")
                ]
                same = np.mean(one[f"{name} losses"] == other[f"{name} losses"])
                rows.append([label, steps, *(float(gap.max()) for gap in gaps), f"{same:.2%}"])
    print_table(["Against 1 device", "Steps", "Parameters", "Survival", "Equal scenario losses"], rows, 2)


if __name__ == "__main__":
    work(*sys.argv[2:]) if WORKER in sys.argv else main()
