"""What `predict` and `sample` share: dividing a table's rows among processes and devices.

The table is cut into pieces of consecutive rows, or of whole paths. The results come back in its order.
"""

from __future__ import annotations

import collections
import dataclasses
import functools
import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any

from survflow._errors import InputError, SurvflowWarning, listing
from survflow.cli._job import report_shares, writes_results
from survflow.cli._output import Result, say
from survflow.cli._prediction_options import PredictionOptions

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

    from survflow.cli._pieces import Piece
    from survflow.core import SurvivalModel

    Work = Callable[[Piece, int], pd.DataFrame]

BLOCK_ROWS = 4096  # few enough for a flow to keep their whole curves, and so solve them only once
_MOST_NEW_LABELS = 100


class Predictions:
    """A model and a table. Numbered tasks make the output, and give the same whoever runs them."""

    def __init__(self, options: PredictionOptions, model: SurvivalModel) -> None:
        from survflow.cli._pieces import open_source
        from survflow.data import remembered_panel

        options.refuse_unused(["state", "incidence"], "unless the model was fitted with --state")
        self.model = model
        self.source = open_source(options, self.model)
        if remembered_panel(self.model) and not (options.age or options.path):
            say(age_note(self.source.is_seasoned))
        self.notes: collections.Counter[Any] = collections.Counter()  # over all pieces so far
        self.shares: list[dict[str, Any]] = []  # of each device, once all are done

    def __len__(self) -> int:
        return len(self.source)

    def blocks(self, work: Work, size: int, repeats: int = 1) -> Iterator[pd.DataFrame]:
        """`work(piece, task)` for each task in turn: `repeats` of them for each piece of `size` subjects.

        Tasks go round the job's processes, and only process 0 gets the results.
        """
        from survflow.runtime import exchange, on_each_device, this_process

        number, total = this_process()
        tasks = range(-(-len(self) // size) * repeats)
        # This warning would come once for each piece. The levels are gathered instead, and told at the end.
        warnings.filterwarnings("ignore", ".* has levels not seen in training")
        own = tasks[number::total]
        results = on_each_device(self._prepared(work, own, size, repeats), len(own))
        for first in tasks[::total]:
            if first + number in own:
                block, notes = next(results)
            sends = number > 0 and first + number in own
            others = exchange([_as_bytes(block), dict(notes)] if sends else None)
            if number == 0:
                self.notes.update(notes)
                yield block
                for packed, counts in filter(None, others):
                    self.notes.update(counts)
                    yield _from_bytes(packed)
        warnings.simplefilter("always", SurvflowWarning)
        self.shares.extend(report_shares())
        if number == 0:
            _warn_of_covariates(self.model, self.notes)

    def result(self, summary: dict[str, Any], text: str, blocks: Iterator[pd.DataFrame], rows: int) -> Result:
        """The first block is made now, so that most errors come before any output."""
        first = next(blocks, None)  # which, in any process but 0, runs all of its tasks
        if first is None or not writes_results():
            return Result(None)
        summary |= {"columns": list(first.columns), "devices": self.shares}
        return Result(summary, text, itertools.chain([first], blocks), rows=rows)

    def _prepared(self, work: Work, tasks: range, size: int, repeats: int) -> Iterator[Callable[[], Any]]:
        """Pieces are read here, in one thread, and only as they are needed."""
        by_piece = {k: list(group) for k, group in itertools.groupby(tasks, lambda task: task // repeats)}
        parts = [slice(k * size, min((k + 1) * size, len(self))) for k in by_piece]
        for piece, own in zip(self.source.pieces(parts), by_piece.values(), strict=True):
            for task in own:
                yield functools.partial(_run, work, piece, task, task % repeats == 0)


def _run(work: Work, piece: Piece, task: int, first_for_piece: bool) -> tuple[pd.DataFrame, Any]:
    piece = dataclasses.replace(piece, notes=collections.Counter())
    if first_for_piece:
        _note_covariates(piece)
    return work(piece, task), piece.notes


def _note_covariates(piece: Piece) -> None:
    from survflow.data import far_counts

    X, schema = piece.X, piece.subjects.model.schema_
    with piece.subjects.table.located(piece.rows):
        codes = schema.codes(X)
    piece.notes["rows"] += len(X)
    piece.notes.update({"far": far_counts(schema, codes)})
    for column, values in zip(schema.columns, codes.T, strict=True):
        if column.levels is not None:
            labels = X[column.name][values == -1].unique()[:_MOST_NEW_LABELS]
            piece.notes.update(("label", column.name, str(label)) for label in labels)


def _warn_of_covariates(model: Any, notes: collections.Counter[Any]) -> None:
    import numpy as np

    from survflow.data import warn_of_far_counts, warn_of_new_levels

    labels = collections.defaultdict(list)
    for _, name, label in (key for key in notes if key[0] == "label"):
        labels[name].append(label)
    for name, unseen in labels.items():
        warn_of_new_levels(name, unseen)
    warn_of_far_counts(model.schema_, np.asarray(notes["far"]), notes["rows"])


def _as_bytes(block: pd.DataFrame) -> np.ndarray:
    import numpy as np
    import pyarrow as pa

    table, packed = pa.Table.from_pandas(block, preserve_index=False), pa.BufferOutputStream()
    with pa.ipc.new_stream(packed, table.schema) as writer:
        writer.write_table(table)
    return np.frombuffer(packed.getvalue(), np.uint8)


def _from_bytes(packed: np.ndarray) -> pd.DataFrame:
    import pyarrow as pa

    return pa.ipc.open_stream(pa.py_buffer(packed)).read_pandas()


def age_note(is_seasoned: bool) -> str:
    if is_seasoned:
        return (
            "Times count from each row's age, as the model's panel gave it. For new subjects, give --age 0."
        )
    return "The table has no ages, so its rows are taken as new. Otherwise name their column with --age."


def refuse_clashes(ids: Iterable[Any], names: Iterable[str]) -> None:
    if clashes := sorted(set(ids) & set(names)):
        raise InputError(f"--id {listing(clashes)} has the name of a column of the output. Rename it.")
