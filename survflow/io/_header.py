"""Finding a table among the rows of a file: its column names under any title, and any notes beneath it."""

import re
from collections.abc import Collection, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from survflow._errors import InputError, option
from survflow.data import LOOKS_LIKE_DATE, MAX_COLUMNS, MISSING, is_text

HEAD_ROWS = 100
_NUMBER = re.compile(r"[-+(]?[$€£¥]? ?[\d.,' \xa0]*\d([eE][-+]?\d+)? ?[%€)]?")
_PROSE = re.compile(r"[^\W\d_].*[ :]|\s[^\W\d_]|^\s*[*#]")
_TITLE = re.compile(r"^#|:|\S\s+\S")
_NO_NAME = re.compile(r"(?i)un?k(nown)?|missing|none|nil|n/?[a-z]|tb[acd]|not .*|#.*|\W.*\d.*|\d.*|\W+")
_MOST_NOTES = 100
_COLUMNS_JUDGED = 200

Rows = Sequence[Sequence[str]]


def check_width(columns: int, source: str) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(f"{source} has more than {MAX_COLUMNS} columns, the limit. Select some first.")


def is_blank(column: pa.ChunkedArray) -> np.ndarray:
    blank = pc.equal(pc.utf8_trim(column, " \t\n\xa0\x00\x1a"), "") if is_text(column) else column.is_null()
    return blank.fill_null(True).to_numpy()


def find_header(head: Rows, source: str, header_row: int | None) -> int:
    """The position of the header among a file's first rows."""
    check_width(max(map(len, head), default=0), source)
    head = [[cell.strip() for cell in row] for row in head]
    filled = [sum(map(bool, row)) for row in head]
    if not any(filled):
        raise InputError(f"{source} is empty. Export it again.")
    if header_row is not None:
        if header_row > len(head) or not filled[header_row - 1]:
            raise InputError(
                f"{source} has no column names in row {header_row}. Correct {option('header_row')}."
            )
        return header_row - 1
    # A title fills few of the table's columns, and a row of names at least as many as what is above it.
    widest = max(filled)
    if widest == 1 and (below := _under_title(head, source)) is not None:
        return below
    header, *others = (index for index, count in enumerate(filled) if 2 * count > widest)
    for index in others if filled[header] < widest else []:
        if any(map(_is_value, head[index])):
            if filled[index] >= widest - 1 and filled[index] > 2:
                break
        elif filled[index] > filled[header]:
            if (
                _names_values(head, index)
                or not filled[header + 1]
                or not _lacks_first_names(head, header, index)
            ):
                header = index
            break
    # A title with commas in it can be as wide as a narrow table, but stands apart from its header.
    later = next((index for index in others if index > header), None)
    if (
        later
        and not filled[later - 1]
        and not any(map(_is_value, head[later]))
        and _names_values(head, later)
    ):
        header = later
    if _names_values(head, header):
        return header
    if header and _lacks_first_names(head, header - 1, header):
        return header - 1
    if _is_like_the_rest(head, header):
        raise InputError(
            f"{source} seems to have no header: row {header + 1} holds values, not column names. Add a row "
            f"of names, or give {option('header_row', header + 1)} if these are the names."
        )
    return header


def count_notes(columns: Sequence[pa.ChunkedArray], rows: np.ndarray, misfits: Collection[int]) -> int:
    """How many of the last `rows` are notes: lines of words under an empty row."""
    tail = np.transpose(
        [
            column[-_MOST_NOTES:].cast(pa.string()).fill_null("").to_pylist()
            for column in columns[:_COLUMNS_JUDGED]
        ]
    )
    gaps, count = np.diff(rows) > 1, 0
    if len(columns) == 1 and not _are_values(tail[:, 0].tolist()):  # a note would look like any other row
        return 0
    for back, row in enumerate(tail[::-1][: len(rows) - 1], 1):
        cells = [cell for cell in row if cell.strip()]
        is_short = rows[-back] in misfits and 2 * len(cells) <= len(columns) + 1
        if not (cells and (len(cells) == 1 or is_short) and _PROSE.search(cells[0])):
            break
        count = back if gaps[-back] else count
    return count


def _under_title(head: Rows, source: str) -> int | None:
    """In one column of numbers, the last of several rows of words above them. Width tells nothing there."""
    rows, cells = zip(*((k, "".join(row)) for k, row in enumerate(head) if any(row)), strict=True)
    words = next((k for k, cell in enumerate(cells) if _is_value(cell) or cell.lower() in MISSING), 0)
    if words < 2 or rows[words - 1] > rows[words - 2] + 1 or not _are_values(cells[words:]):
        return None
    if not all(map(_TITLE.search, cells[: words - 1])) or _NO_NAME.fullmatch(cells[words - 1]):
        raise InputError(
            f"{source}: rows {rows[words - 2] + 1} and {rows[words - 1] + 1} both hold words, above a "
            f"column of numbers. Say which is its name with {option('header_row')}."
        )
    return rows[words - 1]


def _are_values(cells: Sequence[str]) -> bool:
    present = [cell for cell in cells if cell.lower() not in MISSING]
    return 2 * sum(map(_is_value, present)) > len(present)


def _is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or LOOKS_LIKE_DATE.fullmatch(cell))


def _under(head: Rows, row: int, column: int) -> list[str]:
    cells = (later[column] for later in head[row + 1 :] if column < len(later))
    return [cell for cell in cells if cell.lower() not in MISSING]


def _names_values(head: Rows, row: int) -> bool:
    """Whether the row has a word over a column of numbers or dates, which a row of data would not."""
    for column, cell in enumerate(head[row]):
        if cell.lower() not in MISSING and not _is_value(cell) and _are_values(_under(head, row, column)):
            return True
    return False


def _lacks_first_names(head: Rows, row: int, data: int) -> bool:
    """Whether the row names all but the first columns, as over pandas's index or R's row names."""
    names, width = list(head[row]), len(head[data])
    if len(names) == width - 1 and (
        len(names) > 1 or (" " not in names[0] and any(map(_is_value, head[data])))
    ):
        names = ["", *names]
    first = next((index for index, name in enumerate(names) if name), 0)
    return len(names) == width and first > 0 and all(names[first:])


def _is_like_the_rest(head: Rows, row: int) -> bool:
    """Whether a row that names no column of numbers is data: by its numbers, or by labels that recur."""
    cells = {
        column: cell for column, cell in enumerate(head[row][:_COLUMNS_JUDGED]) if cell.lower() not in MISSING
    }
    values = [cell for cell in cells.values() if _is_value(cell)]
    recur = [
        re.sub(r"\d+", "0", cell) in (re.sub(r"\d+", "0", other) for other in _under(head, row, column))
        for column, cell in cells.items()
        if not _is_value(cell)
    ]
    if not values or not recur or any(recur):
        return bool(values or (recur and all(recur)))
    # Beside a name, numbers are names too if they are years or count up, as over a triangle of claims.
    if not all(re.fullmatch(r"[0-9]{1,9}", cell) for cell in values):
        return not (
            len(values) > 1
            and len(set(values)) == len(values)
            and all(map(LOOKS_LIKE_DATE.fullmatch, values))
        )
    steps = set(np.diff([int(cell) for cell in values]).tolist())
    years = all(1900 <= int(cell) <= 2200 for cell in values) and min(steps, default=0) > 0
    return not (years or (len(values) > 2 and len(steps) == 1 and min(steps) > 0))
