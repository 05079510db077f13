"""A whole sweep, as the command and `search` both run it."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from survflow._errors import InputError, listing, warn
from survflow.runtime import run_record
from survflow.sweep._search import WAIT_SECONDS, Search, records
from survflow.sweep._space import Space
from survflow.sweep._storage import open_storage
from survflow.sweep._study import Study
from survflow.sweep._validation import CrossValidation
from survflow.sweep._workers import run_workers


@dataclasses.dataclass(frozen=True)
class Sweep:
    space: Space
    validation: CrossValidation
    build: Callable[[dict[str, Any]], Any]  # from a trial's settings to its estimator
    design: dict[str, Any]  # what must not change from run to run, with the data's hash under "data"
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
        if self.validation.metric == "log_likelihood" and "resolution" in self.space.distributions:
            raise InputError("Likelihoods at different resolutions do not compare. Choose another metric.")

    def run(
        self,
        finish: bool = True,
        workers: int = 1,
        worker_command: Sequence[str] = (),
        before_own_trials: Callable[[], None] = lambda: None,
    ) -> tuple[list[dict[str, Any]], dict[str, Any]]:
        """The trials that have ended, best first, and the record of this run.

        Several `workers` each run `worker_command`, and this process then takes over whatever they left.
        """

        def scores(settings: dict[str, Any]) -> Iterator[float]:
            yield from self.validation.scores(self.build(settings))

        with open_storage(self.storage) as storage:
            study = Study(
                storage,
                self.study,
                self.design,
                self.validation.lower_is_better,
                self.heartbeat,
                self.defaults,
            )
            how = {name: getattr(self, name) for name in ("seed", "sampler", "prune", "wait_seconds", "say")}
            search = Search(study, self.space, scores, self.trials, self.validation.folds, **how)
            if workers > 1:
                statuses = run_workers(worker_command, workers, self._relay, search.watch())
                if failed := [status for status in statuses if status]:
                    warn(
                        f"{len(failed)} of the workers ended with status {listing(failed)}. "
                        "This process takes over."
                    )
            before_own_trials()
            record = run_record(self.design, self.design["data"])  # only now may this process take a GPU
            search.provenance = {key: record[key] for key in ("versions", "device")}
            search.work(wait=finish)
            return records(study), record

    def _relay(self, line: str) -> None:
        if not line.startswith("warning: "):  # this process has read the same file, and has warned
            self.say(line)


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
