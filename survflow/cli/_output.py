"""What a command answers with, and where each part of it goes."""

from __future__ import annotations

import dataclasses
import json
import math
import os
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from survflow._errors import InputError
from survflow.storage import atomic_write

if TYPE_CHECKING:
    import pandas as pd

_STDOUT = 1  # its file descriptor
_JSON_ROW_BYTES = 500  # at least: a row is two dicts and a text at once


@dataclasses.dataclass(frozen=True)
class Result:
    """`summary` is printed under --json, and `text` otherwise. A process with no summary says nothing.

    `table` is data, whole or in blocks. It goes to the file `options.out`. Without one it goes to stdout,
    as CSV with `text` moved to stderr, or under --json as the summary's "table". `rows` says how many
    rows the blocks will bring, so that a table that cannot fit is refused before it fills the disk.
    """

    summary: Mapping[str, Any] | None
    text: str = ""
    table: pd.DataFrame | Iterable[pd.DataFrame] | None = None
    status: int = 0  # to exit with
    rows: int | None = None


def deliver(result: Result, out: Path | None, as_json: bool, warned: list[str]) -> None:
    if result.summary is None:
        return
    summary, stream = dict(result.summary), sys.stdout
    if result.table is not None:
        from survflow.io import as_blocks, within_room, write_blocks, write_csv

        rows = result.table.shape[0] if hasattr(result.table, "shape") else result.rows
        if out is not None:
            write_blocks(result.table, out, rows)
        elif as_json:
            _check_memory(rows or 0)
            summary["table"] = [row for block in as_blocks(result.table) for row in _plain(block)]
        else:
            write_csv(within_room(result.table, rows, _STDOUT, "The output"), _to_stdout)
            stream = sys.stderr
    if as_json:
        print(to_json({**summary, "warnings": warned}, indent=2))
    elif result.text:
        encoding = stream.encoding or "utf-8"
        print(result.text.encode(encoding, "backslashreplace").decode(encoding), file=stream)


def _check_memory(rows: int) -> None:
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else math.inf
    if rows * _JSON_ROW_BYTES > memory:
        raise InputError(f"{rows:,} rows cannot fit in memory as JSON. Ask for fewer, or give --out.")


def _to_stdout(data: bytes) -> None:
    """UTF-8, whatever the locale."""
    if hasattr(sys.stdout, "buffer"):
        sys.stdout.flush()
        sys.stdout.buffer.write(data)
    else:
        sys.stdout.write(data.decode())


def say(message: str) -> None:
    """Progress, on stderr."""
    print(message, file=sys.stderr, flush=True)


def to_json(value: object, indent: int | None = None) -> str:
    """Strict JSON: NaN becomes null, and infinities "inf" and "-inf"."""
    return json.dumps(_plain(value), indent=indent, allow_nan=False)


def write_json_lines(lines: Iterable[Any], path: Path) -> None:
    with atomic_write(path) as draft:
        draft.write_text("".join(f"{to_json(line)}\n" for line in lines))


def format_table(rows: Any, digits: int = 4) -> str:
    """A DataFrame, or what makes one, as aligned text for a person. The index is left out."""
    import pandas as pd

    columns = []
    for name, values in pd.DataFrame(rows).items():
        cells = [str(name), *(format_value(value, digits) for value in values)]
        width = max(map(len, cells))
        is_text = any(isinstance(value, str) for value in values)
        columns.append([cell.ljust(width) if is_text else cell.rjust(width) for cell in cells])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))


def format_value(value: object, digits: int = 4) -> str:
    """A number to `digits` significant digits, but with all those before the point."""
    value = _plain(value)
    if isinstance(value, float):
        return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e15 else f"{value:.{digits}g}"
    text = "" if value is None else str(value)
    return text if text.isprintable() else repr(text)[1:-1]  # a file's text must not steer the terminal


def _plain(value: object) -> Any:
    if hasattr(value, "columns") and hasattr(value, "to_dict"):
        value = value.to_dict("records")
    elif hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    if type(value).__name__ in ("NAType", "NaTType"):
        return None
    return value if isinstance(value, str | int | float | None) else str(value)
