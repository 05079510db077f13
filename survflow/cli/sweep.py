"""Search a model's settings by cross-validation, and refit the best.

It is usually run on a config: survflow sweep configs/sweep.toml
"""

from __future__ import annotations

import contextlib
import importlib.util
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import pydantic

from survflow._errors import InputError, listing
from survflow.cli import fit
from survflow.cli._options import check_folder
from survflow.cli._output import Result, format_table, say, write_json_lines
from survflow.cli._section import Section
from survflow.cli._training import TrainingData, TrainingOptions, build_model, check_settings, survival_model
from survflow.storage import atomic_write

if TYPE_CHECKING:
    from survflow.sweep import Folds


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
    """How many trials the study should hold, the first with the defaults. Raise it to extend a study."""
    folds: pydantic.PositiveInt = 5
    """Cross-validation folds; 1 for a single split that holds out a fifth."""
    refit_at: tuple[str, ...] = ()
    """Instead of --folds, cut-off dates in a panel. A fit up to each is scored up to the next."""
    metric: Literal["auto", "brier", "binomial", "concordance", "log_likelihood"] = "auto"
    """The score. auto is brier where it can be, but log_likelihood on a panel with no --score-cause."""
    times: tuple[pydantic.NonNegativeFloat, ...] = ()
    """The times of the Brier or binomial score. By default, a grid over the follow-up."""
    score_cause: str | None = None
    """The competing cause to score, or the state that is entered. By default, the mean over all."""
    sampler: Literal["tpe", "random"] = "tpe"
    """How settings are drawn. Choices that make no more combinations than --trials are each tried once."""
    prune: bool = True
    """Stop a trial whose folds so far are worse than the median trial's."""
    workers: pydantic.PositiveInt = 1
    """Processes to run, each on its own GPU or a share of one."""
    dask: str | None = None
    """Instead of --workers, the address of a Dask scheduler whose workers run the trials."""
    storage: str | None = None
    """A journal file, or a URL such as postgresql://user@host/name. By default, a journal in --out."""
    study: str = "sweep"
    """The study's name within its storage."""
    heartbeat: pydantic.PositiveFloat = 5.0
    """Seconds between a worker's signs of life. After six are missed, its trial is run again."""
    wait_seconds: pydantic.PositiveFloat = 86_400
    """The longest wait for a worker's trial to end."""
    finish: bool = True
    """Wait for all trials, then write the results. The tasks of a job array take --no-finish."""

    def start_devices(self) -> None:
        if self.workers == 1 and not self.dask:  # otherwise the cards are left to the workers
            super().start_devices()

    def start_worker(self) -> None:
        from survflow.runtime import enable_compile_cache, make_deterministic, prefer_device

        enable_compile_cache()
        prefer_device(self.device)
        if self.deterministic:
            make_deterministic()
        super().start_devices()

    def check_out(self) -> None:
        check_folder(self.out)


def run(options: Options) -> Result:
    from survflow.sweep import require_optuna

    require_optuna()

    from survflow.runtime import require_device, run_record
    from survflow.sweep import CrossValidation, Space, Sweep, Trials

    def build(settings: dict[str, Any]) -> Any:
        return build_model(_fit_options(options, settings), verbose=False)

    ranges = options.model_dump(include={"space"})["space"]
    space, data = Space.of(ranges, _defaults(options)), TrainingData.read(options)
    scoring = options.model_dump(include={"metric", "times", "seed"})
    scoring["cause"] = options.score_cause
    validation = CrossValidation(
        build({}), data.X, data.y, data.weights, folds=_folds(options, data), **scoring
    )
    design = options.model_dump(include={"model", "set", "resolution"}) | {
        "data": data.sha256,
        "space": ranges,
    }
    design |= (
        {"states": options.model_dump(include={"moves", "past", "clock"}, mode="json")}
        if options.state
        else {}
    )
    sweep = Sweep(
        space,
        Trials(validation, build, options.start_worker),
        design,
        options.storage or str(options.out / "study.journal"),
        say=say,
        **options.model_dump(
            include={"study", "trials", "seed", "sampler", "prune", "heartbeat", "wait_seconds"}
        ),
    )
    options.out.mkdir(parents=True, exist_ok=True)
    with _cluster(options):
        trials = sweep.run(options.workers, options.finish)
    if not options.finish:
        return Result({"trials": len(trials)}, f"{len(trials)} trials have ended.")
    require_device(options.device)
    record = run_record(design | validation.design, data.sha256)
    write_json_lines(
        [{"kind": "run", **record}, *({"kind": "trial", **t} for t in trials)], options.out / "log.jsonl"
    )
    return _finish(options, data, validation.metric, trials)


def _folds(options: Options, data: TrainingData) -> Folds:
    from survflow.data import PanelTable
    from survflow.sweep import out_of_time

    if not options.refit_at:
        return options.folds
    options.refuse_unused(["folds"], "with --refit-at, whose dates make the folds")
    if not isinstance(table := data.table, PanelTable):
        raise InputError("--refit-at needs a panel. Name the column of reporting dates with --period.")
    return out_of_time(table.period, [table.period_at(date, "--refit-at") for date in options.refit_at])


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
def _cluster(options: Options) -> Iterator[None]:
    if not options.dask:
        yield
        return
    options.refuse_unused(["workers"], "with --dask, which uses all the cluster's workers")
    if not importlib.util.find_spec("distributed"):
        raise InputError("--dask needs Dask. Install it with: pip install distributed")
    import distributed
    import joblib

    try:
        client = distributed.Client(options.dask)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {options.dask} ({error}). Give the HOST:PORT that it printed."
        ) from None
    with client, joblib.parallel_config("dask"):
        yield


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
