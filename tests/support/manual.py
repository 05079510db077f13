"""Run a page of the manual from top to bottom in the working folder, as a reader would."""

import contextlib
import io
import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt

from survflow.cli import main

TUTORIALS = sorted((Path(__file__).resolve().parents[2] / "docs" / "tutorials").glob("*.md"))
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PICTURE = re.compile(r"\]\((pictures/[^)]+)\)")


def run_page(page, *, shell):
    """Run the Python blocks and, with `shell`, the `survflow` commands.

    Returns the names that the Python defined, and the page with each `text` block replaced by what the
    block before it printed.
    """
    text, names, printed = page.read_text("utf-8"), {"__name__": "__main__"}, ""

    def run_block(block):
        nonlocal printed
        language, code = block.groups()
        if language == "text":
            return "\n".join(["```text", *map(str.rstrip, printed.splitlines()), "```"])
        with contextlib.redirect_stdout(io.StringIO()) as output:
            if language == "python":
                # With these, a traceback names the page's line.
                blank_lines = "\n" * text.count("\n", 0, block.start(2))
                exec(compile(blank_lines + code, str(page), "exec"), names)
            elif language == "sh" and shell:
                _run_commands(code)
        printed = output.getvalue()
        return block[0]

    try:
        return names, BLOCK.sub(run_block, text)
    finally:
        plt.close("all")


def pictures(page):
    """Each picture that a tutorial shows, with the file of that name that its code writes."""
    return {page.parent / link: Path(Path(link).name) for link in PICTURE.findall(page.read_text("utf-8"))}


def _run_commands(code):
    for line in code.replace("\\\n", "").splitlines():
        program, *words = shlex.split(line, comments=True)
        assert program == "survflow" and main(words) == 0, line
