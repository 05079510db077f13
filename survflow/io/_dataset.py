"""Parquet that is read a few rows at a time: a folder, a pattern of names, or one file too large to hold."""

from __future__ import annotations

import contextlib
import itertools
import operator
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from survflow._errors import InputError, option
from survflow.data import MAX_COLUMNS
from survflow.io._listing import find_files, is_dataset
from survflow.runtime import is_large, map_file, scratch_file
from survflow.storage import Address, FilePath, as_path

TIME_UNIT = "us"  # for INT96 dates: in nanoseconds, 9999 would wrap round to another year
_BATCH_CELLS = 1 << 20
_BUFFER_BYTES = 1 << 20
_WHOLE_NUMBER = re.compile(r"0|-?[1-9][0-9]{0,17}")  # not 007, which must stay as it is written


class _File(NamedTuple):
    path: str
    name: str  # within the folder
    schema: pa.Schema
    groups: list[int]  # the rows of each row group
    keys: dict[str, str | None]  # from folders named like year=2020


def open_dataset(path: FilePath) -> Dataset | None:
    """The Parquet files at `path`. None for one file of another format."""
    if is_dataset(path):
        folder, names = find_files(os.fspath(path))
        keys = _partition_keys(folder, names)
        return Dataset(str(path), [_describe(str(folder / name), name, keys[name]) for name in names])
    if not as_path(path).is_file():
        return None
    try:
        return Dataset(str(path), [_describe(os.fspath(path), "", {})])
    except InputError:
        return None  # the reader of whole files finds its format, or says what is wrong with it


class Dataset:
    """One table in any number of files, whose rows follow each other in the order of the files' names."""

    def __init__(self, source: str, files: list[_File]) -> None:
        self.source, self._files = source, [file for file in files if sum(file.groups)]
        if not self._files:
            raise InputError(f"{source} has no rows of data. Export it again.")
        self.schema, self._faults = _common_schema(self._files)
        if len(self.schema) > MAX_COLUMNS:
            raise InputError(f"{source} has more than {MAX_COLUMNS} columns, the limit. Select some first.")
        self._starts = np.cumsum([0, *(sum(file.groups) for file in self._files)])

    def __len__(self) -> int:
        return int(self._starts[-1])

    @property
    def is_large(self) -> bool:
        return is_large(len(self) * len(self.schema))

    def name_row(self, row: int) -> str:
        """Where the table's `row`, counted from 1, is to be found."""
        index = int(np.searchsorted(self._starts, row)) - 1
        name = self._files[index].name
        return f"{row - self._starts[index]} of {name}" if name else str(row)

    def read(self, rows: slice | None = None, names: Sequence[str] | None = None) -> pa.Table:
        """Consecutive rows of some columns, by default all. A large table's are kept in a scratch file."""
        schema = self._checked(self.schema.names if names is None else names)
        batches = (batch for _, batch in self._batches([rows or slice(0, len(self))], schema))
        if not self.is_large:
            return pa.Table.from_batches(batches, schema)
        with scratch_file() as file:
            with pa.ipc.new_stream(file, schema) as writer:
                for batch in batches:
                    writer.write_batch(batch)
            file.flush()
            pa.default_memory_pool().release_unused()
            return pa.ipc.open_stream(pa.py_buffer(map_file(file))).read_all()

    def pieces(self, parts: Sequence[slice], names: Sequence[str] | None = None) -> Iterator[pa.Table]:
        """The rows of each of `parts`, which ascend, are not empty and do not overlap.

        Without `names` it is a look at all columns, in which those that cannot be read are null.
        """
        schema = self.schema if names is None else self._checked(names)
        for _, batches in itertools.groupby(self._batches(parts, schema), operator.itemgetter(0)):
            yield pa.Table.from_batches([batch for _, batch in batches], schema)

    def _checked(self, names: Sequence[str]) -> pa.Schema:
        for name in filter(self._faults.__contains__, names):
            raise InputError(
                f"{self.source}: {self._faults[name]} Or leave it out with "
                f"{option('drop', python='columns= or drop=')}."
            )
        return pa.schema([self.schema.field(name) for name in names])

    def _batches(self, parts: Sequence[slice], schema: pa.Schema) -> Iterator[tuple[int, pa.RecordBatch]]:
        """Each batch with the position of its part. A row group that no part reaches is never read."""
        starts, stops = np.array([(part.start, part.stop) for part in parts], int).reshape(-1, 2).T

        def reaching(first: int, count: int) -> range:
            return range(np.searchsorted(stops, first, "right"), np.searchsorted(starts, first + count))

        size = max(_BATCH_CELLS // len(schema), 1024)
        for file, file_start in zip(self._files, self._starts, strict=False):
            if not reaching(file_start, sum(file.groups)):
                continue
            stored = [name for name in schema.names if name in file.schema.names and name not in self._faults]
            with _opened(file.path) as parquet:
                for group, first in enumerate(file_start + np.cumsum([0, *file.groups[:-1]])):
                    if not reaching(first, file.groups[group]):
                        continue
                    for batch in parquet.iter_batches(size, [group], stored):
                        for index in reaching(first, len(batch)):
                            skipped = max(starts[index] - first, 0)
                            rows = batch.slice(skipped, stops[index] - first - skipped)
                            yield index, _conform(rows, file, schema)
                        first += len(batch)


@contextlib.contextmanager
def _opened(path: str) -> Iterator[Any]:
    import pyarrow.parquet as pq

    place = as_path(path)
    with place.open("rb") as raw:  # so that a file that may not be read is not called damaged
        if raw.read(4) != b"PAR1":
            raise InputError(
                f"{path} is not a Parquet file. Move it away, or give a pattern in quotes, as in "
                '"folder/**/*.parquet". Files of other formats are read one at a time.'
            )
    try:
        with place.open() if isinstance(place, Address) else pa.OSFile(path) as file:
            yield pq.ParquetFile(
                file, buffer_size=_BUFFER_BYTES, pre_buffer=False, coerce_int96_timestamp_unit=TIME_UNIT
            )
    except (pa.ArrowException, OSError, UnicodeError) as error:
        if isinstance(place, Address) and isinstance(error, OSError):
            raise InputError(f"Cannot read {path} ({error}). Check the connection and the file.") from None
        raise InputError(f"{path} is a damaged Parquet file ({error}). Copy or export it again.") from None


def _describe(path: str, name: str, keys: dict[str, str | None]) -> _File:
    with _opened(path) as parquet:
        fields = [field for field in parquet.schema_arrow if not field.name.startswith("__index_level_")]
        groups = [parquet.metadata.row_group(group).num_rows for group in range(parquet.num_row_groups)]
    schema = pa.schema([(field.name, field.type) for field in fields])
    if len(set(schema.names)) < len(schema):
        raise InputError(f"{path} has two columns of one name. Rename or remove one.")
    return _File(path, name, schema, groups, keys)


def _partition_keys(folder: Path, names: list[str]) -> dict[str, dict[str, str | None]]:
    """For each file, the columns that Hive's layout keeps in the names of folders, as text."""
    import pyarrow.dataset as ds

    above = list(itertools.takewhile(lambda part: "=" in part, reversed(folder.parts)))[::-1]
    keys = {}
    for name in names:
        parts = [part for part in (*above, *name.split("/")[:-1]) if "=" in part]
        fields = dict.fromkeys((part.partition("=")[0] for part in parts), pa.string())
        expression = ds.HivePartitioning(pa.schema(fields)).parse("/".join([*parts, "file"]))
        values = ds.get_partition_keys(expression)
        keys[name] = {key: values.get(key) for key in fields}
    return keys


def _common_schema(files: list[_File]) -> tuple[pa.Schema, dict[str, str]]:
    """The columns of any file, and for each that cannot be read, the reason."""
    layouts = {
        (tuple(zip(file.schema.names, file.schema.types, strict=True)), tuple(file.keys)): file
        for file in files
    }
    kinds: dict[str, dict[pa.DataType, str]] = {}
    for (stored, keys), file in layouts.items():
        for name, kind in stored:
            kinds.setdefault(name, {}).setdefault(kind, file.name)
        kinds |= {key: {} for key in keys if key not in kinds}
    faults, fields = {}, []
    for file in layouts.values():
        # Nulls in their place would pass for missing values.
        for name in kinds.keys() - {*file.schema.names, *file.keys}:
            faults[name] = (
                f"{file.name} lacks the column {name!r}. Give a pattern that leaves such files out."
            )
    for name, found in kinds.items():
        if (kind := _common_type(list(found)) if found else _key_type(name, files)) is None:
            places = " and ".join(f"{kind} in {file}" for kind, file in list(found.items())[:4])
            faults[name] = f"column {name!r} holds {places}. Export it with one type."
        fields.append((name, pa.null() if name in faults else kind))
    return pa.schema(fields), faults


def _common_type(found: list[pa.DataType]) -> pa.DataType | None:
    """The type that holds each file's values: a missing value, say, makes one file's integers floats.

    Kinds that have nothing else in common become text, which is then read as that of a CSV file is.
    """
    kinds = [kind for kind in found if not pa.types.is_null(kind)] or [pa.null()]
    if len(kinds) == 1:
        return kinds[0]
    if not all(map(pa.types.is_dictionary, kinds)):
        kinds = [kind.value_type if pa.types.is_dictionary(kind) else kind for kind in kinds]
    numeric = (pa.types.is_decimal, pa.types.is_integer, pa.types.is_floating)
    if any(map(pa.types.is_decimal, kinds)) and all(any(test(kind) for test in numeric) for kind in kinds):
        return pa.float64()
    try:
        return pa.unify_schemas([pa.schema({"": k}) for k in kinds], promote_options="permissive")[0].type
    except pa.ArrowException:
        return None if any(map(pa.types.is_nested, kinds)) else pa.string()


def _key_type(name: str, files: list[_File]) -> pa.DataType:
    texts = {text for file in files if (text := file.keys.get(name)) is not None}
    return pa.int64() if all(map(_WHOLE_NUMBER.fullmatch, texts)) else pa.string()


def _conform(batch: pa.RecordBatch, file: _File, schema: pa.Schema) -> pa.RecordBatch:
    batch.validate(full=True)
    stored = dict(zip(batch.schema.names, batch.columns, strict=True))
    columns = [
        _cast(stored[field.name], field.type)
        if field.name in stored
        else pa.nulls(len(batch), field.type)
        if field.name not in file.keys or pa.types.is_null(field.type)
        else pa.repeat(pa.scalar(file.keys.get(field.name), pa.string()).cast(field.type), len(batch))
        for field in schema
    ]
    return pa.record_batch(columns, schema)


def _cast(values: pa.Array, kind: pa.DataType) -> pa.Array:
    if values.type != kind and values.null_count == len(values):
        return pa.nulls(len(values), kind)
    # By way of text, a decimal becomes the float nearest to it.
    is_rounded = pa.types.is_floating(kind) and pa.types.is_decimal(values.type)
    return (values.cast(pa.string()) if is_rounded else values).cast(kind)
