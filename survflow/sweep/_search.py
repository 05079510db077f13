"""The search: claim trials, hand them to the workers, and record what those report.

Slots and attempts are explained in `_study.py`.
"""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import math
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import optuna
import pandas as pd
from optuna.exceptions import UpdateFinishedTrialError
from optuna.trial import FrozenTrial, TrialState

from survflow.runtime import Wait
from survflow.sweep._space import Space, settings_of
from survflow.sweep._study import MOST_LOSSES, Study
from survflow.sweep._trials import Report, Task, running_means
from survflow.sweep._workers import WorkerLost, Workers

WAIT_SECONDS = 86_400.0
_TRIALS_BEFORE_PRUNING = 5
_STATES = {TrialState.COMPLETE: "complete", TrialState.PRUNED: "pruned", TrialState.FAIL: "failed"}


@dataclasses.dataclass
class Search:
    study: Study
    space: Space
    workers: Workers
    trials: int
    seed: int = 0
    sampler: str = "tpe"
    prune: bool = True
    wait_seconds: float = WAIT_SECONDS  # for a trial of another process to end
    say: Callable[[str], None] = lambda message: None

    def __post_init__(self) -> None:
        self._planned = self._plan()
        self._slots = max(self._planned) + 1 if self.space.size <= self.trials else self.trials
        self._held: dict[int, optuna.Trial] = {}  # the attempts that this process has claimed, by number
        self._turn = threading.Lock()  # joblib asks for the next group from a thread of its own

    def work(self, wait: bool = True) -> None:
        """Run trials until none is free. With `wait`, until all have ended, taking over any that are lost."""
        waiting = None
        try:
            with self.study.beating(self._held):
                while True:
                    free, running = self._survey()
                    if free:
                        self._run(self._groups(self.workers.room))
                        waiting = None
                    elif wait and running:
                        waiting = self._wait_for(running, waiting)
                        time.sleep(min(self.study.heartbeat, 1.0))
                    else:
                        return
        finally:
            for trial in list(self._held.values()):
                self.study.release(trial)

    def _plan(self) -> dict[int, dict[str, Any]]:
        """Settings by slot: those begun, which a smaller study may have drawn, then what is left to plan."""
        found = ((attempt.user_attrs["slot"], _settings(attempt)) for attempt in self.study.attempts())
        begun = {slot: own for slot, own in found if own.keys() == self.space.distributions.keys()}
        left = self.space.planned(self.trials, self.study.starts_with_defaults)
        for settings in begun.values():
            with contextlib.suppress(ValueError):
                left.remove(settings)
        free = (slot for slot in itertools.count() if slot not in begun)
        return begun | dict(zip(free, left, strict=False))

    def _survey(self) -> tuple[list[int], list[FrozenTrial]]:
        """The free slots, and the attempts that are running."""
        for slot in self.study.abandon_silent():
            self.say(f"Trial {slot + 1} has lost its worker.")
        # In this order: an attempt that is given up in between must count as one or the other.
        running = [attempt for attempt in self.study.attempts() if attempt.state == TrialState.RUNNING]
        taken = self.study.trials()
        return [slot for slot in range(self._slots) if slot not in taken], running

    def _wait_for(self, running: list[FrozenTrial], waiting: tuple[str, Wait] | None) -> tuple[str, Wait]:
        """Go on `waiting`, or start afresh if other attempts are running than last time."""
        awaited = ", ".join(
            "trial {} (process {pid} on {host})".format(attempt.user_attrs["slot"] + 1, **attempt.user_attrs)
            for attempt in running
        )
        if waiting is None or waiting[0] != awaited:
            remedy = (
                "If that worker hangs, end it and run the sweep again. If it is slow, raise --wait-seconds."
            )
            waiting = awaited, Wait(self.wait_seconds, remedy)
        waiting[1].go_on(awaited)
        return waiting

    def _groups(self, room: int) -> Iterator[list[Task]]:
        """Drawn only when a worker is about to need them, so that the sampler knows all that it can."""
        size = min(room, math.ceil(len(self._survey()[0]) / self.workers.count))
        while free := self._survey()[0]:
            if group := self._claim(free[:size]):
                yield group

    def _run(self, groups: Iterator[list[Task]]) -> None:
        try:
            with contextlib.closing(self.workers.run(groups)) as reports:
                for report in reports:
                    self._record(report)
        except WorkerLost:
            # Only a trial that ran alone is to blame, so the others are now run one at a time.
            lost = [self._held.pop(number) for number in list(self._held)]
            slots = [trial.user_attrs["slot"] for trial in lost]
            for trial, slot in zip(lost, slots, strict=True):
                self.say(f"Trial {slot + 1} has lost its worker.")
                self.study.release(trial, blameless=len(lost) > 1)
            for slot in slots:
                if slot not in self.study.trials() and (group := self._claim([slot])):
                    self._run(iter([group]))

    def _claim(self, slots: list[int]) -> list[Task]:
        sampler = optuna.samplers.TPESampler if self.sampler == "tpe" else optuna.samplers.RandomSampler
        with self._turn:
            group, medians = [], self._medians()
            for slot in slots:
                # A seed for each slot: a continued study neither repeats its draws nor departs from them.
                seed = int(np.random.default_rng([self.seed, slot]).integers(2**31))
                fixed, outside = self.space.split(self._planned.get(slot, {}))
                if trial := self.study.claim(slot, fixed, sampler(seed=seed), outside):
                    self._held[trial.number] = trial
                    group.append(Task(trial.number, outside | self.space.suggest(trial, outside), medians))
            return group

    def _medians(self) -> list[float]:
        complete = [trial for trial in self.study.trials().values() if trial.state == TrialState.COMPLETE]
        if not self.prune or len(complete) < _TRIALS_BEFORE_PRUNING:
            return []
        return np.median(
            [running_means(trial.user_attrs["result"]["scores"]) for trial in complete], 0
        ).tolist()

    def _record(self, report: Report) -> None:
        state = next(state for state, name in _STATES.items() if name == report.state)
        trial, score = self._held[report.task.number], None if report.error else float(np.mean(report.scores))
        with self._turn, contextlib.suppress(UpdateFinishedTrialError):  # taken for lost: the next one counts
            if state == TrialState.PRUNED:  # the sampler ranks these by how far they got
                trial.report(float(np.mean(report.scores)), len(report.scores) - 1)
            trial.set_user_attr("result", report.facts)
            if report.error:
                trial.set_user_attr("error", report.error)
            self.study.finish(trial.number, state, score)
            detail = f", {report.error or f'{score:.5g}'}" if state != TrialState.PRUNED else ""
            self.say(f"Trial {trial.user_attrs['slot'] + 1} of {self._slots}: {report.state}{detail}")
        del self._held[trial.number]


def records(study: Study) -> list[dict[str, Any]]:
    """Each trial that has ended: the complete ones from best to worst, then the pruned, then the failed."""
    sign = 1 if study.optuna.direction == optuna.study.StudyDirection.MINIMIZE else -1
    ended = [(slot, trial) for slot, trial in study.trials().items() if trial.state in _STATES]
    ended.sort(key=lambda pair: (list(_STATES).index(pair[1].state), sign * (pair[1].value or 0.0), pair[0]))
    return [_record(slot, trial) for slot, trial in ended]


def leaderboard(trials: list[dict[str, Any]]) -> pd.DataFrame:
    rows = []
    for trial in trials:
        settings = {name: str(v) if isinstance(v, list) else v for name, v in trial["settings"].items()}
        facts = {
            "folds": len(trial.get("scores", ())),
            "seconds": trial.get("seconds"),
            "error": trial["error"],
        }
        rows.append({key: trial[key] for key in ("trial", "state", "score")} | settings | facts)
    table = pd.DataFrame(rows)
    return table[[name for name in table if name not in facts] + list(facts)]


def _settings(attempt: FrozenTrial) -> dict[str, Any]:
    inside = attempt.system_attrs.get("fixed_params", {}) | attempt.params
    return attempt.user_attrs.get("outside", {}) | settings_of(inside)


def _record(slot: int, trial: FrozenTrial) -> dict[str, Any]:
    lost = f"Its worker was lost {MOST_LOSSES} times." if trial.state == TrialState.FAIL else None
    return {
        "trial": slot + 1,
        "state": _STATES[trial.state],
        # Folds differ in difficulty, so a mean over the first few does not compare with one over all.
        "score": trial.value if trial.state == TrialState.COMPLETE else None,
        "settings": dict(sorted(_settings(trial).items())),
        "error": trial.user_attrs.get("error", lost),
        **trial.user_attrs.get("result", {}),
    }
