"""A study that any number of workers share, and that survives their deaths.

A sweep has numbered slots, and each Optuna trial is an attempt at one. An attempt that failed with no error
was abandoned: its worker was lost, or another had claimed the slot first. Of the other attempts at a slot,
the first counts. Every step is a single write, so a kill at any moment loses nothing and doubles nothing.
"""

from __future__ import annotations

import collections
import contextlib
import json
import os
import socket
import threading
import time
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import optuna
from optuna.exceptions import UpdateFinishedTrialError
from optuna.trial import FrozenTrial, TrialState

from survflow._errors import InputError, listing

STUDY_FORMAT = 2  # in format 1, the first slot was not kept for the default settings
MOST_LOSSES = 3  # after which the trial itself is taken to kill its workers, as by running out of memory
_SILENT_BEATS = 6  # missed heartbeats, after which a worker counts as lost


class Study:
    def __init__(
        self,
        storage: optuna.storages.BaseStorage,
        name: str,
        design: Mapping[str, Any],
        minimize: bool,
        heartbeat: float,
        defaults: Mapping[str, Any] | None = None,
    ) -> None:
        """Open the study `name`, or start it. `design` is what must not change from run to run.

        A setting that did not exist when the study began must have its value in `defaults`.
        """
        storage = optuna.storages.get_storage(storage)  # a database gets a cache, which the study must share
        self.storage, self.heartbeat = storage, heartbeat
        self.optuna = optuna.create_study(
            storage=storage,
            study_name=name,
            direction="minimize" if minimize else "maximize",
            load_if_exists=True,
        )
        self._id = storage.get_study_id_from_name(name)
        self._last_heard: dict[int, tuple[Any, float]] = {}
        design = json.loads(json.dumps(design, default=str))
        if "survflow" not in self.optuna.user_attrs:
            # Looked up again, since another worker may have begun the study in between.
            if self.attempts() and "survflow" not in self.optuna.user_attrs:
                raise InputError(f"The study {name!r} was not made by survflow. Give another --study.")
            self.optuna.set_user_attr("survflow", {"format": STUDY_FORMAT, "design": design})
        saved = self.optuna.user_attrs["survflow"]
        if saved["format"] > STUDY_FORMAT:
            raise InputError(f"The study {name!r} is from a newer survflow. Upgrade survflow.")
        self.starts_with_defaults = saved["format"] > 1
        earlier = dict(saved["design"])
        if defaults is not None and "set" in earlier:
            earlier["set"] = json.loads(json.dumps(defaults, default=str)) | earlier["set"]
            if "robust" in design["set"]:  # its default has changed, and no score depends on it
                earlier["set"]["robust"] = design["set"]["robust"]
        if changed := [key for key, value in earlier.items() if design.get(key) != value]:
            raise InputError(
                f"The study {name!r} was started with another {listing(changed)}, so its scores would not "
                "compare. Put that back to continue, or start a new study: give it another name or place."
            )

    def attempts(self) -> list[FrozenTrial]:
        return self.storage.get_all_trials(self._id, deepcopy=False)

    def trials(self) -> dict[int, FrozenTrial]:
        """The attempt that counts, for each slot that has one."""
        counted: dict[int, FrozenTrial] = {}
        losses: collections.Counter[int] = collections.Counter()
        for attempt in self.attempts():
            slot, abandoned = attempt.user_attrs["slot"], _is_abandoned(attempt)
            losses[slot] += abandoned and "released" not in attempt.user_attrs
            if not abandoned or losses[slot] >= MOST_LOSSES:
                counted.setdefault(slot, attempt)
        return counted

    def claim(
        self,
        slot: int,
        fixed: Mapping[str, Any],
        sampler: Any = None,
        outside: Mapping[str, Any] | None = None,
    ) -> optuna.Trial | None:
        """Start an attempt, with the settings of any earlier one. None if another worker was quicker.

        `outside` has the settings that the space does not hold, and that Optuna therefore cannot.
        """
        earlier = [a.params for a in self.attempts() if a.user_attrs["slot"] == slot and a.params]
        template = optuna.trial.create_trial(
            state=TrialState.RUNNING,
            user_attrs={
                "slot": slot,
                "heartbeat": self.heartbeat,
                "host": socket.gethostname(),
                "pid": os.getpid(),
                **({"outside": outside} if outside else {}),
            },
            system_attrs={"fixed_params": dict(earlier[-1] if earlier else fixed)},
        )
        # A fresh view, since one shows its sampler only the trials that there were when it first looked.
        view = optuna.load_study(study_name=self.optuna.study_name, storage=self.storage, sampler=sampler)
        trial = optuna.Trial(view, self.storage.create_new_trial(self._id, template))
        if slot in (trials := self.trials()) and trials[slot].number == trial.number:
            return trial
        self.release(trial)
        return None

    def release(self, trial: optuna.Trial, blameless: bool = True) -> None:
        """Give an attempt up."""
        with contextlib.suppress(UpdateFinishedTrialError):
            if blameless:
                trial.set_user_attr("released", True)
            self.finish(trial.number, TrialState.FAIL)

    def finish(self, number: int, state: TrialState, score: float | None = None) -> None:
        """Raises UpdateFinishedTrialError if the attempt has already been ended."""
        trial_id = self.storage.get_trial_id_from_study_id_trial_number(self._id, number)
        self.storage.set_trial_state_values(trial_id, state, None if score is None else [score])

    def abandon_silent(self) -> list[int]:
        """End the attempts whose heartbeat has stopped, and return their slots. Clocks need not agree."""
        now, slots = time.monotonic(), []
        for attempt in self.attempts():
            if attempt.state == TrialState.RUNNING:
                beat = attempt.user_attrs.get("beat")
                heard, since = self._last_heard.setdefault(attempt.number, (beat, now))
                if heard != beat:
                    self._last_heard[attempt.number] = (beat, now)
                elif now - since > _SILENT_BEATS * attempt.user_attrs["heartbeat"]:
                    with contextlib.suppress(UpdateFinishedTrialError):
                        self.finish(attempt.number, TrialState.FAIL)
                        slots.append(attempt.user_attrs["slot"])
        return slots

    @contextlib.contextmanager
    def beating(self, numbers: Collection[int]) -> Iterator[None]:
        """While the block runs, write a heartbeat for whichever attempts are then in `numbers`."""
        stop = threading.Event()

        def beat() -> None:
            while not stop.wait(self.heartbeat):
                for number in list(numbers):
                    # If the storage stays out of reach, the trial's own next write reports it.
                    with contextlib.suppress(Exception):
                        trial_id = self.storage.get_trial_id_from_study_id_trial_number(self._id, number)
                        self.storage.set_trial_user_attr(trial_id, "beat", time.time())

        thread = threading.Thread(target=beat, daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()


def _is_abandoned(attempt: FrozenTrial) -> bool:
    return attempt.state == TrialState.FAIL and "error" not in attempt.user_attrs
