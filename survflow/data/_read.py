"""Opening a table."""

import io
import os
from pathlib import Path

import numpy as np
import pandas as pd

from survflow._errors import InputError
from survflow.data._table import Table
from survflow.data._text import decode_text


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    header_row: int | None = None,
) -> Table:
    """Open a CSV file."""
    if not Path(path).exists():
        raise InputError(f"There is no file at {path}. Check the path.")
    if sheet or decimal == ",":
        raise InputError(f"{path} is read as plain CSV, which has no sheets or decimal commas.")
    text = decode_text(Path(path).read_bytes(), str(path), encoding)
    cells = pd.read_csv(io.StringIO(text), dtype=str, skiprows=(header_row or 1) - 1)
    return Table(str(path), cells, np.arange(len(cells)) + (header_row or 1) + 1)
