"""The one writer of HTML reports: a single file, with no script and nothing to fetch."""

from __future__ import annotations

import base64
import importlib.resources
import io
import math
import numbers
import os
import re
import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survflow import __version__
from survflow.plots._style import SIZE, styled
from survflow.storage import atomic_write

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PARTICULARS = re.compile(r"""(?<!\w)'[^']*'|"[^"]*"|-?\d[\d.,e+-]*""")
_NUMBER = r"[-+\u2212<>\u2248]? ?\d[\d,.]*(e[-+]?\d+)?%?"
_NUMBERS = re.compile(rf"{_NUMBER}( to {_NUMBER})?( \({_NUMBER}( to {_NUMBER})?\))?")
_SMALLEST = 1e-7  # that is written out. Anything less is shown as about 0.


class Page:
    """A report, built from the top down. Every string is shown as text, never read as markup.

    page = Page("Stress test", "loans.sf on book.csv")
    page.facts({"Expected loss": 1.2e6, "Scenarios": 100_000})
    page.section("Losses")
    page.table(frame, "By scenario")
    page.figure(lambda ax: some_plot(result, ax=ax), "What the figure shows.")
    page.write("stress.html")
    """

    def __init__(self, title: str, subtitle: str = "") -> None:
        self.title, self.subtitle = title, subtitle
        self.blocks: list[dict[str, Any]] = []

    def section(self, heading: str) -> None:
        self.blocks.append({"kind": "section", "text": heading})

    def text(self, paragraph: str) -> None:
        self.blocks.append({"kind": "text", "text": paragraph})

    def warning(self, paragraph: str) -> None:
        """Consecutive warnings share a box, and those that differ only in names and numbers are grouped."""
        if not self.blocks or self.blocks[-1]["kind"] != "warning":
            self.blocks.append({"kind": "warning", "text": paragraph, "groups": []})
        groups = self.blocks[-1]["groups"]
        alike = [
            group for group in groups if _PARTICULARS.sub("", group[0]) == _PARTICULARS.sub("", paragraph)
        ]
        if not alike:
            groups.append([paragraph])
        elif paragraph not in alike[0]:
            alike[0].append(paragraph)

    def facts(self, values: Mapping[str, Any]) -> None:
        """A row of headline values, each under its name."""
        self.blocks.append({"kind": "facts", "pairs": [(name, cell_text(v)) for name, v in values.items()]})

    def table(
        self, rows: Any, caption: str = "", digits: int = 4, over: tuple[str, int] | None = None
    ) -> None:
        """A DataFrame, or what makes one, without its index. Numbers are aligned to the right.

        `over` is a heading, and how many of the last columns it spans.
        """
        frame = pd.DataFrame(rows)
        right = [
            values.dtype.kind in "iuf" or all(_is_number(cell_text(value) or "0") for value in values)
            for _, values in frame.items()
        ]
        cells = [[cell_text(value, digits) for value in row] for row in frame.itertuples(index=False)]
        header = [str(name) for name in frame.columns]
        self.blocks.append(
            {"kind": "table", "header": header, "rows": cells, "right": right, "text": caption, "over": over}
        )

    def figure(self, draw: Callable[[Axes], object], caption: str, *, height: float = SIZE[1]) -> None:
        """Call `draw(ax)` on fresh axes, `height` inches tall. Consecutive figures stand two abreast."""
        from matplotlib import rc_context
        from matplotlib.figure import Figure

        figure, svg = Figure(figsize=(SIZE[0], height), layout="constrained"), io.BytesIO()
        draw(styled(figure.add_subplot()))
        # The browser sets the type, so letters that Matplotlib's font lacks still show.
        with rc_context({"svg.fonttype": "none", "svg.hashsalt": "survflow"}), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
            figure.savefig(svg, format="svg", metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"]))
        self.blocks.append(
            {"kind": "figure", "svg": base64.b64encode(svg.getvalue()).decode(), "text": caption}
        )

    def html(self) -> str:
        import jinja2

        source = importlib.resources.files(__package__).joinpath("page.html").read_text("utf-8")
        template = jinja2.Template(source, autoescape=True, trim_blocks=True, lstrip_blocks=True)
        return template.render(vars(self), version=__version__, is_number=_is_number)

    def write(self, path: str | os.PathLike[str]) -> None:
        html = self.html()
        with atomic_write(path) as draft:
            draft.write_text(html, "utf-8", errors="replace")


def cell_text(value: object, digits: int = 4) -> str:
    """A number to `digits` significant digits but with all those before the point; nothing if missing."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return "" if value is None or value is pd.NA else str(value)
    number = float(value)
    if math.isnan(number):
        return ""
    if 0 < abs(number) < 1e-4:
        written = np.format_float_positional(number, min(digits, 2), fractional=False, trim="-")
        return written if abs(number) >= _SMALLEST else "≈0"
    whole = isinstance(value, numbers.Integral) or 10 ** (digits - 1) <= abs(number) < 1e15
    return f"{number:,.0f}" if whole else f"{number:.{digits}g}"


def amounts(values: ArrayLike, largest: float | None = None) -> list[str]:
    """Numbers of one kind, all to the decimals that give the `largest` of them four digits."""
    numbers = np.asarray(values, float)
    largest = np.abs(numbers).max(initial=0.0) if largest is None else largest
    decimals = int(np.clip(3 - np.floor(np.log10(largest)), 0, 9)) if 0 < largest < np.inf else 0
    return [f"{round(number, decimals) + 0.0:,.{decimals}f}" for number in numbers]


def _is_number(text: str) -> bool:
    return bool(_NUMBERS.fullmatch(text))


def add_record(page: Page, record: Mapping[str, str]) -> None:
    page.section("Model and data")
    page.table({"Item": list(record), "Value": list(record.values())})
