"""Writing a table, whole or in blocks, so that text stays text in a spreadsheet."""

import gzip
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from survflow._errors import InputError
from survflow.runtime import atomic_write

Blocks: TypeAlias = pd.DataFrame | Iterable[pd.DataFrame]

_BLOCK_CELLS = 1 << 21
_SHEET_ROWS, _SHEET_COLUMNS, _CELL_CHARACTERS = 1_048_576, 16_384, 32_767
_FORMULA = r"^(\s*[=+\-@＝＋－＠]|[\t\r])"  # noqa: RUF001  (some spreadsheets take the full-width signs too)
_SIGNED_NUMBER = r"^[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"


def write_table(table: Blocks, path: str | os.PathLike[str]) -> None:
    """Write atomically, as Parquet, xlsx, TSV or else CSV by the suffix; the last two may end in .gz."""
    suffix, zipped = table_format(path)
    with atomic_write(path) as draft:
        if suffix == ".parquet":
            _write_parquet(table, draft)
        elif suffix == ".xlsx":
            _write_workbook(table, draft, str(path))
        else:
            with open(draft, "wb") as file, gzip.GzipFile("", "wb", 3, file, 0) if zipped else file as stream:
                write_csv(table, stream.write, "\t" if suffix == ".tsv" else ",")


def table_format(path: str | os.PathLike[str]) -> tuple[str, bool]:
    """The suffix that decides the format, and whether the file is gzipped."""
    name = Path(path).name.lower()
    suffix, zipped = Path(name.removesuffix(".gz")).suffix, name.endswith(".gz")
    foreign = (".xls", ".xlsm", ".ods", ".json", ".jsonl", ".feather", ".zip", ".bz2", ".xz", ".zst", ".sf")
    if suffix in foreign or (zipped and suffix in (".parquet", ".xlsx")):
        raise InputError(
            f"Cannot write a table as {path}. End the name in .csv, .tsv, .csv.gz, .parquet or .xlsx."
        )
    return suffix, zipped


def as_blocks(table: Blocks) -> Iterator[pd.DataFrame]:
    for frame in [table] if isinstance(table, pd.DataFrame) else table:
        size = max(_BLOCK_CELLS // max(frame.shape[1], 1), 1)
        for start in range(0, max(len(frame), 1), size):
            yield frame.iloc[start : start + size]


def write_csv(table: Blocks, write: Callable[[bytes], Any], delimiter: str = ",") -> None:
    """UTF-8, quoted only where needed. Text that a spreadsheet would run gets an apostrophe in front."""
    for index, block in enumerate(as_blocks(table)):
        if index == 0:
            names = _cells(pa.array([str(name) for name in block.columns], pa.string()), delimiter)
            write((delimiter.join(names.to_pylist()) + "\n").encode())
        if len(block):
            cells = [_cells(_to_arrow(values), delimiter) for _, values in block.items()]
            lines = pc.binary_join_element_wise(*cells, delimiter, null_handling="replace")
            whole = pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), "\n")
            write(whole[0].as_buffer().to_pybytes() + b"\n")


def _to_arrow(values: pd.Series) -> pa.Array:
    try:
        array = pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # a column of mixed types
        array = pa.array(values.map(str, na_action="ignore"), from_pandas=True)
    array = array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
    if pa.types.is_nested(array.type):
        return pa.array(values.map(str, na_action="ignore"), from_pandas=True)
    return array.dictionary_decode() if pa.types.is_dictionary(array.type) else array


def _cells(array: pa.Array, delimiter: str) -> pa.Array:
    text = array.cast(pa.string())
    if pa.types.is_primitive(array.type):
        return text
    runs = pc.and_not(
        pc.match_substring_regex(text, _FORMULA), pc.match_substring_regex(text, _SIGNED_NUMBER)
    )
    text = pc.if_else(runs, pc.binary_join_element_wise("'", text, ""), text)
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', "")
    # Semicolons and tabs too: a spreadsheet that splits there would find a new cell.
    return pc.if_else(pc.match_substring_regex(text, f'[{delimiter};\t"\r\n]'), quoted, text)


def _write_parquet(table: Blocks, path: Path) -> None:
    import pyarrow.parquet as pq

    blocks = (
        pa.table([_to_arrow(values) for _, values in block.items()], [str(name) for name in block.columns])
        for block in as_blocks(table)
    )
    first = next(blocks)
    with pq.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        for block in blocks:
            writer.write_table(block.cast(first.schema))


def _write_workbook(table: Blocks, path: Path, name: str) -> None:
    import xlsxwriter

    def rows() -> Iterator[Iterable[Any]]:
        for index, block in enumerate(as_blocks(table)):
            if index == 0:
                yield [str(name) for name in block.columns]
            yield from zip(*(_to_arrow(values).to_pylist() for _, values in block.items()), strict=True)

    too_large = InputError(f"The table does not fit in a sheet of {name}. Write CSV or Parquet instead.")
    try:
        with xlsxwriter.Workbook(str(path), {"constant_memory": True}) as workbook:
            sheet = workbook.add_worksheet()
            for row, cells in enumerate(rows()):
                for column, cell in enumerate(cells):
                    if row >= _SHEET_ROWS or column >= _SHEET_COLUMNS or len(str(cell)) > _CELL_CHARACTERS:
                        raise too_large
                    if isinstance(cell, float | int) and abs(cell) < (1e308 if type(cell) is float else 1e15):
                        sheet.write(row, column, cell)
                    elif cell is not None:
                        sheet.write_string(row, column, str(cell))
    except xlsxwriter.exceptions.FileCreateError as error:
        raise error.args[0] from None  # the OSError inside it
