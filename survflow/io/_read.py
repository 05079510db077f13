"""Opening a table. The content decides the format, not the name."""

import gzip
import re
import zlib
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from survflow._errors import InputError, listing, suggestion
from survflow.data import MAX_COLUMNS, Notation, check_choice, check_integer, is_text, tidy
from survflow.io._buffers import arrow_reader
from survflow.io._dataset import Dataset, open_dataset
from survflow.io._delimited import split_text
from survflow.io._table import Table
from survflow.io._text import as_utf8
from survflow.runtime import FilePath

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_TOTAL = r"(?i)^\s*(grand )?totals?:?\s*$"


def open_table(
    path: FilePath,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    header_row: int | None = None,
    keep_case: bool = False,
) -> Table:
    """Open delimited text, Parquet or a workbook, gzipped or not. Only wholly empty rows are left out."""
    check_choice(decimal, "decimal", (None, ".", ","))
    for name, value in {"encoding": encoding, "sheet": sheet}.items():
        if not isinstance(value, str | None):
            raise InputError(f"{name} must be text, not {value!r}.")
    header_row = None if header_row is None else check_integer(header_row, "header_row")
    source, delimiter = str(path), None
    if dataset := open_dataset(path, only_large=True):  # a folder, a pattern, or one large Parquet file
        _refuse(source, "Parquet", encoding=encoding, sheet=sheet, header_row=header_row)
        return dataset_table(dataset, dataset.read(), 0, decimal, keep_case)
    data = _contents(Path(path))
    if data.startswith(b"PAR1") and not data[4:5].isalnum() and data[4:5] not in b",;\t|_ \r\n":
        _refuse(source, "Parquet", encoding=encoding, sheet=sheet, header_row=header_row)
        names, columns, header = *_split_parquet(data, source), -1
    elif data.startswith(_WORKBOOKS):
        from survflow.io._workbook import split_workbook

        _refuse(source, "a workbook", encoding=encoding)
        names, columns, header = split_workbook(data, source, sheet, header_row)
    else:
        _refuse(source, "text", sheet=sheet)
        names, columns, header, delimiter = split_text(as_utf8(data, source, encoding), source, header_row)
    named = _name_columns(names, columns, source)
    rows = np.arange(len(columns[0]) if columns else 0) + header + 2
    # Parquet has no blank lines: a row of nulls there is a row.
    if header >= 0 and len(blank := _blank_rows(list(named.values()))):
        kept = np.delete(np.arange(len(rows)), blank)
        named, rows = {name: column.take(kept) for name, column in named.items()}, rows[kept]
    if len(rows) == 0:
        raise InputError(f"{source} has no rows of data. Export it again.")
    _refuse_totals(named, source, rows[-1])
    return Table(source, named, rows, Notation.of(named.values(), delimiter, decimal), keep_case)


def dataset_table(
    dataset: Dataset, cells: pa.Table, first: int, decimal: str | None, keep_case: bool
) -> Table:
    """The rows of `dataset` from position `first` on, whose `cells` have been read."""
    named = _name_columns(cells.column_names, cells.columns, dataset.source)
    rows, notation = np.arange(len(cells)) + first + 1, Notation.of(named.values(), None, decimal)
    return Table(dataset.source, named, rows, notation, keep_case, dataset.name_row)


def _contents(path: Path) -> bytes:
    if not path.exists():
        nearby = [file.name for file in path.parent.iterdir()] if path.parent.is_dir() else []
        raise InputError(f"There is no file at {path}.{suggestion(path.name, nearby) or ' Check the path.'}")
    data = path.read_bytes()
    try:
        return gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a damaged gzip file ({error}). Copy or export it again.") from None


def _refuse(source: str, kind: str, **settings: object) -> None:
    for name, value in settings.items():
        if value is not None:
            raise InputError(
                f"{source} is {kind}, so --{name.replace('_', '-')} does not apply. Leave it out."
            )


def _split_parquet(data: bytes, source: str) -> tuple[list[str], list[pa.ChunkedArray]]:
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(arrow_reader(data))
        too_wide = file.metadata.num_columns > MAX_COLUMNS
        if not too_wide:
            table = file.read()
            table.validate(full=True)
            kept = [j for j, name in enumerate(table.column_names) if not name.startswith("__index_level_")]
            return [table.column_names[j] for j in kept], [table.column(j) for j in kept]
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(f"{source} is a damaged Parquet file ({error}). Copy or export it again.") from None
    raise InputError(f"{source} has more than {MAX_COLUMNS} columns, the limit. Select some first.")


def _name_columns(
    names: list[str], columns: list[pa.ChunkedArray], source: str
) -> dict[str, pa.ChunkedArray]:
    named: dict[str, pa.ChunkedArray] = {}
    names = [tidy(name) for name in names]
    for position, (name, column) in enumerate(zip(names, columns, strict=True), 1):
        if not name:
            if _is_blank(column).all():
                continue
            name = f"unnamed_{position}"
            while name in names:  # as in a table that survflow has read and written before
                name += "_"
        if name in named:
            raise InputError(
                f"{source} has more than one column named {listing([name])}. Rename or remove one."
            )
        named[name] = column
    if not named:
        raise InputError(f"{source} is empty. Export it again.")
    return named


def _is_blank(column: pa.ChunkedArray) -> np.ndarray:
    blank = pc.equal(pc.utf8_trim(column, " \t\n\xa0\x00\x1a"), "") if is_text(column) else column.is_null()
    return blank.fill_null(True).to_numpy()


def _blank_rows(columns: list[pa.ChunkedArray]) -> np.ndarray:
    rows = np.flatnonzero(_is_blank(columns[0]))
    for column in columns[1:]:
        if len(rows):
            rows = rows[_is_blank(column.take(rows))]
    return rows


def _refuse_totals(columns: dict[str, pa.ChunkedArray], source: str, last_row: int) -> None:
    for column in list(columns.values())[:3]:
        is_total = is_text(column) and re.match(_TOTAL, column[-1].as_py() or "")
        if is_total and pc.sum(pc.match_substring_regex(column, _TOTAL)).as_py() == 1:
            raise InputError(f"{source}: row {last_row} holds totals, which would count as data. Remove it.")
