"""SIGKILL `survflow fit` at random moments, resume it, and compare with an unbroken run. And fill a disk."""

import contextlib
import io
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import survflow as sf
from experiments.common import parser, print_table, timed
from survflow import cli
from survflow.data._simulate import loan_book

STEPS, CHECKS = 1000, 40


def quietly(words):
    said = io.StringIO()
    with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
        return cli.main(words), said.getvalue()


def drafts(checkpoint):
    return set(checkpoint.parent.glob(f".*.{checkpoint.name}"))


def kill(words, checkpoint, delay=0.0, write=1):
    """Kill a fit `delay` seconds after its `write`-th checkpoint is begun. False if it got to its end."""
    command = [sys.executable, "-m", "survflow", *map(str, words)]
    process, seen = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL), set()
    while len(seen) < write and process.poll() is None:
        time.sleep(0.0005)
        seen |= drafts(checkpoint)
    time.sleep(delay)
    process.kill()
    if process.wait() not in (0, -signal.SIGKILL):
        sys.exit("The fit failed.")
    return process.returncode != 0


def kills(words, folder, count):
    out, checkpoint, generator = folder / "model.sf", folder / "checkpoint", np.random.default_rng(0)
    seconds, _ = timed(lambda: quietly([*words, "--out", out]), repeats=2)
    unbroken, steps, in_write, same, left = out.read_bytes(), [], 0, 0, 0
    words = [*words, "--out", out, "--checkpoint", checkpoint, "--checkpoint-seconds", 0]
    while len(steps) < count:
        out.unlink(missing_ok=True)
        checkpoint.unlink(missing_ok=True)
        aimed = {"write": generator.integers(1, CHECKS) if steps else 1}
        if not kill(
            words, checkpoint, **aimed if len(steps) % 4 == 0 else {"delay": generator.uniform(0, seconds)}
        ):
            continue
        steps.append(sf.load(checkpoint).run["step"] if checkpoint.exists() else 0)
        in_write += bool(drafts(checkpoint))
        same += quietly([*words, "--resume"])[0] == 0 and out.read_bytes() == unbroken
        left += len(drafts(checkpoint))
    return [
        ["Kills", count],
        ["During a checkpoint's write", in_write],
        ["Steps resumed from", ", ".join(map(str, sorted(steps)))],
        ["Model files equal to the unbroken run's, byte for byte", same],
        ["Half-written files left after resuming", left],
    ]


def full_disk(words, disk):
    out, checkpoint, filler = disk / "model.sf", disk / "checkpoint", disk / "filler"
    quietly([*words, "--out", out, "--seed", 1])
    words = [*words, "--out", out, "--checkpoint", checkpoint, "--checkpoint-seconds", 0, "--resume"]
    kill(words, checkpoint, write=3)
    for draft in drafts(checkpoint):
        draft.unlink()  # or removing it would make room
    before = out.read_bytes(), checkpoint.read_bytes()
    filler.write_bytes(bytes(shutil.disk_usage(disk).free - 8192))
    status, said = quietly(words)
    whole = (out.read_bytes(), checkpoint.read_bytes()) == before
    filler.unlink()
    return [
        ["Full disk: exit status", f"{status}{', naming the cause' if 'No space left' in said else ''}"],
        ["Full disk: the previous checkpoint and model are whole", "yes" if whole else "NO"],
        ["Full disk: exit status of resuming once there is room", quietly(words)[0]],
    ]


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--kills", type=int, default=20)
    arguments.add_argument(
        "--small-disk", type=Path, metavar="FOLDER", help="an empty tmpfs of a few MB to fill"
    )
    options = arguments.parse_args()
    if options.small_disk and shutil.disk_usage(options.small_disk).total > 1e8:
        arguments.error("--small-disk would be filled, so it must be a file system of under 100 MB")
    with tempfile.TemporaryDirectory() as name:
        folder, book = Path(name), loan_book(2000)
        book.X.assign(months=book.y["time"], default=book.y["event"]).to_parquet(folder / "loans.parquet")
        settings = [f"max_steps={STEPS}", f"patience={STEPS}", "members=2", "batch_size=64", "adjoint=scan"]
        words = ["fit", folder / "loans.parquet", "--time", "months", "--event", "default"]
        words += [f"--set={setting}" for setting in settings]
        rows = kills(words, folder, options.kills)
        print_table(
            ["", "Result"], rows + (full_disk(words, options.small_disk) if options.small_disk else [])
        )


if __name__ == "__main__":
    main()
