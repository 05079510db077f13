"""A file's cells, read column by column as the caller needs them."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from survflow._errors import InputError, listing, option, suggestion
from survflow.data._checks import RowError, check_weights, refuse_rows
from survflow.data._dates import IS_DATE_NUMBER, LOOKS_LIKE_DATE, is_open_end, parse_dates
from survflow.data._labels import as_labels, fold, name_key, tidy
from survflow.data._lazy_columns import LazyColumns
from survflow.data._numbers import MISSING, TRUTHS, Notation, distinct, is_text, parse_numbers
from survflow.data._schema import MAX_LEVELS, Schema
from survflow.runtime import is_large, releasing, spill
from survflow.storage import FilePath

UNCALCULATED = "#UNCALCULATED!"  # stands in the cell of a formula whose value the file does not hold
NO_VALUE = "a formula with no stored value"
CALCULATE = "Open the workbook in a spreadsheet program, recalculate it and save it, or write values instead."
_FEW_LEVELS = 10
_MEASUREMENT = r"^[^\pL\d]*\d[\d.,'\pZ\x{2019}]*([eE][-+]?\d+)?\D*$"
_WITH_UNIT = re.compile(r"(\D*?)[-+]?\d+(?:[.,]\d+)*( ?[^\d\s]*)")

OpenTable = Callable[[FilePath], "Table"]  # as `io.open_table`


class Table:
    """Columns are found whatever their case and spacing. Errors name the file, the column and the row.

    Rows are numbered as a spreadsheet shows them. A column that nobody asks for is never looked at.
    """

    def __init__(
        self,
        source: str,
        columns: Mapping[str, pa.ChunkedArray],
        rows: np.ndarray,
        notation: Notation,
        keep_case: bool = False,
        name_row: Callable[[int], str] = str,
    ) -> None:
        self.source, self.names, self.rows = source, list(columns), rows
        self.cells, self._notation, self._keep_case = LazyColumns.of(columns), notation, keep_case
        self._name_row = name_row
        self._spellings: dict[str, list[str]] = {}
        for name in columns:
            self._spellings.setdefault(name_key(name), []).append(name)

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, name: str) -> bool:
        return name_key(name) in self._spellings

    def take(self, positions: np.ndarray) -> Table:
        """Only these rows. Errors still name their rows in the file."""
        columns, rows = self.cells.take(positions), self.rows[positions]
        return Table(self.source, columns, rows, self._notation, self._keep_case, self._name_row)

    def joined_with(self, more: Mapping[str, pa.ChunkedArray]) -> Table:
        """With these columns too."""
        columns = self.cells | more
        return Table(self.source, columns, self.rows, self._notation, self._keep_case, self._name_row)

    def fetch(self, names: Iterable[str]) -> None:
        """Read these columns in one pass, and not each as it is asked for."""
        self.cells.fetch(map(self.find, names))

    def find(self, name: str) -> str:
        """The file's own spelling of a column's name."""
        found = [name] if name in self.cells else self._spellings.get(name_key(name), [])
        if not found:
            raise self._no_column(name, self.names)
        if len(found) > 1:
            raise InputError(f"{self.source}: {name!r} could be any of {listing(found)}. Spell it exactly.")
        return found[0]

    def numbers(self, name: str, *, missing: bool = False) -> np.ndarray:
        """A column as float64; true/false and yes/no are 1/0. An empty cell is refused unless `missing`."""
        name = self.find(name)
        values, words = self._parse(name)
        if words.any() and (truths := self._truths(name, TRUTHS)) is not None:
            values = truths
        else:
            self.refuse(words, name, "is not a number", "Correct the value.")
        if not missing:
            self.refuse(np.isnan(values), name, "is missing", "Fill it in or remove the row.")
        return values

    def in_percent(self, name: str) -> bool:
        """Whether the cells have a percent sign, with which `numbers` reads 5.6% as 0.056."""
        return bool(self.ids(name).astype(str).str.contains("[%\uff05]").any())

    def case_weights(self, name: str | None) -> np.ndarray | None:
        """A column of weights, checked. None without a `name`."""
        if not name:
            return None
        with self.located(sample_weight=name):
            return check_weights(self.numbers(name), len(self))

    def ids(self, name: str) -> pd.Series:
        """A column exactly as written, to carry through to the output."""
        column = self.cells[self.find(name)]
        cells = column if pa.types.is_integer(column.type) and not column.null_count else self.text(name)
        return cells.to_pandas().rename(self.find(name))

    def labels(self, name: str, known: Sequence[str] = (), *, limited: bool = True) -> pd.Series:
        """A column as a categorical of text, spelt as in `known` where it can be.

        Over `MAX_LEVELS` labels are refused if `limited`, as suits causes or groups, unless some are `known`.
        """
        texts, positions = distinct(self.text(name))
        limited = limited and not known
        # A generous count first, so that a million identifiers are refused before each is looked at.
        if not limited or len(texts) <= 10 * MAX_LEVELS:
            labels = as_labels(texts.to_pylist(), positions, self.find(name), known, self._keep_case)
            if not limited or len(labels.categories) <= MAX_LEVELS:
                return pd.Series(labels, name=name)
        raise InputError(
            f"{self.source}: column {self.find(name)!r} has {len(texts)} different labels; the limit is "
            f"{MAX_LEVELS}. Name another column if this one is an identifier, or group its rare labels."
        )

    def dates(self, names: Sequence[str], date_format: str | None = None) -> list[np.ndarray] | None:
        """Columns of dates as days since 1970, NaN if empty or open. None if they hold plain numbers."""
        parts = [distinct(self._date_text(name)) for name in names]
        texts = [tidy(text) for part, _ in parts for text in part.to_pylist()]
        texts = ["" if is_open_end(text) else text for text in texts]
        filled = np.array([text.lower() not in MISSING for text in texts])
        packed = all(IS_DATE_NUMBER.fullmatch(text) for text in np.array(texts, object)[filled])
        dated = date_format is not None or packed or any(map(LOOKS_LIKE_DATE.fullmatch, texts))
        if not dated and not any(self._parse(self.find(name))[1].any() for name in names):
            return None
        days = parse_dates(texts, date_format, f"{self.source}, column {listing(map(self.find, names))}")
        columns, offset = [], 0
        for name, (part, positions) in zip(names, parts, strict=True):
            columns.append(days[offset + positions])
            remedy = f"Correct it, or say how dates are written, as in {option('date_format', '%d/%m/%y')}."
            self.refuse(np.isnan(columns[-1]) & filled[offset + positions], name, "is not a date", remedy)
            offset += len(part)
        return columns

    def frame(
        self, names: Iterable[str] | None = None, categorical: Iterable[str] = (), *, limited: bool = True
    ) -> pd.DataFrame:
        """Columns as numbers, or as labels if they are text or named in `categorical`.

        `limited` is as in `labels`. Covariates are read without it, since each model has its own limit.
        """
        labelled = {self.find(name) for name in categorical}
        labels = functools.partial(self.labels, limited=limited)
        names, columns = list(self.names if names is None else names), {}
        large = is_large(len(self) * len(names))
        self.fetch(names)
        for name in releasing(names):
            values = labels(name) if self.find(name) in labelled else self.infer(self.find(name), labels)
            columns[name] = spill(values) if large and isinstance(values, np.ndarray) else values
        return pd.DataFrame(columns, index=pd.RangeIndex(len(self)), copy=False)

    def frame_for(self, schema: Schema) -> pd.DataFrame:
        """A fitted model's covariates, each read as the kind that the model knows."""
        if absent := [name for name in schema.names if name not in self]:
            # The model's other columns cannot be what was meant.
            wanted = set(map(name_key, schema.names))
            raise self._no_column(absent[0], [name for name in self.names if name_key(name) not in wanted])
        self.fetch(schema.names)
        columns = {
            column.name: self.numbers(column.name, missing=True)
            if column.levels is None
            else self.labels(column.name, column.levels)
            for column in schema.columns
        }
        return pd.DataFrame(columns, index=pd.RangeIndex(len(self)), copy=False)

    def is_unique_text(self, name: str) -> bool:
        """Whether nearly every row has a text of its own that is not a number, with or without a unit."""
        column = self.cells[self.find(name)]
        if not is_text(column) or len(column) < 20 or len(column[:1000].unique()) < 0.95 * len(column[:1000]):
            return False
        measured = pc.match_substring_regex(column[:1000], _MEASUREMENT).fill_null(False).to_numpy()
        return bool(measured.mean() < 0.1 and len(column.unique()) >= 0.95 * len(column))

    def refuse(self, bad: np.ndarray, name: str, problem: str, remedy: str) -> None:
        """Raise if any row is `bad`, showing its cell of the column `name`."""
        if bad.any():
            row = int(bad.argmax())
            cell = self.text(name)[row].as_py()
            shown = f" ({cell[:60]!r})" if cell else ""
            with self.located():
                raise RowError(f"Column {self.find(name)!r} {problem}", row, shown, int(bad.sum()), remedy)

    def release(self) -> None:
        """Free the cells. Errors can still be located."""
        self.cells = LazyColumns.of(dict.fromkeys(self.cells))
        pa.default_memory_pool().release_unused()

    @contextmanager
    def located(self, subset: np.ndarray | None = None, /, **columns: str | None) -> Iterator[None]:
        """Make an error about a row name this file's row, and an argument's column, as in exposure="EAD".

        `subset` gives the positions of the rows at work, if they are not all.
        """
        rows = self.rows if subset is None else self.rows[subset]
        try:
            yield
        except RowError as error:
            if error.row >= len(rows):
                raise
            named = [repr(name) for role, name in columns.items() if name and role in error.problem.split()]
            place = f"column {' and '.join(named)}, " if named else ""
            place += f"row {self._name_row(rows[error.row])}"
            raise InputError(f"{self.source}: {error.at(place)}") from None

    def _no_column(self, name: str, candidates: Sequence[str]) -> InputError:
        hint = suggestion(name, candidates) or f" Its columns are {listing(self.names, 20)}."
        return InputError(f"{self.source} has no column {name!r}.{hint}")

    def text(self, name: str) -> pa.ChunkedArray:
        """A column as text, whatever its type."""
        column = self.cells[self.find(name)]
        if is_text(column) and self._notation.delimiter is None:  # not delimited text, so maybe a workbook
            with self.located():
                formulas = pc.equal(column, UNCALCULATED).fill_null(False).to_numpy()
                refuse_rows(formulas, f"Column {self.find(name)!r} has {NO_VALUE}", CALCULATE)
        try:
            if pa.types.is_floating(column.type):  # whole numbers in full, where Arrow would write 1e+10
                column = column.cast(pa.float64())
                whole = pc.and_(pc.equal(pc.floor(column), column), pc.less(pc.abs(column), 2.0**63))
                integers = pc.if_else(whole, column, None).cast(pa.int64(), safe=False)
                return pc.coalesce(integers.cast(pa.string()), column.cast(pa.string()))
            if not pa.types.is_duration(column.type):
                return column.cast(pa.string())
        except pa.ArrowException:
            pass
        raise InputError(
            f"{self.source}: column {self.find(name)!r} holds {column.type}, not numbers, text or dates. "
            "Convert it, or leave it out."
        )

    def _date_text(self, name: str) -> pa.ChunkedArray:
        column = self.cells[self.find(name)]
        if pa.types.is_timestamp(column.type) and column.type.tz:  # Arrow knows no summer time after 2037
            return pa.chunked_array([pa.array(column.to_pandas().dt.tz_localize(None))]).cast(pa.string())
        return self.text(name)

    def _parse(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        column = self.cells[name]
        if pa.types.is_integer(column.type) or pa.types.is_floating(column.type) or column.type == pa.bool_():
            values = column.cast(pa.float64(), safe=False).to_numpy()
            return np.require(values, requirements="W"), np.zeros(len(self), bool)
        with self.located():
            notation = Notation(".", fixed=True) if pa.types.is_decimal(column.type) else self._notation
            return parse_numbers(self.text(name), notation, name)

    def _truths(self, name: str, words: Iterable[str]) -> np.ndarray | None:
        """The column as 1 and 0, if it holds nothing but `words`, 1, 0 and missing values."""
        texts, positions = distinct(self.text(name))
        meanings = (
            {word: TRUTHS[word] for word in words} | {"1": 1.0, "0": 0.0} | dict.fromkeys(MISSING, np.nan)
        )
        if len(texts) > 100 or not set(folded := [fold(text) for text in texts.to_pylist()]) <= set(meanings):
            return None
        return np.array([meanings[text] for text in folded])[positions]

    def infer(self, name: str, labels: Callable[[str], pd.Series]) -> np.ndarray | pd.Series:
        """Numbers if the column holds them, or else what `labels` makes of it."""
        if pa.types.is_dictionary(self.cells[name].type):
            return labels(name)
        values, words = self._parse(name)
        if not words.any():
            return values
        if (truths := self._truths(name, ("true", "false"))) is not None:
            return truths
        texts, positions = distinct(self.text(name))
        kinds = [tidy(text) for text in texts.take(np.unique(positions[words])[:1000]).to_pylist()]
        numbers = values[~np.isnan(values)]
        if len(numbers) >= words.sum() or len(np.unique(numbers)) > max(_FEW_LEVELS, len(kinds)):
            remedy = f"Correct the value, or name the column in {option('categorical')} if it holds labels."
            self.refuse(words, name, "holds numbers, but has text", remedy)
        if sum(bool(LOOKS_LIKE_DATE.fullmatch(text)) for text in kinds) > 0.9 * len(kinds):
            remedy = (
                f"Turn it into a number, leave it out with {option('drop', python='columns= or drop=')}, or "
                f"name it in {option('categorical')}."
            )
            self.refuse(words, name, "holds a date", remedy)
        units = {match and match.groups() for match in map(_WITH_UNIT.fullmatch, kinds)}
        if len(kinds) > _FEW_LEVELS and len(units) == 1 and (unit := units.pop()) and unit[1] and not unit[0]:
            remedy = f"Remove the unit, or name the column in {option('categorical')} if it holds labels."
            self.refuse(words, name, "has a unit beside its number", remedy)
        return labels(name)


def table_of(frame: pd.DataFrame, source: str) -> Table:
    """A DataFrame's columns, to be read and checked like a file's. Its rows are counted from 0."""
    columns = {str(name): pa.chunked_array([to_arrow(values)]) for name, values in frame.items()}
    if len(columns) < frame.shape[1]:
        raise InputError(f"{source} has more than one column of the same name. Rename or drop one.")
    if len(frame) == 0:
        raise InputError(f"{source} has no rows. Give at least one.")
    return Table(source, columns, np.arange(len(frame)), Notation.of(columns.values(), ",", None), True)


def to_arrow(values: pd.Series) -> pa.Array:
    """A column in one of Arrow's plain types. What has none, such as a period or a list, becomes text."""
    try:
        array = pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # a column of mixed types
        return as_arrow_text(values)
    array = array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
    array = array.dictionary_decode() if pa.types.is_dictionary(array.type) else array
    if pa.types.is_nested(array.type) or isinstance(array.type, pa.BaseExtensionType):
        return as_arrow_text(values)
    return array.cast(pa.string()) if pa.types.is_large_string(array.type) else array


def as_arrow_text(values: pd.Series) -> pa.Array:
    return pa.array(values.astype(object).map(str, na_action="ignore"), pa.string(), from_pandas=True)
