"""A panel's rows as the history of each subject: their order, their faults, and the ages they cover."""

from __future__ import annotations

import numpy as np

from survflow._errors import InputError, listing, option, warn
from survflow.data._table import Table
from survflow.data.panels._periods import Dates, months_between_reports, period_label

EARLY_PERIODS = 2  # a loan may be reported this long before its age starts, at its first payment


class Histories:
    """Every array has a value for each row of the table, in the table's order."""

    def __init__(
        self, table: Table, subject: str, codes: np.ndarray, dates: Dates, months: int | None
    ) -> None:
        """`subject` is the column that `codes` came from, and `months` the length of a period, if known."""
        self._table, self._subject, self._dates, self.subjects = table, subject, dates, codes
        self._order = order = np.lexsort((dates.months, codes))
        follows = codes[order[1:]] == codes[order[:-1]]
        self.previous = np.full(len(codes), -1)  # the position of the subject's row before
        self.previous[order[1:][follows]] = order[:-1][follows]
        self.first = self.previous < 0
        gaps = (dates.months - dates.months[self.previous])[~self.first]
        gaps = gaps[gaps > 0] if gaps.any() else np.diff(np.unique(dates.months))
        self.months = months or months_between_reports(dates, gaps)
        self.period = dates.months // self.months
        self.elapsed = np.where(self.first, 0, self.period - self.period[self.previous])

    def refuse_repeats(self) -> None:
        if len(repeats := np.flatnonzero(~self.first & (self.elapsed == 0))):
            row, table = repeats[0], self._table
            earlier, later = (table._name_row(table.rows[at]) for at in (self.previous[row], row))
            others = f" So are {len(repeats) - 1:,} more rows." if len(repeats) > 1 else ""
            raise InputError(
                f"{table.source}: {self._name(row)} is repeated in {self._label(self.period[row])}, in rows "
                f"{earlier} and {later}.{others} Keep one row for each subject and period. "
                "Periods shorter than a month must be numbered."
            )

    def refuse_if_never_consecutive(self) -> None:
        """Half-years, or periods numbered 0, 30, 60, would pass for gaps, and lose most time at risk."""
        if np.any(self.elapsed > 1) and not np.any(self.elapsed == 1):
            row = int(np.argmax(self.elapsed > 1))
            before, after = (self._label(self.period[at]) for at in (self.previous[row], row))
            raise InputError(
                f"{self._table.source}: no subject has rows in two periods running. {self._name(row)} goes "
                f"from {before} to {after}. If each row covers the whole time since the last, number the "
                "periods 1, 2, 3. If the rows are a sample, say how long a period is with "
                f"{option('every')}."
            )

    def warn_of_gaps(self, among: np.ndarray) -> None:
        if not len(resumed := np.flatnonzero(among & (self.elapsed > 1))):
            return
        named = []
        for row in resumed[:3]:
            ends = dict.fromkeys([self.period[self.previous[row]] + 1, self.period[row] - 1])
            named.append(f"{self._name(row)} lacks {' to '.join(str(self._label(end)) for end in ends)}")
        more = f", and {len(resumed) - 3:,} more" if len(resumed) > 3 else ""
        warn(
            f"{self._table.source} has gaps: {', '.join(named)}{more}. A subject is not counted as at risk "
            "in a period that has no row. Add the rows if it was."
        )

    def after(self, happened: np.ndarray) -> np.ndarray:
        """Which rows come after their subject's first event."""
        first_event = np.full(self.subjects.max() + 1, np.iinfo(np.int64).max)
        np.minimum.at(first_event, self.subjects[happened], self.period[happened])
        return self.period > first_event[self.subjects]

    def ages_from(self, name: str, origination: Dates) -> np.ndarray:
        """Whole periods since the one in which each subject began."""
        if (origination.span is None) != (self._dates.span is None) or (origination.span or 1) > self.months:
            raise InputError(
                f"{self._table.source}: column {name!r} must be dated as finely as the reporting periods, "
                f"or numbered if they are. Correct it, or give {option('age')} instead."
            )
        began = origination.months // self.months
        changes = ~self.first & (began != began[self.previous])
        self._table.refuse(changes, name, "changes within a subject", "Give all its rows the same date.")
        self._table.refuse(
            began > self.period + EARLY_PERIODS, name, "is after the reporting date", "Correct the dates."
        )
        return (self.period - began).astype(float)

    def step_of(self, name: str, ages: np.ndarray, among: np.ndarray, known: float | None) -> float:
        """How much the ages rise in one period. It must agree with the step that a model knows."""
        self._table.refuse(np.isinf(ages), name, "is not an age", "Give a finite number.")
        later = among & ~self.first
        if not later.any():
            return known or 1.0
        rises = (ages - ages[self.previous]) / np.maximum(self.elapsed, 1)
        step = float(f"{np.median(rises[later]):.12g}")
        problem = f"does not rise by {step:g} a period" if step > 0 else "does not rise"
        remedy = (
            f"Correct the age, or give the date on which each subject began with {option('origination')}."
        )
        self._table.refuse(later & (np.abs(rises - step) >= step / 2), name, problem, remedy)
        if known and abs(step / known - 1) > 0.2:
            raise InputError(
                f"{self._table.source}: column {name!r} rises by {step:g} a period, but the model's ages "
                f"rose by {known:g}. Give the ages in the model's unit."
            )
        return step

    def starts(self, ages: np.ndarray, step: float) -> np.ndarray:
        """The age at which each row's period began."""
        return np.maximum(np.where(self.elapsed == 1, ages[self.previous], ages - step), 0.0)

    def ends(self, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The positions of each subject's first and last row of those chosen."""
        rows = self._order[among[self._order]]
        changes = np.flatnonzero(np.diff(self.subjects[rows]))
        return rows[np.r_[0, changes + 1]], rows[np.r_[changes, len(rows) - 1]]

    def _name(self, row: int) -> str:
        cell = self._table.text(self._subject)[int(row)].as_py()
        return f"{self._table.find(self._subject)} {listing([cell])}"

    def _label(self, period: int) -> object:
        return period_label(period, self._dates.span and self.months)
