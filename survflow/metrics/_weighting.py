"""What is known of each row at a time, weighted so that it also stands for the rows censored before."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np

from survflow._errors import ExtrapolationWarning, InputError, warn
from survflow.censoring import CensoringModel, KaplanMeier, effective_sample_size
from survflow.data import Covariates, as_frame, is_outcome, refuse_rows
from survflow.metrics._inputs import Cohort

_FEW_EFFECTIVE = 0.05  # warn if the effective sample size is below this share of the weighted rows


class Status(NamedTuple):
    """Matrices of shape (rows, times), without the case weights."""

    failed: np.ndarray  # the censoring weight of a row that had the event by then
    spared: np.ndarray  # that of a row known not to have had it
    counted: np.ndarray  # whether the row belongs to the population scored then


class Weighting:
    """A cohort's chances of staying uncensored from entry on, under the `censoring` argument of a metric."""

    def __init__(self, cohort: Cohort, censoring: Any = None, X: Covariates | None = None) -> None:
        self.cohort = cohort
        self.external = is_outcome(censoring)
        self.marginal = censoring is None or self.external or isinstance(censoring, KaplanMeier)
        if X is not None and (rows := len(as_frame(X))) != len(cohort):
            raise InputError(f"X has {rows} rows but y has {len(cohort)}. Give one outcome for each row.")
        if X is not None and (censoring is None or self.external):
            raise InputError("X is only used by a censoring model. Pass one too, such as censoring=Cox().")
        if X is None and hasattr(censoring, "fit") and not self.marginal:
            raise InputError(f"The censoring model {censoring!r} needs the rows' covariates. Pass X=.")
        if self.external:
            self.model = CensoringModel(None, None, censoring)
        else:
            self.model = CensoringModel(censoring, X, cohort.outcome, cohort.weights)

    def uncensored(
        self, times: np.ndarray, left: bool | np.ndarray, rows: np.ndarray | None = None
    ) -> np.ndarray:
        """The chance of staying uncensored to `times`, or to just before them where `left` is set."""
        rows = np.arange(len(self.cohort)) if rows is None else rows
        if not self.external:
            # A model with covariates could overfit a row's own censoring time, so each row is predicted by a
            # fit without it. One curve for all rows does not need that.
            return self.model.own_survival(times, left=left, leave_one_out=not self.marginal, rows=rows)
        entry = self.cohort.outcome.entry[rows]
        return self.model.survival(None, times, left=left, entry=entry, rows=len(rows))

    def at_events(self, until: float) -> np.ndarray:
        """For events of any cause up to `until`, 1 / the chance of staying uncensored until then. Else 0."""
        outcome = self.cohort.outcome
        needed = outcome.event & (outcome.time <= until) & (self.cohort.weights > 0)
        self._check_range(outcome.time[needed].max(initial=0.0))
        return self.inverse(self._before_exit[:, None], needed[:, None])[:, 0]

    def status(self, times: np.ndarray, least: float = 0.0) -> Status:
        """Rows whose chance of being followed to a time is `least` or less do not count at that time."""
        outcome, present = self.cohort.outcome, self.cohort.weights > 0
        last = outcome.time[present].max()
        if times.max() > last and not outcome.event[present].all():
            raise InputError(
                f"Cannot score at time {times.max():g}: no row was followed beyond {last:g}, so nothing is "
                "known of later times. Keep the times within that."
            )
        self._check_range(times.max())
        # Nobody outlasts the last time, but those censored then are known to be free of the event.
        closing = times == last
        chance, time = self.uncensored(times, closing), outcome.time[:, None]
        alive = ((time > times) | (closing & (time == last) & ~outcome.event[:, None])) & present[:, None]
        entered = self.cohort.entered(times)
        counted = entered & ((chance > least) | (alive & (least == 0)))
        if least == 0 and (lost := np.any(entered & ~counted, axis=1).sum()):
            warn(
                f"The censoring model gives {lost} of {len(outcome)} rows no chance of being followed to "
                f"time {times.max():g}. Each is left out of the score at the times it cannot reach."
            )
        if np.any(empty := ~counted[present].any(axis=0)):
            raise InputError(
                f"No row can be scored at time {times[empty][0]:g}: none had entered, or none could be "
                "followed that far. Leave that time out."
            )
        ended = (time <= times) & counted & (outcome.event & present)[:, None]
        ended = self.inverse(self._before_exit[:, None], ended)
        failed = ended * self.cohort.cases[:, None]
        status = Status(failed, ended - failed + self.inverse(chance, alive & counted), counted)
        latest = times.argmax()
        warn_if_few_dominate(status.failed[:, latest] + status.spared[:, latest])
        return status

    @staticmethod
    def inverse(chance: np.ndarray, needed: np.ndarray) -> np.ndarray:
        refuse_rows(
            np.any(needed & (chance == 0), axis=1),
            "The censoring model gives no chance of staying uncensored as long as was seen",
            "Score at earlier times, or use a smoother censoring model.",
        )
        return needed / np.where(chance > 0, chance, 1.0)

    @functools.cached_property
    def _before_exit(self) -> np.ndarray:
        outcome = self.cohort.outcome
        chance, events = np.ones(len(outcome)), np.flatnonzero(outcome.event)
        if len(events):
            chance[events] = self.uncensored(outcome.time[events, None], True, events)[:, 0]
        return chance

    def _check_range(self, time: float) -> None:
        if self.external and time > (last := self.model.outcome.time.max()):
            warn(
                f"Weights are needed up to time {time:g}, but the outcomes given as censoring end at "
                f"{last:g}. Their censoring curve is held level beyond that.",
                ExtrapolationWarning,
            )


def warn_if_few_dominate(weights: np.ndarray) -> None:
    rows = np.count_nonzero(weights)
    if rows and (size := effective_sample_size(weights)) < _FEW_EFFECTIVE * rows:
        warn(
            f"A few censoring weights dominate the score: the effective sample size is {size:.1f} for {rows} "
            "weighted rows. Score at earlier times, or use a smoother censoring model."
        )
