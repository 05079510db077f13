"""What `predict` and `sample` share."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Self

from survflow.cli._inputs import load_model
from survflow.cli._job import DividedOptions, report_shares, writes_results
from survflow.cli._options import FileOptions, TablePath
from survflow.cli._output import Result, say
from survflow.cli._section import Positional

if TYPE_CHECKING:
    import pandas as pd

    from survflow.batch import Output, Source
    from survflow.core import SurvivalModel
    from survflow.multistate import MultiState


class PredictionOptions(FileOptions, DividedOptions):
    model: Positional[Path]
    """A model file written by `survflow fit`."""
    data: Positional[Path]
    """A table with the model's covariates, or a folder or pattern of Parquet files."""
    out: TablePath | None = None
    """The table to write: .csv, .tsv, .csv.gz, .parquet or .xlsx. By default, CSV on stdout."""

    def answer(
        self,
        work: Callable[[Self, SurvivalModel | MultiState, Source, tuple[int, int]], Output],
        lines: int = 1,
        units: tuple[str, str] = ("rows", "rows"),
        **summary: object,
    ) -> Result:
        """`work` gives `lines` for each subject. `units` names them, without states and with them."""
        from survflow.batch import Source
        from survflow.runtime import this_process

        model = load_model(self.model, states=True)
        if (of_states := hasattr(model, "predict_process")) and not writes_results():
            return Result(None)  # histories are not divided among processes
        output = work(self, model, Source(self.data, self.reading()), this_process())
        if output.note:
            say(output.note)
        shares: list[dict[str, object]] = []

        def with_shares() -> Iterator[pd.DataFrame]:
            yield from output.blocks
            shares.extend(() if of_states else report_shares())

        # Now, so that most errors come before any output. In any process but 0, this runs all its tasks.
        if (first := next(blocks := with_shares(), None)) is None:
            return Result(None)
        rows = output.subjects * lines
        summary = {"rows": output.subjects, **summary, **({"times": output.times} if output.times else {})}
        summary |= {"out": self.out, "columns": list(first.columns), "devices": shares}
        text = f"Wrote {rows:,} {units[of_states]} to {self.out}." if self.out else ""
        return Result(summary, text, itertools.chain([first], blocks), rows=rows)
