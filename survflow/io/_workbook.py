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
from survflow.io._sheet_xml import MOST_EMPTY_CELLS, Cell, broken_cells, has_spanned_cells, stray_cell

Area = tuple[tuple[int, int], tuple[int, int]]  # the row and column of its first cell, and of its last

_MOST_CELLS = 100_000_000
_DAMAGE = (calamine.CalamineError, zipfile.BadZipFile, zlib.error, ElementTree.ParseError, KeyError, OSError)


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


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        text = str(int(cell)) if cell.is_integer() else repr(cell)
        return f"{text}0" if re.match(AMBIGUOUS, text) else text  # a stored 1.234 is never a thousand
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell)
