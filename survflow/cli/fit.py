"""Fit a survival model to a table, and save it."""

from __future__ import annotations

import contextlib
import os
import pkgutil
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pydantic

from survflow._errors import InputError, listing, warn
from survflow.cli._inputs import load_model
from survflow.cli._job import ProcessOptions, clean_stdout, differences, refuse_unlike, writes_results
from survflow.cli._options import inputs_of
from survflow.cli._output import Result, format_table, say, write_json_lines
from survflow.cli._section import Section
from survflow.cli._training import TrainingData, TrainingOptions, build_model

if TYPE_CHECKING:
    from survflow.multistate import MultiState


class JobOptions(ProcessOptions):
    """Checkpoints and shares of the table (for the flow)"""

    checkpoint: Path | None = None
    """A file for the state of training, written at intervals and on SIGTERM."""
    checkpoint_seconds: pydantic.NonNegativeFloat = 60
    """The time between checkpoints."""
    resume: bool = False
    """Go on from --checkpoint, if it exists yet."""
    own_share: bool = False
    """In a job, DATA is this process's own part of the rows. Without it, large Parquet is divided for you."""


class ScriptOptions(Section):
    """Validation, callbacks and warm starts (for the flow)"""

    validation: Path | None = None
    """A table like DATA, such as one of later dates, whose rows decide when to stop."""
    callback: str | None = None
    """A Python function that gets each check of the held-out loss as a dict, as MODULE:FUNCTION."""
    warm_start: Path | None = None
    """A fitted flow whose weights and settings to start from."""


class Options(TrainingOptions, JobOptions, ScriptOptions):
    out: Path
    """The model file to write."""
    log: Path | None = None
    """A file for the run's record and metrics, as JSON lines."""

    def start_devices(self) -> None:
        from survflow.io import content_digest

        group = self.group()
        if self.checkpoint is None and (self.resume or "checkpoint_seconds" in self.model_fields_set):
            flag = "--resume" if self.resume else "--checkpoint-seconds"
            raise InputError(f"{flag} needs --checkpoint. Name the checkpoint's file.")
        if self.state and group:
            raise InputError("A model of states fits in one process. Start one, or give --processes 1.")
        if self.model != "flow" and self.checkpoint:
            raise InputError(f"The {self.model} model has no checkpoints. Leave --checkpoint out.")
        if self.model != "flow":
            self.refuse_unused(["validation", "callback", "warm_start"], f"with the {self.model} model")
        if self.model != "flow" and group:
            raise InputError(f"The {self.model} model fits in one process. Start one, or give --processes 1.")
        if group:
            self.join_others(group)
            if differences({"the command": __name__, "own_share": str(self.own_share)}):
                raise InputError("The job's processes have different commands. Give each the same.")
            # The training rows are compared as they are read, since each process may have its own.
            refuse_unlike({str(path): content_digest(path) for path in inputs_of(self) if path != self.data})
        super().start_devices()


def run(options: Options) -> Result:
    how = (
        options.model_dump(include={"checkpoint", "checkpoint_seconds", "resume"})
        if options.checkpoint
        else {}
    )
    if options.callback is not None:
        how["callback"] = _function(options.callback)
    model, data = _model(options), _read(options)
    if options.validation is not None:
        how["validation"] = _validation(options, options.validation, data)
    started = time.perf_counter()
    # What a callback prints must not spoil --json.
    with clean_stdout(), contextlib.redirect_stdout(sys.stderr if options.as_json else sys.stdout):
        data.fit(model, **how)
    if not writes_results():
        return Result(None)
    seconds = time.perf_counter() - started
    model.save(options.out)
    if labels := model.saved_labels():
        counts = ", ".join(f"{name!r} ({len(own):,})" for name, own in labels.items())
        say(f"{options.out} holds the labels of {counts}. Whoever has the file can read them.")
    summary = {"model": options.model, "out": options.out, **_facts(model, data), "seconds": seconds}
    if options.log:
        checks = [{"kind": "check", **check} for check in getattr(_trained(model), "history_", ())]
        write_json_lines([{"kind": "run", **model.run_}, *checks, {"kind": "result", **summary}], options.log)
    return Result(summary | {"run": model.run_}, _describe(summary))


def _model(options: Options) -> Any:
    fresh = build_model(options)
    if options.warm_start is None:
        return fresh
    earlier = load_model(options.warm_start, "Give --warm-start the file that a fit wrote.", states=True)
    flow, wanted = _inner(earlier), _inner(fresh)
    if type(earlier) is not type(fresh) or type(flow) is not type(wanted):
        kind = "a flow fitted with --state" if options.state else "a flow"
        raise InputError(f"--warm-start needs {kind}, but {options.warm_start} holds {earlier!r:.60}.")
    given = {name.replace("-", "_") for name in options.set} | {"verbose"}
    given |= {"resolution"} if options.resolution is not None and not options.state else set()
    given |= {"random_state"} if "seed" in options.model_fields_set or flow.random_state is None else set()
    flow.set_params(**{name: getattr(wanted, name) for name in given} | {"warm_start": True})
    if options.state:
        of_states = options.model_fields_set & {"moves", "past", "clock", "resolution"}
        earlier.set_params(model=flow, **{name: getattr(fresh, name) for name in of_states})
    return earlier


def _inner(model: Any) -> Any:
    """The survival model itself, which a MultiState holds."""
    from survflow.flow import FlowSurvival

    inner = getattr(model, "model", model)
    return FlowSurvival() if inner is None else inner


def _trained(model: Any) -> Any:
    return next(iter(model.models_.values())) if hasattr(model, "models_") else model


def _function(name: str) -> Callable[..., object]:
    """The current folder is searched too, as it is for a script."""
    sys.path.append(os.getcwd())
    try:
        function = pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"--callback {name} was not found ({error}). Write MODULE:FUNCTION.") from error
    finally:
        sys.path.pop()
    if not callable(function):
        raise InputError(f"--callback {name} is not a function. Write MODULE:FUNCTION.")
    return function


def _validation(options: Options, path: Path, data: TrainingData) -> tuple[object, ...]:
    """Read with the flags of DATA, but for those that choose its dates."""
    if path.resolve() == options.data.resolve():
        raise InputError("--validation names the training table. Give rows that the fit does not train on.")
    labels = tuple(str(name) for name, values in data.X.items() if values.dtype.kind not in "biuf")
    changes = {"data": path, "features": tuple(data.X.columns), "drop": (), "categorical": labels}
    held = TrainingData.read(options.model_copy(update=changes | {"since": None, "until": None}))
    return held.X, held.y, held.weights


def _read(options: Options) -> TrainingData:
    from survflow.runtime import this_process

    if this_process().total == 1:
        return TrainingData.read(options)

    from survflow.cli._shares import read_in_job

    return read_in_job(options, options.own_share, options.checkpoint)


def _facts(model: Any, data: TrainingData) -> dict[str, Any]:
    from survflow.data import PanelTable

    columns, counts = model.schema_.columns, data.counts()
    return {
        **({"panel": data.table.describe()} if isinstance(data.table, PanelTable) else {}),
        "rows": counts["rows"],
        "events": counts["events"],
        "causes": {cause: counts["cause", str(cause)] for cause in getattr(model, "causes_", ())},
        "numeric": [column.name for column in columns if column.levels is None],
        "categorical": {column.name: len(column.levels) for column in columns if column.levels is not None},
        "follow_up": model.follow_up_,
        "resolution": getattr(model, "resolution_", None),
        **(_states(model) if data.columns.state else _coefficients(model)),
    }


def _states(model: MultiState) -> dict[str, object]:
    has_summary = model.schema_.columns and hasattr(model.model, "summary")
    return {
        "states": model.states_,
        "moves": model.moves_table().reset_index().to_dict("records"),
        "coefficients": model.summary().reset_index().to_dict("records") if has_summary else [],
        "notes": [],
    }


def _coefficients(model: Any) -> dict[str, Any]:
    if not hasattr(model, "summary"):
        found: dict[str, Any] = {"coefficients": [], "tests": [], "terms": [], "notes": []}
        try:
            if getattr(model, "linear", None):
                found["coefficients"] = model.linear_effects().reset_index().to_dict("records")
        except InputError as error:  # the model is fitted and saved all the same
            warn(f"The linear effects cannot be shown. {error}")
        return found
    summary = model.summary()
    return {
        "coefficients": summary.reset_index().to_dict("records"),
        "tests": summary.tests.rename_axis("test").reset_index().to_dict("records"),
        "terms": summary.terms.reset_index().to_dict("records"),
        "notes": summary.notes,
        **({"frailty_variance": model.frailty_variance_} if hasattr(model, "frailty_variance_") else {}),
    }


def _describe(summary: dict[str, Any]) -> str:
    causes = ", ".join(f"{count:,} {cause}" for cause, count in summary["causes"].items())
    lines = [
        f"Fitted {summary['model']} to {summary['rows']:,} rows with {summary['events']:,} events"
        f"{causes and f' ({causes})'}, followed up to {summary['follow_up']:g}."
    ]
    if "panel" in summary:
        lines.append(summary["panel"])
    if summary["resolution"]:
        lines.append(f"Times are taken as recorded in steps of {summary['resolution']:g}.")
    lines += [
        f"{kind.title()}: {listing(summary[kind], 20)}"
        for kind in ("numeric", "categorical")
        if summary[kind]
    ]
    if "moves" in summary:
        lines += ["", format_table(summary["moves"])]
    if summary["coefficients"]:
        lines += ["", format_table(summary["coefficients"]), *summary["notes"], ""]
    return "\n".join([*lines, f"Saved {summary['out']}."])
