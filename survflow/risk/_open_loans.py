"""Which of a panel's loans are still owed at the book's date, and why each of the others is not."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Collection

import numpy as np
import pandas as pd

from survflow._errors import InputError, option, warn
from survflow.data import Dates, PanelRows, Table, period_label, read_date

PERFORMING, DEFAULTED, CLOSED, UNKNOWN = range(4)

_EARLY_SHARE = 0.1  # of the open loans: a last period with fewer rows has only begun to arrive
_ENOUGH = 10  # earlier cases from which to learn how the panel treats a status
_LATE_MONTHS = 3
_STRAY_SHARE = 0.02  # of the loans in a year: if fewer just stop, their closing rows were lost


@dataclasses.dataclass(frozen=True)
class Statuses:
    """For each row of a table."""

    kind: np.ndarray  # PERFORMING, DEFAULTED, CLOSED, or UNKNOWN to the model
    label: np.ndarray  # the status as text
    refuse: Callable[[np.ndarray], None]  # raises if any row of a mask is true, for its unknown status
    lost: Collection[
        str
    ] = ()  # final statuses after a default, which close a loan only if its rows end there


@dataclasses.dataclass(frozen=True)
class Loans:
    """Every loan of a table, by its latest row up to the book's date."""

    rows: np.ndarray  # positions in the table
    ages: np.ndarray | None  # at the book's date
    defaulted: np.ndarray
    late: np.ndarray  # whether the row is older than the book
    reason: np.ndarray  # why the loan is left out, or ""
    date: Dates | None  # the book's


@dataclasses.dataclass(frozen=True)
class Terms:
    """What the book's own columns say of some rows. A number is NaN where it is not known."""

    balance: np.ndarray
    term: np.ndarray
    in_stage_3: np.ndarray


def open_loans(
    panel: PanelRows,
    statuses: Statuses,
    terms_of: Callable[[Table], Terms],
    today: str | None,
    carry_forward: int | None,
    keep_defaults: bool | None,
) -> Loans:
    histories, period = panel.histories, panel.histories.period
    kind = _by_what_follows(panel, statuses)
    known = _known_rows(panel, kind, today)
    last = int(period[known].max())
    firsts, finals = histories.ends(np.ones(len(period), bool))
    rows, latest = firsts.copy(), histories.ends(known)[1]
    rows[np.searchsorted(histories.subjects[firsts], histories.subjects[latest])] = latest
    if not panel.columns.subject:  # each row stands alone
        rows = finals = np.flatnonzero(known & (period == last))
    order = np.argsort(rows)
    rows, resumes = rows[order], (finals != rows)[order]

    terms, behind = terms_of(panel.table.take(rows)), last - period[rows]
    step = panel.step or np.median(panel.fields["time"] - panel.fields["entry"])
    reported = (panel.fields["time"] if panel.ages is None else panel.ages)[rows]
    ages = np.maximum(reported + behind * step, 0.0)
    defaulted = (kind[rows] == DEFAULTED) | ((kind[rows] != CLOSED) & terms.in_stage_3)
    reason = np.full(len(rows), "", object)

    def leave_out(chosen: np.ndarray, why: str | np.ndarray) -> None:
        reason[:] = np.where(chosen & (reason == ""), why, reason)

    leave_out(~known[rows], "first reported after the book's date")
    leave_out(kind[rows] == CLOSED, "closed: " + statuses.label[rows])
    leave_out(terms.balance <= 0, "nothing is owed")
    statuses.refuse(
        np.isin(np.arange(len(kind)), rows[(kind[rows] == UNKNOWN) & (reason == "") & ~terms.in_stage_3])
    )
    leave_out((behind > 0) & ~defaulted & (reported + step >= terms.term), "matured")
    cut = _ends_at_default(panel, kind, known, keep_defaults)
    silent = (reason == "") & (behind > 0) & ~resumes
    if carry_forward is None:
        in_workout = kind[rows] == DEFAULTED if cut else defaulted
        arrears = _late_periods(panel, known & (kind == PERFORMING), behind[silent & ~in_workout], last)
        stopped = behind[silent & in_workout]
        if cut:  # a late servicer's last defaults look like any others of their period
            workouts = [lag for lag in arrears if lag <= _window(panel)]
        elif keep_defaults or _workouts_go_unreported(panel, kind, stopped):
            workouts = stopped.tolist()
        else:
            workouts = _late_periods(panel, known & (kind == DEFAULTED), stopped, last, arrears)
        late = np.where(in_workout, np.isin(behind, workouts), np.isin(behind, arrears))
    else:
        late = behind <= carry_forward
    was_open = reason == ""
    if cut:
        # The latest defaults are still owed, unless one exposure stands for every loan.
        has_balances = len(np.unique(terms.balance[np.isfinite(terms.balance)])) > 1
        owed = (late | (behind == 0)) & (terms.in_stage_3 | (has_balances and keep_defaults is None))
        leave_out((kind[rows] == DEFAULTED) & ~resumes & ~owed, "closed by its default")
    leave_out(silent & ~late & defaulted, "no longer reported, after default")
    if keep_defaults is None and (gone := was_open & (reason != "")).any():
        warn(
            f"{panel.table.source} ends {gone.sum():,} loans in default, the latest in "
            f"{_label(panel, period[rows][gone].max())}, with no status that closes them. They are taken to "
            f"be closed, and their exposure of {np.nansum(terms.balance[gone]):,.0f} is left out. If they "
            f"are still owed, give {option('keep_defaults', python='keep_defaults=True')}, and "
            f"{option('carry_forward')} to keep only the recent ones."
        )
    leave_out(silent & ~late, "no longer reported")
    leave_out((behind > 0) & ~defaulted & (ages >= terms.term), "matured")
    if carried := np.sum((behind > 0) & (reason == "")):
        warn(
            f"{carried:,} loans have no row for {_label(panel, last)}, and no status that closes them. Each "
            f"is taken as its last row has it. If they have gone, give {option('carry_forward', 0)}."
        )
    at_last = np.flatnonzero(known & (period == last))
    dates = panel.dates[at_last]
    date = dates[np.array([np.argmax(dates.months if dates.days is None else dates.days)])]
    return Loans(rows, ages, defaulted, behind > 0, reason, date)


def _by_what_follows(panel: PanelRows, statuses: Statuses) -> np.ndarray:
    """Each row's kind, where a status closes a loan only if the panel's loans do not go on from it.

    The fit may have counted arrears as an event, or a prepayment as censoring. And it has not met the
    statuses that only follow a default, such as a foreclosure.
    """
    previous, kind = panel.histories.previous, statuses.kind.copy()
    if not panel.columns.subject:
        return kind
    codes, labels = pd.factorize(statuses.label)
    leads_to = np.full(len(kind), -1)  # the kind of the loan's next row
    leads_to[previous[previous >= 0]] = kind[previous >= 0]
    earlier, after_default = (
        panel.histories.period < panel.histories.period.max(),
        panel.histories.after(kind == DEFAULTED),
    )
    for code in range(len(labels) if np.any(previous >= 0) else 0):
        own = codes == code
        was, following = kind[own.argmax()], leads_to[own & earlier]
        always_last = len(following) >= _ENOUGH and np.all(following < 0)
        mostly_last = len(following) and np.mean(following >= 0) <= 0.1
        if was == CLOSED and np.isin(following, (PERFORMING, DEFAULTED)).sum() > 0.1 * len(following):
            kind[own] = PERFORMING
        elif (was == PERFORMING and always_last) or (
            mostly_last and (was == UNKNOWN or labels[code] in statuses.lost)
        ):
            kind[own] = CLOSED
        elif was == UNKNOWN and len(following) and after_default[own].mean() > 0.5:
            stays = np.sum(own & (codes[previous] != code))
            kind[own] = PERFORMING if np.sum(following == PERFORMING) > stays / 2 else DEFAULTED
    return kind


def _known_rows(panel: PanelRows, kind: np.ndarray, today: str | None) -> np.ndarray:
    """The rows up to the book's date: `today`, or else the last period that most loans have reached."""
    period = panel.histories.period
    if today is not None:
        if not (known := panel.dates.up_to(today, option("today"))).any():
            raise InputError(f"{panel.table.source} has no row up to {today}. Choose a later date.")
        if read_date(today, option("today")).months[0] // panel.histories.months > period.max():
            warn(
                f"{panel.table.source} ends in {_label(panel, period.max())}, before {today}. The loans are "
                "taken as they were then, with those ages and balances."
            )
        return known
    periods, codes, counts = np.unique(period, return_inverse=True, return_counts=True)
    running, last = np.bincount(codes, kind == PERFORMING), len(periods) - 1
    while last and counts[last] < _EARLY_SHARE * running[max(last - _LATE_MONTHS, 0) : last].max():
        last -= 1
    if early := counts[last + 1 :].sum():
        warn(
            f"{panel.table.source} has only {early:,} rows after {_label(panel, periods[last])}, so the "
            f"book is taken at that date. For another, give {option('today')}."
        )
    return period <= periods[last]


def _ends_at_default(panel: PanelRows, kind: np.ndarray, known: np.ndarray, keep: bool | None) -> bool:
    """Whether a default is the closing record of a loan, as in a panel cut for a model of default."""
    if keep is not None:
        return not keep
    previous, period, defaulted = panel.histories.previous, panel.histories.period, kind == DEFAULTED
    if np.any((previous >= 0) & defaulted[previous] & (kind != PERFORMING)):
        return False
    last = period[known].max()
    before, now = known & (period < last), known & (period == last)
    earlier, recent = np.sum(defaulted & before), before & (period >= last - 12 // panel.histories.months)
    return bool(earlier >= _ENOUGH) and _is_usual(
        np.sum(defaulted & now), defaulted[recent].mean() * now.sum()
    )


def _workouts_go_unreported(panel: PanelRows, kind: np.ndarray, behind: np.ndarray) -> bool:
    """Whether loans in default that fall silent for long mostly come back, to cure or be written off."""
    histories, window = panel.histories, _window(panel)
    back = np.sum((histories.elapsed > window + 1) & (kind[histories.previous] == DEFAULTED))
    return bool(back >= max(_ENOUGH, 3 * np.sum(behind > window)))


def _late_periods(
    panel: PanelRows, among: np.ndarray, behind: np.ndarray, last: int, of_others: list[int] | None = None
) -> list[int]:
    """By how many periods those loans are behind whose rows are late, rather than stopped for good.

    Many panels end a loan by dropping it. Rows are late where far more stop than usually do. `behind` has a
    value for each loan whose rows stop `among` these, and `of_others` is the answer for the performing loans.
    """
    year, periods = 12 // panel.histories.months, last - int(panel.histories.period.min())
    window = _window(panel)
    running = np.bincount(last - panel.histories.period[among], minlength=periods + 1)
    stopped = np.bincount(behind, minlength=periods + 1)
    older = slice(window + 1, window + 1 + 2 * year)
    rates = np.sort((stopped / np.maximum(running, 1))[older][running[older] > 0])
    rates = rates[: len(rates) - -(-len(rates) // 10)]  # without the odd sale of a portfolio
    never = periods > 1.5 * year and not stopped[year + 1 :].any()
    late = []
    for lag in np.flatnonzero(stopped[: year + 1]).tolist():
        usual = 0.0 if never else running[lag] * rates.sum() / max(len(rates), 1)
        rare = usual <= max(0.1 * stopped[lag], _STRAY_SHARE / year * running[lag])
        many = not _is_usual(stopped[lag], usual)
        if of_others is not None:
            late += [lag] * bool(lag in of_others or (rare and (lag <= window or never)))
        elif many and stopped[lag] > 0.02 * running[lag] and not (rare and lag <= window):
            raise InputError(
                f"{panel.table.source}: {stopped[lag]:,} loans have no row after "
                f"{_label(panel, last - lag)} and no status that closes them, where about {usual:,.0f} "
                f"usually stop. If they are still owed, give {option('carry_forward', int(lag))} or more. "
                f"If they were sold or repaid, give {option('carry_forward', 0)}."
            )
        elif rare and (lag <= window or never):
            late.append(lag)
    return late


def _window(panel: PanelRows) -> int:
    """By how many periods a servicer may be late."""
    return max(_LATE_MONTHS // panel.histories.months, 1)


def _is_usual(count: float, usual: float) -> bool:
    return bool(count <= 1.5 * usual + 3 * np.sqrt(usual) + 2)


def _label(panel: PanelRows, period: int) -> str:
    return str(period_label(period, panel.months))
