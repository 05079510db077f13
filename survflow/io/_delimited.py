"""Splitting delimited text into columns of text cells."""

import collections
import csv
import io
import itertools
import re

import pyarrow as pa
import pyarrow.csv

from survflow._errors import InputError
from survflow.io._buffers import arrow_reader
from survflow.io._header import HEAD_ROWS, find_header

_DELIMITERS = "\t;|,"  # in order of preference, since commas also come inside numbers
_HEAD_BYTES = 1 << 20


def split_text(
    data: bytes, source: str, header_row: int | None
) -> tuple[list[str], list[pa.ChunkedArray], int, str]:
    """The names, the columns with a cell for every later row, the header's position, and the delimiter."""
    lines = _first_lines(data, header_row or 0)
    delimiter = _delimiter(lines[(header_row or 1) - 1 :])
    reader, head, ends = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), [], []
    try:
        for row in reader:
            head.append(row)
            ends.append(reader.line_num)
    except csv.Error:
        pass  # the full pass names the row
    header = find_header(head, source, header_row)
    names, start = head[header], len("".join(lines[: ends[header]]).encode())
    columns = _split_regular(data, start, len(names), delimiter)
    if columns is None:
        columns = _split_carefully(data[start:].decode(), names, delimiter, source, header + 2)
    return names, columns, header, delimiter


def _first_lines(data: bytes, least: int) -> list[str]:
    stream, lines = io.BytesIO(data), list[str]()
    for line in itertools.islice(stream, least + HEAD_ROWS):
        lines.append(line.decode())
        if stream.tell() > _HEAD_BYTES and len(lines) > least + 5:
            break
    return lines


def _delimiter(lines: list[str]) -> str:
    """The one that splits the most rows into equally many cells."""

    def agreement(delimiter: str) -> int:
        try:
            widths = [len(row) for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True)]
        except csv.Error:
            return 0
        return max(collections.Counter(width for width in widths if width > 1).values(), default=0)

    filled = [line.strip() for line in lines if line.strip()]
    commas = ["," in line for line in filled]
    if any(commas) and not commas[0] and all(re.fullmatch(r"-?[\d.]+(,\d+)?", line) for line in filled[1:]):
        return ";"  # one column, with decimal commas
    best = max(_DELIMITERS, key=agreement)
    return best if agreement(best) >= min(2, len(filled)) else ","


def _split_regular(data: bytes, start: int, width: int, delimiter: str) -> list[pa.ChunkedArray] | None:
    """Arrow's fast parser, if every line is one whole row."""
    if data.find(b'"', start) >= 0:
        last_line = data[data.rfind(b"\n", 0, len(data) - 1) + 1 :]
        if data.find(b' "', start) >= 0 and re.search(f'[{delimiter}] +"'.encode(), data):
            return None
        if last_line.count(b'"') % 2:
            return None
    names = [str(index) for index in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            arrow_reader(data, start),
            pyarrow.csv.ReadOptions(column_names=names, block_size=1 << 23),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    # Arrow lets a quote that never closes swallow the rows after it.
    return table.columns if len(table) == data.count(b"\n", start) + (not data.endswith(b"\n")) else None


def _split_carefully(
    text: str, names: list[str], delimiter: str, source: str, first_row: int
) -> list[pa.ChunkedArray]:
    named = max(index for index, name in enumerate(names) if name.strip()) + 1
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    cells: list[str] = []
    width = len(names)
    try:
        for number, row in enumerate(reader, first_row):
            if len(row) != width:
                if "".join(row[width:] if len(row) >= named else row).strip():
                    raise InputError(
                        f"{source}: row {number} has {len(row)} cells, but the header has {named} names. "
                        f"Complete or remove the row, and quote any cell that holds {delimiter!r}."
                    )
                row = (row + [""] * width)[:width]
            cells += row
    except csv.Error:
        raise InputError(
            f"{source}: row {first_row + len(cells) // width} has a quote that does not close at the end of "
            'its cell, or a cell of over 131,072 characters. Write a quote inside a cell as "".'
        ) from None
    return [pa.chunked_array([pa.array(cells[index::width], pa.string())]) for index in range(width)]
