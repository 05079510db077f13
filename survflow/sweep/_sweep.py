"""A whole sweep, as the command and `search` both run it."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

from survflow._errors import InputError, warn
from survflow.sweep._search import WAIT_SECONDS, Search, records
from survflow.sweep._space import Space
from survflow.sweep._storage import open_storage
from survflow.sweep._study import Study
from survflow.sweep._trials import Trials
from survflow.sweep._workers import start_workers


@dataclasses.dataclass(frozen=True)
class Sweep:
    space: Space
    work: Trials
    design: dict[str, Any]  # what must not change from run to run, beside the validation's
    storage: str | None
    study: str
    trials: int
    seed: int
    sampler: str
    prune: bool
    heartbeat: float
    wait_seconds: float = WAIT_SECONDS
    say: Callable[[str], None] = lambda message: None
    defaults: dict[str, Any] | None = None  # of the settings, if the design lists them all

    def __post_init__(self) -> None:
        searched = {name.rpartition("__")[2] for name in self.space.distributions}
        if self.work.validation.metric == "log_likelihood" and "resolution" in searched:
            raise InputError("Likelihoods at different resolutions do not compare. Choose another metric.")

    def run(self, workers: int = 1, finish: bool = True) -> list[dict[str, Any]]:
        """The trials that have ended, best first."""
        validation = self.work.validation
        design, how = self.design | validation.design, ("seed", "sampler", "prune", "wait_seconds", "say")
        with open_storage(self.storage) as storage:
            study = Study(
                storage, self.study, design, validation.lower_is_better, self.heartbeat, self.defaults
            )
            with start_workers(self.work, workers, self.wait_seconds) as started:
                search = Search(
                    study, self.space, started, self.trials, **{key: getattr(self, key) for key in how}
                )
                search.work(wait=finish)
            return records(study)


def best_trial(trials: list[dict[str, Any]]) -> dict[str, Any]:
    """The first of `trials`, unless none was completed. It warns of any that failed."""
    best = trials[0]
    if best["state"] != "complete":
        raise InputError(f"No trial was completed. Trial {best['trial']} failed: {best['error']}")
    if failed := [trial for trial in trials if trial["state"] == "failed"]:
        warn(
            f"{len(failed)} of {len(trials)} trials failed. Trial {failed[0]['trial']}: {failed[0]['error']}"
        )
    return best
