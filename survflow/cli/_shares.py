"""Reading, in each process of a job, only that process's share of the table to train on."""

from __future__ import annotations

import collections
import dataclasses
import hashlib
from pathlib import Path
from typing import Any

from survflow._errors import InputError
from survflow.cli._inputs import read_covariates
from survflow.cli._job import differences
from survflow.cli._training import TrainingData, TrainingOptions
from survflow.data import PanelColumns, PanelTable, Table, read_alike, subject_hashes
from survflow.flow import began_whole, is_worth_sharing
from survflow.io import content_digest, dataset_table, open_dataset
from survflow.runtime import exchange, hash_data, own_rows


@dataclasses.dataclass(frozen=True)
class SharedData(TrainingData):
    """One share. Its hash and its counts are those of all."""

    totals: collections.Counter[Any]

    def counts(self) -> collections.Counter[Any]:
        return self.totals

    def fit(self, model: Any, **how: Any) -> Any:
        return super().fit(model, own_share=True, **how)


def read_in_job(options: TrainingOptions, is_share: bool, checkpoint: Path | None) -> TrainingData:
    """A share of large Parquet, or with `is_share` all of this process's own table. Else the whole."""
    columns = options.columns()
    table = options.read(options.data) if is_share else _own_rows(options, checkpoint)
    if table is None:
        return TrainingData.read(options)
    if isinstance(table, PanelTable):
        columns = table.columns
        options = options.model_copy(update={"features": table.covariates(options.features)})
    y, weights = columns.read(table)
    if columns.subject:  # it was numbered within the share
        y["subject"] = subject_hashes(table, columns.subject)
    X = read_alike(read_covariates(table, options, y=y), table, options.keep_case)
    table.release()
    own = TrainingData(table, columns, X, y, weights, hash_data(X, y, weights))
    hashes, counts = zip(*exchange([own.sha256, dict(own.counts())]), strict=True)
    if len(set(hashes)) < len(hashes) and is_share:
        raise InputError("Two processes have the same rows, which would count twice. Leave out --own-share.")
    totals = sum(map(collections.Counter, counts), collections.Counter[Any]())
    return SharedData(
        table, columns, X, y, weights, hashlib.sha256(repr(hashes).encode()).hexdigest(), totals
    )


def _own_rows(options: TrainingOptions, checkpoint: Path | None) -> Table | None:
    """None if the table must be read whole: a panel needs all of a subject's rows together."""
    for_other_formats = options.encoding or options.sheet or options.header_row  # `read` refuses them
    if for_other_formats or isinstance(options.columns(), PanelColumns):
        return None
    dataset = open_dataset(options.data)
    if differences({"table": content_digest(options.data) if dataset else ""}):
        raise InputError(
            "The processes see different tables. Give each the same, or if each has its own part of the "
            "rows, give --own-share."
        )
    if dataset is None or not is_worth_sharing(len(dataset), len(dataset.schema)) or began_whole(checkpoint):
        return None
    rows = own_rows(len(dataset))
    return dataset_table(dataset, rows, rows.start, options.decimal, options.keep_case)
