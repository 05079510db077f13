"""Names and labels, compared as a person would: whatever their case, spacing and Unicode form."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd

from survflow._errors import option, warn
from survflow.data._numbers import MISSING

_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\x00\u200b\ufeff]")
_DECIMAL = re.compile(r"[-+]?\d+([.,]\d+)?([eE][-+]?\d+)?", re.ASCII)


def tidy(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).split())


def fold(text: str) -> str:
    """Equal for two spellings of one name or label."""
    return unicodedata.normalize("NFKC", tidy(text)).casefold().rstrip(".")


def name_key(name: str) -> str:
    """Equal for two spellings of one column's name."""
    return fold(name.replace("_", " "))


def as_number(text: str) -> float | None:
    return float(text.replace(",", ".")) if _DECIMAL.fullmatch(text) else None


def as_labels(
    texts: list[str], positions: np.ndarray, name: str, known: Sequence[str] = (), keep_case: bool = False
) -> pd.Categorical:
    """`texts[positions]`, with one spelling for each label: that in `known`, or else the most frequent."""
    counts = np.bincount(positions, minlength=len(texts))
    cleaned = [
        None if (text := tidy(raw)).lower() in MISSING and text not in known else text for raw in texts
    ]
    if not known and all(re.fullmatch(r"-?\d+[.,]0", text) for text in cleaned if text):
        cleaned = [text and text[:-2] for text in cleaned]  # a missing value made integers into floats
    key = tidy if keep_case else fold
    exact = {tidy(level): level for level in known}
    spellings = {key(level): level for level in known}
    values = {as_number(level): level for level in known if as_number(level) is not None}
    labels: list[str | None] = [None] * len(texts)
    merged = {}
    for index in np.argsort(-counts, kind="stable"):
        if (label := cleaned[index]) is None:
            continue
        spelling = exact.get(label) or spellings.get(key(label)) or values.get(as_number(label)) or label
        spellings.setdefault(key(label), spelling)
        labels[index] = spelling
        if spelling != label and not known:
            merged[label] = spelling
    if merged:
        label, spelling = next(iter(merged.items()))
        warn(
            f"Column {name!r}: {label!r} was read as {spelling!r}. If they differ, give "
            f"{option('keep_case', python='keep_case=True')}."
        )
    levels = sorted({label for label in labels if label}, key=_order)
    codes = {level: code for code, level in enumerate(levels)}
    row_codes = np.array([codes.get(label or "", -1) for label in labels], np.int32)[positions]
    return pd.Categorical.from_codes(row_codes, pd.Index(levels, dtype=str))


def _order(label: str) -> tuple[bool, float, str, str]:
    number = as_number(label)
    return number is None, number or 0.0, label.casefold(), label
