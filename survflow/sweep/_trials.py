"""What a worker does with a group of trials: fit and score their folds, and prune. It needs no storage."""

from __future__ import annotations

import dataclasses
import functools
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from survflow.data import Outcome
from survflow.flow import Job
from survflow.runtime import on_accelerator, run_record
from survflow.sweep._estimators import fit_each, trains_in_populations
from survflow.sweep._validation import CrossValidation

_TRIALS_ON_A_CARD = 16  # with more, the sampler would learn nothing within the default 32


class Task(NamedTuple):
    number: int  # of the attempt, in the study
    settings: dict[str, Any]
    medians: Sequence[float] = ()  # of the complete trials' running means, for each fold but the last


@dataclasses.dataclass
class Report:
    task: Task
    scores: list[float] = dataclasses.field(default_factory=list)
    state: str | None = None  # complete, pruned or failed
    error: str | None = None
    facts: dict[str, Any] = dataclasses.field(default_factory=dict)

    def add(self, score: float, folds: int, lower_is_better: bool) -> None:
        """The median stopping rule: a trial ends if its running mean, even at its best, is worse."""
        self.scores.append(score)
        done, sign = len(self.scores), 1 if lower_is_better else -1
        if done == folds:
            self.state = "complete"
        elif (
            self.task.medians and min(sign * running_means(self.scores)) > sign * self.task.medians[done - 1]
        ):
            self.state = "pruned"

    def fail(self, error: Exception) -> None:
        self.state, self.error = "failed", " ".join(str(error).split()) or type(error).__name__

    def stop_if_ended(self, _: object) -> None:
        if self.state:
            raise StopIteration


def running_means(scores: Sequence[float]) -> np.ndarray:
    return np.cumsum(scores) / np.arange(1, len(scores) + 1)


@dataclasses.dataclass(frozen=True)
class Trials:
    validation: CrossValidation
    build: Callable[[dict[str, Any]], Any]  # from a trial's settings to its estimator
    start_devices: Callable[[], None] = lambda: None

    def room(self) -> int:
        """How many trials to run as one population. A CPU gains nothing from one."""
        self.start_devices()
        return _TRIALS_ON_A_CARD if trains_in_populations(self.build({})) and on_accelerator() else 1

    def run(self, tasks: Sequence[Task]) -> Iterator[Report]:
        """A report on each, as soon as it has ended."""
        reports, started = [Report(task) for task in tasks], time.perf_counter()
        endings = self._endings(reports)
        while True:
            with warnings.catch_warnings(record=True) as warned:
                try:
                    report = next(endings, None)
                except Exception as error:  # whatever these settings do, the sweep goes on
                    if len(tasks) > 1:  # whose fault it is shows when each runs alone
                        break
                    report = reports[0]
                    report.fail(error)
            if report is None:
                return
            notes = list(dict.fromkeys(str(warning.message) for warning in warned))
            report.facts = {
                "scores": report.scores,
                "seconds": time.perf_counter() - started,
                "warnings": notes,
            }
            report.facts |= self._provenance
            yield report
        for report in reports:
            yield from () if report.state else self.run([report.task])

    def _endings(self, reports: list[Report]) -> Iterator[Report]:
        validation, begun = self.validation, list[tuple[int, int]]()
        folds, early = len(validation.splits), dict[tuple[int, int], float]()

        def jobs() -> Iterator[tuple[Any, Job]]:
            """Every first fold before any second, so that a trial may be pruned before that one starts."""
            for fold, split in enumerate(validation.splits):
                rows = validation.rows[split.train]
                weights = None if validation.given_weights is None else rows.weights
                for trial, report in enumerate(reports):
                    if not report.state:
                        begun.append((trial, fold))
                        job = Job(rows.X, rows.y, weights, None, report.stop_if_ended, self._size)
                        yield self.build(report.task.settings), job
                if all(report.state for report in reports):
                    return

        for position, fitted in fit_each(jobs()):
            trial, fold = begun[position]
            if (report := reports[trial]).state:
                continue
            try:
                if isinstance(fitted, Exception):
                    raise fitted
                early[trial, fold] = validation.score(fitted, fold)
            except Exception as error:
                report.fail(error)
            while not report.state and (trial, len(report.scores)) in early:
                report.add(early[trial, len(report.scores)], folds, validation.lower_is_better)
            if report.state:
                yield report

    @functools.cached_property
    def _provenance(self) -> dict[str, Any]:
        return {key: value for key, value in run_record({}, "").items() if key in ("versions", "device")}

    @functools.cached_property
    def _size(self) -> tuple[int, int]:
        """Each fold gets the network that all the rows will get."""
        return len(self.validation.rows.y), int(Outcome.parse(self.validation.rows.y).event.sum())
