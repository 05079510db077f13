"""Sample paths of the economy from its history, for stress and ecl."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import pydantic

from survflow._errors import InputError
from survflow.cli._inputs import load_saved
from survflow.cli._options import FileOptions, TablePath
from survflow.cli._output import Result, format_table
from survflow.cli._section import Positional

if TYPE_CHECKING:
    import numpy as np

    from survflow.scenarios import ScenarioGenerator


class Options(FileOptions):
    history: Positional[Path]
    """A table with a row for each month, quarter or year up to today, or a generator that --save wrote."""
    out: TablePath = Path("paths.csv")
    """The file for the paths, which --scenarios takes."""
    n: pydantic.PositiveInt = 1000
    """The number of paths."""
    periods: pydantic.PositiveInt = 13
    """Their length, in the history's periods."""
    given: dict[str, float | str | list[float]] = pydantic.Field(default_factory=dict)
    """Values that every path takes, as in "Unemployment rate=5,7,,9", where an empty place is free. Repeat it
    for each series."""
    given_table: Path | None = None
    """A dated table, such as a supervisor's, that every path follows."""
    compare: Path | None = None
    """A dated table whose severity among the paths is reported."""
    seed: pydantic.NonNegativeInt = 0
    """The seed of the draws."""
    columns: tuple[str, ...] = ()
    """The series to use. By default, every column of numbers."""
    transforms: dict[str, str] = pydantic.Field(default_factory=dict)
    """The scale of some series, as in "Spread=level": growth, log, floor or level."""
    until: str | None = None
    """The last period of the history to use, such as 2019Q4."""
    date_format: str | None = None
    """How dates are written, where the file does not tell."""
    save: Path | None = None
    """A file for the fitted generator."""


def run(options: Options) -> Result:
    import numpy as np
    import pandas as pd

    if options.given_table:
        options.refuse_unused(["given"], "with --given-table")
    given = {name: _cells(cells) for name, cells in options.given.items()}
    generator = _generator(options)
    paths = generator.sample(
        options.n, options.periods, given=options.given_table or given, seed=options.seed
    )
    low, middle, high = np.quantile(paths.values[:, -1], [0.05, 0.5, 0.95], axis=0)
    series = pd.DataFrame({"series": paths.columns, "transform": generator.transforms_.values()})
    series = series.assign(
        today=paths.history.iloc[-1].to_numpy(), **{"5%": low, "median": middle, "95%": high}
    )
    summary = {"paths": len(paths), "dates": paths.dates, "series": series, "out": options.out}
    text = f"Wrote {len(paths):,} paths from {paths.dates[0]} to {options.out}. "
    text += f"In {paths.dates[-1]}:\n\n{format_table(series)}"
    if options.compare:
        summary["severity"] = paths.severity(options.compare).reset_index(names="series")
        text += f"\n\nThe share of paths that go as far as {options.compare}:\n\n"
        text += format_table(summary["severity"])
    if options.save:
        generator.save(options.save)
    return Result(summary, text, paths.to_frame(with_history=True))


def _generator(options: Options) -> ScenarioGenerator:
    from survflow.scenarios import ScenarioGenerator

    if options.history.suffix.lower() == ".sf":
        options.refuse_unused(["columns", "transforms", "until", "date_format"], "with a fitted generator")
        if not isinstance(saved := load_saved(options.history, "Rename it."), ScenarioGenerator):
            raise InputError(f"{options.history} holds a {type(saved).__name__}. Give the economy's history.")
        return saved
    generator = ScenarioGenerator(
        options.columns or None, transforms=options.transforms, random_state=options.seed
    )
    return generator.fit(options.read(options.history), until=options.until, date_format=options.date_format)


def _cells(given: float | str | list[float]) -> np.ndarray:
    import numpy as np

    return np.array(
        [cell.strip() or None for cell in given.split(",")] if isinstance(given, str) else given, object
    )
