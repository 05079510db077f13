"""A spreadsheet's cells as columns."""

import datetime
import io
import re
import zipfile
import zlib
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pyarrow as pa
import python_calamine as calamine

from survflow._errors import InputError, listing, option, suggestion, warn
from survflow.data import AMBIGUOUS, CALCULATE, NO_VALUE, UNCALCULATED
from survflow.io._delimited import Cells
from survflow.io._header import HEAD_ROWS, find_header

Area = tuple[tuple[int, int], tuple[int, int]]  # the row and column of its first cell, and of its last

_MOST_CELLS = 100_000_000
_DAMAGE = (calamine.CalamineError, zipfile.BadZipFile, zlib.error, ElementTree.ParseError, KeyError, OSError)
MOST_EMPTY_CELLS = 2_000_000

Cell = tuple[int, int, str]  # its row and column, counted from 0, and its text

_ERROR_CELL = re.compile(
    rb'<(?:\w+:)?c (?=[^>]*\bt="e")[^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>.*?v>(#[^<]*)<', re.S
)
_FORMULA_CELL = re.compile(rb"<(?:\w+:)?c ([^>]*)(?<!/)>\s*<(?:\w+:)?f[ >/](.*?)</(?:\w+:)?c>", re.S)
_DIMENSION = re.compile(rb'<(?:\w+:)?dimension ref="[A-Z]+\d+:([A-Z]+)(\d+)"')
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c\b[^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>')
_PLACE = re.compile(rb'\br="([A-Z]+)(\d+)"')
_VALUE = re.compile(rb"<(?:\w+:)?(?:v|is)\b[^>]*>(.*)", re.S)


def split_workbook(data: bytes, source: str, sheet: str | None, header_row: int | None) -> Cells:
    try:
        chosen = _choose_sheet(data, sheet, source)
        rows = _with_cells(chosen.to_python(skip_empty_area=False), broken_cells(data, chosen.name))
        merged = _merged_areas(chosen, rows, data, source)
    except _DAMAGE as error:
        raise InputError(
            f"{source} is damaged, protected or not a workbook ({error}). Save it again as xlsx or CSV."
        ) from None
    head = [[_text(cell) for cell in row] for row in rows[: HEAD_ROWS + (header_row or 0)]]
    for (top, left), (bottom, _) in merged:  # a name may be merged down a header of several rows
        for row in head[top + 1 : bottom + 1]:
            row[left] = head[top][left]
    header = find_header(head, source, header_row)
    if UNCALCULATED in head[header]:
        raise InputError(f"{source}: a column's name in row {header + 1} is {NO_VALUE}. {CALCULATE}")
    _fill_merged(rows, [area for area in merged if area[0][0] > header], head[header], source)
    columns = [_column([row[index] for row in rows[header + 1 :]]) for index in range(len(head[header]))]
    return Cells(head[header], columns, np.arange(header + 1, len(rows)) + 1, {}, None)


def _choose_sheet(data: bytes, name: str | None, source: str) -> Any:
    workbook = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))

    def load(name: str) -> calamine.CalamineSheet:
        """Every cell up to the last row and column takes memory, however few hold anything."""
        if stray := stray_cell(data, name):
            raise InputError(
                f"{source}: sheet {name!r} has a stray cell at {stray}, far from its table. The limit is "
                f"{MOST_EMPTY_CELLS:,} empty cells. Delete the rows and columns beyond the table."
            )
        sheet = workbook.get_sheet_by_name(name)
        if sheet.end and (sheet.end[0] + 1) * (sheet.end[1] + 1) > _MOST_CELLS:
            raise InputError(
                f"{source}: sheet {name!r} spans more than {_MOST_CELLS:,} cells, the limit. Delete any "
                "stray cell beyond the table, or save it as CSV."
            )
        return sheet

    if name is not None:
        if found := [
            known for known in workbook.sheet_names if known.strip().lower() == name.strip().lower()
        ]:
            return load(found[0])
        hint = suggestion(name, workbook.sheet_names) or f" It has {listing(workbook.sheet_names)}."
        raise InputError(f"{source} has no sheet {name!r}.{hint}")
    sheets = [
        load(about.name)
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
            f"{source} has the sheets {listing(s.name for s in tables)}. Choose one with {option('sheet')}."
        )
    return tables[0]


def _with_cells(rows: list[list[Any]], cells: list[Cell]) -> list[list[Any]]:
    """`rows` with these cells put in. They may lie beyond the last row or column that has a value."""
    if cells:
        height = max(len(rows), *(row + 1 for row, _, _ in cells))
        width = max(len(rows[0]) if rows else 0, *(column + 1 for _, column, _ in cells))
        rows = [row + [""] * (width - len(row)) for row in rows + [[]] * (height - len(rows))]
    for row, column, text in cells:
        rows[row][column] = text
    return rows


def _merged_areas(sheet: Any, rows: list[list[Any]], data: bytes, source: str) -> list[Area]:
    """Those that hold a value, which the file keeps in their first cell only."""
    if (areas := sheet.merged_cell_ranges) is None and has_spanned_cells(data):
        warn(f"{source} has merged cells, and only the first row of each gets its value. Save it as xlsx.")
    return [
        ((top, left), end)
        for (top, left), end in areas or []
        if top < len(rows) and left < len(rows[top]) and rows[top][left] != ""
    ]


def _fill_merged(rows: list[list[Any]], areas: list[Area], names: list[str], source: str) -> None:
    """Give a merged cell's value to each row of data and each named column that it covers."""
    across = []
    for (top, left), (bottom, right) in areas:
        columns = [left, *(j for j in range(left + 1, min(right + 1, len(names))) if names[j].strip())]
        for row in rows[top + 1 : bottom + 1]:
            if any(cell != "" for cell in row):  # or a row that is empty but for the merge would become data
                row[left] = rows[top][left]
        for row in rows[top : bottom + 1]:
            for column in columns[1:]:
                row[column] = row[left]
        if columns[1:]:
            across.append((top, columns))
    if across:
        top, columns = min(across)
        more = f", like {len(across) - 1} more" if across[1:] else ""
        warn(
            f"{source}: a cell in row {top + 1} is merged across {listing(names[j] for j in columns)}{more}. "
            "Each of these columns gets its value. If that is wrong, split the cell."
        )


def _column(cells: list[Any]) -> pa.ChunkedArray:
    if all(type(cell) in (float, int) or cell == "" for cell in cells):
        return pa.chunked_array(
            [pa.array([None if cell == "" else float(cell) for cell in cells], pa.float64())]
        )
    return pa.chunked_array([pa.array([_text(cell) for cell in cells], pa.string())])


def _text(cell: object) -> str:
    if isinstance(cell, float):
        text = str(int(cell)) if cell.is_integer() else repr(cell)
        return f"{text}0" if re.match(AMBIGUOUS, text) else text  # a stored 1.234 is never a thousand
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell)


def broken_cells(data: bytes, sheet: str) -> list[Cell]:
    """Errors such as #DIV/0!, and formulas with no stored value. Nothing for a format other than xlsx."""
    xml, workbook = _read_sheet(data, sheet)
    errors = _ERROR_CELL.findall(xml) if b't="e"' in xml else []
    never_calculated = any(
        settings.get("fullCalcOnLoad") in ("1", "true") for settings in workbook.iterfind(".//{*}calcPr")
    )
    cells = [(*_position(letters, row), text.decode()) for letters, row, text in errors]
    return cells + [(*place, UNCALCULATED) for place in _uncalculated(xml, never_calculated)]


def stray_cell(data: bytes, sheet: str) -> str | None:
    """The name of a far cell, such as Z1048576, if it leaves an xlsx sheet with a vast empty area."""
    xml = _read_sheet(data, sheet)[0]
    filled = xml.count(b"</c>") + xml.count(b":c>")
    if (stated := _DIMENSION.search(xml, 0, 4096)) and _area(*stated.groups()) - filled <= MOST_EMPTY_CELLS:
        return None
    if not (places := _FILLED_CELL.findall(xml)):
        return None
    lowest = max(places, key=lambda place: int(place[1]))
    farthest = max(places, key=lambda place: (len(place[0]), place[0]))
    area = _area(farthest[0], lowest[1])
    if area - filled <= MOST_EMPTY_CELLS or area < 10 * filled:
        return None
    rows = len({row for _, row in places})
    return b"".join(lowest if int(lowest[1]) > 2 * rows else farthest).decode()


def _area(letters: bytes, row: bytes) -> int:
    return int(row) * (_position(letters, row)[1] + 1)


def _read_sheet(data: bytes, sheet: str) -> tuple[bytes, ElementTree.Element]:
    """The XML of the sheet and of the workbook. Both are empty for a format other than xlsx."""
    if not data.startswith(b"PK"):
        return b"", ElementTree.Element("workbook")
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return b"", ElementTree.Element("workbook")
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        targets = {link.attrib["Id"]: link.attrib["Target"] for link in links}
        workbook = ElementTree.fromstring(archive.read("xl/workbook.xml"))
        entry = {entry.get("name"): entry for entry in workbook.iterfind(".//{*}sheet")}[sheet]
        target = targets[next(value for key, value in entry.items() if key.endswith("}id"))]
        return archive.read(target[1:] if target.startswith("/") else f"xl/{target}"), workbook


def has_spanned_cells(data: bytes) -> bool:
    """Whether an OpenDocument spreadsheet merges cells down rows."""
    if not data.startswith(b"PK"):
        return False
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        xml = archive.read("content.xml") if "content.xml" in archive.namelist() else b""
    return bool(re.search(rb'number-rows-spanned="(?!1")', xml))


def _uncalculated(xml: bytes, never_calculated: bool) -> list[tuple[int, int]]:
    """A program that writes formulas cannot calculate them. It stores no value, or else 0 for each."""
    empty, zeros, calculated_columns = [], [], set()
    for attributes, content in _FORMULA_CELL.findall(xml) if re.search(rb"[<:]f[ >/]", xml) else []:
        if not (name := _PLACE.search(attributes)):
            continue
        place, stored = _position(*name.groups()), _VALUE.search(content)
        value = stored[1].partition(b"</")[0].strip() if stored else None
        if value is None or (not value and b't="str"' not in attributes):  # a formula may give empty text
            empty.append(place)
        elif value == b"0" and never_calculated:
            zeros.append(place)
        else:
            calculated_columns.add(place[1])
    return empty + [place for place in zeros if place[1] not in calculated_columns]


def _position(letters: bytes, row: bytes) -> tuple[int, int]:
    return int(row) - 1, sum((code - 64) * 26**k for k, code in enumerate(letters[::-1])) - 1
