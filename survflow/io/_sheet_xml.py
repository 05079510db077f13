"""Cells of an xlsx sheet that Calamine hands over as empty or as 0, which would hide that they are broken."""

import io
import re
import zipfile
from xml.etree import ElementTree

from survflow.data import UNCALCULATED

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
