"""Remake the tutorials' pictures and printed output from their own code, and the README's from the demo.

Usage: .venv/bin/python scripts/refresh_pictures.py [docs/tutorials/PAGE.md | docs/demo.png ...]
"""

import contextlib
import sys
import tempfile
from pathlib import Path

import matplotlib
from PIL import Image

from survflow.cli import main

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "tests" / "support"))

from manual import TUTORIALS, pictures, run_page  # noqa: E402

DEMO = ROOT / "docs" / "demo.png"
DPI = 130
COLORS = 64  # a palette keeps the files small


def refresh(path):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        if path == DEMO:
            assert main(["demo", "--out", "."]) == 0
            shrink("curves.png", DEMO)
        else:
            _, text = run_page(path, shell=True)
            for shown, written in pictures(path).items():
                shrink(written, shown)
            path.write_text(text, "utf-8")


def shrink(source, target):
    with Image.open(source) as image:
        size = [round(side * DPI / image.info["dpi"][0]) for side in image.size]
        small = image.convert("RGB").resize(size, Image.Resampling.LANCZOS)
    small.quantize(COLORS, Image.Quantize.MAXCOVERAGE).save(target, optimize=True)


if __name__ == "__main__":
    matplotlib.use("Agg")
    matplotlib.rcParams["savefig.dpi"] = DPI
    for path in sys.argv[1:] or [*TUTORIALS, DEMO]:
        refresh(Path(path).resolve())
