"""A cumulative triangle from a table with a column for each development period, or a row for each cell."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from survflow._errors import InputError, listing, option, warn
from survflow.data import Table, as_number, table_of
from survflow.reserving._valuations import calendar_spans, number_in, to_lags

_MIDNIGHT = re.compile(r"[T ]00:00:00(\.0+)?(Z|[-+][\d:]+)?$")


def as_triangle(
    table: pd.DataFrame,
    origin: str | None = None,
    *,
    development: str | None = None,
    amount: str | None = None,
    incremental: bool = False,
    date_format: str | None = None,
) -> pd.DataFrame:
    """The cumulative triangle in a table, checked and ready for `chain_ladder` and `forecast_claims`.

    Development periods may be lags, such as 12, 24 and 36, or valuation years, quarters or dates.

    Args:
        table: A row for each origin period and a column for each development period, whose name holds its
            number or date. With `development`, a row for each cell instead.
        origin: The column of origin periods. By default they are the table's index.
        development: The column of development periods, if the table has a row for each cell.
        amount: With `development`, the column of the cells' amounts.
        incremental: Whether a cell holds its period's own amount, not the total so far.
        date_format: How dates are written, such as "%d/%m/%Y", where they do not tell.

    Returns:
        Origin periods, oldest first, by lags, both labelled with text. The future is NaN.

    Example:
        >>> triangle = as_triangle(cells, "accident_year", development="valuation_year", amount="paid")
    """
    if not isinstance(frame := table.to_pandas() if hasattr(table, "to_pandas") else table, pd.DataFrame):
        raise InputError(f"table must be a DataFrame, not a {type(table).__name__}. See sf.io.read_table.")
    if amount is not None and development is None:
        raise InputError("amount has no use without development. Give both for a row for each cell.")
    if origin is None:
        if frame.index.name is None and frame.index.equals(pd.RangeIndex(len(frame))):
            raise InputError(f"Give origin: the column of origin periods. table has {listing(frame, 20)}.")
        origin = "The index"
        frame = frame.assign(**{origin: frame.index.to_flat_index()})
    return read_triangle(
        table_of(frame, "table"),
        str(origin),
        development=development,
        amount=amount,
        incremental=incremental,
        date_format=date_format,
    )


def read_triangle(
    table: Table,
    origin: str,
    *,
    development: str | None = None,
    amount: str | None = None,
    incremental: bool = False,
    drop: Sequence[str] = (),
    date_format: str | None = None,
) -> pd.DataFrame:
    """`as_triangle` for the columns of a file, leaving out those in `drop`."""
    labels = _period_labels(table, origin)
    if (numbered := labels.str.contains(r"\d").to_numpy(bool)).mean() > 0.5:  # a row of sums or of factors
        table.refuse(~numbered, origin, "names no origin period", "Remove the row.")
    if development:
        cells = _from_cells(table, labels, development, amount, date_format)
    else:
        cells = _from_columns(table, labels, origin, drop, date_format)
    if cells.isna().all(axis=None):
        raise InputError(f"{table.source} has no amount for any development period. Check the columns.")
    cells = to_lags(_without_empty_end(cells), table.source, date_format)
    cells = _oldest_first(_without_empty_end(cells))
    _check_shape(cells, table.source)
    return cells.cumsum(axis=1) if incremental else cells


def _period_labels(table: Table, name: str) -> pd.Series:
    labels = table.labels(name).astype(object)
    table.refuse(labels.isna().to_numpy(), name, "is missing", "Fill it in or remove the row.")
    return labels.str.replace(_MIDNIGHT, "", regex=True)


def _from_cells(
    table: Table, origins: pd.Series, development: str, amount: str | None, date_format: str | None
) -> pd.DataFrame:
    if not amount:
        raise InputError(
            f"Give {option('amount')}: the column of the cells. {table.source} has "
            f"{listing(table.names, 20)}."
        )
    codes, labels = pd.factorize(_period_labels(table, development))
    spans = calendar_spans(labels, date_format)
    if spans is not None:
        periods = spans[1][codes]
    elif labels.str.fullmatch(r"[A-Za-z]+[ _]?\d+").all():  # as in FY24
        periods = np.array(list(map(number_in, labels)))[codes]
    else:
        periods = table.numbers(development)
    cells = pd.MultiIndex.from_arrays([origins, periods])
    remedy = (
        "Keep one row for each cell, or give claim records with "
        f"{option('reported', python='claim_triangle')}."
    )
    table.refuse(cells.duplicated(), development, "repeats a period of the same origin", remedy)
    triangle = pd.Series(_amounts(table, amount), cells).unstack().reindex(origins.unique())
    names = "{:g}".format if spans is None else dict(zip(spans[1], labels, strict=True))
    return triangle.rename(columns=names)


def _from_columns(
    table: Table, origins: pd.Series, origin: str, drop: Sequence[str], date_format: str | None
) -> pd.DataFrame:
    remedy = (
        f"For a row for each cell give {option('development')}, and for claim records "
        f"{option('reported', python='claim_triangle')}."
    )
    table.refuse(origins.duplicated().to_numpy(), origin, "repeats an origin period", remedy)
    skipped = {table.find(name) for name in (origin, *drop)}
    names = [name for name in table.names if name not in skipped]
    if others := [name for name in names if number_in(name) is None]:
        raise InputError(
            f"{table.source}: column {listing(others)} has no development period's number in its name. "
            f"Leave it out with {option('drop', python='table.drop')}, or number it."
        )
    spans = calendar_spans(names, date_format) if names else None
    numbers = np.array(list(map(number_in, names)), float) if spans is None else spans[1]
    if len(set(numbers)) < len(numbers):
        raise InputError(
            f"{table.source}: columns {listing(names, 20)} repeat a number. Number them 1, 2, 3."
        )
    columns = {_MIDNIGHT.sub("", names[j]): _amounts(table, names[j]) for j in np.argsort(numbers)}
    return pd.DataFrame(columns, index=pd.Index(origins))


def _without_empty_end(cells: pd.DataFrame) -> pd.DataFrame:
    return cells.loc[:, cells.notna().any()[::-1].cummax()[::-1]]


def _amounts(table: Table, name: str) -> np.ndarray:
    amounts = table.numbers(name, missing=True)
    table.refuse(np.isinf(amounts), name, "is infinite", "Correct the value.")
    return amounts


def _oldest_first(cells: pd.DataFrame) -> pd.DataFrame:
    """By their numbers if origins are numbered, and otherwise by how far they have developed."""
    numbers = np.array([as_number(label) for label in cells.index], float)
    if np.isnan(numbers).any():
        known = cells.notna().sum(axis=1).to_numpy()
        cells = cells if known[0] >= known[-1] else cells[::-1]
        numbers = -cells.notna().sum(axis=1).to_numpy()
    return cells.iloc[np.argsort(numbers, kind="stable")]


def _check_shape(cells: pd.DataFrame, source: str) -> None:
    known = cells.notna().to_numpy()
    if known.shape[1] < 2:
        raise InputError(f"{source} has fewer than two development periods with amounts. Check the columns.")
    lengths = known.sum(axis=1)
    if (gaps := ~known & (np.arange(known.shape[1]) < np.maximum(lengths, 1)[:, None])).any():
        row, column = np.argwhere(gaps)[0]
        raise InputError(
            f"{source}: origin {cells.index[row]!r} has no amount for development {cells.columns[column]!r}. "
            "Only the future may be empty: fill the cell in."
        )
    steps = -np.diff(lengths[lengths < known.shape[1]])
    if len(steps) and (steps.min() != steps.max() or steps.min() < 1):
        warn(
            f"{source}: the origins' last cells do not lie on one diagonal, so a cell may be missing. "
            "Each origin is developed from its own last cell."
        )
