"""Search a model's settings by cross-validation, and refit the best.

It is usually run on a config: survflow sweep configs/sweep.toml
"""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

import pydantic

from survflow._errors import InputError, listing
from survflow.cli import fit
from survflow.cli._options import check_folder
from survflow.cli._output import Result, format_table, say, write_json_lines
from survflow.cli._section import Section
from survflow.cli._training import TrainingData, TrainingOptions, build_model, check_settings, survival_model
from survflow.runtime import atomic_write, temporary_folder


class Range(Section):
    low: pydantic.StrictInt | float
    high: pydantic.StrictInt | float
    log: bool = False


class Options(TrainingOptions):
    out: Path
    """The folder for the journal, the leaderboard, the report, and the best model with its config."""
    space: dict[str, Range | list[Any]]
    """Each setting's choices as [a, b], or its range as {low = 0.01, high = 1.0, log = true}."""
    trials: pydantic.PositiveInt = 32
    """How many trials the study should hold. Raise it to continue a finished study."""
    folds: pydantic.PositiveInt = 5
    """Cross-validation folds; 1 for a single split that holds out a fifth."""
    metric: Literal["auto", "brier", "binomial", "concordance", "log_likelihood"] = "auto"
    """The score. auto is brier if the outcome allows it, and otherwise log_likelihood."""
    times: tuple[pydantic.NonNegativeFloat, ...] = ()
    """The times of the Brier or binomial score. By default, a grid over the follow-up."""
    score_cause: str | None = None
    """The competing cause to score. By default, the mean over all."""
    sampler: Literal["tpe", "random"] = "tpe"
    """How settings are drawn. Choices that make no more combinations than --trials are each tried once."""
    prune: bool = True
    """Stop a trial whose folds so far are worse than the median trial's."""
    workers: pydantic.PositiveInt = 1
    """Processes to run, each on its own GPU or a share of one."""
    storage: str | None = None
    """A journal file, or a URL such as postgresql://user@host/name. By default, a journal in --out."""
    study: str = "sweep"
    """The study's name within its storage."""
    heartbeat: pydantic.PositiveFloat = 5.0
    """Seconds between a worker's signs of life. After six are missed, its trial is run again."""
    wait_seconds: pydantic.PositiveFloat = 86_400
    """The longest wait for another worker's trial to end, while that worker still gives signs of life."""
    finish: bool = True
    """Wait for all trials, then write the results. The tasks of a job array take --no-finish."""

    def start_devices(self) -> None:
        if self.workers == 1:  # otherwise the cards are left to the workers until they have ended
            super().start_devices()

    def check_out(self) -> None:
        check_folder(self.out)


def run(options: Options) -> Result:
    from survflow.sweep import require_optuna

    require_optuna()

    from survflow.runtime import require_device
    from survflow.sweep import CrossValidation, Space, Sweep

    ranges = options.model_dump(include={"space"})["space"]
    space, data = Space.of(ranges, _defaults(options)), TrainingData.read(options)
    scoring: dict[str, Any] = {
        "folds": options.folds,
        "cause": options.score_cause,
        "times": options.times,
        "seed": options.seed,
    }
    validation = CrossValidation(data.X, data.y, data.weights, metric=options.metric, **scoring)
    design = options.model_dump(include={"model", "set", "resolution"}) | scoring
    design |= (
        {"states": options.model_dump(include={"moves", "past", "clock"}, mode="json")}
        if options.state
        else {}
    )
    sweep = Sweep(
        space,
        validation,
        lambda settings: build_model(_fit_options(options, settings), verbose=False),
        design | {"data": data.sha256, "space": ranges, "metric": validation.metric},
        options.storage or str(options.out / "study.journal"),
        say=say,
        **options.model_dump(
            include={"study", "trials", "seed", "sampler", "prune", "heartbeat", "wait_seconds"}
        ),
    )
    options.out.mkdir(parents=True, exist_ok=True)
    with _worker_command(options) as command:
        trials, record = sweep.run(
            options.finish, options.workers, command, lambda: require_device(options.device)
        )
    if not options.finish:
        return Result({"trials": len(trials)}, f"{len(trials)} trials have ended.")
    write_json_lines(
        [{"kind": "run", **record}, *({"kind": "trial", **t} for t in trials)], options.out / "log.jsonl"
    )
    return _finish(options, data, validation.metric, trials)


def _defaults(options: Options) -> dict[str, Any]:
    build_model(options)
    model = survival_model(options)
    check_settings(options.space, model, options.model)
    fixed = {*options.set, *(["resolution"] if options.resolution is not None else [])}
    if both := sorted(fixed & set(options.space)):
        raise InputError(f"{listing(both)} is both set and searched. Keep one.")
    return model.get_params(deep=False)


def _fit_options(options: Options, settings: dict[str, Any]) -> fit.Options:
    """The options of `survflow fit` for one trial's settings."""
    shared = options.model_dump(include=set(TrainingOptions.model_fields) - {"as_json"}, exclude_unset=True)
    settings = options.set | settings
    seed = settings.pop("random_state", options.seed)
    return fit.Options.model_validate(
        shared | {"set": settings, "seed": seed, "out": options.out / "best.sf"}
    )


def _as_toml(options: Section) -> str:
    import tomli_w

    values = options.model_dump(mode="json", by_alias=True, exclude_unset=True, exclude_none=True)
    return tomli_w.dumps(
        values | {"set": {key: "none" if v is None else v for key, v in vars(options)["set"].items()}}
    )


@contextlib.contextmanager
def _worker_command(options: Options) -> Iterator[list[str]]:
    if options.workers == 1:
        yield []
        return
    with temporary_folder() as folder:
        config = folder / "worker.toml"
        config.write_text(_as_toml(options), "utf-8")
        yield [sys.executable, "-m", "survflow", "sweep", str(config), "--workers", "1", "--no-finish"]


def _finish(options: Options, data: TrainingData, metric: str, trials: list[dict[str, Any]]) -> Result:
    from survflow.io import write_table
    from survflow.plots import sweep_page
    from survflow.sweep import best_trial, leaderboard

    board = leaderboard(trials)
    write_table(board, options.out / "leaderboard.csv")
    best = best_trial(trials)
    subtitle = f"{options.model} on {options.data.name}"
    sweep_page(board, metric, sorted(options.space), subtitle).write(options.out / "report.html")
    chosen = _fit_options(options, best["settings"])
    model = data.fit(build_model(chosen))
    with atomic_write(options.out / "best.toml") as draft:
        draft.write_text(_as_toml(chosen), "utf-8")
    model.save(chosen.out)
    top = format_table(board.drop(columns="error").head(10).rename(columns={"score": metric}), 5)
    text = (
        f"{top}\n\nRefitted trial {best['trial']} as {chosen.out}. See report.html and best.toml beside it."
    )
    return Result({"metric": metric, "best": best, "leaderboard": board, "out": options.out}, text)
