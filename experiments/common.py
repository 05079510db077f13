"""What the experiments share: their arguments, a Markdown table, a clock and a memory gauge."""

import argparse
import itertools
import resource
import sys
import time
from pathlib import Path


def parser(description, *, data=False):
    """An argument parser; with `data`, it requires the folder of data sets."""
    arguments = argparse.ArgumentParser(description=description)
    if data:
        arguments.add_argument("--data", type=Path, required=True, metavar="FOLDER", help="the CSV files")
    return arguments


def print_table(header, rows, digits=4):
    """Print rows of cells as Markdown, each as it comes. Floats get `digits` significant digits."""
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        cells = (f"{cell:.{digits}g}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)


def timed(function, repeats=1):
    """The least wall-clock seconds over `repeats` calls, and the last result."""
    best = float("inf")
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        best = min(best, time.perf_counter() - start)
    return best, result


def peak_megabytes():
    """The most resident memory that this process has held so far."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e6 / 1024
    )
