"""Numbers as people write them: 1,234.5 and 1.234,5, 7.5%, $12 and (3)."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from survflow._errors import option
from survflow.data._checks import refuse_rows

MISSING = ("", "na", "n/a", "null", ".", "nan", "#n/a", "<na>", "?")
TRUTHS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0, "t": 1.0, "f": 0.0, "y": 1.0, "n": 0.0}
AMBIGUOUS = r"^-?[1-9]\d{0,2}[.,]\d{3}$"

_CURRENCIES = "$€£¥₹₩"
_TYPOGRAPHY = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # full-width forms
_TYPOGRAPHY |= {0x2212: ord("-"), 0x2013: ord("-"), 0x2019: ord("'")}
_TYPOGRAPHY |= dict.fromkeys((0xA0, 0x2009, 0x202F, 0x3000, 0x200B, 0xFEFF, 0), ord(" "))
_SPELLINGS = pa.array(sorted({form for word in MISSING for form in (word, word.upper())} | {"NaN"}))
_SAMPLE_CELLS = 50_000


def _pattern(mark: str) -> str:
    separators = ("," if mark == "." else r"\.", " ", "'")
    grouped = "|".join(rf"[1-9]\d{{0,2}}({s}\d\d)*({s}\d{{3}})+" for s in separators)  # 12,34,567 too
    return rf"^[-+]?(((\d+|{grouped})([{mark}]\d*)?|[{mark}]\d+)(e[-+]?\d{{1,4}})?|inf|infinity)$"


@dataclasses.dataclass(frozen=True)
class Notation:
    """What a file as a whole says of its decimal mark."""

    mark: str | None = "."  # None if it does not tell
    fixed: bool = False  # given by the user, so that no column may differ
    delimiter: str | None = None
    survey: Callable[[], str | None] | None = None  # finds the mark in other columns, if one is in doubt

    @classmethod
    def of(cls, columns: Iterable[pa.ChunkedArray], delimiter: str | None, decimal: str | None) -> Notation:
        texts = [column for column in columns if is_text(column)]
        if decimal or not texts:
            return cls(decimal, bool(decimal), delimiter)
        heads = (
            column[: max(min(_SAMPLE_CELLS // len(texts), 1000), 1)].cast(pa.string()) for column in texts
        )
        cells = pa.concat_arrays(list(itertools.chain.from_iterable(head.chunks for head in heads)))
        point, comma = _readings(_without_units(cells.drop_null().unique())[0])
        marks = [mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()]
        return cls(marks[0] if len(marks) == 1 else "." if delimiter == "," else None, False, delimiter)


def is_text(column: pa.ChunkedArray) -> bool:
    return pa.types.is_string(column.type) or pa.types.is_large_string(column.type)


def distinct(column: pa.ChunkedArray) -> tuple[pa.Array, np.ndarray]:
    """The different texts of a column, and each row's position among them."""
    encoded = column.fill_null("").dictionary_encode().combine_chunks()
    return encoded.dictionary.cast(pa.string()), encoded.indices.to_numpy()


def parse_numbers(column: pa.ChunkedArray, notation: Notation, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The values of a text column, NaN where there is none, and which cells are words rather than missing."""
    if (plain := _parse_plain(column, notation.mark)) is not None:
        return plain, np.zeros(len(plain), bool)
    texts, positions = distinct(column)
    bare, written = _without_units(texts)
    point, comma = _readings(bare)
    counts = np.bincount(positions, minlength=len(texts))
    votes = counts[point & ~comma].sum() - counts[comma & ~point].sum()
    mark = notation.mark if notation.fixed or votes == 0 else "." if votes > 0 else ","
    if mark is None and notation.survey and _matches(bare, AMBIGUOUS).any():
        mark = notation.survey()
    if mark is None:
        doubtful = _matches(bare, AMBIGUOUS) & (_matches(bare, ",") | (notation.delimiter == ";"))
        remedy = f"Say which is the decimal mark, with {option('decimal', '.')} or {option('decimal', ',')}"
        problem = f"Column {name!r} could have a decimal mark or a thousands separator"
        refuse_rows(doubtful[positions], problem, remedy, column)
    valid = comma if mark == "," else point
    digits = pc.replace_substring_regex(
        pc.if_else(valid, bare, None), "[. ']" if mark == "," else "[, ']", ""
    )
    digits = pc.replace_substring(digits, ",", ".")
    percent = _matches(written, "%") & valid
    # By the exponent, so that 7.04% is the very float that 0.0704 is.
    shifted = percent & ~_matches(bare, "e|inf")
    digits = pc.if_else(shifted, pc.binary_join_element_wise(digits, "e-2", ""), digits)
    values = digits.cast(pa.float64()).to_numpy(zero_copy_only=False) / np.where(percent & ~shifted, 100, 1)
    _refuse_mixed_units(written, valid & (values != 0), positions, name, column)
    empty = pc.is_in(written, pa.array([*MISSING, "none"])).to_numpy(zero_copy_only=False)
    if valid.any() or empty.any():  # Stata and SAS tell kinds of missing number apart by a letter
        empty = empty | _matches(written, r"^\.[a-z_]$")
    return values[positions], (~valid & ~empty)[positions]


def _parse_plain(column: pa.ChunkedArray, mark: str | None) -> np.ndarray | None:
    """The fast way, for a column that holds nothing but bare numbers and the usual spellings of missing."""
    for cells in (column[:64], column):  # a failing cast is slow, so the first rows go first
        cells = pc.ascii_trim_whitespace(cells)
        if pc.any(absent := pc.is_in(cells, _SPELLINGS)).as_py():
            cells = pc.if_else(absent, None, cells)
        if mark != "." and pc.any(pc.match_substring(cells, ".")).as_py():
            return None
        try:
            values = (pc.replace_substring(cells, ",", ".") if mark == "," else cells).cast(pa.float64())
        except pa.ArrowInvalid:
            return None
    return np.require(values.to_numpy(), requirements="W")


def _without_units(texts: pa.Array) -> tuple[pa.Array, pa.Array]:
    """Two forms of the texts: with a plain minus and no currency or percent sign, and nearly as written."""
    if _matches(texts, r"[^\x01-\x7f]").any():
        texts = pa.array([text.translate(_TYPOGRAPHY) for text in texts.to_pylist()], pa.string())
    bare = written = pc.ascii_lower(pc.utf8_trim_whitespace(texts))
    if _matches(written, f"[%({_CURRENCIES}]|-$").any():
        bare = pc.replace_substring_regex(bare, rf"^([-+(]?)[{_CURRENCIES}] ?", r"\1")
        bare = pc.replace_substring_regex(bare, rf" ?[%{_CURRENCIES}](\)?)$", r"\1")
        bare = pc.replace_substring_regex(bare, r"^\((.+)\)$|^(.+)-$", r"-\1\2")
    return bare, written


def _readings(bare: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Which texts are numbers with a decimal point, and which with a decimal comma."""
    return _matches(bare, _pattern(".")), _matches(bare, _pattern(","))


def _refuse_mixed_units(
    written: pa.Array, counted: np.ndarray, positions: np.ndarray, name: str, column: pa.ChunkedArray
) -> None:
    """Refuse 5 beside 7%, which may or may not be 5%, and two currencies. 5 beside $7 is harmless."""
    if not (counted & _matches(written, f"[%{_CURRENCIES}]")).any():
        return
    units = np.zeros(len(written), int)
    for code, sign in enumerate("%" + _CURRENCIES, 1):
        units[_matches(written, f"[{sign}]")] = code
    counted = counted & ((units > 0) | (units[counted] == 1).any())
    units, counted = units[positions], counted[positions]
    odd = counted & (units != np.bincount(units[counted]).argmax())
    refuse_rows(odd, f"Column {name!r} mixes units", "Write all its values in one unit.", column)


def _matches(texts: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(texts, pattern).to_numpy(zero_copy_only=False)
