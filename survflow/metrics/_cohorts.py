"""The twelve-month PD against what followed, for the loans at risk at the start of each tested year."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from survflow._errors import InputError
from survflow.data import Cause, Outcome, PanelPaths, model_year, read_date
from survflow.metrics._counts import Counts
from survflow.metrics._expected import Expected
from survflow.metrics._fitting_error import FittingError
from survflow.metrics._groups import Groups
from survflow.metrics._rounds import Round, joined_rows


class Cohorts(NamedTuple):
    counts: Counts
    labels: pd.Index  # the first period of each


def periods_in_a_year(model: object, year: float | None, outcome: Outcome, labels: pd.Index) -> int | None:
    """From the length of a year in the model's unit, or else from the dates of the periods."""
    if (year := model_year(model, year)) is not None:
        return max(round(year / float(np.median(outcome.time - outcome.entry))), 1)
    try:
        first, last = (read_date(labels[end], "period") for end in (0, -1))
    except InputError:
        return None
    months = int(last.months[0] - first.months[0])
    return round(12 * (len(labels) - 1) / months) or None if first.span and months > 0 else None


def yearly_cohorts(
    rounds: list[Round], cause: Cause, events: np.ndarray, periods: Groups, year: int, error: FittingError
) -> Cohorts | None:
    """Each loan is forecast from its covariates at the start, on the economy's real path."""
    rows = joined_rows(rounds)
    outcome = Outcome.parse(rows.y)
    if (
        year < 2
        or len(periods.labels) < year
        or not (isinstance(rows.X, pd.DataFrame | np.ndarray) and rows.X.ndim == 2)
    ):
        return None
    paths = PanelPaths.of(pd.DataFrame(rows.X), outcome.entry, outcome.time, outcome.subject, periods.codes)
    if not np.any(paths.following >= 0):  # the outcome does not say which rows are one subject's
        return None
    fits = np.repeat(np.arange(len(rounds)), [len(one.positions) for one in rounds])
    firsts, parts = np.arange(0, len(periods.labels) - year + 1, year), []
    for number, first in enumerate(firsts):
        members = np.flatnonzero(periods.codes == first)
        ahead, weights = paths.ahead(members, year), rows.weights[members]
        chances = paths.frozen_chances(rounds[fits[members[0]]].model, members, year, [cause])[0]
        # A loan that leaves the panel without an event counts for as long as its cohort is followed.
        survivors = weights @ ((ahead >= 0) & ~outcome.event[ahead])
        staying = (weights @ (ahead >= 0))[1:] / np.maximum(survivors[:-1], 1e-300)
        chance = chances @ np.cumprod(np.r_[1.0, np.where(survivors[:-1] > 0, staying, 1.0)])
        parts.append(
            (np.full(len(members), number), np.any((ahead >= 0) & events[ahead], axis=1), chance, weights)
        )
    groups, happened, chance, weights = map(np.concatenate, zip(*parts, strict=True))
    moves = error.by_group(
        np.where(periods.codes < len(firsts) * year, periods.codes // year, -1), len(firsts)
    )
    counts = Counts(groups, happened, Expected(chance, chance, chance * (1 - chance)), weights, moves)
    return Cohorts(counts, periods.labels[firsts].rename("cohort"))
