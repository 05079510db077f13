"""Whole fits, predictions and a stress test, timed on the user's devices and on their CPU."""

from __future__ import annotations

import contextlib
import functools
import platform
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from survflow._errors import quietly, unchecked
from survflow.censoring import Beran, ipcw_weights
from survflow.data import loan_book
from survflow.flow import FlowSurvival, Job, fit_together
from survflow.risk import Book, Scenario, stress
from survflow.runtime import cores, is_deterministic, local_devices, versions

_TIMES = np.arange(6.0, 73.0, 6.0)
_JUDGED_ROWS = 2000
_DRAWS_A_ROW = 1000
_POPULATION, _POPULATION_ROWS, _POPULATION_STEPS = 32, 5000, 300
_LONG_SECONDS = 60.0


def machine() -> dict[str, Any]:
    """What explains a timing, and nothing that names the host or its user."""
    return {
        "versions": versions(),
        "system": f"{platform.system()} {platform.machine()}",
        "processor": _processor(),
        "cores": cores(),
        "backend": local_devices()[0].client.platform_version,
        "deterministic": is_deterministic(),
    }


def places() -> dict[str, Any]:
    """Where to time the work: the device to make the default, or None for all. The CPU comes first."""
    devices, found = local_devices(), {"cpu": jax.local_devices(backend="cpu")[0]}
    if devices[0].platform != "cpu":
        found[f"1 {devices[0].platform}"] = devices[0]
    return found | ({f"{len(devices)} {devices[0].platform}s": None} if len(devices) > 1 else {})


def benchmark(rows: int, say: Callable[[str], None]) -> list[dict[str, Any]]:
    """A record for each task in each place. The others use the CPU's model, so that results compare."""
    records: list[dict[str, Any]] = []
    work = _Work(rows)
    for task, run in work.tasks():
        on_cpu = None
        for place, device in places().items():
            say(f"Timing {task} on {place}")
            with jax.default_device(device) if device else contextlib.nullcontext():
                record = {"task": task, "on": place, **_timed(run)}
            on_cpu = record["seconds"] if place == "cpu" else on_cpu
            ratio = on_cpu / record["seconds"] if on_cpu and record["seconds"] else None
            records.append(record | {"speed_ratio": ratio})
            say(f"  {record['problem'] or format(record['seconds'], '.3g') + ' s'}")
    return records


class _Work:
    """Each task returns a figure of its result, so that a fast but wrong device is noticed."""

    def __init__(self, rows: int) -> None:
        self._rows, self._tenth = rows, max(rows // 10, 1)
        self._book, self._judged = loan_book(rows), loan_book(min(rows, _JUDGED_ROWS), seed=1)
        self._models: dict[int, FlowSurvival] = {}

    def tasks(self) -> Iterator[tuple[str, Callable[[], dict[str, Any]]]]:
        for rows in (self._tenth, self._rows):
            yield f"fit {rows:,} rows", functools.partial(self._fit, rows)
        for fits in (1, _POPULATION):
            yield (
                f"population of {fits}, {_POPULATION_STEPS} steps",
                functools.partial(self._population, fits),
            )
        yield f"predict {self._rows:,} rows at {len(_TIMES)} times", self._predict
        yield f"sample {self._tenth:,} rows {_DRAWS_A_ROW:,} times", self._sample
        yield f"weigh {self._tenth:,} rows by Beran's estimator", self._weigh
        yield f"stress {self._tenth:,} loans with {self._rows:,} draws", self._stress

    def _fit(self, rows: int) -> dict[str, Any]:
        model = unchecked(FlowSurvival(random_state=0).fit, self._book.X[:rows], self._book.y[:rows])
        self._models.setdefault(rows, model)
        errors = unchecked(model.predict_distribution, self._judged.X).survival(
            _TIMES, warn=False
        ) - self._judged.survival(_TIMES)
        return {
            "check": "error of survival",
            "value": np.abs(errors).mean(),
            "steps": model.history_[-1]["step"],
        }

    def _population(self, fits: int) -> dict[str, Any]:
        """As a sweep of the learning rate would train them."""
        job, losses = Job(self._book.X[:_POPULATION_ROWS], self._book.y[:_POPULATION_ROWS]), []
        steps = _POPULATION_STEPS
        models = [
            FlowSurvival(learning_rate=rate, max_steps=steps, patience=steps, random_state=0)
            for rate in np.geomspace(0.015, 0.003, fits)
        ]
        for _, model in fit_together((model, job) for model in models):
            if isinstance(model, Exception):
                raise RuntimeError(str(model))
            losses.append(model.history_[-1]["held_out_loss"])
        return {"check": "held-out loss", "value": np.mean(losses)}

    def _predict(self) -> dict[str, Any]:
        survival = unchecked(self._model.predict_distribution, self._book.X).survival(_TIMES, warn=False)
        return {"check": "mean survival", "value": survival.mean()}

    def _sample(self) -> dict[str, Any]:
        draws = unchecked(self._model.predict_distribution, self._book.X[: self._tenth]).sample(_DRAWS_A_ROW)
        return {"check": "share within 36 months", "value": np.mean(draws <= 36)}

    def _weigh(self) -> dict[str, Any]:
        X, y = self._book.X[: self._tenth].select_dtypes("number").dropna(axis=1), self._book.y[: self._tenth]
        return {"check": "mean weight", "value": np.mean(ipcw_weights(X, y, Beran(1.0)))}

    def _stress(self) -> dict[str, Any]:
        book = Book(self._book.X[: self._tenth], exposure="balance", lgd=0.45, correlation=0.15)
        slump = Scenario("slump", shift={"unemployment": 2})
        test = stress(self._model, book, [slump], [12, 36], n=self._rows)
        return {"check": "expected loss", "value": test.summary["expected_loss"].iloc[-1]}

    @property
    def _model(self) -> FlowSurvival:
        if self._rows not in self._models:
            raise RuntimeError("No model could be fitted.")
        return self._models[self._rows]


def _timed(run: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """Twice, since the first run also compiles, unless it is long. A task that fails must not hide others."""
    seconds = []
    try:
        with quietly():  # they are about data that the user did not give
            for _ in range(2):
                started = time.perf_counter()
                found = run()
                seconds.append(time.perf_counter() - started)
                if seconds[0] > _LONG_SECONDS:
                    break
    except RuntimeError as failure:
        return {"first_seconds": None, "seconds": None, "problem": str(failure)}
    return {"first_seconds": seconds[0], "seconds": seconds[-1], **found, "problem": None}


def _processor() -> str:
    with contextlib.suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor()
