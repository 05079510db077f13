"""One worker's loop: claim a trial, cross-validate it, record it. Its trials share its compiled programs.

Slots and attempts are explained in `_study.py`.
"""

from __future__ import annotations

import contextlib
import dataclasses
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import optuna
import pandas as pd
from optuna.exceptions import UpdateFinishedTrialError
from optuna.trial import FrozenTrial, TrialState

from survflow.runtime import Wait
from survflow.sweep._space import Space, settings_of
from survflow.sweep._study import MOST_LOSSES, Study

WAIT_SECONDS = 86_400.0
_SECONDS_TO_START = 600.0
_STATES = {TrialState.COMPLETE: "complete", TrialState.PRUNED: "pruned", TrialState.FAIL: "failed"}


@dataclasses.dataclass
class Search:
    study: Study
    space: Space
    scores: Callable[[dict[str, Any]], Iterator[float]]  # from settings to the score of each fold
    trials: int
    folds: int
    seed: int = 0
    sampler: str = "tpe"
    prune: bool = True
    wait_seconds: float = WAIT_SECONDS  # for another worker's trial to end
    provenance: Mapping[str, Any] = dataclasses.field(default_factory=dict)  # recorded with each trial
    say: Callable[[str], None] = lambda message: None

    def work(self, wait: bool = True) -> None:
        """Run trials until none is free. With `wait`, until all have ended, taking over any that are lost."""
        waiting = None
        while True:
            free, running = self._survey()
            if free is not None:
                self._attempt(free)
                waiting = None
            elif wait and running:
                waiting = self._wait_for(running, waiting)
                time.sleep(min(self.study.heartbeat, 1.0))
            else:
                return

    def watch(self) -> Iterator[None]:
        """Yield for as long as other workers have trials to run, and are running them."""
        waiting, busy_at = None, time.monotonic()
        while True:
            free, running = self._survey()
            if running:
                waiting, busy_at = self._wait_for(running, waiting), time.monotonic()
            elif free is None or time.monotonic() - busy_at > min(_SECONDS_TO_START, self.wait_seconds):
                return
            else:
                waiting = self._wait_for([], waiting)
            yield

    @property
    def _slots(self) -> int:
        return int(min(self.trials, self.space.size))

    def _survey(self) -> tuple[int | None, list[FrozenTrial]]:
        """The first free slot, if there is one, and the attempts that are running."""
        for slot in self.study.abandon_silent():
            self.say(f"Trial {slot + 1} has lost its worker.")
        # In this order: an attempt that is given up in between must count as one or the other.
        running = [attempt for attempt in self.study.attempts() if attempt.state == TrialState.RUNNING]
        taken = self.study.trials()
        return next((slot for slot in range(self._slots) if slot not in taken), None), running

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
        waiting[1].go_on(awaited or "a worker to start a trial")
        return waiting

    def _attempt(self, slot: int) -> None:
        # A seed for each slot: a study that is continued neither repeats its draws nor departs from them.
        seed = int(np.random.default_rng([self.seed, slot]).integers(2**31))
        sampler = optuna.samplers.TPESampler if self.sampler == "tpe" else optuna.samplers.RandomSampler
        pruner = optuna.pruners.MedianPruner() if self.prune else optuna.pruners.NopPruner()
        fixed = self.space.combination(slot) if self.space.size <= self.trials else {}
        trial = self.study.claim(slot, fixed, sampler(seed=seed), pruner)
        if trial is None:
            return
        try:
            with contextlib.suppress(UpdateFinishedTrialError):  # taken for lost: the next attempt counts
                with self.study.beating(trial):
                    state, score, error = self._run(trial)
                self.study.finish(trial.number, state, score)
                detail = f", {error or f'{score:.5g}'}" if state != TrialState.PRUNED else ""
                self.say(f"Trial {slot + 1} of {self._slots}: {_STATES[state]}{detail}")
        except KeyboardInterrupt:
            self.study.release(trial)
            raise

    def _run(self, trial: optuna.Trial) -> tuple[TrialState, float | None, str | None]:
        folds, scores = self.scores(self.space.suggest(trial)), list[float]()
        state, error, started = TrialState.COMPLETE, None, time.perf_counter()
        with warnings.catch_warnings(record=True) as warned:
            for fold in range(self.folds):
                try:
                    scores.append(next(folds))
                except Exception as failure:  # whatever these settings do, the sweep goes on
                    state, error = TrialState.FAIL, " ".join(str(failure).split()) or type(failure).__name__
                    break
                if fold < self.folds - 1:
                    trial.report(float(np.mean(scores)), fold)
                    if trial.should_prune():
                        state = TrialState.PRUNED
                        break
        notes = list(dict.fromkeys(str(warning.message) for warning in warned))
        seconds = time.perf_counter() - started
        trial.set_user_attr(
            "result", {"scores": scores, "seconds": seconds, "warnings": notes, **self.provenance}
        )
        if error:
            trial.set_user_attr("error", error)
        return state, None if error else float(np.mean(scores)), error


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


def _record(slot: int, trial: FrozenTrial) -> dict[str, Any]:
    lost = f"Its worker was lost {MOST_LOSSES} times." if trial.state == TrialState.FAIL else None
    return {
        "trial": slot + 1,
        "state": _STATES[trial.state],
        # Folds differ in difficulty, so a mean over the first few does not compare with one over all.
        "score": trial.value if trial.state == TrialState.COMPLETE else None,
        "settings": settings_of(trial.params),
        "error": trial.user_attrs.get("error", lost),
        **trial.user_attrs.get("result", {}),
    }
