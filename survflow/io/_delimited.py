"""Splitting delimited text into columns of text cells, with Arrow."""

import collections
import itertools
import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from survflow._errors import InputError, warn
from survflow.io._header import HEAD_ROWS, check_width, find_header, is_blank

_DELIMITERS = "\t;|,"  # in order of preference, since commas also come inside numbers
_HEAD_BYTES = 1 << 20

Block = tuple[np.ndarray, list[pa.ChunkedArray]]  # the numbers of some rows, counted from 1, and their cells


class Cells(NamedTuple):
    """The cells under a header. A row that does not fit it is cut or padded, and listed in `misfits`."""

    names: list[str]
    columns: list[pa.ChunkedArray]
    rows: np.ndarray
    misfits: dict[int, int]  # from the number of such a row to its count of cells
    delimiter: str | None


def split_text(data: bytes, source: str, header_row: int | None) -> Cells:
    """`data` is UTF-8, with \\n for line ends."""
    data = data if data.endswith(b"\n") else data + b"\n"
    lines = data[:_HEAD_BYTES].count(b"\n")
    start = re.match(
        rb"(?:.*\n){0,%d}" % min((header_row or 0) + min(max(lines, 6), HEAD_ROWS), len(data)), data
    )
    end = start.end() if start else 0
    delimiter = _delimiter(data[:end], header_row or 1)
    if data.find(b' "') >= 0:  # Arrow takes a quote after a space as text
        data = re.sub(_quoted_cell(delimiter), lambda cell: cell[0].lstrip(b" "), data)
        end = data.find(b"\n", end - 1) + 1 or len(data)
    widths = _widths(data[:end], delimiter)
    check_width(max(widths), source)
    head: list[list[str]] = [[] for _ in widths]
    for rows, columns in _blocks(data[:end], delimiter, widths[-1]):
        for row, *cells in zip(rows, *(column.to_pylist() for column in columns), strict=True):
            head[row - 1] = cells
    header = find_header(head, source, header_row)
    filled = [len(row) for row in head[header + 1 :] if len(row) > 1 and any(row)]
    width = collections.Counter(filled or [len(head[header])]).most_common(1)[0][0]
    blocks = _blocks(data, delimiter, width)
    _check_quotes(data, delimiter, source, sum(len(rows) for rows, _ in blocks))
    below = [
        (rows[skip:], [column[skip:] for column in columns])
        for rows, columns in blocks
        for skip in [np.sum(rows <= header + 1)]
    ]
    names = head[header]
    if width == len(names) + 1 and _has_row_names(data, below[0][1], delimiter, source):
        names = ["", *names]
    return _joined(names, below, delimiter)


def _parse(data: bytes, delimiter: str, width: int, misfits: list[pyarrow.csv.InvalidRow]) -> pa.Table:
    """The rows of `width` cells. The others are added to `misfits`."""

    def set_aside(row: pyarrow.csv.InvalidRow) -> str:
        misfits.append(row)
        return "skip"

    names = [str(index) for index in range(width)]
    return pyarrow.csv.read_csv(
        arrow_reader(data),
        # With threads, Arrow would not number the misfits. A block must hold any one row.
        pyarrow.csv.ReadOptions(
            column_names=names, use_threads=False, block_size=min(len(data) + 1, 1 << 26)
        ),
        pyarrow.csv.ParseOptions(
            delimiter=delimiter,
            ignore_empty_lines=False,
            newlines_in_values=True,
            invalid_row_handler=set_aside,
        ),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
    )


def _widths(data: bytes, delimiter: str) -> list[int]:
    """Each row's count of cells."""
    wider: list[pyarrow.csv.InvalidRow] = []
    widths = [1] * (len(_parse(data, delimiter, 1, wider)) + len(wider))
    for row in wider:
        widths[row.number - 1] = row.actual_columns
    return widths


def _blocks(data: bytes, delimiter: str, width: int) -> list[Block]:
    """The rows of `width` cells, and then those of each other width."""
    misfits: list[pyarrow.csv.InvalidRow] = []
    table = _parse(data, delimiter, width, misfits)
    numbers = np.delete(np.arange(len(table) + len(misfits)) + 1, [row.number - 1 for row in misfits])
    blocks = [(numbers, table.columns)]
    misfits.sort(key=lambda row: row.actual_columns)
    for own_width, group in itertools.groupby(misfits, lambda row: row.actual_columns):
        rows = list(group)
        cells = _parse("".join(f"{row.text}\n" for row in rows).encode(), delimiter, own_width, [])
        blocks.append((np.array([row.number for row in rows]), cells.columns))
    return blocks


def _delimiter(head: bytes, first_row: int) -> str:
    """The one that splits the most rows into equally many cells. The libraries' sniffers trip over titles."""

    def agreement(delimiter: str) -> tuple[int, int]:
        widths = _widths(head, delimiter)[first_row - 1 :]
        runs = [len(list(run)) for width, run in itertools.groupby(widths) if width > 1]
        if (longest := max(runs, default=0)) > 1:
            return longest, longest
        # Every other line may be empty.
        return longest, max(collections.Counter(width for width in widths if width > 1).values(), default=0)

    if re.fullmatch(rb"\s*[^,\n]+\n(?:\s*+(?:-?[\d.]++(?:,\d++)?|NA) *\n)*+\s*", head):
        return ";"  # one column, perhaps with decimal commas
    if re.match(rb'"[^"\n]*"( "[^"\n]*")+\n', head):
        return " "  # as R's write.table has it
    best = max(_DELIMITERS, key=agreement)
    return best if agreement(best)[1] >= min(2, len(head.split())) else ","


def _quoted_cell(delimiter: str) -> bytes:
    """A cell that opens with a quote. Its first group is there if it also ends with the closing one."""
    edge = re.escape(delimiter).encode() + rb"\n"
    return rb'(?<![^%b])%b"(?:[^"]++|"")*+("(?= *[%b]))?' % (edge, b"" if delimiter == " " else b" *+", edge)


def _check_quotes(data: bytes, delimiter: str, source: str, rows: int) -> None:
    """Arrow lets a quote that does not close swallow the rows after it."""
    if rows == data.count(b"\n") and data.count(b'"', data.rfind(b"\n", 0, -1) + 1) % 2 == 0:
        return
    for cell in re.finditer(_quoted_cell(delimiter), data):
        if not cell[1] and b"\n" in cell[0]:
            raise InputError(
                f"{source}: row {len(_widths(data[: cell.start()] + b'.', delimiter))} has a quote that does "
                'not close at the end of its cell. Write a quote inside a cell as "".'
            )


def _has_row_names(data: bytes, columns: list[pa.ChunkedArray], delimiter: str, source: str) -> bool:
    """Whether rows with one cell more than the header start with R's row names, which are all different."""
    first = columns[0].filter(~is_blank(columns[0]))
    if is_blank(columns[-1]).all() or len(first.unique()) < len(first) or len(first) == 0:
        return False
    if f'\n"{first[0].as_py()}"{delimiter}'.encode() in data and data.startswith(b'"'):
        return True
    if delimiter != ",":  # where the extra cell is as likely to come from a decimal comma
        warn(
            f"{source}: each row has one cell more than the header, so the first is taken as the row's name."
        )
    return delimiter != ","


def _joined(names: list[str], blocks: list[Block], delimiter: str) -> Cells:
    """The blocks as one table. A row fits if it reaches the last name, and fills nothing past the header."""
    named = max(index for index, name in enumerate(names) if name.strip()) + 1
    parts, misfits = [], dict[int, int]()
    for rows, columns in blocks:
        spare = columns[len(names) :] if len(columns) >= named else columns
        odd = ~np.all([is_blank(column) for column in spare], axis=0) if spare else np.zeros(len(rows), bool)
        misfits |= dict.fromkeys(rows[odd].tolist(), len(columns))
        empty = pa.chunked_array([pa.repeat("", len(rows))]) if len(columns) < len(names) else None
        parts.append((columns + [empty] * len(names))[: len(names)])
    rows = np.concatenate([rows for rows, _ in blocks])
    columns = [
        pa.chunked_array([chunk for part in own for chunk in part.chunks], pa.string())
        for own in zip(*parts, strict=True)
    ]
    if np.any(np.diff(rows) < 0):
        order = np.argsort(rows)
        rows, columns = rows[order], [column.take(order) for column in columns]
    return Cells(names, list(map(_unguarded, columns)), rows, misfits, delimiter)


def arrow_reader(data: bytes, start: int = 0) -> pa.BufferReader:
    """A reader of a copy of `data[start:]` that Arrow owns.

    Arrow's threads may still hold their input after a read has ended. To free memory that Python owns they
    need the interpreter's lock, and asking for it while Python exits aborts the process.
    """
    buffer = pa.allocate_buffer(len(data) - start)
    pa.FixedSizeBufferWriter(buffer).write(memoryview(data)[start:])
    return pa.BufferReader(buffer)


def _unguarded(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Some exports write a cell as ="007", so that a spreadsheet shows it as it is."""
    if not pc.any(pc.starts_with(column, '="')).as_py():
        return column
    return pc.replace_substring_regex(column, '^="([^"]*)"$', r"\1")
