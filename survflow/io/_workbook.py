"""A spreadsheet's cells as columns."""

import datetime
import io
import re
import zipfile
import zlib
from typing import Any
from xml.etree import ElementTree

import pyarrow as pa
import python_calamine as calamine

from survflow._errors import InputError, listing, suggestion
from survflow.data import AMBIGUOUS
from survflow.io._header import HEAD_ROWS, find_header

_ERROR_CELL = re.compile(
    rb'<(?:\w+:)?c (?=[^>]*\bt="e")[^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>.*?v>(#[^<]*)<', re.S
)
_DAMAGE = (calamine.CalamineError, zipfile.BadZipFile, zlib.error, ElementTree.ParseError, KeyError, OSError)


def split_workbook(
    data: bytes, source: str, sheet: str | None, header_row: int | None
) -> tuple[list[str], list[pa.ChunkedArray], int]:
    """The names, the columns with a cell for every row under them, and the header's position."""
    try:
        chosen = _choose_sheet(calamine.CalamineWorkbook.from_filelike(io.BytesIO(data)), sheet, source)
        rows = chosen.to_python(skip_empty_area=False)
        for row, column, text in _error_cells(data, chosen.name):
            rows[row][column] = text
    except _DAMAGE as error:
        raise InputError(
            f"{source} is damaged, protected or not a workbook ({error}). Save it again as xlsx or CSV."
        ) from None
    head = [[_text(cell) for cell in row] for row in rows[: HEAD_ROWS + (header_row or 0)]]
    header = find_header(head, source, header_row)
    columns = [_column([row[index] for row in rows[header + 1 :]]) for index in range(len(head[header]))]
    return head[header], columns, header


def _choose_sheet(workbook: Any, name: str | None, source: str) -> Any:
    if name is not None:
        if found := [
            known for known in workbook.sheet_names if known.strip().lower() == name.strip().lower()
        ]:
            return workbook.get_sheet_by_name(found[0])
        hint = suggestion(name, workbook.sheet_names) or f" It has {listing(workbook.sheet_names)}."
        raise InputError(f"{source} has no sheet {name!r}.{hint}")
    sheets = [
        workbook.get_sheet_by_name(about.name)
        for about in workbook.sheets_metadata
        if about.visible == calamine.SheetVisibleEnum.Visible
        and about.typ == calamine.SheetTypeEnum.WorkSheet
    ]
    filled = [sheet for sheet in sheets if sheet.height]
    tables = [sheet for sheet in filled if sheet.height > 1 and sheet.width > 1] or filled
    if not tables:
        raise InputError(f"{source} is empty. Export it again.")
    if len(tables) > 1:
        raise InputError(
            f"{source} has the sheets {listing(s.name for s in tables)}. Choose one with --sheet."
        )
    return tables[0]


def _error_cells(data: bytes, sheet: str) -> list[tuple[int, int, str]]:
    """Cells such as #DIV/0! in an xlsx sheet. Calamine hands them over as empty, which would hide them."""
    if not data.startswith(b"PK"):
        return []
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return []
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        targets = {link.attrib["Id"]: link.attrib["Target"] for link in links}
        entries = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
        entry = {entry.get("name"): entry for entry in entries}[sheet]
        target = targets[next(value for key, value in entry.items() if key.endswith("}id"))]
        cells = archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
    return [
        (int(row) - 1, sum((code - 64) * 26**k for k, code in enumerate(letters[::-1])) - 1, text.decode())
        for letters, row, text in (_ERROR_CELL.findall(cells) if b't="e"' in cells else [])
    ]


def _column(cells: list[Any]) -> pa.ChunkedArray:
    if all(type(cell) in (float, int) or cell == "" for cell in cells):
        return pa.chunked_array(
            [pa.array([None if cell == "" else float(cell) for cell in cells], pa.float64())]
        )
    return pa.chunked_array([pa.array([_text(cell) for cell in cells], pa.string())])


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        text = str(int(cell)) if cell.is_integer() else repr(cell)
        return f"{text}0" if re.match(AMBIGUOUS, text) else text  # a stored 1.234 is never a thousand
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell)
