"""Turning a triangle whose columns are valuation years or dates into the usual one, which has lags."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from survflow._errors import InputError, listing
from survflow.data import months_of, parse_dates

_YEAR = re.compile(r"\D*((?:19|20|21)\d\d)(?:\.0)?\D*")
_QUARTER = re.compile(r"(?i)\D*?(?:(\d{4})\W?Q([1-4])|Q([1-4])\W?(\d{4}))")
_NUMBER = re.compile(r"\d+([.,]\d+)?")


def calendar_spans(labels: Sequence[object], date_format: str | None = None) -> np.ndarray | None:
    """The first and last day of each year, quarter or date, shape (2, labels). None unless all are such."""
    texts = [str(label).strip() for label in labels]
    months = [_months_spanned(text) for text in texts]
    if None not in months:
        starts, stops = np.array(months).T.astype("datetime64[M]").astype("datetime64[D]").astype(float)
        return np.array([starts, stops - 1])
    for candidates in (texts, [re.sub(r"^\D+", "", text) for text in texts]):  # as in "paid to 2024-12-31"
        days = np.floor(parse_dates(candidates, date_format, "The triangle's periods"))
        if not np.isnan(days).any():
            return np.array([days, days])
    return None


def number_in(label: object) -> float | None:
    """The number in a label such as "dev 12"."""
    found = _NUMBER.search(str(label))
    return float(found[0].replace(",", ".")) if found else None


def to_lags(cells: pd.DataFrame, source: str, date_format: str | None = None) -> pd.DataFrame:
    """`cells` with a column for each lag, if its columns are valuations; otherwise `cells` itself."""
    known = cells.notna().to_numpy(bool)
    filled = known & (cells.to_numpy() != 0)
    # Lags fill the first column and leave the future empty, whatever their columns are called.
    if cells.shape[1] < 2 or (filled[:, 0].all() and not known[:, -1].all()):
        return cells
    if (valuations := calendar_spans(cells.columns, date_format)) is not None:
        if (origins := calendar_spans(cells.index, date_format)) is None:
            raise InputError(
                f"{source}: the development periods are valuation dates, so the origins must be years, "
                f"quarters or dates too, but they are {listing(cells.index, 4)}. Rename them, or give lags."
            )
        lags, unit = _calendar_lags(origins[0], valuations[1])
    elif (numbered := _numbered_lags(cells, known)) is not None:
        lags, unit = numbered, ""
    else:
        return cells
    if (early := filled & (lags < 0)).any():
        row, column = np.argwhere(early)[0]
        raise InputError(
            f"{source}: origin {str(cells.index[row])!r} has an amount at the valuation "
            f"{str(cells.columns[column])!r}, which is before it. Correct the cell, or the labels."
        )
    # At lag 0, a zero may only mean that the origin had not begun. That lag is kept if some cell there is not
    # zero, or if every origin has a cell there.
    begun = (lags > 0) | ((lags == 0) & (filled[lags == 0].any() or (lags == 0).any(axis=1).all()))
    rows, columns = np.nonzero(known & begun)
    found, position = np.unique(lags[rows, columns], return_inverse=True)
    shifted = np.full((len(cells), len(found)), np.nan)
    shifted[rows, position] = cells.to_numpy()[rows, columns]
    if np.count_nonzero(~np.isnan(shifted)) < len(rows):
        raise InputError(f"{source}: two of {listing(cells.columns)} are the same valuation. Keep one.")
    return pd.DataFrame(shifted, cells.index, [f"{lag + bool(unit):g}{unit}" for lag in found])


def _months_spanned(text: str) -> tuple[int, int] | None:
    """A year's or a quarter's first month and the one after its last, counted from 1970."""
    if quarter := _QUARTER.fullmatch(text):
        first = 12 * (int(quarter[1] or quarter[4]) - 1970) + 3 * (int(quarter[2] or quarter[3]) - 1)
        return first, first + 3
    if (year := _YEAR.fullmatch(text)) and np.isnan(parse_dates([text], None, text)[0]):  # not "Dec 2024"
        return 12 * (int(year[1]) - 1970), 12 * (int(year[1]) - 1969)
    return None


def _calendar_lags(origins: np.ndarray, valuations: np.ndarray) -> tuple[np.ndarray, str]:
    """In months, so that their lengths and a valuation on the last working day do not count; or in days."""
    if all(len(np.unique(months_of(days))) == len(np.unique(days)) for days in (origins, valuations)):
        return months_of(valuations) - months_of(origins)[:, None], " months"
    return valuations - origins[:, None], " days"


def _numbered_lags(cells: pd.DataFrame, known: np.ndarray) -> np.ndarray | None:
    """Periods numbered on one clock show in every origin starting at the column of its own number."""
    origins, valuations = (np.array(list(map(number_in, labels)), float) for labels in cells.axes)
    lags = np.round(valuations - origins[:, None], 6)
    starts_at_its_own = (known & (lags == 0)).any(axis=1).all() and not cells.fillna(0).to_numpy()[
        lags < 0
    ].any()
    return lags if len(cells) > 1 and starts_at_its_own and known[:, -1].all() else None
