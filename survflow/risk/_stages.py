"""The three stages of IFRS 9: from a column, from a rule on the rise in default probability, or from both."""

from __future__ import annotations

import dataclasses
import re
from typing import Any

import numpy as np
import pandas as pd

from survflow._errors import InputError
from survflow.data import as_floats, as_vector, check_number, in_same_order, level_text, refuse_rows
from survflow.risk._book import Book, column

IN_DEFAULT = 3
_STAGE = re.compile(r"(?:stage|s)?[ _-]*([123])(?:\.0+)?", re.IGNORECASE)
_USUAL_RATIO = 2.0


@dataclasses.dataclass(frozen=True)
class Staging:
    given: np.ndarray  # (loans,) the least stage of each
    threshold: np.ndarray  # (loans,) the twelve-month PD from which a loan is in stage 2 at least
    cecl: bool
    rule: str  # all this in words

    @classmethod
    def parse(
        cls,
        book: Book,
        stage: Any,
        origination_pd: Any,
        ratio: float | None,
        increase: float | None,
        cecl: bool,
    ) -> Staging:
        count, sentences = len(book.table), []
        given, threshold = np.ones(count, np.int8), np.full(count, np.inf)
        if stage is not None:
            values = as_vector(_per_loan(book, "stage", stage), "stage", count)
            codes, found = pd.factorize(values)
            matches = (_STAGE.fullmatch(level_text(value)) for value in found)
            given = np.array([*(int(match[1]) if match else 0 for match in matches), 0], np.int8)[codes]
            refuse_rows(given == 0, "stage is not 1, 2 or 3", "Correct it.", values)
            sentences.append("Stages are taken from the book.")
        if origination_pd is not None:
            first = as_floats(_per_loan(book, "origination_pd", origination_pd), "origination_pd", count)
            refuse_rows(
                (first < 0) | (first > 1), "origination_pd is outside [0, 1]", "Write 1% as 0.01.", first
            )
            ratio = check_number(_USUAL_RATIO if ratio is None else ratio, "pd_ratio", 1, ends="[)")
            increase = check_number(increase or 0.0, "pd_increase", 0, 1, "[)")
            threshold = np.maximum(np.maximum(ratio * first, first + increase), 1e-300)
            sentences.append(
                f"A loan is in stage 2 at least if its weighted twelve-month PD is {ratio:g} or more "
                "times that at origination"
                + (f", and {100 * increase:g} percentage points above it." if increase else ".")
            )
        elif ratio is not None or increase is not None:
            raise InputError(
                "pd_ratio and pd_increase compare each loan's PD with origination_pd. Give that column too."
            )
        if cecl:
            sentences.append("As CECL asks, every loan's provision is its lifetime loss.")
        elif sentences:
            sentences.append(
                "The provision is the twelve-month loss in stage 1, and otherwise the lifetime loss."
            )
        else:
            sentences.append(
                "With no stages and no rule, every loan is in stage 1, and its provision is its "
                "twelve-month loss."
            )
        return cls(given, threshold, bool(cecl), " ".join(sentences))

    def stages(self, rows: slice, twelve_month_pd: np.ndarray) -> np.ndarray:
        return np.maximum(self.given[rows], 1 + (twelve_month_pd >= self.threshold[rows]))

    def provision(self, stages: np.ndarray, twelve_month: np.ndarray, lifetime: np.ndarray) -> np.ndarray:
        return np.where(self.cecl | (stages > 1), lifetime, twelve_month)


def _per_loan(book: Book, name: str, value: Any) -> Any:
    return (
        column(book, value) if isinstance(value, str) else in_same_order(table=book.table, **{name: value})[1]
    )
