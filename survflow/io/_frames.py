"""From a file to a DataFrame with a type for each column, and from a DataFrame to a `Table`."""

import contextlib
import os
from collections.abc import Iterable
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from survflow._errors import InputError, option
from survflow.data import (
    LOOKS_LIKE_DATE,
    MAX_LEVELS,
    MISSING,
    Table,
    distinct,
    fold,
    is_text,
    parse_dates,
    tidy,
)
from survflow.io._read import open_table
from survflow.runtime import is_large, releasing, spill
from survflow.storage import FilePath

_EXACT = 2.0**53  # floats hold every whole number below this
_PADDED_CODE = r"^\s*0\d{2,}\s*$"
_MICROSECONDS = 86_400e6  # in a day


def read_table(
    path: FilePath,
    *,
    columns: str | Iterable[str] | None = None,
    categorical: str | Iterable[str] = (),
    dates: str | Iterable[str] = (),
    date_format: str | None = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
    sheet: str | None = None,
    header_row: int | None = None,
    keep_case: bool = False,
) -> pd.DataFrame:
    """Read delimited text, Parquet, a workbook, or a file of Stata or SAS, with the command line's checks.

    The format, delimiter, decimal mark and header row are found from the content. What is in doubt,
    or does not fit its column, is an `InputError` that names the row and the remedy.

    Args:
        path: The file, gzipped or not; or a folder or pattern of Parquet files, Hive partitions included.
        columns: The columns to read, in this order. By default, all. The others are not checked.
        categorical: Columns to read as labels, even if they look like numbers or dates.
        dates: Columns to read as dates, even if they look like numbers or labels, as 202401 does.
        date_format: How dates are written, such as "%d/%m/%Y", where the file does not tell.
        encoding: The text encoding, such as "cp1252", if it is not UTF-8 or UTF-16.
        decimal: The decimal mark, where the file does not tell.
        sheet: The name of the sheet, for a workbook that has several.
        header_row: The row that holds the column names, counted from 1, where the file does not tell.
        keep_case: Keep labels apart that differ only in case, such as AA and Aa.

    Returns:
        A row for each row of the file that is not empty. Numbers are float64, or int64 if all are whole and
        none is missing. True and false are bool if none is missing. Dates are datetime64, as their own clock
        showed them. Labels are categorical. Identifiers, such as 00123, stay text as they were written.

    Example:
        >>> loans = sf.io.read_table("loans.csv", categorical=["sector"])
        >>> y = sf.outcome(loans["months"], loans["default"])
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, not a {type(path).__name__}.")
    if not isinstance(date_format, str | None):
        raise InputError(f"date_format must be text, not {date_format!r}.")
    table = open_table(
        path, encoding=encoding, decimal=decimal, sheet=sheet, header_row=header_row, keep_case=keep_case
    )
    names = table.names if columns is None else _found(table, columns)
    table.fetch(names)
    return _typed_frame(table, names, _found(table, categorical), _found(table, dates), date_format)


def _found(table: Table, names: str | Iterable[str]) -> list[str]:
    listed = names if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    return list(dict.fromkeys(table.find(str(name)) for name in listed))


def _typed_frame(
    table: Table, names: list[str], labelled: list[str], dated: list[str], date_format: str | None
) -> pd.DataFrame:
    if both := set(labelled) & set(dated):
        raise InputError(f"Column {both.pop()!r} is in both categorical= and dates=. Keep one.")
    dated = [n for n in names if n in dated or (n not in labelled and _holds_dates(table, n, date_format))]
    if date_format is not None and not dated:
        raise InputError(f"{table.source} has no column of dates for date_format=. Name them in dates=.")
    columns = _date_columns(table, dated, date_format)
    large = is_large(len(table) * len(names))
    for name in releasing(name for name in names if name not in dated):
        values = _labels(table, name) if name in labelled else _column(table, name)
        columns[name] = spill(values) if large and isinstance(values, np.ndarray) else values
    return pd.DataFrame({name: columns[name] for name in names}, pd.RangeIndex(len(table)), copy=False)


def _holds_dates(table: Table, name: str, date_format: str | None) -> bool:
    cells = table.cells[name]
    if not is_text(cells):
        return pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type)
    texts = [tidy(text) for text in _first_texts(cells) if tidy(text).lower() not in MISSING]
    dated = np.array([bool(LOOKS_LIKE_DATE.fullmatch(text)) for text in texts])
    if date_format is not None and "%" in date_format and texts:
        dated |= ~np.isnan(parse_dates(texts, date_format, name))
    return 2 * dated.sum() > len(texts)


def _first_texts(cells: pa.ChunkedArray) -> list[str]:
    """Some different texts of a column. Only one that is nearly empty at the top is searched to its end."""
    texts = cells[:1000].drop_null().unique()
    if len(texts) < 3:
        texts = cells.drop_null().unique()
    return texts[:100].to_pylist()


def _date_columns(
    table: Table, names: list[str], date_format: str | None
) -> dict[str, np.ndarray | pd.Series]:
    if not names:
        return {}
    try:
        days = table.dates(names, date_format)
    except InputError as error:
        raise InputError(f"{error} To keep the text as it is, name the column in categorical=.") from None
    if days is None:
        raise InputError(
            f"{table.source}: column {names[0]!r} holds plain numbers. Give {option('date_format')}."
        )
    unit = pd.to_datetime(["2000-01-01"]).unit  # the one that this version of pandas prefers
    columns: dict[str, np.ndarray | pd.Series] = {}
    for name, values in zip(names, days, strict=True):
        whole = np.floor(values)
        # Far from 1970 a count of days holds no microseconds, so the time of day is rounded to ten.
        clock = np.round((values - whole) * _MICROSECONDS, -1).astype("timedelta64[us]")
        columns[name] = (whole.astype("datetime64[D]") + clock).astype(f"datetime64[{unit}]")
    return columns


def _column(table: Table, name: str) -> np.ndarray | pd.Series:
    cells = table.cells[name]
    if pa.types.is_duration(cells.type):
        return cells.to_pandas()
    if pa.types.is_dictionary(cells.type):
        return _labels(table, name)
    if is_text(cells) and (table.is_unique_text(name) or _has_padded_codes(cells)):
        return _as_written(table, name)
    values = table.infer(name, lambda name: _labels(table, name))
    if not isinstance(values, np.ndarray):
        return values
    whole = np.all(np.isfinite(values) & (values == np.round(values)))
    if _has_long_codes(table, name, values):
        with contextlib.suppress(pa.ArrowInvalid):
            if whole:
                return pc.utf8_trim_whitespace(table.text(name)).cast(pa.int64()).to_numpy().copy()
        return _as_written(table, name)
    if not whole or np.abs(values).max() >= _EXACT:
        return values
    truths = cells.type == pa.bool_() or (is_text(cells) and fold(cells[0].as_py()) in ("true", "false"))
    return values.astype(bool if truths else np.int64)


def _has_padded_codes(cells: pa.ChunkedArray) -> bool:
    return bool(
        pc.any(pc.match_substring_regex(cells.filter(pc.starts_with(cells, "0")), _PADDED_CODE)).as_py()
    )


def _has_long_codes(table: Table, name: str, values: np.ndarray) -> bool:
    """Whether there are whole numbers, written out in full, whose last digits a float would lose."""
    if pa.types.is_floating(table.cells[name].type) or not (long := np.abs(values) >= _EXACT).any():
        return False
    return bool(pc.all(pc.match_substring_regex(table.text(name).filter(long), r"^\s*-?\d+\s*$")).as_py())


def _labels(table: Table, name: str) -> pd.Series:
    return table.labels(name) if len(table.text(name).unique()) <= MAX_LEVELS else _as_written(table, name)


def _as_written(table: Table, name: str) -> pd.Series:
    texts, positions = distinct(table.text(name))
    missing = pc.is_in(pc.ascii_lower(pc.utf8_trim_whitespace(texts)), pa.array(MISSING))
    return pc.if_else(missing, None, texts).take(positions).to_pandas()
