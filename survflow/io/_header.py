"""Finding the row of column names under any title."""

import re
from collections.abc import Sequence

from survflow._errors import InputError
from survflow.data import MAX_COLUMNS

HEAD_ROWS = 100
_NUMBER = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?")


def find_header(head: Sequence[Sequence[str]], source: str, header_row: int | None) -> int:
    """The position of the header among a file's first rows."""
    if max(map(len, head), default=0) > MAX_COLUMNS:
        raise InputError(f"{source} has more than {MAX_COLUMNS} columns, the limit. Select some first.")
    rows = [[cell.strip() for cell in row if cell.strip()] for row in head]
    if not any(rows):
        raise InputError(f"{source} is empty. Export it again.")
    if header_row is not None:
        if header_row > len(rows) or not rows[header_row - 1]:
            raise InputError(f"{source} has no column names in row {header_row}. Correct --header-row.")
        return header_row - 1
    # A title fills few of the table's columns, and a row of names at least as many as what is above it.
    widest = max(map(len, rows))
    header, *others = (index for index, row in enumerate(rows) if 2 * len(row) > widest)
    for index in others if len(rows[header]) < widest else []:
        if any(map(_NUMBER.fullmatch, rows[index])):
            if len(rows[index]) >= widest - 1 and len(rows[index]) > 2:
                break
        elif len(rows[index]) > len(rows[header]):
            header = index
            break
    if all(map(_NUMBER.fullmatch, rows[header])):
        if (
            header
            and rows[header - 1]
            and len(head[header - 1]) == len(head[header])
            and head[header - 1][-1]
        ):
            return header - 1  # one name beside an unnamed index
        raise InputError(
            f"{source}: row {header + 1} holds numbers, not column names. Add a row of names, "
            f"or give --header-row {header + 1} if these are the names."
        )
    return header
