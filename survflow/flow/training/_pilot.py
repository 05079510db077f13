"""Fitting a table that no process holds whole, or that is too large to work on at once.

Every process gets the same *pilot*: a random sample of the whole table, with a few rows added so that it has
every level, each column's extremes and every kind of outcome. A fit learns its encoder, its scales and its
held-out rows from the pilot, as from any table. Only its training batches come from all rows: see `_stream`.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from survflow._errors import InputError, listing
from survflow.data import as_frame, check_weights, checked_array, has_names, level_text, outcome, refuse_rows
from survflow.runtime import exchange, own_rows, releasing, row_slices, this_process

PILOT_ROWS, _PILOT_CELLS = 1 << 19, 1 << 25
MOST_WHOLE_ROWS = 5_000_000  # a fit of a whole table takes some 200 bytes a row, besides the covariates
ROWS_A_LEVEL = 5
_BLOCK_ROWS = 1 << 20


def pilot_rows(columns: int) -> int:
    return min(PILOT_ROWS, max(_PILOT_CELLS // max(columns, 1), PILOT_ROWS // 8))


def is_worth_sharing(rows: int, columns: int) -> bool:
    """Whether a job's processes would hold less by reading a share each, given that each gets the pilot."""
    return rows > 2 * pilot_rows(columns)


@dataclasses.dataclass(frozen=True)
class Rows:
    X: pd.DataFrame
    y: np.ndarray
    weights: np.ndarray | None

    @classmethod
    def checked(cls, X: Any, y: Any, sample_weight: Any) -> Rows:
        frame, y = as_frame(X), checked_array(y)
        if len(frame) != len(y):
            raise InputError(f"X has {len(frame)} rows but y has {len(y)}. Give one outcome for each row.")
        return cls(frame, y, None if sample_weight is None else check_weights(sample_weight, len(y)))

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: slice | np.ndarray) -> Rows:
        if isinstance(rows, slice):
            X = self.X.iloc[rows]
        else:  # column by column, since the pages of a mapped table count as memory until they are released
            taken = {name: values.array[rows] for name, values in releasing(self.X.items())}
            X = pd.DataFrame(taken, index=pd.RangeIndex(len(rows)), copy=False)
        return Rows(X, self.y[rows], None if self.weights is None else self.weights[rows])

    def digest(self, first: int) -> int:
        """A sum of hashes of each value with its place in the table, where these rows start at `first`."""
        fields = [self.y[name] for name in self.y.dtype.names or () if name != "subject"]
        columns = [*(values.array for _, values in self.X.items()), *fields, self.weights]
        total = 0
        for index, values in enumerate(releasing(values for values in columns if values is not None)):
            for rows in row_slices(len(self), _BLOCK_ROWS):
                places = np.arange(rows.start, rows.stop) + first + (index << 40)
                total += int((_hash(values[rows]) * pd.util.hash_array(places)).sum())
        return total % 2**64


@dataclasses.dataclass(frozen=True)
class PilotSample:
    sample: Rows  # the same in every process
    named: bool
    own: Rows  # this process's share of the table
    first: int  # the position of that share in the table
    rows: int  # in the whole table, not counting those of no weight
    total_weight: float
    together: bool  # whether the other processes of the job have the rest

    @classmethod
    def draw(cls, X: Any, y: Any, sample_weight: Any, *, is_share: bool, together: bool) -> PilotSample:
        """The pilot depends on the table alone, and not on how many processes share it."""
        tell = exchange if together else _alone
        own = Rows.checked(X, y, sample_weight)
        if together and not is_share:
            if len(set(exchange(own.digest(0)))) > 1:
                raise InputError("The processes have different data. Give each the same, or say own_share.")
            own = own[own_rows(len(own))]
        counted = np.ones(len(own), bool) if own.weights is None else own.weights > 0
        layout = [list(own.X.columns), list(own.y.dtype.names or ()), own.weights is None]
        weight = len(own) if own.weights is None else own.weights.sum()
        layouts, lengths, counts, weights = zip(*tell([layout, len(own), counted.sum(), weight]), strict=True)
        _check_alike(layouts)
        if 0 in counts:
            raise InputError(f"Process {counts.index(0)} has no rows of any weight. Give each process some.")
        rows, columns = sum(counts), own.X.shape[1]
        first = sum(lengths[: this_process().number if together else 0])
        share = pilot_rows(columns) / rows if is_worth_sharing(rows, columns) else 1.0
        chosen = counted & _at_random(len(own), first, share)
        sample = _pooled(tell(_packed(own[np.flatnonzero(chosen)])))
        if len(sample) < rows:
            # The witnesses of the shares include those of the whole table, which a second pass picks out.
            found = _witnesses(own, sample, counted & ~chosen)
            candidates = _pooled(tell(_packed(own[found])))
            witnesses = candidates[_witnesses(candidates, sample, np.ones(len(candidates), bool))]
            sample = _pooled([_packed(sample), _packed(witnesses)])
        return cls(sample, has_names(X), own, first, rows, float(sum(weights)), together)

    @property
    def arguments(self) -> tuple[Any, np.ndarray, np.ndarray | None]:
        """The sample, as `fit` takes it."""
        X, y = self.sample.X, self.sample.y
        if "subject" in (y.dtype.names or ()):  # numbered alike, however the ids were read
            y = outcome(
                **{name: y[name] for name in y.dtype.names or ()} | {"subject": pd.factorize(y["subject"])[0]}
            )
        return X if self.named else X.set_axis(range(X.shape[1]), axis=1), y, self.sample.weights

    @property
    def scale(self) -> float:
        """How many rows of the table each row of the sample stands for."""
        return self.rows / len(self.sample)

    def digest(self) -> str:
        """A hash of all the table's values and their places, however the table is divided."""
        own = self.own.digest(self.first)
        return f"{sum(exchange(own) if self.together else [own]) % 2**64:016x}"


def subject_keys(y: np.ndarray) -> np.ndarray:
    """A number for each row's subject, which is the same in every process."""
    return _hash(y["subject"])


def _alone(value: Any) -> list[Any]:
    return [value]


def _hash(values: Any) -> np.ndarray:
    if isinstance(values, pd.Categorical):
        return pd.util.hash_array(values)
    values = np.asarray(values)
    return pd.util.hash_array(values.astype(object) if values.dtype.kind == "U" else values)


def _check_alike(layouts: tuple[Any, ...]) -> None:
    for number, (columns, fields, unweighted) in enumerate(layouts):
        if columns != layouts[0][0]:
            odd = listing(sorted(set(columns) ^ set(layouts[0][0]))) or "their order"
            raise InputError(f"The columns of processes 0 and {number} differ in {odd}. Give each the same.")
        if [fields, unweighted] != layouts[0][1:]:
            raise InputError(
                f"Processes 0 and {number} differ in the outcome's fields, or in having weights. Give each "
                "the same."
            )


def _at_random(count: int, first: int, share: float) -> np.ndarray:
    """About this share of `count` rows, by a hash of their positions in the table, which start at `first`."""
    chosen = np.ones(count, bool)
    for rows in row_slices(count, _BLOCK_ROWS) if share < 1 else ():
        chosen[rows] = pd.util.hash_array(np.arange(rows.start, rows.stop) + first) < share * 2.0**64
    return chosen


def _witnesses(rows: Rows, sample: Rows, among: np.ndarray) -> np.ndarray:
    """The positions, `among` those allowed, of rows that show what the random `sample` may have missed."""
    found = [np.zeros(0, int)]
    for name, values in releasing(rows.X.items()):
        if values.dtype.kind in "biuf":
            numbers = values.to_numpy(float, na_value=np.nan)
            refuse_rows(np.isinf(numbers), f"Column {name!r} is infinite", "Give a finite value or none.")
            found += [_extremes(numbers, among), _first(np.isnan(numbers) & among)]
        else:
            found.append(_of_rare_levels(values, sample.X[name], among))
    for numbers, allowed in _telling_times(rows.y):
        found.append(_extremes(numbers, among & allowed))
    if "cause" in (rows.y.dtype.names or ()):
        found.append(_of_rare_levels(pd.Series(rows.y["cause"]), pd.Series(sample.y["cause"]), among))
    return np.unique(np.concatenate(found))


def _telling_times(y: np.ndarray) -> Iterator[tuple[np.ndarray, Any]]:
    """Numbers whose extremes settle the follow-up and the kinds of outcome, and the rows that have them."""
    time, names = y["time"], y.dtype.names or ()
    yield time, True
    yield time, y["event"]
    yield time, y["event"] & (time > 0)
    for name in {"entry", "cutoff", "upper"} & set(names):
        yield y[name], np.isfinite(y[name])
    if "upper" in names:
        yield time / np.maximum(y["upper"], np.finfo(float).tiny), np.isfinite(y["upper"])


def _extremes(numbers: np.ndarray, among: np.ndarray) -> np.ndarray:
    known = among & ~np.isnan(numbers)
    ends = numbers.min(initial=np.inf, where=known), numbers.max(initial=-np.inf, where=known)
    return np.concatenate([_first(known & (numbers == end)) for end in ends])


def _first(mask: np.ndarray) -> np.ndarray:
    return np.array([mask.argmax()] if mask.any() else [], int)


def _of_rare_levels(values: pd.Series, sampled: pd.Series, among: np.ndarray) -> np.ndarray:
    """The first few rows of each level that the sample has few of. To be missing is a level too."""
    is_coded = isinstance(values.dtype, pd.CategoricalDtype)
    codes, levels = (values.cat.codes.to_numpy(), values.cat.categories) if is_coded else pd.factorize(values)
    counts = {level_text(level): count for level, count in sampled.value_counts().items()}
    seen = np.array([*(counts.get(level_text(level), 0) for level in levels), sampled.isna().sum()])
    rows = np.flatnonzero((seen < ROWS_A_LEVEL)[codes] & among)
    rank = pd.Series(rows).groupby(codes[rows]).cumcount().to_numpy()
    # With more rare levels than that, the sample would no longer be a fair one.
    return rows[rank < ROWS_A_LEVEL][: max(len(sampled) // 5, 1000)]


def _packed(rows: Rows) -> list[Any]:
    """As arrays and lists, which processes can exchange."""
    columns: dict[str, Any] = {}
    for name, values in rows.X.items():
        if isinstance(values.dtype, pd.CategoricalDtype):
            levels = [level_text(level) for level in values.cat.categories]
            columns[name] = (values.cat.codes.to_numpy(), levels, bool(values.cat.ordered))
        elif values.dtype.kind in "biuf":
            columns[name] = values.to_numpy(float, na_value=np.nan)
        else:
            columns[name] = values.to_numpy(object, na_value=None)
    return [columns, rows.y, rows.weights]


def _pooled(parts: list[Any]) -> Rows:
    frames, outcomes, weights = zip(*parts, strict=True)
    y = np.concatenate(outcomes, dtype=_common_fields(outcomes), casting="unsafe")
    columns = {name: _pooled_column(name, [frame[name] for frame in frames]) for name in frames[0]}
    X = pd.DataFrame(columns, index=pd.RangeIndex(len(y)), copy=False)
    return Rows(X, y, None if weights[0] is None else np.concatenate(weights))


def _common_fields(outcomes: tuple[np.ndarray, ...]) -> np.dtype:
    """A share with no event has no text among its causes."""
    names = outcomes[0].dtype.names or ()
    return np.dtype([(name, np.result_type(*(y.dtype[name] for y in outcomes))) for name in names])


def _pooled_column(name: str, parts: list[Any]) -> Any:
    coded = [part for part in parts if isinstance(part, tuple)]
    if not coded:
        return np.concatenate(parts)
    if any(not pd.isna(part).all() for part in parts if not isinstance(part, tuple)):
        raise InputError(f"Column {name!r} is categorical in only some processes. Make it so in all.")
    levels = list(dict.fromkeys(max((levels for _, levels, _ in coded), key=len)))
    if others := {level for _, own, _ in coded for level in own} - set(levels):
        if any(ordered for _, _, ordered in coded):
            raise InputError(f"The ordered column {name!r} needs the same categories in every process.")
        levels = sorted({*levels, *others})
    index = pd.Index(levels, dtype=object)
    codes = [
        np.r_[index.get_indexer(part[1]), -1][part[0]] if isinstance(part, tuple) else np.full(len(part), -1)
        for part in parts
    ]
    return pd.Categorical.from_codes(np.concatenate(codes), index, ordered=coded[0][2])
