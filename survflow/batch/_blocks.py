"""Dividing a table's rows among processes and devices.

The table is cut into pieces of consecutive rows, or of whole paths. The results come back in its order.
"""

from __future__ import annotations

import collections
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from survflow._errors import InputError, NewLevelWarning, inner_calls, listing, option
from survflow.batch._fields import RowFields
from survflow.batch._pieces import Piece, Source, open_pieces
from survflow.core import SurvivalModel
from survflow.data import far_counts, remembered_panel, warn_of_far_counts, warn_of_new_levels
from survflow.runtime import exchange, on_each_device

Work = Callable[[Piece, int], pd.DataFrame]

BLOCK_ROWS = 4096  # few enough for a flow to keep their whole curves, and so solve them only once
_MOST_NEW_LABELS = 100


@dataclasses.dataclass(frozen=True)
class Output:
    """A table that is made as its `blocks` are taken. In a job, only process 0 gets any."""

    blocks: Iterator[pd.DataFrame]
    subjects: int
    note: str  # how the table's rows were understood, if that is not plain
    times: Sequence[float] = ()


class Predictions:
    """A model and a table. Numbered tasks make the output, and give the same whoever runs them.

    `process` is this one's number among those that share the work, and their count.
    """

    def __init__(
        self, options: RowFields, model: SurvivalModel, source: Source, process: tuple[int, int]
    ) -> None:
        options.refuse(["state", "incidence"], f"unless the model was fitted with {option('state')}")
        self.model, self.source, self._process = model, open_pieces(options, model, source), process
        is_plain = options.age or options.path or not remembered_panel(model)
        self.note = "" if is_plain else age_note(self.source.is_seasoned)
        self.notes: collections.Counter[Any] = collections.Counter()  # over all pieces so far

    def __len__(self) -> int:
        return len(self.source)

    def blocks(self, work: Work, size: int, repeats: int = 1) -> Iterator[pd.DataFrame]:
        """`work(piece, task)` for each task in turn: `repeats` of them for each piece of `size` subjects.

        Tasks go round the job's processes, and only process 0 gets the results.
        """

        number, total = self._process
        tasks = range(-(-len(self) // size) * repeats)
        own = tasks[number::total]
        results = on_each_device(self._prepared(work, own, size, repeats), len(own))
        for first in tasks[::total]:
            if first + number in own:
                block, notes = next(results)
            sends = number > 0 and first + number in own
            others = exchange([_as_bytes(block), dict(notes)] if sends else None) if total > 1 else []
            if number == 0:
                self.notes.update(notes)
                yield block
                for packed, counts in filter(None, others):
                    self.notes.update(counts)
                    yield _from_bytes(packed)
        if number == 0:
            _warn_of_covariates(self.model, self.notes)

    def _prepared(self, work: Work, tasks: range, size: int, repeats: int) -> Iterator[Callable[[], Any]]:
        """Pieces are read here, in one thread, and only as they are needed."""
        by_piece = {k: list(group) for k, group in itertools.groupby(tasks, lambda task: task // repeats)}
        parts = [slice(k * size, min((k + 1) * size, len(self))) for k in by_piece]
        for piece, own in zip(self.source.pieces(parts), by_piece.values(), strict=True):
            for task in own:
                yield functools.partial(_run, work, piece, task, task % repeats == 0)


def _run(work: Work, piece: Piece, task: int, first_for_piece: bool) -> tuple[pd.DataFrame, Any]:
    piece = dataclasses.replace(piece, notes=collections.Counter())
    with inner_calls(NewLevelWarning):  # it would come for each piece, so the levels are told at the end
        if first_for_piece:
            _note_covariates(piece)
        return work(piece, task), piece.notes


def _note_covariates(piece: Piece) -> None:

    X, schema = piece.X, piece.subjects.model.schema_
    with piece.subjects.table.located(piece.rows):
        codes = schema.codes(X)
    piece.notes["rows"] += len(X)
    piece.notes.update({"far": far_counts(schema, codes)})
    for column, values in zip(schema.columns, codes.T, strict=True):
        if column.levels is not None:
            labels = X[column.name][values == -1].unique()[:_MOST_NEW_LABELS]
            piece.notes.update(("label", column.name, str(label)) for label in labels)


def _warn_of_covariates(model: SurvivalModel, notes: collections.Counter[Any]) -> None:

    labels = collections.defaultdict(list)
    for _, name, label in (key for key in notes if key[0] == "label"):
        labels[name].append(label)
    for name, unseen in labels.items():
        warn_of_new_levels(name, unseen)
    warn_of_far_counts(model.schema_, np.asarray(notes["far"]), notes["rows"])


def _as_bytes(block: pd.DataFrame) -> np.ndarray:
    table, packed = pa.Table.from_pandas(block, preserve_index=False), pa.BufferOutputStream()
    with pa.ipc.new_stream(packed, table.schema) as writer:
        writer.write_table(table)
    return np.frombuffer(packed.getvalue(), np.uint8)


def _from_bytes(packed: np.ndarray) -> pd.DataFrame:
    return pa.ipc.open_stream(pa.py_buffer(packed)).read_pandas()


def age_note(is_seasoned: bool) -> str:
    if is_seasoned:
        return (
            "Times count from each row's age, as the model's panel gave it. For new subjects, give "
            f"{option('age', 0)}."
        )
    return f"The table has no ages, so its rows are taken as new. Or name them with {option('age')}."


def refuse_clashes(ids: Iterable[Any], names: Iterable[str]) -> None:
    if clashes := sorted(set(ids) & set(names)):
        raise InputError(
            f"{option('id')} {listing(clashes)} has the name of a column of the output. Rename it."
        )
