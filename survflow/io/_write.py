"""Writing a table, whole or in blocks, so that text stays text in a spreadsheet."""

import datetime
import gzip
import itertools
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from survflow._errors import InputError
from survflow.data import as_arrow_text, to_arrow
from survflow.storage import FilePath, atomic_write, check_room, file_size, temporary_folder

Blocks: TypeAlias = pd.DataFrame | Iterable[pd.DataFrame]

_BLOCK_CELLS = 1 << 21
_ROWS_TO_ESTIMATE = 10_000  # after so many, the size so far tells what the whole file will take
_SHEET_ROWS, _SHEET_COLUMNS, _CELL_CHARACTERS = 1_048_576, 16_384, 32_767
_FORMULA = r"^(\s*[=+\-@＝＋－＠]|[\t\r])"  # noqa: RUF001  (some spreadsheets take the full-width signs too)
_SIGNED_NUMBER = r"^[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"


def write_table(frame: pd.DataFrame | Iterator[pd.DataFrame], path: FilePath) -> None:
    """Write a table so that the file appears whole or not at all, and text never becomes a formula.

    Args:
        frame: The table, or blocks of its rows one after another. An index that has a name, or holds
            anything but whole numbers, is written as the first columns.
        path: The suffix picks the format: .parquet, .xlsx, .tsv, or else CSV. The last two may end in .gz.

    Example:
        >>> sf.io.write_table(X.assign(risk=model.predict(X)), "scored.xlsx")
    """
    if isinstance(frame, Iterator | list | tuple):
        write_blocks(map(_with_index, frame), path)
    else:
        whole = _with_index(frame)
        write_blocks(whole, path, len(whole))


def write_blocks(table: Blocks, path: FilePath, rows: int | None = None) -> None:
    """`write_table` without the index. Given the number of `rows` to come, it refuses what cannot fit."""
    suffix, zipped = table_format(path)
    if suffix == ".xlsx" and (rows or 0) >= _SHEET_ROWS:
        raise _too_large(str(path))
    with atomic_write(path) as draft:
        blocks = within_room(table, rows, draft, str(path))
        if suffix == ".parquet":
            _write_parquet(blocks, draft, _parquet_schema(table))
        elif suffix == ".xlsx":
            _write_workbook(blocks, draft, str(path))
        else:
            with open(draft, "wb") as file, gzip.GzipFile("", "wb", 3, file, 0) if zipped else file as stream:
                write_csv(blocks, stream.write, "\t" if suffix == ".tsv" else ",")


def within_room(table: Blocks, rows: int | None, file: Path | int, name: str) -> Iterator[pd.DataFrame]:
    """The blocks of `table`, until the size of `file` so far shows that all its `rows` cannot fit."""
    done, start, blocks = 0, file_size(file), as_blocks(table)
    if (first := next(blocks, None)) is None:
        raise InputError(f"There is no table to write to {name}. Give at least one block of rows.")
    for block in itertools.chain([first], blocks):
        if not block.columns.equals(first.columns):
            raise InputError(f"The blocks for {name} differ in their columns. Give them all the same.")
        if rows and done >= _ROWS_TO_ESTIMATE:
            check_room(file, (file_size(file) - start) * (rows - done) / done, name)
        yield block
        done += len(block)


def table_format(path: FilePath) -> tuple[str, bool]:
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


def write_csv(table: Blocks, write: Callable[[bytes], object], delimiter: str = ",") -> None:
    """UTF-8, quoted only where needed. Text that a spreadsheet would run gets an apostrophe in front."""
    for index, block in enumerate(as_blocks(table)):
        if index == 0:
            names = _cells(pa.array([str(name) for name in block.columns], pa.string()), delimiter)
            write((delimiter.join(names.to_pylist()) + "\n").encode())
        if len(block):
            cells = [_cells(to_arrow(values), delimiter) for _, values in block.items()]
            lines = pc.binary_join_element_wise(*cells, delimiter, null_handling="replace")
            whole = pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), "\n")
            write(whole[0].as_buffer().to_pybytes() + b"\n")


def _with_index(table: Any) -> pd.DataFrame:
    frame = table.to_pandas() if hasattr(table, "to_pandas") else table
    frame = frame.to_frame() if isinstance(frame, pd.Series) else frame
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"frame must be a DataFrame, not a {type(table).__name__}. The path comes second.")
    if any(frame.index.names) or (len(frame) and frame.index.dtype.kind not in "iu"):
        copied = [
            name
            for name in frame.index.names
            if name in list(frame.columns)
            and frame.index.get_level_values(name).equals(pd.Index(frame[name]))
        ]
        if len(copied) < frame.index.nlevels:
            frame = (frame.droplevel(copied) if copied else frame).reset_index(allow_duplicates=True)
    if frame.shape[1] == 0:
        raise InputError("frame has no columns. Give at least one.")
    return frame


def _cells(array: pa.Array, delimiter: str) -> pa.Array:
    if pa.types.is_duration(array.type):  # Arrow would write a bare count, in whatever unit it is stored
        array = as_arrow_text(array.to_pandas())
    elif pa.types.is_timestamp(array.type):  # pandas leaves out the zeros that no date of the column needs
        dates = array.to_pandas()
        return pa.array(dates.astype(str).where(dates.notna()), pa.string(), from_pandas=True)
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


def _parquet_schema(table: Blocks) -> pa.Schema | None:
    """For a whole table, the types of its whole columns: its first rows may be empty. Labels stay labels."""
    if not isinstance(table, pd.DataFrame):
        return None
    fields = []
    for name, values in table.items():
        labelled = isinstance(values.dtype, pd.CategoricalDtype)
        kind = to_arrow(values if values.dtype == object else values[:1]).type
        fields.append((str(name), pa.dictionary(pa.int32(), pa.string()) if labelled else kind))
    return pa.schema(fields)


def _write_parquet(table: Iterator[pd.DataFrame], path: Path, schema: pa.Schema | None) -> None:
    import pyarrow.parquet as pq

    def convert(block: pd.DataFrame) -> pa.Table:
        arrays = [to_arrow(values) for _, values in block.items()]
        for index, kind in enumerate(schema.types if schema else []):
            if pa.types.is_dictionary(kind):
                arrays[index] = arrays[index].cast(pa.string()).dictionary_encode()
        return pa.table(arrays, [str(name) for name in block.columns])

    first = convert(next(table))
    with pq.ParquetWriter(path, schema or first.schema) as writer:
        for block in itertools.chain([first], map(convert, table)):
            writer.write_table(block.cast(writer.schema))


def _write_workbook(table: Blocks, path: Path, name: str) -> None:
    import xlsxwriter

    def rows() -> Iterator[Iterable[Any]]:
        for index, block in enumerate(as_blocks(table)):
            if index == 0:
                yield [str(name) for name in block.columns]
            yield from zip(*(to_arrow(values).to_pylist() for _, values in block.items()), strict=True)

    try:
        with (
            temporary_folder() as folder,
            xlsxwriter.Workbook(str(path), {"constant_memory": True, "tmpdir": str(folder)}) as workbook,
        ):
            sheet = workbook.add_worksheet()
            day, moment = (
                workbook.add_format({"num_format": f"yyyy-mm-dd{clock}"}) for clock in ("", " hh:mm:ss")
            )
            for row, cells in enumerate(rows()):
                for column, cell in enumerate(cells):
                    if row >= _SHEET_ROWS or column >= _SHEET_COLUMNS or len(str(cell)) > _CELL_CHARACTERS:
                        raise _too_large(name)
                    if isinstance(cell, float | int) and abs(cell) < (1e308 if type(cell) is float else 1e15):
                        sheet.write(row, column, cell)
                    elif _is_sheet_date(cell):
                        timed = isinstance(cell, datetime.datetime) and cell.time() != datetime.time()
                        sheet.write_datetime(row, column, cell, moment if timed else day)
                    elif cell is not None:
                        sheet.write_string(row, column, str(cell))
    except xlsxwriter.exceptions.FileCreateError as error:
        raise error.args[0] from None  # the OSError inside it


def _is_sheet_date(cell: object) -> bool:
    """A sheet has no time zones, and its calendar starts in 1900."""
    return isinstance(cell, datetime.date) and cell.year > 1900 and getattr(cell, "tzinfo", None) is None


def _too_large(name: str) -> InputError:
    return InputError(f"The table does not fit in a sheet of {name}. Write CSV or Parquet instead.")
