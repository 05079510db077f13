"""Fitting many flows as populations: the folds and trials of a sweep, or the refits of a back-test."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Protocol, Self, TypeVar

from survflow._errors import InputError
from survflow.flow._job import Job
from survflow.flow.training._checkpoint import Checkpointer
from survflow.flow.training._fitting import Fitting
from survflow.flow.training._population import train
from survflow.runtime import local_devices

_MEMORY_SHARE = 0.5


class Trainable(Protocol):
    """A flow, or a model that holds one."""

    def _prepare(self, job: Job, checkpointer: Checkpointer) -> Fitting: ...
    def _finish(self, fitting: Fitting) -> Self: ...


Model = TypeVar("Model", bound=Trainable)


def fit_together(
    jobs: Iterable[tuple[Model, Job]], most_bytes: float | None = None
) -> Iterator[tuple[int, Model | InputError]]:
    """Fit each model to its job, and yield it with the job's position as soon as it is done.

    As many jobs are taken at a time as fit in `most_bytes`, by default half a card's memory. A CPU gains
    nothing from a population, so it takes one at a time. A fit that fails yields its error, and one whose
    callback raises `StopIteration` ends; neither disturbs the others.
    """
    if most_bytes is None:
        most_bytes = _MEMORY_SHARE * (local_devices()[0].memory_stats() or {}).get("bytes_limit", 0)
    waiting: list[tuple[int, Model, Fitting]] = []
    for position, (model, job) in enumerate(jobs):
        try:
            waiting.append((position, model, model._prepare(job, Checkpointer(None, False, 0))))
        except InputError as error:
            yield position, error
            continue
        sizes = [fitting.fit.device_bytes for _, _, fitting in waiting]
        if sum(sizes) + max(sizes) > most_bytes:  # no room for another like them
            yield from _trained(waiting)
            waiting = []
    yield from _trained(waiting)


def _trained(
    prepared: list[tuple[int, Model, Fitting]],
) -> Iterator[tuple[int, Model | InputError]]:
    owners = {fitting.fit: (position, model, fitting) for position, model, fitting in prepared}
    for fit in train(list(owners)):
        position, model, fitting = owners[fit]
        result: Model | InputError
        try:
            result = model._finish(fitting)
        except InputError as error:
            result = error
        yield position, result
