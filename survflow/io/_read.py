"""Opening a table. The content decides the format, not the name."""

import dataclasses
import functools
import gzip
import json
import re
import zlib
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from survflow._errors import InputError, listing, option, suggestion
from survflow.data import LazyColumns, Notation, Table, check_choice, check_integer, is_text, tidy
from survflow.io._dataset import TIME_UNIT, Dataset, open_dataset
from survflow.io._delimited import Cells, arrow_reader, split_text
from survflow.io._header import check_width, count_notes, is_blank
from survflow.io._packages import package_of, split_package
from survflow.storage import Address, FilePath, as_path

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]")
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
    """Open delimited text, Parquet, a workbook, or a file of Stata or SAS, gzipped or not.

    Only a title, wholly empty rows, and notes under the table are left out.
    """
    check_choice(decimal, "decimal", (None, ".", ","))
    for name, value in {"encoding": encoding, "sheet": sheet}.items():
        if not isinstance(value, str | None):
            raise InputError(f"{name} must be text, not {value!r}.")
    header_row = None if header_row is None else check_integer(header_row, "header_row")
    source = str(path if isinstance(path, str) else as_path(path))
    if dataset := open_dataset(path):  # a folder, a pattern, or one Parquet file
        _refuse(source, "Parquet", encoding=encoding, sheet=sheet, header_row=header_row)
        return dataset_table(dataset, slice(0, len(dataset)), 0, decimal, keep_case)
    data, cells = _contents(as_path(path)), None
    if data.startswith(b"PAR1") and not data[4:5].isalnum() and data[4:5] not in b",;\t|_ \r\n":
        _refuse(source, "Parquet", encoding=encoding, sheet=sheet, header_row=header_row)
        names, columns = _split_parquet(data, source)
    elif package := package_of(data):
        _refuse(
            source,
            f"a {package} file",
            sheet=sheet,
            header_row=header_row,
            encoding=encoding if package == "Stata" else None,
        )
        names, columns = split_package(data, source, package, encoding)
    elif data.startswith(_WORKBOOKS):
        from survflow.io._workbook import split_workbook

        _refuse(source, "a workbook", encoding=encoding)
        cells = split_workbook(data, source, sheet, header_row)
    else:
        _refuse(source, "text", sheet=sheet)
        cells = split_text(_as_text(data, source, encoding), source, header_row)
    if cells is None:  # these formats have no blank lines: a row of nulls there is a row
        rows = np.arange(len(columns[0]) if columns else 0) + 1
    else:
        names, (columns, rows) = cells.names, _rows_of_data(cells, source)
    if len(rows) == 0:
        raise InputError(f"{source} has no rows of data. Export it again.")
    named = _name_columns(names, columns, source)
    _refuse_totals(named, source, rows[-1])
    return Table(
        source, named, rows, Notation.of(named.values(), cells and cells.delimiter, decimal), keep_case
    )


def dataset_table(
    dataset: Dataset, cells: pa.Table | slice, first: int, decimal: str | None, keep_case: bool
) -> Table:
    """The rows of `dataset` from position `first` on: their `cells`, or a slice to read as needed."""
    source = dataset.source
    if not isinstance(cells, slice):
        named = _name_columns(cells.column_names, cells.columns, source)
        rows, notation = np.arange(len(cells)) + first + 1, Notation.of(named.values(), None, decimal)
        return Table(source, named, rows, notation, keep_case, dataset.name_row)
    stored = dict(zip(_tidy_names(dataset.schema.names, source), dataset.schema.names, strict=True))

    @functools.cache
    def mark_elsewhere() -> str | None:
        head = next(dataset.pieces([slice(0, min(len(dataset), 1000))]))
        return Notation.of(head.columns, None, None).mark

    columns = LazyColumns(stored, lambda names: dataset.read(cells, [stored[name] for name in names]).columns)
    notation = dataclasses.replace(Notation.of((), None, decimal), survey=mark_elsewhere)
    return Table(
        source, columns, np.arange(cells.start, cells.stop) + 1, notation, keep_case, dataset.name_row
    )


def _as_text(data: bytes, source: str, encoding: str | None) -> bytes:
    if data.startswith(b"$FL"):
        raise InputError(f"{source} is an SPSS file. Save it as CSV, or as a file of Stata.")
    # In UTF-16, which has a zero in every few bytes, any byte may be half of a letter.
    if _CONTROL.search(data[:1024].decode("latin-1")) and json.detect_encoding(data).startswith("utf-8"):
        raise InputError(f"{source} is not a text file. Save it as CSV, Parquet or xlsx.")
    text = decode_text(data, source, encoding)
    if re.match(r'\s*(\[\s*)?\{\s*"', text):
        raise InputError(f"{source} holds JSON. Save it as CSV, Parquet or xlsx.")
    return text.encode(errors="replace")


def _rows_of_data(cells: Cells, source: str) -> tuple[list[pa.ChunkedArray], np.ndarray]:
    """The columns and their rows' numbers, without empty rows and notes. Other rows must fit the header."""
    columns, rows = cells.columns, cells.rows
    blank = _blank_rows(columns)
    if len(blank := blank[~np.isin(rows[blank], list(cells.misfits))]):
        kept = np.delete(np.arange(len(rows)), blank)
        columns, rows = [column.take(kept) for column in columns], rows[kept]
    if notes := count_notes(columns, rows, cells.misfits):
        columns, rows = [column[:-notes] for column in columns], rows[:-notes]
    if (row := min(cells.misfits, default=np.inf)) <= rows.max(initial=0):
        named = max(index for index, name in enumerate(cells.names) if name.strip()) + 1
        raise InputError(
            f"{source}: row {row} has {cells.misfits[int(row)]} cells, but the header has {named} names. "
            f"Complete or remove the row, and quote any cell that holds {cells.delimiter!r}. A note under "
            "the table needs an empty row above it."
        )
    return columns, rows


def _contents(path: Path) -> bytes:
    if not path.exists():
        is_listed = not isinstance(path, Address) and path.parent.is_dir()
        nearby = [file.name for file in path.parent.iterdir()] if is_listed else []
        raise InputError(f"There is no file at {path}.{suggestion(path.name, nearby) or ' Check the path.'}")
    data = path.read_bytes()
    try:
        return gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a damaged gzip file ({error}). Copy or export it again.") from None


def _refuse(source: str, kind: str, **settings: object) -> None:
    for name, value in settings.items():
        if value is not None:
            raise InputError(f"{source} is {kind}, so {option(name)} does not apply. Leave it out.")


def _split_parquet(data: bytes, source: str) -> tuple[list[str], list[pa.ChunkedArray]]:
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(arrow_reader(data), coerce_int96_timestamp_unit=TIME_UNIT)
        check_width(file.metadata.num_columns, source)
        table = file.read()
        table.validate(full=True)
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(f"{source} is a damaged Parquet file ({error}). Copy or export it again.") from None
    kept = [j for j, name in enumerate(table.column_names) if not name.startswith("__index_level_")]
    return [table.column_names[j] for j in kept], [table.column(j) for j in kept]


def _tidy_names(names: list[str], source: str) -> list[str]:
    """A column without a name is called by its position."""
    given, found = set(map(tidy, names)), dict[str, None]()
    for position, name in enumerate(map(tidy, names), 1):
        if not name:
            name = f"unnamed_{position}"
            while name in given:  # as in a table that survflow has read and written before
                name += "_"
        if name in found:
            raise InputError(
                f"{source} has more than one column named {listing([name])}. Rename or remove one."
            )
        found[name] = None
    return list(found)


def _name_columns(
    names: list[str], columns: list[pa.ChunkedArray], source: str
) -> dict[str, pa.ChunkedArray]:
    named = {
        name: column
        for name, given, column in zip(_tidy_names(names, source), names, columns, strict=True)
        if tidy(given) or not is_blank(column).all()
    }
    if not named:
        raise InputError(f"{source} is empty. Export it again.")
    return named


def _blank_rows(columns: list[pa.ChunkedArray]) -> np.ndarray:
    rows = np.flatnonzero(is_blank(columns[0]))
    for column in columns[1:]:
        if len(rows):
            rows = rows[is_blank(column.take(rows))]
    return rows


def _refuse_totals(columns: dict[str, pa.ChunkedArray], source: str, last_row: int) -> None:
    for column in list(columns.values())[:3]:
        is_total = is_text(column) and re.match(_TOTAL, column[-1].as_py() or "")
        if is_total and pc.sum(pc.match_substring_regex(column, _TOTAL)).as_py() == 1:
            raise InputError(f"{source}: row {last_row} holds totals, which would count as data. Remove it.")


def decode_text(data: bytes, source: str, encoding: str | None = None) -> str:
    """Text with no byte-order mark and only \\n for line ends.

    UTF-8, UTF-16 and UTF-32 tell themselves apart, in any text as in JSON. Code pages do not: on tables,
    which hold few words, the libraries that guess them are wrong one time in four.
    """
    unicode = json.detect_encoding(data)
    codec = encoding if encoding and unicode == "utf-8" else unicode
    try:
        text = data.decode(codec)
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Use a name such as cp1252 or utf-16.") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        remedy = "Save it as UTF-8."
        if not encoding and unicode == "utf-8":
            remedy = (
                f"Save it as UTF-8, or give its code page: {option('encoding', 'cp1252')} for Windows in "
                "Western Europe and the Americas, cp1250 in Central Europe, cp1251 for Cyrillic, or cp932, "
                "gbk or cp949 in East Asia."
            )
        raise InputError(f"{source}: line {line} is not in the encoding {codec}. {remedy}") from None
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
